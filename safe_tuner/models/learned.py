"""A model for users who give no prior: scale, lengthscales and noise come from the trials.

Lengths are in parts of the ranges. Latent values are 0 at the limit and 1 at the widest margin
seen (for the objective: 0 at the start and 1 at the best), so nothing depends on the user's units.
docs/models.md gives the reason for each choice.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from safe_tuner.models.fit import Belief, Fit, fit
from safe_tuner.models.gp import GaussianProcess
from safe_tuner.models.kernels import NamedKernel
from safe_tuner.models.readings import Readings
from safe_tuner.models.space import Array
from safe_tuner.models.warp import Warp


@dataclass(frozen=True)
class _Role:
    mean: float
    bend: float
    lengthscale: Belief
    amplitude: Belief
    anisotropy: float  # the longest lengthscale over the shortest
    early_doubt: float  # the extra amplitude while only one point is measured


# A limit is assumed to be rough and the objective smooth: only the first mistake does harm.
_LIMIT = _Role(0.0, 6.0, Belief(0.25, 0.6, 0.05, 0.5), Belief(0.8, 0.4, 0.6, 30.0), 2.0, 3.0)
_OBJECTIVE = _Role(0.5, 3.0, Belief(0.6, 0.7, 0.05, 2.0), Belief(3.0, 1.0, 0.3, 30.0), np.inf, 0.0)
_ROUGHNESS = Belief(0.005, 1.5, 0.005, 0.15)
_WORST_LATENT = -1.0
_FIT_TRIALS = 120


@dataclass(frozen=True)
class Learned:
    """What a fit leaves behind. `noise` is in the metric's unit, for readings that declare none."""

    fit: Fit
    noise: float
    roughness: float


class LearnedPrior:
    """The prior of a limit's margin, or of the objective if `limit` is None."""

    def __init__(self, readings: Readings, sign: int, limit: float | None) -> None:
        if limit is None:
            readings = readings[~np.isnan(readings.values)]
        self.readings, self._role = readings, _OBJECTIVE if limit is None else _LIMIT
        noise = float(np.median(readings.noise)) if len(readings.values) else 0.0
        if limit is None:
            origin, unit = _objective_scale(readings, sign, noise)
        else:
            origin, unit = limit, _margin_unit(sign * (readings.values - limit), noise)
        self._relative_noise = round(noise / unit, 7)
        # Noise must stay small against the curve, or bending would skew it.
        bend = self._role.bend / (1 + 10 * self._role.bend * self._relative_noise)
        self.warp = Warp(sign, origin, unit, bend)

        with np.errstate(over="ignore"):
            latent = self.warp.to_latent(readings.values)
        # A crash says "bad here" and little more: it is cut off, and counts as a vague reading.
        crashed = ~(latent > _WORST_LATENT)
        self._latent = np.where(crashed, _WORST_LATENT, np.minimum(latent, 1e3)).round(9)
        badness = crashed if limit is None else np.minimum(self._latent, 0)
        self._vagueness = (0.5 * badness) ** 2
        self._slopes = self.warp.slope(self._latent)
        self._unknown_noise = np.isnan(readings.declared_noise) & (readings.repeat_noise > 0)

    def learn(self, gaps: Array) -> Learned:
        """`gaps` holds the spacing of each input's allowed values."""
        readings, role, guess = self.readings, self._role, 0.0
        known = np.where(self._unknown_noise, 0, readings.noise * self._slopes)
        fixed, weights, scatter = self._vagueness + known**2, np.ones(len(known)), _ROUGHNESS
        if self._unknown_noise.any():
            guess, doubt = readings.repeat_noise, readings.repeat_freedom**-0.5
            fixed, weights = fixed + _ROUGHNESS.low**2, self._unknown_noise * guess * self._slopes
            scatter = Belief(1 + doubt / 2, 0.7, 1 - doubt / 2, 1 + 10 * doubt)
        # Noise is easily mistaken for a short lengthscale, so with noise the belief holds firmer.
        belief = replace(
            role.lengthscale, spread=role.lengthscale.spread / (1 + 2 * self._relative_noise)
        )
        # Whoever allows only a few values holds neighbouring ones to be alike.
        stretches = np.clip(gaps / 0.025, 1, 6)
        rows = _fit_rows(len(known))
        found = fit(
            readings.points[rows],
            self._latent[rows] - role.mean,
            fixed[rows],
            weights[rows],
            [belief.stretched(factor) for factor in stretches],
            role.amplitude,
            scatter,
        )
        # A boundary seldom runs along an axis: a steep direction casts doubt on the others.
        longest = role.anisotropy * (found.lengthscales / stretches).min() * stretches
        found = replace(found, lengthscales=np.minimum(found.lengthscales, longest))
        return Learned(
            found, guess * found.scatter, (_ROUGHNESS.low if guess else found.scatter) ** 2
        )

    def noise(self, learned: Learned) -> Array:
        """Each reading's standard deviation, in the metric's unit."""
        known = self.readings.noise
        return np.where(self._unknown_noise, learned.noise or known, known)

    def process(self, learned: Learned, finest_gap: float) -> GaussianProcess:
        points = self.readings.points
        distinct = max(1, len({point.tobytes() for point in points}))
        # The doubt buys a very short first step, where the allowed values offer one.
        doubt = self._role.early_doubt * (finest_gap < 0.01) / distinct**2.5
        amplitude = learned.fit.amplitude * (1 + doubt)
        noise = (self.noise(learned) * self._slopes) ** 2 + self._vagueness + learned.roughness
        kernel = NamedKernel("matern52", learned.fit.lengthscales, amplitude**2)
        return GaussianProcess(kernel, self._role.mean, points, self._latent, noise)


def _fit_rows(count: int) -> NDArray[np.intp]:
    """The newest trials and an even sample of the others: a fit's cost grows with the cube."""
    if count <= _FIT_TRIALS:
        return np.arange(count)
    newest = _FIT_TRIALS // 3
    older = np.linspace(0, count - newest - 1, _FIT_TRIALS - newest).astype(int)
    return np.concatenate([older, np.arange(count - newest, count)])


def _margin_unit(margins: Array, noise: float) -> float:
    margins = margins[~np.isnan(margins)]
    return float(max(margins.max(initial=0.0), 2 * noise) or np.abs(margins).max(initial=0.0) or 1)


def _objective_scale(readings: Readings, sign: int, noise: float) -> tuple[float, float]:
    """The origin and the unit. If the start is among the best, the poorer trials set the scale."""
    if not len(readings.values):
        return 0.0, 1.0
    scores = sign * readings.values
    sound = scores if readings.failed.all() else scores[~readings.failed]
    base = min(sound[0], np.sort(sound)[-(-(len(sound) - 1) // 4)])
    # Until two readings differ the objective has no scale, and none is needed.
    unit = max(sound.max() - base, 2 * noise) or np.ptp(sound) or abs(base) or 1.0
    return float(sign * (sound.max() - unit)), float(unit)
