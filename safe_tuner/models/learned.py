"""A model for users who give no prior: scale, lengthscales and noise come from the trials.

Everything is relative to the ranges and to the margins seen, so it is the same in any units.
docs/models.md gives the reason for each choice.
"""

import json
import os
from dataclasses import dataclass

import numpy as np

from safe_tuner.models.fit import Belief, Fit, fit
from safe_tuner.models.gp import GaussianProcess
from safe_tuner.models.kernels import NamedKernel
from safe_tuner.models.readings import Readings
from safe_tuner.models.space import Array
from safe_tuner.models.warp import Warp

K = dict(
    l=0.2,
    ls=0.6,
    llo=0.05,
    lhi=0.5,
    amp=1.0,
    amps=0.7,
    amplo=0.7,
    thin=2.0,
    bend=6.0,
    ol=0.4,
    ols=0.7,
    olhi=2.0,
    obend=3.0,
    rough=0.005,
    orough=0.005,
    oamp=1.0,
    thinp=1.7,
    omean=0.0,
    dimp=0.0,
    trust=0.045,
    floor=0.05,
    goal=0.2,
    td=0.7,
    rel=0.25,
    shrink=0.5,
    res=0.05,
    ores=0.03,
    drop=1.0,
    ninf=0.0,
    nb=10,
    band=0.15,
    rise=3.0,
    s0=0.4,
    s00=0.2,
    base=0.08,
    guard=9,
    guard2=0.25,
    reach=0.12,
    rrel=0.3,
    g0=0.1,
    gc=2.5,
    lead=0.0,
    othin=0.0,
    rep=0,
    ceil=1.5,
    gsd=1.0,
)
K.update(
    oamp=3,
    ol=0.6,
    ninf=0.5,
    ls=0.4,
    amps=0.4,
    l=0.25,
    floor=0.0,
    ores=0.06,
    goal=0.4,
    guard=1.2,
    ceil=2,
    reach=0.16,
    rrel=0.25,
    rel=0.25,
    lead=0.1,
    good=0.2,
    cone=4,
    gc=99,
    g0=0.15,
    td=0.6,
    s00=0.1,
    lsn=5,
    nu=2,
)
K.update(
    cone=4.5,
    gsd=0.5,
    lead=0.12,
    drop=0.7,
    ls=0.6,
    rrel=0.22,
    rel=0.22,
    rise=2.5,
    ln=1,
    goal=0.2,
    l=0.25,
    s00=0,
    thin=2.5,
    ores=0.05,
)
K.update(json.loads(os.environ.get("KNOBS", "{}")))

_WORST_LATENT = -1.0
_FIT_TRIALS = 150


@dataclass(frozen=True)
class Learned:
    """What a fit leaves behind. `noise` is in the metric's unit, for readings that declare none."""

    fit: Fit
    noise: float
    roughness: float


class LearnedPrior:
    """The prior of a limit's margin, or of the objective if `limit` is None."""

    def __init__(self, readings: Readings, sign: int, limit: float | None) -> None:
        self._is_limit = limit is not None
        if not self._is_limit:
            readings = readings[~np.isnan(readings.values)]
        self.readings = readings
        self.warp = (
            _objective_warp(readings, sign)
            if limit is None
            else _margin_warp(readings, sign, limit)
        )
        with np.errstate(over="ignore"):
            latent = self.warp.to_latent(readings.values)
        # A crash says "bad here" and little more: it is cut off, and counts as a vague reading.
        crashed = ~(latent > _WORST_LATENT)
        self._latent = np.round(np.where(crashed, _WORST_LATENT, np.minimum(latent, 1e3)), 9)
        self._vagueness = (0.5 * np.minimum(self._latent, 0)) ** 2
        if not self._is_limit:
            self._vagueness = np.where(crashed, 0.25, 0.0)
        self._slopes = self.warp.slope(self._latent)
        self._mean = 0.0 if self._is_limit else K["omean"]
        self._unknown_noise = np.isnan(readings.declared_noise) & (readings.repeat_noise > 0)

    def learn(self, gaps: Array) -> Learned:
        readings = self.readings
        rows = _fit_rows(len(self._latent))
        fixed = (
            self._vagueness + np.where(self._unknown_noise, 0, readings.noise * self._slopes) ** 2
        )
        floor = K["rough"] if self._is_limit else K["orough"]
        if self._unknown_noise.any():
            guess = readings.repeat_noise
            weights = np.where(self._unknown_noise, guess * self._slopes, 0.0)
            doubt = 1 / np.sqrt(readings.repeat_freedom)
            scatter = Belief(1 + doubt * K["ninf"], 0.7, 1 - doubt / 2, 1 + 10 * doubt)
            fixed = fixed + floor**2
        else:
            guess, weights = 0.0, np.ones(len(fixed))
            scatter = Belief(floor, 1.5, floor, 0.15)
        if self._is_limit:
            w = (readings.points.shape[1] / 2) ** K["dimp"]
            lengthscale = Belief(
                K["l"] * w,
                K["ls"]
                / (
                    1
                    + K["lsn"]
                    * float(np.median(readings.noise) if len(rows) else 0)
                    / self.warp.unit
                ),
                K["llo"],
                K["lhi"] * w,
            )
            amplitude = Belief(K["amp"], K["amps"], K["amplo"], 30.0)
        else:
            lengthscale = Belief(K["ol"], K["ols"], 0.05, K["olhi"])
            amplitude = Belief(K["oamp"], 1.0, 0.3, 30.0)
        # Whoever allows only a few values holds neighbouring ones to be alike.
        stretches = np.clip(gaps / 0.025, 1, 4)
        lengthscales = [lengthscale.stretched(factor) for factor in stretches]
        found = fit(
            readings.points[rows],
            self._latent[rows] - self._mean,
            fixed[rows],
            weights[rows],
            lengthscales,
            amplitude,
            scatter,
        )
        return Learned(found, guess * found.scatter, (floor if guess else found.scatter) ** 2)

    def noise(self, learned: Learned) -> Array:
        """Each reading's standard deviation, in the metric's unit."""
        known = self.readings.noise
        return np.where(self._unknown_noise, learned.noise or known, known)

    def process(self, learned: Learned) -> GaussianProcess:
        points = self.readings.points
        amplitude = learned.fit.amplitude
        distinct = max(1, len({point.tobytes() for point in points}))
        if self._is_limit:
            amplitude *= 1 + K["thin"] / distinct ** K["thinp"]
        else:
            amplitude *= 1 + K["othin"] / distinct
        noise = (self.noise(learned) * self._slopes) ** 2 + self._vagueness + learned.roughness
        kernel = NamedKernel("matern52", learned.fit.lengthscales, amplitude**2)
        return GaussianProcess(kernel, self._mean, points, self._latent, noise)


def _fit_rows(count: int) -> Array:
    """The newest trials and an even sample of the others: a fit's cost grows with the cube."""
    if count <= _FIT_TRIALS:
        return np.arange(count)
    newest = _FIT_TRIALS // 3
    older = np.linspace(0, count - newest - 1, _FIT_TRIALS - newest).astype(int)
    return np.concatenate([older, np.arange(count - newest, count)])


def _margin_warp(readings: Readings, sign: int, limit: float) -> Warp:
    margins = sign * (readings.values - limit)
    margins = margins[~np.isnan(margins)]
    noise = float(np.median(readings.noise)) if len(margins) else 0.0
    unit = max(margins.max(initial=0.0), 2 * noise) or np.abs(margins).max(initial=0.0) or 1.0
    return Warp(sign, limit, float(unit), _bend(K["bend"], noise / unit))


def _objective_warp(readings: Readings, sign: int) -> Warp:
    if not len(readings.values):
        return Warp(sign, 0.0)
    scores = sign * readings.values
    sound = scores[~readings.failed] if not readings.failed.all() else scores
    noise = float(np.median(readings.noise))
    base = min(sound[0], np.quantile(sound, 0.25, method="higher"))
    unit = max(sound.max() - base, K["nu"] * noise) or np.ptp(sound)
    # Until two readings differ the objective has no scale, and none is needed.
    unit = unit or abs(base) or 1.0
    return Warp(
        sign, float(sign * (sound.max() - unit)), float(unit), _bend(K["obend"], noise / unit)
    )


def _bend(full: float, relative_noise: float) -> float:
    """Noise must stay small against the curve, or bending would skew it."""
    return round(full / (1 + K["nb"] * full * relative_noise), 6)
