"""Any GPyTorch kernel as a kernel of the tuner."""

from copy import deepcopy

import numpy as np
import torch

from safe_tuner.models.space import Array, Space
from safe_tuner.study.settings import Prior


class TorchKernel:
    """Evaluates a float64 copy of the prior's kernel in the user's units."""

    def __init__(self, prior: Prior, space: Space) -> None:
        self._kernel = deepcopy(prior.kernel).to("cpu", torch.float64).eval()
        self._space = space
        self._variance = prior.variance or 1.0
        self._divisor = space.per_input(prior.lengthscale or 1.0)
        if prior.lengthscale is not None:
            for part in self._kernel.modules():
                if getattr(part, "has_lengthscale", False):
                    part.lengthscale = torch.ones_like(part.lengthscale)
        self.lengthscales = self._correlation_lengths()

    def __call__(self, a: Array, b: Array) -> Array:
        with torch.no_grad():
            return (
                self._variance * self._kernel(self._tensor(a), self._tensor(b)).to_dense().numpy()
            )

    def diagonal(self, points: Array) -> Array:
        with torch.no_grad():
            return self._variance * self._kernel(self._tensor(points), diag=True).numpy()

    def _tensor(self, points: Array) -> torch.Tensor:
        return torch.from_numpy((self._space.origin + points * self._space.widths) / self._divisor)

    def _correlation_lengths(self) -> Array:
        """Where the correlation first falls to 0.6 along each axis; it only guides the search."""
        size = len(self._space.names)
        centre, distances = np.full((1, size), 0.5), np.geomspace(1e-3, 1, 30)
        lengths = []
        for axis in np.eye(size):
            row = self(centre, centre + distances[:, None] * axis)[0]
            lengths.append(distances[row < 0.6 * self.diagonal(centre)].min(initial=1.0))
        return np.array(lengths)
