"""Candidates and targets from a twin that is costly to ask, in a few rounds of questions."""

import numpy as np

from safe_tuner.acquisition.climbing import climb, merits
from safe_tuner.acquisition.region import Region
from safe_tuner.models.space import Array

# How far each round looks from the best point so far: for the optimum in the logarithms of the
# gains, and for the next trial in strides.
_ROUNDS = ((1.6, 1.0), (1.6, 0.8), (1.2, 0.5), (0.9, 0.3), (0.5, 0.2), (0.3, 0.1), (0.15, 0.05))
_FIRST_LOOK = 2.5
_ORIGINS = 4
_TARGETS_WITHIN = 5.0  # strides, where the safe set is mapped


def survey(region: Region, rng: np.random.Generator, budget: int) -> tuple[Array, Array]:
    """The points where a trial may go, and the others that were looked at."""
    looked = _Survey(region, rng)
    points = looked.for_the_best(budget) if region.prospects else looked.all_around(budget)
    inside = region.contains(points)
    certified = np.vstack([points[inside], region.anchors[:8]]) if inside.any() else points[:0]
    return certified, points[~inside]


class _Survey:
    def __init__(self, region: Region, rng: np.random.Generator) -> None:
        self._region, self._rng, self._stride = region, rng, region.safe_set.stride
        self._longest = self._stride.longest if self._stride else float(region.scales.max())

    def all_around(self, budget: int) -> Array:
        origins = self._region.origins
        near = self._in_stride(self._scattered(origins, 1.3 * self._longest, 2 * budget // 3))
        far = self._scattered(origins, _TARGETS_WITHIN * self._longest, budget // 3)
        return np.vstack([near, self._region.allowed(far)])

    def for_the_best(self, budget: int) -> Array:
        """Two searches that share what they see: in the whole box, and where a trial may go."""
        region, rng = self._region, self._rng
        count, spread = max(budget // (2 * len(_ROUNDS) + 3), 1), region.space.spread
        origins = region.origins[:_ORIGINS]
        near = self._in_stride(self._scattered(origins, 1.3 * self._longest, count))
        far = region.in_box(self._scattered(origins, _FIRST_LOOK * spread, count))
        known = new = np.vstack([origins, near, far])
        hoped, assured = self._values(new)
        shares = np.linspace(1, 0.3, count)
        for far_reach, near_reach in _ROUNDS:
            far = climb(known, hoped, far_reach * spread * shares, region.in_box, rng)
            near = climb(known, assured, near_reach * self._longest * shares, self._in_stride, rng)
            new = np.vstack([far, near])
            known, values = np.vstack([known, new]), self._values(new)
            hoped, assured = np.vstack([hoped, values[0]]), np.vstack([assured, values[1]])
        return np.vstack(
            [known[len(origins) :], self._towards(known[merits(hoped).argmax()], count)]
        )

    def _towards(self, goal: Array, count: int) -> Array:
        """Steps on the way from the nearest measured gains."""
        origins = self._region.origins
        origin = origins[np.linalg.norm(origins - goal, axis=1).argmin()]
        way = self._in_stride(goal[None])[0] - origin
        aside = self._scattered(np.zeros_like(origins[:1]), 0.3 * np.linalg.norm(way), count)
        return self._in_stride(origin + np.linspace(1.1, 0.4, count)[:, None] * way + aside)

    def _values(self, points: Array) -> tuple[Array, Array]:
        """The objective and the slacks: those that are expected, and those of the certificate."""
        region, prospects = self._region, self._region.prospects
        assert prospects
        robustness = region.safe_set.robustness
        heights = wanted = prospects.heights(points)
        if robustness and robustness.unmet:
            wanted = robustness.spare(points)
        assured = np.column_stack([wanted, *region.safe_set.slacks(points, expected=False)])
        # The other rules are cheap to ask and have no slope, so they only rule out a leader.
        barred = (assured[:, 1:] >= 0).all(axis=1) & ~region.contains(points)
        assured = np.column_stack([assured, np.where(barred, -1e-9, 1.0)])
        return np.column_stack([heights, *region.safe_set.slacks(points, expected=True)]), assured

    def _scattered(self, origins: Array, reach: float, count: int) -> Array:
        moves = self._rng.standard_normal((count, origins.shape[1])) * (self._region.scales > 0)
        moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1e-12)
        lengths = reach * self._rng.uniform(0.1, 1, (count, 1))
        return origins[np.arange(count) % len(origins)] + lengths * moves

    def _in_stride(self, points: Array) -> Array:
        """What lies beyond the stride is drawn back to it, where the best steps tend to end."""
        points = self._region.in_box(points)
        return self._region.allowed(self._stride.drawn_back(points) if self._stride else points)
