"""Covariance functions.

The two named kernels are GPyTorch's `RBFKernel` and `MaternKernel(nu=2.5)`, evaluated in NumPy:
a proposal calls a kernel some hundred times on small batches, where torch's overhead would rule.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from safe_tuner.models.space import Array, Space


class Kernel(Protocol):
    @property
    def lengthscales(self) -> Array:
        """The distance over which the function changes, for each input."""

    def __call__(self, a: Array, b: Array) -> Array: ...

    def diagonal(self, points: Array) -> Array: ...


def squared_distances(a: Array, b: Array) -> Array:
    """(m, d), (n, d) -> (m, n)."""
    return cdist(a, b, "sqeuclidean")


@dataclass(frozen=True)
class NamedKernel:
    name: str
    lengthscales: Array
    variance: float

    def __call__(self, a: Array, b: Array) -> Array:
        scale = (0.5 if self.name == "rbf" else 5.0) ** 0.5 / self.lengthscales
        squared = squared_distances(a * scale, b * scale)
        if self.name == "rbf":
            # The cap keeps denormal numbers, which are slow, out of later products.
            exponent = np.subtract(np.log(self.variance), np.minimum(squared, 200, out=squared))
            return np.exp(exponent, out=exponent)
        distance = np.sqrt(squared)
        squared *= 1 / 3
        squared += distance
        squared += 1
        np.subtract(np.log(self.variance), distance, out=distance)
        squared *= np.exp(distance, out=distance)
        return squared

    def diagonal(self, points: Array) -> Array:
        return np.full(len(points), self.variance)


class CubeKernel:
    """A kernel of the unit cube, for the points of another space.

    Its lengthscales only guide the search, and hold near the first of `shares`.
    """

    def __init__(self, kernel: Kernel, space: Space, shares: Array) -> None:
        self._kernel, self._shares = kernel, space.to_shares
        centre = shares[0] if len(shares) else np.full(len(space.names), 0.5)
        ends = space.from_shares(np.clip(centre + np.outer([-1, 1], kernel.lengthscales), 0, 1))
        self.lengthscales = np.abs(ends - space.from_shares(centre)).max(axis=0)

    def __call__(self, a: Array, b: Array) -> Array:
        return self._kernel(self._shares(a), self._shares(b))

    def diagonal(self, points: Array) -> Array:
        return self._kernel.diagonal(self._shares(points))
