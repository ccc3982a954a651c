"""One round of a constrained search, on a surrogate of a function that is costly to ask.

The best gains often lie far along a narrow ridge between limits. Blind samples cannot follow that
in a few hundred tries, so each try is the end of a climb on what the earlier ones suggest.
"""

from collections.abc import Callable

import numpy as np

from safe_tuner.models.kernels import NamedKernel
from safe_tuner.models.space import Array

_NEIGHBOURS = 100  # the known points that the surrogate is made from
_GENERATIONS, _CHILDREN = 5, 12
# The most slack that a climber keeps in hand, for each unit of its way: the surrogate errs.
_CAUTION = 0.1


def merits(values: Array) -> Array:
    """(..., 1 + c) -> (...). Of a height and c slacks: any point without a negative slack wins."""
    shortfall = np.minimum(values[..., 1:], 0).sum(axis=-1)
    return np.where(shortfall < 0, shortfall - 1e6, values[..., 0])


def climb(
    known: Array,
    values: Array,
    leader: Array,
    radii: Array,
    confine: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Array:
    """For each of the radii, the point within that distance of the leader that looks best.

    `values` holds a height and the slacks for each known point. `confine` moves points to the
    nearest that may be tried.
    """
    surrogate = _surrogate(known, values, leader)
    count, size, reach = len(radii), len(leader), radii[:, None, None]
    in_hand = _CAUTION * reach * rng.uniform(-0.3, 1, (count, 1, 1))
    in_hand = in_hand * (np.arange(values.shape[1]) > 0)
    points = leader + radii[:, None] * rng.standard_normal((count, size)) / size**0.5
    for spread in np.geomspace(0.7, 0.15, _GENERATIONS):
        moves = spread * reach * rng.standard_normal((count, _CHILDREN, size)) / size**0.5
        moves[:, 0] = 0
        ways = points[:, None] + moves - leader
        ways /= np.maximum(np.linalg.norm(ways, axis=2, keepdims=True) / reach, 1)
        children = confine(leader + ways.reshape(-1, size))
        guesses = surrogate(children).reshape(count, _CHILDREN, -1) - in_hand
        winners = merits(guesses).round(9).argmax(axis=1)
        points = children.reshape(count, _CHILDREN, size)[np.arange(count), winners]
    return points


def _surrogate(known: Array, values: Array, centre: Array) -> Callable[[Array], Array]:
    """A smooth curve through the values near the centre, for all columns at once."""
    distances = np.linalg.norm(known - centre, axis=1)
    rows = np.argsort(distances.round(9), kind="stable")[:_NEIGHBOURS]
    kernel = NamedKernel("matern52", np.full(len(centre), 3 * distances[rows].max() + 1e-6), 1.0)
    x, level = known[rows], values[rows].mean(axis=0)
    weights = np.linalg.solve(kernel(x, x) + 1e-6 * np.eye(len(x)), values[rows] - level)
    return lambda points: level + kernel(points, x) @ weights
