"""A static curve on each input, in straight pieces: a valve, or heating against cooling."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from safe_tuner.identification.series import Array

PIECES = 6
_SLIVER = 0.02  # of the inputs' range. No log tells the slope of a piece that is so short.


@dataclass(frozen=True)
class Curve:
    """`knots` is (a, pieces + 1). The first and last piece go on beyond them."""

    knots: Array

    @classmethod
    def over(cls, inputs: Sequence[Array]) -> Self:
        """The knots crowd where the inputs dwell. One is at 0, where an actuator may switch."""
        values, shares = np.hstack(list(inputs)), np.linspace(0, 1, PIECES + 1)
        low, high = np.quantile(values, [0.002, 0.998], axis=1)[..., None]
        dwelling = np.clip(np.quantile(values, shares, axis=1).T, low, high)
        knots = 0.6 * dwelling + 0.4 * (low + shares * (high - low))
        for row in knots:
            if min(-row[0], row[-1]) > _SLIVER * np.ptp(row):
                row[1 + np.abs(row[1:-1]).argmin()] = 0.0
        return cls(knots)

    def pieces(self, inputs: Array) -> Array:
        """(a, ...) -> (pieces, a, ...): the way that each input has made within each piece."""
        edges = self.knots.T.reshape(self.knots.T.shape + (1,) * (inputs.ndim - 1))
        edges = edges.astype(inputs.dtype)
        low, high = edges[:-1].copy(), edges[1:].copy()
        low[0], high[-1] = -np.inf, np.inf
        return np.minimum(np.maximum(inputs, low), high) - edges[:-1]

    def piece_of(self, inputs: Array) -> Array:
        """(a, n) -> the index of the piece in which each value lies."""
        return (inputs[..., None] > self.knots[:, None, 1:-1]).sum(axis=-1)
