"""Which limit or range holds the best gains back, and what relaxing it would buy.

The models are made linear around the best gains. A linear programme then finds the best nearby
gains once as declared, and once more for each limit and each range, with that one relaxed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from safe_tuner.acquisition.prospects import WORTH_A_TRIAL
from safe_tuner.acquisition.region import Region
from safe_tuner.models.space import Array
from safe_tuner.study.variables import Limit, YesOrNo

# In the logarithms of the gains: the span of a slope, and how far the slopes are believed.
_SPAN, _REACH = 0.08, 0.4
# A limit is relaxed by this share of its widest margin, a stability margin by a share of itself.
_OF_MARGIN, _OF_ITSELF = 0.25, 0.1
_WIDER = 0.2  # a range, in the logarithm of its gain


@dataclass(frozen=True)
class _Bound:
    """`slack` + `slopes` @ move must not be negative. Relaxing it, as `words` say, adds `more`."""

    slopes: Array
    slack: float
    more: float = 0.0
    words: str = ""


def binding(region: Region, best: Array) -> list[str]:
    """One sentence for each that is worth relaxing, the most rewarding first."""
    if not (prospects := region.prospects):
        return []
    steps = _SPAN * np.eye(len(best))
    around = np.clip(np.vstack([best + steps, best - steps]), *region.box)
    gains = _slopes(around, prospects.heights(around))
    bounds = [*_limits(region, best, around), *_ranges(region, best)]
    as_declared, found = _most(gains, bounds), []
    for index, bound in enumerate(bounds):
        relaxed = replace(bound, slack=bound.slack + bound.more)
        gain = _most(gains, [*bounds[:index], relaxed, *bounds[index + 1 :]]) - as_declared
        if gain > WORTH_A_TRIAL:
            name, value = region.safe_set.definition.objective, prospects.value(0.0)
            change = abs(prospects.value(as_declared + gain) - prospects.value(as_declared))
            words = f"{bound.words} would improve {name} ({value:.4g}) by about {change:.2g}"
            found.append((gain, words))
    return [words for _, words in sorted(found, reverse=True)]


def _limits(region: Region, best: Array, around: Array) -> Iterator[_Bound]:
    safe_set = region.safe_set
    for name, (metric, side) in safe_set.definition.sides.items():
        model = region.models.limits[name]
        slopes = _slopes(around, model.warp.margin(model.gp.mean(around)))
        slack = float(model.warp.margin(safe_set.lower(model, model.gp.posterior(best[None])))[0])
        widest = float(model.warp.margin(model.gp.y).max(initial=0.0))
        is_flag = isinstance(safe_set.definition.constraints[metric], YesOrNo)
        yield _limit(metric, side, slopes, slack, 0.0 if is_flag else _OF_MARGIN * widest)
    if robustness := safe_set.robustness:
        slacks = robustness.margins(best[None])
        for name, margins in robustness.margins(around).items():
            limit = safe_set.definition.margins[name]
            more = _OF_ITSELF * abs(limit.limit)
            yield _limit(name, limit, _slopes(around, margins), float(slacks[name][0]), more)


def _limit(name: str, limit: Limit, slopes: Array, slack: float, more: float) -> _Bound:
    relaxed = limit.limit - limit.sign * float(f"{more:.2g}")
    words = f"the limit on {name} binds: {relaxed:.6g} in place of {limit.limit:.6g}"
    return _Bound(slopes, max(slack, 0.0), more, words)


def _ranges(region: Region, best: Array) -> Iterator[_Bound]:
    definition, space = region.safe_set.definition, region.space
    for axis, unit in enumerate(np.eye(len(best))):
        name = space.names[axis]
        for corner, sign in zip(region.box, (-1, 1), strict=True):
            bound = _Bound(-sign * unit, max(float(sign * (corner[axis] - best[axis])), 0.0))
            end = space.to_user(corner)[axis]
            # Beyond 0 a gain would act the other way.
            if name in definition.parameters and name not in definition.fixed and end:
                wider = space.unbounded(corner + sign * _WIDER * unit)[axis]
                words = f"the range of {name} binds: {wider:.3g} in place of {end:.6g}"
                bound = replace(bound, more=_WIDER, words=words)
            yield bound


def _slopes(around: Array, values: Array) -> Array:
    """From the points a little above and below the best gains, along each axis."""
    size = around.shape[1]
    spans = np.diag(around[:size] - around[size:])
    return np.nan_to_num(values[:size] - values[size:]) / np.where(spans > 0, spans, np.inf)


def _most(gains: Array, bounds: list[_Bound]) -> float:
    """The highest gain of any short move that keeps the bounds."""
    scales = np.array([np.abs(bound.slopes).max() or 1.0 for bound in bounds])
    slopes = np.array([bound.slopes for bound in bounds]) / scales[:, None]
    slacks = np.array([bound.slack for bound in bounds]) / scales
    return -(linprog(-gains, -slopes, slacks, bounds=(-_REACH, _REACH)).fun or 0.0)
