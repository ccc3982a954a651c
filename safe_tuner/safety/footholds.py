"""Trials that kept the limits, and how far a learned model is trusted beyond them.

A learned prior believes that what was smooth stays smooth, and stability cliffs are not. So each
foothold has a reach, past which nothing is certified, and a shorter stride for the next trial.
"""

import numpy as np

from safe_tuner.models.builder import Models
from safe_tuner.models.kernels import squared_distances
from safe_tuner.models.learned import K
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.space import Array, Mask, Space


class Footholds:
    """Distances are in parts of the ranges, and ignore contexts."""

    def __init__(
        self, space: Space, models: Models, limits: list[MetricModel], cliffs: int
    ) -> None:
        self._tuned, self._limits = space.tuned, limits
        safe = np.array([trial.status == "safe" for trial in models.trials], dtype=bool)
        # A start whose noisy readings all broke a limit is still a place to stand on.
        self.points = models.points[safe] if safe.any() else models.points[:1]
        self._means = [model.gp.posterior(self.points).mean for model in limits]
        size = (space.tuned / 2) ** K["td"] / (1 + K["shrink"] * cliffs)
        relative = space.relative_sizes(self.points)[:, : space.tuned] * size
        least = 1.05 * space.gaps[: space.tuned]
        self._margins = np.array(
            [
                m.warp.margin(means) / m.warp.unit
                for m, means in zip(limits, self._means, strict=True)
            ]
        )
        longer = 1 + K["rise"] * self._improvement()[:, None]
        self._short, self._long = (
            np.maximum(np.minimum(K["trust"] * size * factor, K["rel"] * relative), least)
            for factor in (1.0, longer)
        )
        self._reaches = np.maximum(np.minimum(K["reach"] * size, K["rrel"] * relative), self._long)

    def within_reach(self, points: Array) -> Mask:
        return (self._distances(points, self._reaches) <= 1).any(axis=1)

    def within_stride(self, points: Array, boldness: Array) -> Mask:
        short, long = self._distances(points, self._short), self._distances(points, self._long)
        return ((1 - boldness[:, None]) / short + boldness[:, None] / long >= 1).any(axis=1)

    def margin_used(self, points: Array) -> Array:
        """At the nearest foothold, the largest part that any limit has lost of its widest margin."""
        return np.clip(1 - self._margins.min(axis=0), 0, 1)[self._nearest(points)]

    def _nearest(self, points: Array) -> Array:
        return squared_distances(points, self.points).argmin(axis=1)

    def nearest_means(self, points: Array) -> list[Array]:
        """For each limit, the latent margin at each point's nearest foothold."""
        nearest = self._nearest(points)
        return [means[nearest] for means in self._means]

    def _distances(self, points: Array, radii: Array) -> Array:
        x, centres, weights = points[:, : self._tuned], self.points[:, : self._tuned], radii**-2
        squared = x**2 @ weights.T - 2 * x @ (centres * weights).T + (centres**2 * weights).sum(1)
        return np.sqrt(np.maximum(squared, 1e-12))

    def _improvement(self) -> Array:
        """From 0 to 1: how clearly every margin grew on the way to each foothold.

        Margins that grow show the way from the limits; flat ones give no notice of a cliff.
        """
        distances = np.sqrt(squared_distances(self.points, self.points))
        earlier = np.tri(len(distances), dtype=bool) & (distances > K["base"])
        behind = np.where(earlier, distances, np.inf).argmin(axis=1)
        travelled = np.maximum(distances[np.arange(len(behind)), behind], K["base"])
        growth = (self._margins - self._margins[:, behind]).min(axis=0) / travelled
        return np.clip((growth - K["s00"]) / K["s0"], 0, 1)
