"""The best fit in each family. Each starts from a coarse grid around the simpler ones."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np

from safe_tuner.identification.family import Family, Model
from safe_tuner.identification.least_squares import TEMPER, Fit, Problem
from safe_tuner.identification.series import Array

_ZEROS = {1: 0, 2: 1, 3: 2, 4: 2, 5: 1, 6: 0}  # the most, for each number of poles
# In units of the cost. Low enough that a richer family keeps a share of the draws.
_PRICE_OF_A_PARAMETER = 1.5
_CLEAR_GAIN = 4.0


class Ranked(NamedTuple):
    """A fit, and its whole cost: twice the negative log-likelihood, tempered."""

    fit: Fit
    cost: float

    @classmethod
    def of(cls, fit: Fit, problem: Problem) -> Self:
        # Each free response takes away one part of the noise, which is no merit.
        by_chance = np.count_nonzero(np.abs(fit.free).max(axis=-1)) / TEMPER**2
        return cls(fit, fit.cost + by_chance + problem.implausibility(fit))

    def score(self, price: float = _PRICE_OF_A_PARAMETER) -> float:
        return self.cost + price * (self.fit.model.family.poles + self.fit.numerators.size)


Fits = dict[Family, Ranked]


def best_of(fits: Fits, price: float = _PRICE_OF_A_PARAMETER) -> Ranked:
    return min(fits.values(), key=lambda ranked: ranked.score(price))


def search(problem: Problem, earlier: Mapping[Family, Model], rough: bool = False) -> Fits:
    """Ever more poles, until the last two have brought nothing. `earlier` fits are starts too.

    A `rough` search tries three poles and no zero. Those cannot mimic a disturbance.
    """
    fits: Fits = {}
    scores: list[float] = []
    several = len(problem.spectra.output_scales) > 1 or len(problem.spectra.input_scales) > 1
    slopes = next((model.log_slopes for model in earlier.values()), np.zeros(0))
    for poles in range(1, 4 if rough else len(_ZEROS) + 1):
        # One signal may be the rate of another, so with several each needs every zero.
        for zeros in [poles - 1] if several else range(1 if rough else _ZEROS[poles] + 1):
            family = Family(poles, zeros)
            starts = [earlier[family]] if family in earlier else []
            if poles == 1 and not starts:
                starts += _first_starts(problem, slopes)
            starts += _starts(problem, family, fits)
            best = min(map(problem.fit, starts), key=lambda fit: fit.cost)
            fits[family] = Ranked.of(problem.improve(best, tolerance=0.3), problem)
        scores.append(best_of(fits).score())
        if poles > 2 and scores[-3] - scores[-1] < _CLEAR_GAIN:
            break
    return fits


def _first_starts(problem: Problem, slopes: Array) -> Iterator[Model]:
    horizon, inputs = problem.spectra.horizon, len(problem.spectra.input_scales)
    for delay in [0.0, *np.geomspace(max(0.1 / problem.pace, 0.5), 0.25 * horizon, 9)]:
        for rate in (0.1 * problem.pace, 2 * problem.pace):
            yield Model.of(np.array([-rate]), 0, np.full(inputs, delay), slopes, horizon)


def _starts(problem: Problem, family: Family, fits: Fits) -> Iterator[Model]:
    """A new pole lags, and takes that much from the dead time."""

    def extended(fit: Fit, poles: list[complex], lag: float) -> Model:
        model = fit.model
        every = np.append(model.poles, poles)
        return Model.of(every, family.zeros, model.delays - lag, model.log_slopes, model.horizon)

    def simpler(missing: int) -> Fit | None:
        alike = {
            other: fit
            for other, fit in fits.items()
            if other.poles == family.poles - missing and other.zeros <= family.zeros
        }
        return best_of(alike).fit if alike else None

    pace, plainest = problem.pace, Family(family.poles, family.zeros - 1) not in fits
    if same := simpler(0):
        # An inverse response passes for dead time.
        yield from (extended(same, [], share * same.model.delays.max()) for share in (0, 0.5, 1))
    if fewer := simpler(1):
        delay = max(fewer.model.delays.max(), 1.0)
        if plainest:
            yield from (extended(fewer, [-1 / lag], lag) for lag in delay * np.array([0.15, 0.6]))
            yield extended(fewer, [-pace], 1 / pace)
        if family.zeros:
            yield from (extended(fewer, [-share * pace], 0) for share in (0.1, 0.5))
    if (fewer := simpler(2)) and (plainest or family.zeros > 1):
        peak = _sharpest_peak(fewer, problem)
        pairs = [(share * pace, damping) for share in (1, 2, 4) for damping in (0.15, 0.8)]
        for frequency, damping in [*pairs[: 6 * plainest], (peak, 0.02), (peak, 0.15)]:
            pole = frequency * complex(-damping, np.sqrt(1 - damping**2))
            yield extended(fewer, [pole, pole.conjugate()], 2 * damping / frequency)


def _sharpest_peak(fit: Fit, problem: Problem) -> float:
    """The frequency with the largest residual."""
    power = (np.abs(fit.residuals) ** 2).sum(axis=1)
    frequencies = problem.spectra.frequencies[:, 0]
    power = power.sum(axis=0) if len(frequencies) == 1 else power
    return float(frequencies.ravel()[power.argmax()])
