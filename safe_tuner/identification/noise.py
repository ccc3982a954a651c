"""The spectrum of what a model leaves unexplained: the sensor's noise, loads, and misfit."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from safe_tuner.identification.least_squares import TEMPER, Fit, Problem
from safe_tuner.identification.series import Array
from safe_tuner.identification.spectra import RESOLUTION, Spectra

_FIRST_MISFIT = 0.1
_ROUNDS = 25


@dataclass(frozen=True)
class Noise:
    """Its power is `white` + `coloured`, both (l, p, k).

    `excess` (l,) is each log's coloured noise as a multiple of the usual.
    """

    white: Array
    coloured: Array
    excess: Array

    @classmethod
    def guessed(cls, spectra: Spectra, excess: Array | float = 1.0) -> Self:
        """Before a fit: a model misses a share of the signal, and more where an earlier one did."""
        falling = np.maximum.accumulate(spectra.signal[..., ::-1], axis=-1)[..., ::-1]
        excess = np.maximum(excess, np.ones(len(spectra.logs)))
        return cls(spectra.white, _FIRST_MISFIT**2 * falling * excess[:, None, None], excess)

    @classmethod
    def left_by(cls, fit: Fit, problem: Problem) -> Self:
        """White noise, drift at the output, and white and drifting loads at the input.

        Their sizes are the most likely ones, found by multiplicative updates (Fevotte et al.,
        doi:10.1162/neco.2008.04-08-771). A log that fits worse than the others gets more.
        """
        spectra = problem.spectra
        power, freedom = _power(fit, problem), (1 - fit.leverage).clip(0.02) * spectra.used
        drift = np.broadcast_to(np.abs(spectra.delta) ** -2, power.shape)
        loads = np.broadcast_to((np.abs(fit.responses) ** 2).sum(axis=0), power.shape) + 1e-30
        shapes = np.stack([np.ones_like(power), drift, loads, loads * drift], axis=-1)
        rough = power + spectra.white
        sizes = 1 / np.mean(shapes / rough[..., None], axis=(0, 2)) / 2  # (p, shapes)
        excess = np.ones((len(power), 1, 1))

        def coloured() -> Array:
            return excess * (shapes[..., 1:] @ sizes[:, 1:, None])[..., 0]

        for turn in range(_ROUNDS):
            total = sizes[:, :1] + RESOLUTION**2 + coloured()
            up, down = power / total**2, freedom / total
            if turn % 2:
                # As if each log had two more frequencies that are just as usual.
                over, under = ((part * coloured()).sum(axis=(1, 2)) for part in (up, down))
                excess = excess * ((over + 2 / excess.ravel()) / (under + 2))[:, None, None]
            else:
                ups, downs = (part[:, :, None] @ shapes for part in (up, down))
                ups[..., 1:] *= excess[..., None]
                downs[..., 1:] *= excess[..., None]
                sizes *= (ups.sum(axis=0) / downs.sum(axis=0))[:, 0]
        white = np.broadcast_to(sizes[:, :1] + RESOLUTION**2, spectra.white.shape)
        return cls(white, coloured(), excess.ravel() / np.median(excess))

    def problem(self, spectra: Spectra, pace: float) -> Problem:
        counts = np.array([log.weight for log in spectra.logs])[:, None, None] * spectra.used
        return Problem(spectra, np.sqrt(2 * counts / self.power) / TEMPER, pace)

    @property
    def power(self) -> Array:
        return self.white + self.coloured

    def surprise(self, fit: Fit, problem: Problem) -> Array:
        """(l,): each log's negative log-likelihood, but for a constant."""
        terms = _power(fit, problem) / self.power + np.log(self.power)
        return (terms * problem.spectra.used).sum(axis=(1, 2))

    def misfit(self, problem: Problem) -> Array:
        """(l,): the share of the outputs' motion, around their pace, that the coloured noise is."""
        spectra, squares = problem.spectra, problem.spectra.frequencies**2
        weights = (
            squares**2 / (squares + (problem.pace / 3) ** 2) * (spectra.signal > 3 * spectra.white)
        )
        left = (np.minimum(self.coloured, spectra.signal) * weights).sum(axis=(1, 2))
        return np.sqrt(left / np.maximum((spectra.signal * weights).sum(axis=(1, 2)), 1e-300))


def _power(fit: Fit, problem: Problem) -> Array:
    return np.abs(problem.residuals(fit)) ** 2
