"""A model for users who give no prior: scale, lengthscales and noise come from the trials.

A length of 1 is a factor e in a gain. Latent values are 0 at the limit and 1 at the widest margin
seen (for the objective: 0 at the worst safe trial and 1 at the best), so nothing depends on the
user's units. docs/models.md gives the reason for each choice.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from safe_tuner.models.fit import Belief, Fit, fit
from safe_tuner.models.gp import GaussianProcess
from safe_tuner.models.kernels import NamedKernel
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.readings import Readings
from safe_tuner.models.space import Array, Space
from safe_tuner.models.warp import Warp

# Lengthscale and amplitude. A limit is held to be rougher, since only that mistake does harm.
_LIMIT = Belief(1.3, 0.35, 0.15, 5.0), Belief(1.2, 0.6, 0.8, 30.0)
_OBJECTIVE = Belief(1.5, 0.8, 0.15, 10.0), Belief(1.5, 0.7, 0.3, 30.0)
_ANISOTROPY = 2.5  # a limit's longest lengthscale over its shortest
_DOUBT = 1.7  # on a limit's fitted amplitude: the trials lie where it is smooth
_FIRST_DOUBT = 3.0  # the extra amplitude while only the start is measured
_BEND = 3.0
_AMPLE, _TAPER = 1.5, 0.3  # in multiples of the first margins, and of that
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

    def __init__(self, readings: Readings, sign: int, limit: float | None, space: Space) -> None:
        self._is_limit, self._space = limit is not None, space
        if limit is None:
            readings = readings[~np.isnan(readings.values)]
        self.readings = readings
        noise = float(np.median(readings.noise)) if len(readings.values) else 0.0
        taper = 0.0
        if limit is None:
            origin, unit, bend = _objective_scale(readings, sign, noise)
        else:
            origin, bend = limit, _BEND
            margins = sign * (readings.values - limit)
            unit = _margin_unit(margins, noise)
            # A metric that is safer the farther it is from 0 has no floor, and grows by factors.
            ample = _AMPLE * _margin_unit(margins[~np.isnan(margins)][:3], noise)
            if sign * limit >= 0 and unit > ample:
                unit, taper = ample, _TAPER
        self._relative_noise = round(noise / unit, 7)
        # Noise must stay small against the curve, or bending would skew it.
        self.warp = Warp(sign, origin, unit, bend / (1 + 10 * bend * self._relative_noise), taper)

        with np.errstate(over="ignore"):
            latent = self.warp.to_latent(readings.values)
        # A crash says "bad here" and little more: it is cut off, and counts as a vague reading.
        crashed = ~(latent > _WORST_LATENT)
        self._latent = np.where(crashed, _WORST_LATENT, np.minimum(latent, 1e3)).round(9)
        self._vagueness = (0.5 * crashed) ** 2
        self._slopes = self.warp.slope(self._latent)
        self._unknown_noise = np.isnan(readings.declared_noise) & (readings.noise > 0)
        self._mean = 0.0 if self._is_limit else 0.5

    def learn(self) -> Learned:
        readings, space, guess = self.readings, self._space, 0.0
        known = np.where(self._unknown_noise, 0, readings.noise * self._slopes)
        fixed, weights, scatter = self._vagueness + known**2, np.ones(len(known)), _ROUGHNESS
        if self._unknown_noise.any():
            guess = float(readings.noise[self._unknown_noise][0])
            doubt = max(readings.repeat_freedom, 0.3) ** -0.5
            fixed, weights = fixed + _ROUGHNESS.low**2, self._unknown_noise * guess * self._slopes
            scatter = Belief(1 + doubt / 2, 0.7, 1 - doubt / 2, 1 + 10 * doubt)
        lengthscale, amplitude = _LIMIT if self._is_limit else _OBJECTIVE
        if not self._is_limit:
            # The readings span 1 however near the trials lie, so the whole is that much larger.
            extent = np.linalg.norm(np.ptp(readings.points, axis=0)) if len(known) else 0.0
            size = 1 / float(np.clip(extent, 0.05, 1.5))
            amplitude = replace(amplitude.stretched(size), low=amplitude.low * size)
        # Noise is easily mistaken for a short lengthscale, so with noise the belief holds firmer.
        belief = replace(lengthscale, spread=lengthscale.spread / (1 + 2 * self._relative_noise))
        # Whoever allows only a few values holds neighbouring ones to be alike.
        stretches = np.clip(space.gaps / 0.04, 1, None)
        stretches[: space.tuned] *= space.spread
        rows = _fit_rows(len(known))
        found = fit(
            readings.points[rows],
            self._latent[rows] - self._mean,
            fixed[rows],
            weights[rows],
            [belief.stretched(factor) for factor in stretches],
            amplitude,
            scatter,
        )
        if self._is_limit:
            # A boundary seldom runs along an axis: a steep direction casts doubt on the others.
            longest = _ANISOTROPY * (found.lengthscales / stretches).min() * stretches
            found = replace(found, lengthscales=np.minimum(found.lengthscales, longest))
        # Without repeats a fit can take noise for signal, and so errs low.
        guess *= 1 if readings.repeat_freedom else 1.5
        return Learned(
            found, guess * found.scatter, (_ROUGHNESS.low if guess else found.scatter) ** 2
        )

    def noise(self, learned: Learned) -> Array:
        """Each reading's standard deviation, in the metric's unit."""
        known = self.readings.noise
        return np.where(self._unknown_noise, learned.noise or known, known)

    def model(self, learned: Learned, noise_sd: Callable[[Array], Array]) -> MetricModel:
        points, amplitude = self.readings.points, learned.fit.amplitude
        if self._is_limit and not self._space.gaps[: self._space.tuned].all():
            # The doubt buys short first steps, in case the start has little margin. A violation
            # while few gains are known says that it has.
            safe = points[self._latent > 0, : self._space.tuned]
            places = len({tuple(point) for point in safe[:50].round(4).tolist()})
            broken = int((self._latent < 0).any())
            amplitude *= _DOUBT + _FIRST_DOUBT / max(1, places / (1 + 2 * broken)) ** 2
        noise = (self.noise(learned) * self._slopes) ** 2 + self._vagueness + learned.roughness
        kernel = NamedKernel("matern52", learned.fit.lengthscales, amplitude**2)
        gp = GaussianProcess(kernel, self._mean, points, self._latent, noise)
        resolution = 0.03 if self._is_limit else 0.01
        return MetricModel(gp, self.warp, noise_sd, learned.roughness, resolution**2, learned=True)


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


def _objective_scale(readings: Readings, sign: int, noise: float) -> tuple[float, float, float]:
    """The origin, the unit, and the bend that makes the latent value a cost's logarithm."""
    if not len(readings.values):
        return 0.0, 1.0, 0.0
    scores = sign * readings.values
    sound = scores[readings.safe] if readings.safe.any() else scores
    best = sound.max()
    # Until two readings differ the objective has no scale, and none is needed.
    unit = max(np.ptp(sound), 2 * noise) or np.ptp(scores) or abs(best) or 1.0
    # A cost that falls to 0 has no logarithm.
    floor = max(abs(best), 0.1 * (best - sound[0])) or unit
    return float(sign * (best - unit)), float(unit), round(float(unit / floor), 7)
