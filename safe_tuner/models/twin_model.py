"""A metric's model with a twin as its prior: the twin's draws, plus a process for its error.

On the latent scale, with D the (m, s) draws less their mean:

    mean        the draws' mean + the error's posterior mean
    covariance  D D' / (s - 1) + the error's posterior covariance

The draws are not conditioned on the readings, because a twin has already used those.
"""

import threading
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from safe_tuner.models.gp import GaussianProcess, Posterior
from safe_tuner.models.kernels import NamedKernel, squared_distances
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.readings import Readings
from safe_tuner.models.space import Array, Mask, Space
from safe_tuner.models.warp import Warp
from safe_tuner.study.twin import Forecast, LogForecast

_WORST_LATENT = -1.0
_ROUGHNESS = 0.005
# The draws' spread counts this much, so that a beta of 3 keeps about 2 of their sds.
_DOUBT = 0.7
# The error's amplitude: its floor, its prior's median, and the quantile of its posterior.
_LEAST_ERROR, _USUAL_ERROR, _QUANTILE = 0.02, 0.07, 0.8
_FORGETTING = 0.85
# What the chance in a reading may be, in multiples of the spread that logs give the draws there.
_CHANCES = np.array([0.0, 0.5, 1.0, 1.5, 2.0])
# Within this distance of a reading, the reading counts and the twin's doubt fades.
_NEAR = 0.05
# After so short a step a miss is mostly noise, which is alike over the second distance.
_SHORT_STEP, _SCATTER_LENGTH = 0.3, 0.5
_MOST_KEPT = 50_000


class Draws:
    """A forecast's draws at points of a space. Each point is asked for once."""

    def __init__(self, forecast: Forecast, space: Space, names: Collection[str]) -> None:
        self.forecast, self._space = forecast, space
        self._names = [name for name in names if name in forecast.metrics]
        self._rows: dict[bytes, int] = {}
        self._tables: dict[str, Array] = {}
        self._lock = threading.Lock()  # Pictures are drawn in another thread.

    def at(self, points: Array, name: str) -> Array:
        """(m, d) -> (m, s)."""
        keys = [point.tobytes() for point in points[:, : self._space.tuned].round(9)]
        with self._lock:
            if len(self._rows) > _MOST_KEPT:
                self._rows, self._tables = {}, {}
            if new := {key: row for row, key in enumerate(keys) if key not in self._rows}:
                values = self._space.to_user(points[list(new.values())])[:, : self._space.tuned]
                params = dict(zip(self._space.names, values.T, strict=False))
                for key, table in self.forecast.draws(params, self._names).items():
                    self._tables[key] = np.vstack([self._tables.get(key, table[:0]), table])
                self._rows |= {key: row for row, key in enumerate(new, len(self._rows))}
            if name not in self._tables:
                return np.zeros((len(points), 0 if keys else 2))
            return self._tables[name][[self._rows[key] for key in keys]].astype(float)


class TwinProcess(GaussianProcess):
    """`whitened` holds the error's columns, then those of D.

    `lasting` is the share of the draws' spread that a reading does not remove, since it is chance.
    """

    def __init__(
        self,
        draws: Draws,
        metric: str,
        warp: Warp,
        seen: Readings,
        noise: Array,
        kernel: NamedKernel,
        is_limit: bool,
        lasting: float,
    ) -> None:
        self._draws, self._metric, self._warp, self._lasting = draws, metric, warp, lasting
        self._is_limit, scale = is_limit, _scale(is_limit)
        latent = _latent(warp, seen.values)
        centres, deviations = self.moments(seen.points)
        residuals = latent - centres
        # Where the twin is in doubt, its misfit says little about its error elsewhere.
        vague = (0.5 * np.minimum(latent, 0)) ** 2 + (centres <= _WORST_LATENT)
        vague += 0.25 * (deviations**2).sum(axis=1)
        variances = (noise * warp.slope(latent)) ** 2 + vague + (scale * _ROUGHNESS) ** 2
        # Gains that have run though every draw crashes say nothing of its error where none does.
        sound = residuals[~self.crashes(seen.points)]
        offset = float(np.median(sound)) if len(sound) else 0.0
        super().__init__(kernel, offset, seen.points, residuals, variances)
        self.y = latent

    @property
    def has_logs(self) -> bool:
        return isinstance(self._draws.forecast, LogForecast)

    def moments(self, points: Array) -> tuple[Array, Array]:
        """The mean of the draws that do not crash, and D / sqrt(s - 1)."""
        values = self._draws.at(points, self._metric)
        latent, sound = _latent(self._warp, values), np.isfinite(values)
        sound |= ~sound.any(axis=1, keepdims=True)
        mean = np.mean(latent, axis=1, where=sound)
        # A crash is doubt about a limit. For the objective, doubt would be a promise.
        deviations = (latent - mean[:, None]) * (sound | self._is_limit)
        return mean, deviations / np.sqrt(max(values.shape[1] - 1, 1))

    def crashes(self, points: Array) -> Mask:
        """Where every draw does."""
        return np.asarray(~np.isfinite(self._draws.at(points, self._metric)).any(axis=1))

    def posterior(self, points: Array) -> Posterior:
        error, (mean, deviations) = super().posterior(points), self.moments(points)
        nearest = np.sqrt(squared_distances(points, self.x).min(axis=1, initial=np.inf))
        doubts = _DOUBT * np.clip(nearest / _NEAR, self._lasting, 1)[:, None] * deviations
        variance = error.variance + (doubts**2).sum(axis=1)
        return Posterior(points, mean + error.mean, variance, np.hstack([error.whitened, doubts]))

    def mean(self, points: Array) -> Array:
        return super().mean(points) + self.moments(points)[0]

    def covariance(self, a: Posterior, b: Posterior) -> Array:
        if not (len(a.points) and len(b.points)):
            return np.zeros((len(a.points), len(b.points)))
        signs = np.where(np.arange(a.whitened.shape[1]) < len(self.x), -1, 1)
        return self.kernel(a.points, b.points) + (a.whitened * signs) @ b.whitened.T


def plausible_values(gp: GaussianProcess, points: Array) -> Array:
    """(m, s): each draw of a twin, corrected by its errors so far. Without a twin, the mean."""
    mean = gp.mean(points)[:, None]
    if not isinstance(gp, TwinProcess):
        return mean
    deviations = gp.moments(points)[1]
    return mean + deviations * np.sqrt(max(deviations.shape[1] - 1, 1))


def twin_model(
    draws: Draws,
    metric: str,
    scalar: MetricModel,
    is_limit: bool,
    seen: Readings,
    record: Array,
    space: Space,
) -> MetricModel:
    """`record` holds, for each reading, the mean and sd that the twin gave before it, or NaN."""
    usable = ~np.isnan(seen.values)
    seen, record = seen[usable], record[usable]
    warp = replace(scalar.warp, bend=1.0) if is_limit else _cost_warp(scalar.warp, seen)
    noise, spreads = seen.noise, np.zeros(len(seen.noise))
    if np.isnan(seen.declared_noise).all() and len(noise):
        there = np.ma.masked_invalid(draws.at(seen.points, metric))
        if not seen.repeat_freedom:
            # Without repeats, noise is what the twin cannot tell about gains that have run.
            misfits = np.abs(np.diff(seen.values - there.mean(axis=1).filled(np.nan)))
            misfit = np.nan_to_num(np.median(misfits), nan=np.inf) if len(misfits) else 0.0
            noise = np.minimum(noise, max(there.std(axis=1).filled(np.inf).min(), misfit))
        if isinstance(draws.forecast, LogForecast):
            spreads = there.std(axis=1).filled(0.0)
    lengths = np.full(len(space.names), space.spread)
    unit = NamedKernel("matern52", lengths, 1.0)
    scale = _scale(is_limit)
    noises = np.maximum(noise, _CHANCES[:, None] * spreads)
    size, chosen = _error_and_noise(unit, warp, seen, noises, record, scale)
    noise, kernel = noises[chosen], replace(unit, variance=size**2)
    lasting = min(_CHANCES[chosen], 1.0) if is_limit and spreads.any() else 0.0

    misses = _short_misses(seen, record, space) if is_limit and spreads.any() else None

    def noise_sd(points: Array) -> Array:
        sds = np.full(len(points), np.median(noise) if len(noise) else 0.0)
        if chosen and spreads.any():
            sds = noise[squared_distances(points, seen.points).argmin(axis=1)]
        return np.maximum(sds, _scatter(points, *misses)) if misses else sds

    return replace(
        scalar,
        gp=TwinProcess(draws, metric, warp, seen, noise, kernel, is_limit, lasting),
        warp=warp,
        noise_sd=noise_sd,
        roughness=(scale * _ROUGHNESS) ** 2,
        resolution=scalar.resolution * scale**2,
    )


def _short_misses(seen: Readings, record: Array, space: Space) -> tuple[Array, Array] | None:
    """Where the twin predicted a trial beside an earlier one, and by how much it missed."""
    squares = squared_distances(seen.points, seen.points)
    is_short = np.tril(squares < (_SHORT_STEP * space.spread) ** 2, -1).any(axis=1)
    rows = np.flatnonzero(is_short & np.isfinite(seen.values - record[:, 0]))
    return (seen.points[rows], seen.values[rows] - record[rows, 0]) if len(rows) > 2 else None


def _scatter(points: Array, places: Array, misses: Array) -> Array:
    """The usual size of the misses near each point. A repeat will scatter as much.

    The draws replay the noise of only a few logs, and so can show too little of it.
    """
    weights = softmax(-squared_distances(points, places) / (2 * _SCATTER_LENGTH**2), axis=1)
    return np.asarray(np.sqrt(weights @ misses**2))


def _scale(is_limit: bool) -> float:
    """Errors are shares of the widest margin, or of a change of the objective by a third."""
    return 1.0 if is_limit else 0.05


def _cost_warp(scalar: Warp, seen: Readings) -> Warp:
    """The logarithm of a cost, down to a fiftieth of the best so far; else a straight scale."""
    scores = scalar.sign * seen.values
    if not len(scores):
        return scalar
    best = float(scores[seen.safe].max() if seen.safe.any() else scores.max())
    if scores.max() < 0:
        return Warp(scalar.sign, scalar.sign * 50 * best, -50 * best * (1 - 1 / 2500), 2499.0)
    size = max(abs(best), float(np.ptp(scores))) or 1.0
    return Warp(scalar.sign, scalar.sign * (best - 4 * size), 8 * size)


def _error_and_noise(
    unit: NamedKernel, warp: Warp, seen: Readings, noises: Array, record: Array, scale: float
) -> tuple[float, int]:
    """The error's amplitude, and which row of `noises` holds, given the twin's earlier misses.

    Misses that grow with the step show an error, and the others show noise. The amplitude is a
    high quantile of its posterior, and the noise is the median of its own.
    """
    sizes = np.geomspace(_LEAST_ERROR, 3, 40)
    log_chances = np.tile(-0.5 * np.log(sizes / _USUAL_ERROR) ** 2, (len(noises), 1))
    sizes *= scale
    rows = np.flatnonzero(~np.isnan(record[:, 0]))[-20:]
    if not len(rows):
        log_chances = log_chances[:1]
    else:
        # The share of the error's variance that the trials before each one left open.
        exact = np.full(len(seen.values), 1e-4)
        gained = GaussianProcess(unit, 0.0, seen.points, exact, exact).information()
        # A repeat leaves nothing open, so its miss is noise, however large the error is.
        open_ = 1e-4 * np.maximum(np.expm1(2 * np.diff(gained, prepend=0))[rows] - 2, 0)
        predicted = _latent(warp, record[rows, 0])
        misses = _latent(warp, seen.values[rows]) - predicted
        excused = (record[rows, 1] ** 2 + noises[:, None, rows] ** 2) * warp.slope(predicted) ** 2
        variances = sizes[:, None] ** 2 * open_ + excused + (scale * _ROUGHNESS) ** 2
        weights = _FORGETTING ** np.arange(len(rows))[::-1]
        log_chances -= 0.5 * (misses**2 / variances + np.log(variances)) @ weights
    chances = np.exp(log_chances - log_chances.max())
    of_sizes, of_noises = chances.sum(axis=0).cumsum(), chances.sum(axis=1).cumsum()
    size = sizes[np.searchsorted(of_sizes, _QUANTILE * of_sizes[-1])]
    return float(size), int(np.searchsorted(of_noises, 0.5 * of_noises[-1]))


def _latent(warp: Warp, values: Array) -> Array:
    with np.errstate(all="ignore"):
        latent = warp.to_latent(values)
    return np.where(latent > _WORST_LATENT, np.minimum(latent, 1e3), _WORST_LATENT)
