"""Whether repeated readings of the same gains show that the plant has changed."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import median

from safe_tuner.study.definition import LEARNED
from safe_tuner.study.evidence import Evidence, declared_noise, pooled, readings
from safe_tuner.study.setbacks import is_unforeseen
from safe_tuner.study.trial import Trial

# Readings show a change if they shift by this share of their value; after a mishap, by a small one.
_SHARE, _SHARE_AFTER_A_MISHAP = 0.1, 0.01
# So does a shift towards a limit by this share of the margin.
_OF_THE_MARGIN = 0.25


def change_shown(
    evidence: Evidence, visits: Sequence[Trial], after: int, before: int
) -> str | None:
    """How the last `after` readings have left the level of at least `before` earlier ones."""
    visits = [trial for trial in visits if trial.experiment == visits[-1].experiment]
    for metric in evidence.definition.metrics:
        sound = [trial for trial in visits if readings([trial], metric)]
        values = readings(sound, metric)
        if len(values) < before + after or len(set(values)) == 1:
            continue
        was = median(values[: min(3, len(values) - after)])
        side = math.copysign(1, values[-1] - was)
        shift = min(side * (value - was) for value in values[-after:])
        noise = _noise_bound(evidence, metric, sound, after)
        if shift > noise and shift > _least_shift(evidence, metric, was, sound, after, noise):
            return f"shows that the plant has changed: {metric} was {was:.6g}, now {values[-1]:.6g}"
    return None


def _noise_bound(evidence: Evidence, metric: str, visits: Sequence[Trial], after: int) -> float:
    """The largest shift that noise explains.

    Noise is read from the steps between neighbouring readings, less the largest, so that neither a
    drift nor the change itself passes for it.
    """
    if (declared := declared_noise(evidence.definition, visits[-1], metric)) is not None:
        return 4 * declared
    pairs = sorted(pairwise(readings(visits, metric)), key=lambda pair: abs(pair[1] - pair[0]))[:-1]
    earlier = ([t for t in group if t.number < visits[1].number] for group in evidence.repeats)
    others = [pair for group in earlier for pair in pairwise(readings(group, metric))]
    # One earlier reading says nothing of the noise, and a few may agree by chance.
    sd, freedom = pooled(others if len(visits) == after + 1 else pairs)
    return 4 * max(sd * (1 + 3 / freedom), pooled(others)[0]) if freedom else math.inf


def _least_shift(
    evidence: Evidence, metric: str, was: float, visits: Sequence[Trial], after: int, noise: float
) -> float:
    """The smallest shift from `was` that matters."""
    extent = _extent(evidence, metric, was, visits[-after].number)
    since = (t for t in evidence.trials if visits[0].number < t.number < visits[-after].number)
    # Only the start is measured in answer to a mishap.
    at_start = evidence.definition.is_start(visits[0].params, visits[0].context)
    alarmed = at_start and any(is_unforeseen(evidence, trial) for trial in since)
    least = (_SHARE_AFTER_A_MISHAP if alarmed else _SHARE) * max(abs(was), 0.5 * extent)
    limit = evidence.definition.constraints.get(metric)
    if limit and limit.margin(visits[-1].metrics[metric]) < limit.margin(was):
        least = min(least, _OF_THE_MARGIN * extent)
    # A clipped metric can repeat exactly and still be noisy; all of them together do not.
    first = (readings(visits[:2], name) for name in evidence.definition.metrics)
    if not noise and any(len(set(values)) > 1 for values in first):
        # A rounded one can too. A twin has seen its last digit as noise in the logs.
        _, sd = visits[1].forecasts.get(LEARNED, {}).get(metric, (0.0, 0.0))
        return max(least, _OF_THE_MARGIN * extent, 4 * sd)
    return least


def _extent(evidence: Evidence, metric: str, was: float, until: int) -> float:
    """The widest margin of a limit, or the span of the objective, in the safe trials."""
    safe = [trial for trial in evidence.trials if trial.status == "safe" and trial.number < until]
    values = [was, *readings(safe, metric)]
    if limit := evidence.definition.constraints.get(metric):
        return max(abs(limit.margin(was)), median(map(limit.margin, values)), 1e-9 * abs(was))
    return min(max(values) - min(values), abs(was))
