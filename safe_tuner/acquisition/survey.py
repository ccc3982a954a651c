"""Candidates and targets from a twin that is costly to ask, in a few rounds of questions."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from safe_tuner.acquisition.climbing import climb, merits
from safe_tuner.acquisition.region import Region
from safe_tuner.models.space import Array

# How far each round looks from the best point so far: for the optimum in the logarithms of the
# gains, and for the next trial in strides.
_ROUNDS = ((1.6, 1.0), (1.6, 0.8), (1.2, 0.5), (0.9, 0.3), (0.5, 0.2), (0.3, 0.1), (0.15, 0.05))
_FIRST_LOOK = 2.5
_ORIGINS, _MOST_KNOWN = 4, 20
_RIVAL = 3.5  # how much larger a rival's gain is, in its logarithm
_FAMILY = 4  # a rival's points in each round
_TOWARDS = (1.0, 0.4)  # the rounds that look for the certified gains nearest the optimum
_TARGETS_WITHIN = 5.0  # strides, where the safe set is mapped

Rows = NDArray[np.intp]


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
        self._known = self._hoped = self._assured = region.origins[:0]

    def all_around(self, budget: int) -> Array:
        origins = self._region.origins
        near = self._in_stride(self._scattered(origins, 1.3 * self._longest, 2 * budget // 3))
        far = self._scattered(origins, _TARGETS_WITHIN * self._longest, budget // 3)
        return np.vstack([near, self._region.allowed(far)])

    def for_the_best(self, budget: int) -> Array:
        """Searches that share what they see: where a trial may go, and in the whole box."""
        region = self._region
        count, spread = max(budget // (2 * len(_ROUNDS) + 3), 1), region.space.spread
        origins, rivals = region.origins[:_ORIGINS], self._rivals(count)
        near = self._in_stride(self._scattered(origins, 1.3 * self._longest, count))
        far = region.in_box(self._scattered(origins, _FIRST_LOOK * spread, count))
        self._look(np.vstack([region.origins[:_MOST_KNOWN], near, far]))
        # A rival follows its own best point, or the best basin so far would draw it in at once.
        around = self._scattered(np.repeat(rivals, _FAMILY, axis=0), 1.0, _FAMILY * len(rivals))
        families = (
            list(self._look(region.in_box(around)).reshape(-1, _FAMILY)) if len(rivals) else []
        )
        shares = np.linspace(1, 0.3, count)
        for far_reach, near_reach in _ROUNDS:
            ends = [
                self._climb(
                    self._hoped,
                    far_reach * spread * np.linspace(1, 0.3, _FAMILY),
                    region.in_box,
                    family,
                )
                for family in families
            ]
            far = self._climb(self._hoped, far_reach * spread * shares, region.in_box)
            near = self._climb(self._assured, near_reach * self._longest * shares, self._in_stride)
            rows = self._look(np.vstack([*ends, far, near]))
            for index, family in enumerate(families):
                families[index] = np.append(family, rows[: len(ends[index])])
                rows = rows[len(ends[index]) :]
        goal = self._known[merits(self._hoped).argmax()]
        for reach in _TOWARDS:
            nearness = -np.linalg.norm(self._known - goal, axis=1)
            values = np.column_stack([nearness, self._assured[:, 1:]])
            self._look(self._climb(values, reach * self._longest * shares[::2], self._in_stride))
        return self._known[len(region.origins[:_MOST_KNOWN]) :]

    def _rivals(self, count: int) -> Array:
        """The best gains with one of them far larger. A gain that does little may do much there."""
        best, space = self._region.origins[0], self._region.space
        axes = self._rng.permutation(np.flatnonzero(self._region.scales > 0))[: count // 3]
        outward = np.where(space.to_user(best) < 0, -1.0, 1.0)
        return self._region.in_box(best + _RIVAL * np.diag(outward)[axes])

    def _climb(
        self,
        values: Array,
        radii: Array,
        confine: Callable[[Array], Array],
        rows: Rows | None = None,
    ) -> Array:
        """From the best of those rows, or of all."""
        rows = np.arange(len(values)) if rows is None else rows
        leader = self._known[rows[merits(values[rows]).round(9).argmax()]]
        return climb(self._known, values, leader, radii, confine, self._rng)

    def _look(self, points: Array) -> Rows:
        """Ask the twin, and give the rows of its answers."""
        hoped, assured = self._values(points)
        if count := len(self._known):
            hoped, assured = np.vstack([self._hoped, hoped]), np.vstack([self._assured, assured])
        self._known, self._hoped, self._assured = np.vstack([self._known, points]), hoped, assured
        return np.arange(count, len(self._known))

    def _values(self, points: Array) -> tuple[Array, Array]:
        """The objective and the slacks: those that are expected, and those of the certificate."""
        region, prospects = self._region, self._region.prospects
        assert prospects
        heights, wanted = prospects.heights(points), region.merits(points)
        assured = np.column_stack([wanted, *region.safe_set.slacks(points, expected=False)])
        # The other rules are cheap to ask and have no slope, so they only rule out a leader.
        barred = (assured[:, 1:] >= 0).all(axis=1) & ~region.contains(points)
        assured = np.column_stack([assured, np.where(barred, -1e-9, 1.0)])
        return np.column_stack([heights, *region.safe_set.slacks(points, expected=True)]), assured

    def _scattered(self, origins: Array, reach: float, count: int) -> Array:
        moves = self._rng.standard_normal((count, origins.shape[1])) * (self._region.scales > 0)
        moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1e-12)
        lengths = reach * self._rng.uniform(0.1, 1, (count, 1))
        return origins[np.arange(count) % max(len(origins), 1)] + lengths * moves

    def _in_stride(self, points: Array) -> Array:
        """What lies beyond the stride is drawn back to it, where the best steps tend to end."""
        points = self._region.in_box(points)
        return self._region.allowed(self._stride.drawn_back(points) if self._stride else points)
