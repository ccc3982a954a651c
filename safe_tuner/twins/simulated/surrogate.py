"""A Gaussian process through one metric's samples, evaluated in NumPy.

`surrogate_fit` finds its settings. A proposal asks about many thousands of points, in batches so
small that torch's overhead would rule.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial.distance import cdist

from safe_tuner.models.kernels import NamedKernel
from safe_tuner.models.space import Array
from safe_tuner.study.definition import Definition
from safe_tuner.twins.simulated.samples import CRASH

# Beyond `Scale.bad`, a value is cut off this much further on, and blurred by this share of it.
_WORST, _BLUR = 1.5, 0.3
_BLOCK = 2**15  # kernel entries at a time, so that they stay in the processor's cache


@dataclass(frozen=True)
class Scale:
    """latent = stretch * asinh((value - centre) / unit). Higher is worse: `unit` has a sign.

    For a limit, 1 is about its widest margin. For a cost it is twice the logarithm.
    """

    centre: float
    unit: float
    stretch: float
    bad: float

    @classmethod
    def of(cls, metric: str, values: Array, definition: Definition) -> Self:
        if metric == CRASH:
            return cls(0.0, 100.0, 100.0, 2.0)
        limit = definition.constraints.get(metric)
        worse = -(limit.sign if limit else definition.direction)
        costs = worse * values[np.isfinite(values)]
        best, good, fair, usual = np.quantile(costs, [0, 0.1, 0.25, 0.5], method="lower").tolist()
        if limit:
            edge = worse * limit.limit
            unit = max(abs(edge - good), 0.3 * (usual - good) * (good >= edge)) or abs(edge) or 1.0
            return cls(limit.limit, worse * unit, 1.0, 0.5)
        if best > 0:
            return cls(0.0, worse * best / 100, 2.0, 2 * float(np.arcsinh(100 * usual / best)) + 1)
        return cls(worse * best, worse * (max(fair - best, -0.05 * best) or 1.0), 1.0, 1.0)

    def latent(self, values: Array) -> Array:
        shares = (np.clip(values, -1e150, 1e150) - self.centre) / self.unit
        return np.minimum(self.stretch * np.arcsinh(shares), self.bad + _WORST)

    def values(self, latent: Array) -> Array:
        return self.centre + self.unit * np.sinh(np.clip(latent / self.stretch, -30, 30))

    def slope(self, values: Array) -> Array:
        return self.stretch / self.unit / np.hypot(1, (values - self.centre) / self.unit)

    def blur(self, latent: Array) -> Array:
        """A variance: how bad a bad value is matters little, and must not bend the rest."""
        return (_BLUR * np.maximum(latent - self.bad, 0)) ** 2


class Surrogate:
    """`values` is (n, variants). The variants share a kernel, and each has its own mean."""

    def __init__(self, points: Array, values: Array, fit: dict[str, Any]) -> None:
        self.scale, self._points = Scale(**fit["scale"]), points
        self.noise = fit["noise"]
        self._kernel = NamedKernel("matern52", np.array(fit["lengths"]), fit["variance"])
        latent, covariance = self.scale.latent(values), self._kernel(points, points)
        self._level = float(np.nanmean(latent))
        self._weights = np.zeros(values.shape[::-1])  # (variants, n)
        most = 0
        for weights, column in zip(self._weights, latent.T, strict=True):
            if not (known := np.isfinite(column)).any():
                continue
            noise = np.diag(self.noise + self.scale.blur(column[known]))
            factor = cho_factor(covariance[np.ix_(known, known)] + noise, lower=True)
            weights[known] = cho_solve(factor, column[known] - self._level)
            if known.sum() > most:
                most, self._known, self._factor = known.sum(), points[known], factor[0]

    @property
    def variants(self) -> int:
        return len(self._weights)

    def mean(self, points: Array) -> Array:
        """(s, m, d) -> (s, m). Row i is of variant i, and they take turns."""
        means, step = np.empty(points.shape[:2]), _BLOCK // len(self._points) + 1
        for variant, weights in enumerate(self._weights[: len(points)]):
            own = points[variant :: self.variants].reshape(-1, points.shape[2])
            blocks = (own[first : first + step] for first in range(0, len(own), step))
            parts = [self._kernel(block, self._points) @ weights for block in blocks]
            means[variant :: self.variants] = np.concatenate(parts).reshape(-1, points.shape[1])
        return self._level + means

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        """As `mean`, and its gradient (s, m, d)."""
        scale = 5**0.5 / self._kernel.lengthscales
        distances = cdist(points.reshape(-1, points.shape[2]) * scale, self._points * scale)
        distances = distances.reshape(*points.shape[:2], -1)  # (s, m, n)
        weights = self._weights[np.arange(len(points)) % self.variants, None]
        decays = self._kernel.variance * weights * np.exp(-distances)
        pulls = decays * (1 + distances)
        means = self._level + (pulls + decays * distances**2 / 3).sum(axis=2)
        offsets = pulls @ self._points - pulls.sum(axis=2, keepdims=True) * points
        return means, offsets * scale**2 / 3

    def surprise(self, points: Array, values: Array) -> float:
        """The root mean square of its errors at new samples, in standard deviations."""
        latent = self.scale.latent(values.T)  # (variants, m)
        errors = latent - self.mean(np.tile(points, (self.variants, 1, 1)))
        squares = errors**2 / (self.sd(points) ** 2 + self.noise + self.scale.blur(latent))
        return float(np.sqrt(np.nansum(squares) / max(np.isfinite(squares).sum(), 1)))

    def beyond(self, points: Array) -> Array:
        """How much farther each point lies from the samples than those lie from each other."""
        return np.maximum(cdist(points, self._known).min(axis=1) - self._spacing, 0)

    @cached_property
    def _spacing(self) -> float:
        nearest = np.sort(cdist(self._known, self._known), axis=1)[:, :2].max(axis=1)
        return float(np.median(nearest))

    def sd(self, points: Array) -> Array:
        """(m, d) -> (m,)."""
        cross = self._kernel(self._known, points)
        whitened = solve_triangular(self._factor, cross, lower=True, check_finite=False)
        return np.sqrt(np.maximum(self._kernel.variance - (whitened**2).sum(axis=0), 0))
