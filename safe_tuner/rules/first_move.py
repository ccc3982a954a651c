"""First move: a gain that has hardly moved yet moves very little, since it may be an offset.

To a set-point of 300 K in a range from 0, the usual first step of 7 % is 21 K.
"""

import numpy as np

from safe_tuner.models.builder import Models
from safe_tuner.models.space import Array

# In the logarithm of a gain, and in multiples of how far it has moved so far.
_FIRST, _GROWTH = 0.015, 15.0
# If the first moves have changed a margin by this share of the widest, all moves stay short.
_TOUCHY, _NOISE_SDS = 0.1, 4.0


def first_moves(models: Models) -> Array:
    """The corners of the box that a trial may go to. A twin knows a gain before it has moved."""
    definition, points, space = models.evidence.definition, models.points, models.space
    applies = any(model.learned for model in models.limits.values()) and not definition.twins
    if not (applies and len(points)) or "first move" in definition.waived:
        return np.array([[-np.inf], [np.inf]])
    reach = np.maximum(_GROWTH * np.ptp(points, axis=0), _FIRST)
    if (effect := _first_effect(models)) > _TOUCHY:
        reach[:] = _FIRST * min(1, 2 * _TOUCHY / effect)
    # Whoever allows only a few values holds neighbouring ones to be alike.
    reach[(space.gaps > _FIRST) | (np.arange(len(reach)) >= space.tuned)] = np.inf
    return np.array([points.min(axis=0) - reach, points.max(axis=0) + reach])


def _first_effect(models: Models) -> float:
    """The largest change of a margin that the first moves have made, as a share of the widest."""
    effect = 0.0
    for model in (model for model in models.limits.values() if model.learned and len(model.gp.x)):
        x = model.gp.x
        near = (np.abs(x - x[0]) < 1.5 * _FIRST).all(axis=1)
        change = np.ptp(model.warp.margin(model.gp.y[near])) - _NOISE_SDS * model.noise_sd(x[:1])[0]
        effect = max(effect, change / model.warp.unit)
    return effect
