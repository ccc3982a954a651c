"""First move: a gain that has hardly moved yet moves very little, since it may be an offset.

To a set-point of 300 K in a range from 0, the usual first step of 7 % is 21 K.
"""

from collections.abc import Iterator

import numpy as np

from safe_tuner.models.builder import Models
from safe_tuner.models.space import Array, Space
from safe_tuner.study.evidence import Evidence, declared_noise

# In the logarithm of a gain, and in multiples of how far it has moved so far.
_FIRST, _GROWTH = 0.015, 15.0
# If the first moves have changed a margin by this share of the widest, moves stay short until it is
# known which gain did that.
_TOUCHY, _NOISE_SDS = 0.1, 4.0
_USUAL_SLOPE = 2.0  # in widest margins for a factor e, as an ordinary gain may have


def first_moves(models: Models) -> Array:
    """The corners of the box that a trial may go to. A twin knows a gain before it has moved."""
    points, space = models.points, models.space
    if not (_limits(models.evidence) and len(points)):
        return np.array([[-np.inf], [np.inf]])
    reach = np.maximum(_GROWTH * np.ptp(points, axis=0), _FIRST)
    for effect, _, _ in _touchy_margins(models.evidence, space):
        reach = np.minimum(reach, _FIRST * min(1, 2 * _TOUCHY / effect))
    # Whoever allows only a few values holds neighbouring ones to be alike.
    reach[(space.gaps > _FIRST) | (np.arange(len(reach)) >= space.tuned)] = np.inf
    return np.array([points.min(axis=0) - reach, points.max(axis=0) + reach])


def touchiness(evidence: Evidence, space: Space) -> Array:
    """For each gain, how many times as steep as an ordinary one it has proved to be; at least 1."""
    found = np.ones(space.tuned)
    for _, points, shares in _touchy_margins(evidence, space):
        moves = points - points.mean(axis=0)
        if len(np.unique(points.round(6), axis=0)) > space.tuned + 1:
            slopes = np.linalg.lstsq(moves, shares - shares.mean(), rcond=1e-3)[0]
            found = np.maximum(found, np.abs(slopes[: space.tuned]) / _USUAL_SLOPE)
    # In steps, so that the scale seldom changes.
    return np.asarray(2 ** np.round(np.log2(found)))


def _limits(evidence: Evidence) -> list[str]:
    """The limited metrics that the rule is for."""
    definition = evidence.definition
    if definition.twins or "first move" in definition.waived:
        return []
    return [name for name in definition.constraints if name not in definition.priors]


def _touchy_margins(evidence: Evidence, space: Space) -> Iterator[tuple[float, Array, Array]]:
    """For each: what the first moves did to it, and all points and margins, in the widest one."""
    definition, limited = evidence.definition, _limits(evidence)
    tuned = [index for index, n in enumerate(definition.parameters) if n not in definition.fixed]
    for metric, side in definition.sides.values():
        if metric not in limited:
            continue
        trials = [t for t in evidence.compared if t.failed or t.reading(metric) is not None]
        margins = np.array(
            [-np.inf if t.failed else side.margin(t.metrics[metric]) for t in trials]
        )
        if (widest := margins.max(initial=0.0)) <= 0:
            continue
        points, shares = space.points([t.inputs for t in trials]), np.maximum(margins / widest, -2)
        near = (np.abs(points - points[0]) < 1.5 * _FIRST).all(axis=1)
        noise = declared_noise(definition, trials[0], metric) or evidence.noise(metric)[0]
        effect = np.ptp(shares[near]) - _NOISE_SDS * noise / widest
        # It was noise after all, if every gain has since moved much farther to little more effect.
        least_move = np.ptp(points[:, tuned], axis=0).min(initial=np.inf)
        effect = min(effect, np.ptp(shares) * 3 * _FIRST / max(least_move, _FIRST))
        if effect > _TOUCHY:
            yield float(effect), points, shares
