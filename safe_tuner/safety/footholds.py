"""Trials that kept the limits, and how far a learned model is trusted beyond them.

A learned prior believes that what was smooth stays smooth, and stability cliffs are not. So each
foothold has a reach, past which nothing is certified, and a shorter stride for the next trial.
"""

import numpy as np
from numpy.typing import NDArray

from safe_tuner.models.builder import Models
from safe_tuner.models.kernels import squared_distances
from safe_tuner.models.linear import product
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.space import Array, Mask, Space

# In parts of the ranges, for two parameters.
_REACH, _STRIDE, _LONG_STRIDE = 0.2, 0.035, 0.15
# Gain margins are factors: a gain that keeps one sign changes by at most this share of itself.
_RELATIVE_CHANGE = 0.2
# Growth of the margins, in widest margins per range, from which strides lengthen and are longest.
_SLOW_GROWTH, _FAST_GROWTH = 0.1, 0.5
_BASELINE = 0.08


class Footholds:
    """Reach and stride ignore contexts, and shrink with each cliff that the study has met."""

    def __init__(
        self, space: Space, models: Models, limits: list[MetricModel], cliffs: int
    ) -> None:
        self._tuned = space.tuned
        safe = np.array([trial.status == "safe" for trial in models.trials], dtype=bool)
        # A start whose noisy readings all broke a limit is still a place to stand on.
        self._points = models.points[safe] if safe.any() else models.points[:1]
        self._half_squares = (self._points**2).sum(axis=1) / 2
        self.means = [model.gp.mean(self._points) for model in limits]

        size = max(1.0, space.tuned / 2) ** 0.8
        most = _RELATIVE_CHANGE * space.relative_sizes(self._points)[:, : space.tuned]
        least = 1.05 * space.gaps[: space.tuned]
        long = _STRIDE + (_LONG_STRIDE - _STRIDE) * (0 if cliffs else self._growth(limits)[:, None])
        self._reach, self._wary, self._short, self._long = (
            self._ellipsoids(np.maximum(np.minimum(radius, most) * size / shrinking, least))
            for radius, shrinking in [
                (_REACH, 1 + cliffs / 2),
                (_STRIDE, (1 + cliffs) * size),
                (_STRIDE, 1 + cliffs),
                (long, 1 + cliffs),
            ]
        )

    def within_reach(self, points: Array) -> Mask:
        return self._squared(points, self._reach).min(axis=1) <= 1

    def within_stride(self, points: Array, boldness: Array | None = None) -> Mask:
        """`boldness` runs from 0 for the short stride to 1 for the long one, the default."""
        if boldness is None:
            return self._squared(points, self._long).min(axis=1) <= 1
        short = self._squared(points, self._short)
        inside = short.min(axis=1) <= 1
        if (bold := ~inside & (boldness > 0)).any():
            long, share = self._squared(points[bold], self._long), boldness[bold, None]
            inside[bold] = ((1 - share) / np.sqrt(short[bold]) + share / np.sqrt(long)).max(
                axis=1
            ) >= 1
        return inside

    def within_wary_stride(self, points: Array) -> Mask:
        """More parameters need longer strides to make progress, but their cliffs are as near."""
        return self._squared(points, self._wary).min(axis=1) <= 1

    def nearest(self, points: Array) -> NDArray[np.intp]:
        return (product(points, self._points.T) - self._half_squares).argmax(axis=1)

    def _ellipsoids(self, radii: Array) -> Array:
        """What turns [x^2, x, 1] into the squared distance, in radii, to each foothold.

        A trace is added, so that rounding cannot take it below zero.
        """
        centres, weights = self._points[:, : self._tuned], radii**-2
        return np.c_[weights, -2 * centres * weights, (centres**2 * weights).sum(axis=1) + 1e-6].T

    def _squared(self, points: Array, ellipsoids: Array) -> Array:
        x = points[:, : self._tuned]
        return product(np.concatenate([x * x, x, np.ones((len(x), 1))], axis=1), ellipsoids)

    def _growth(self, limits: list[MetricModel]) -> Array:
        """From 0 to 1: how clearly every margin grew on the way to each foothold.

        Margins that grow show the way from the limits; flat ones give no notice of a cliff.
        """
        # Over a short way, noise would hide even fast growth.
        noise = max(model.noise_sd(self._points[-1:])[0] / model.warp.unit for model in limits)
        baseline = np.clip(3 * noise / _FAST_GROWTH, _BASELINE, _REACH)
        squared = squared_distances(self._points, self._points)
        earlier = np.tri(len(squared), dtype=bool) & (squared > baseline**2)
        behind = np.where(earlier, squared, np.inf).argmin(axis=1)
        travelled = np.maximum(np.sqrt(squared[np.arange(len(behind)), behind]), _BASELINE)
        pairs = zip(limits, self.means, strict=True)
        margins = np.array([model.warp.margin(means) / model.warp.unit for model, means in pairs])
        growth = (margins - margins[:, behind]).min(axis=0) / travelled
        return np.interp(growth, [_SLOW_GROWTH, _FAST_GROWTH], [0, 1])
