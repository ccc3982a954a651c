"""BFGS within bounds, for a handful of variables.

SciPy's L-BFGS-B wakes OpenBLAS's threads at every iteration; linear.py says what that costs.
"""

from collections.abc import Callable

import numpy as np

from safe_tuner.models.space import Array

_MOST_EVALUATIONS = 25
# For a cost in nats, of variables that are known to about a half.
_FIRST_CURVATURE, _FLAT_SLOPE, _SMALL_GAIN = 4.0, 0.05, 1e-4


def descend(
    cost: Callable[[Array], tuple[float, Array]], start: Array, low: Array, high: Array
) -> Array:
    """A local minimum of `cost`, which returns its gradient too."""
    x, (value, slope) = start, cost(start)
    curvature, length = _FIRST_CURVATURE * np.eye(len(x)), 1.0
    for _ in range(_MOST_EVALUATIONS - 1):
        free = ~(((x <= low) & (slope > 0)) | ((x >= high) & (slope < 0)))
        if np.abs(slope[free]).max(initial=0.0) < _FLAT_SLOPE:
            break
        direction = np.zeros(len(x))
        direction[free] = -np.linalg.solve(curvature[free][:, free], slope[free])
        tried = np.clip(x + length * direction / max(1.0, np.abs(direction).max()), low, high)
        new_value, new_slope = cost(tried)
        if not new_value < value:
            length /= 3
            continue
        if value - new_value < _SMALL_GAIN and length == 1:
            return tried
        curvature = _updated(curvature, tried - x, new_slope - slope)
        x, value, slope, length = tried, new_value, new_slope, 1.0
    return x


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update, skipped where the cost bends downwards."""
    bend, expected = step @ change, curvature @ step
    if bend <= 1e-10:
        return curvature
    return (
        curvature
        + np.outer(change, change) / bend
        - np.outer(expected, expected) / (step @ expected)
    )
