"""Machines that a twin's samples may stand for, given the real trials.

A simulator is wrong mostly as if the gains were others: a plant gain that is 30 % off moves the
point where the overshoot leaves zero, and nothing in the overshoot shows that beforehand. So each
draw is

    metric(x) = factor * unscaled(surrogate(x + shift) + discrepancy(x))

as in Kennedy and O'Hagan (doi:10.1111/1467-9868.00294). The shift of the logarithmic gains is
shared by all metrics, so the objective tells where a flat limit ends. Shifts and factors are drawn
by randomised maximum likelihood: each is fitted to perturbed readings, from a perturbed prior.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_tuner.models.kernels import NamedKernel
from safe_tuner.models.space import Array
from safe_tuner.study.evidence import declared_noise
from safe_tuner.study.twin import Forecast, NoForecast
from safe_tuner.twins.simulated.samples import CRASH, Samples
from safe_tuner.twins.simulated.surrogate import Surrogate

# Prior standard deviations of logarithms: all gains' shift, each one's own, a metric's factor.
_COMMON, _OWN, _FACTOR = 0.22, 0.08, 0.25
# And on a surrogate's scale: a constant offset, the discrepancy, unknown noise, the least noise.
_OFFSET, _DISCREPANCY, _NOISE, _ROUNDING = 0.1, 0.06, 0.015, 0.005
# The discrepancy changes over a distance of 1, and a surrogate's own error over this one.
_ROUGH = 0.5
# Beyond the samples, the doubt about a limit grows this steeply, up to this share of its margin.
_STEEP, _MOST_UNSEEN = 1.5, 0.6
# The prior's width is multiplied by one of these, with these chances: by the largest that keeps
# these odds against the likeliest. If the last is the likeliest, the twin is of another machine.
_WIDTHS, _ODDS = {1.0: 0.7, 2.0: 0.2, 4.0: 0.1}, 0.3
# So it is if its gain is off by this factor; a metric that is off by that one widens the prior.
_FOREIGN_GAIN, _LARGE_FACTOR = 1.7, 2.0
_DRAWS, _STEPS, _LATEST = 24, 6, 40
# A draw crashes where the share of crashes around it exceeds its own level, between these.
_CRASH_LEVELS = 0.3, 0.6
_RISKY = 0.1  # the share of draws that may crash at gains that are still worth trying
# Up to so many gains, this many candidates serve a proposal as well as the full search.
_FEW_GAINS, _CANDIDATES = 4, 300
_FOREIGN = "its results are too far from the trials'; check its units, and its plant's gain"


def forecast(samples: Samples, lacking: str) -> Forecast:
    """`lacking` says why there are no samples, should there be none."""
    if not samples.batches:
        return NoForecast({"*": lacking})
    if not samples.fits.keys() & samples.situation.definition.metrics:
        return NoForecast({"*": "none of its results holds a metric of the study"})
    # A twin that has twice seemed foreign would otherwise come back whenever it happens to fit.
    if sum(_FOREIGN in trial.why for trial in samples.situation.trials) > 1:
        return NoForecast({"*": _FOREIGN})
    twin = Calibrated(samples)
    return NoForecast({"*": _FOREIGN}) if twin.is_foreign else twin


@dataclass(frozen=True)
class _Readings:
    """One metric on the machine. `noise` is a variance on the surrogate's scale."""

    surrogate: Surrogate
    rows: list[int]
    values: Array
    noise: Array
    factor_sd: float


class Calibrated:
    """A `Forecast`. Its unknowns are in prior standard deviations: (draws, 1 + gains + metrics)."""

    def __init__(self, samples: Samples) -> None:
        self._samples, self._space = samples, samples.space
        points, columns = samples.table()
        self.surrogates = {
            name: Surrogate(points, columns[name], fit)
            for name, fit in samples.fits.items()
            if name in columns
        }
        self.metrics = [name for name in self.surrogates if name != CRASH]
        self.declined: dict[str, str] = {}
        self.budget = _CANDIDATES if self._space.tuned <= _FEW_GAINS else None

        self._trials = samples.evidence.trials[-_LATEST:]
        self._points = samples.points([trial.params for trial in self._trials])
        self._zeros = self._space.to_points(np.zeros(len(self._space.names)))[: self._space.tuned]
        for index, domain in enumerate(samples.situation.definition.parameters.values()):
            if domain.low * domain.high > 0:
                self._zeros[index] = -np.inf * domain.low
        self._levers = self._levers_at(self._points)
        self._readings = {name: self._read(name) for name in self.surrogates}
        lengths = np.full(self._space.tuned, self._space.spread)
        self._smooth = NamedKernel("matern52", lengths, 1.0)
        self._rough = NamedKernel("matern52", _ROUGH * lengths, 1.0)
        self._draw(np.random.default_rng([samples.situation.definition.seed, 12]))

    def draws(self, params: Mapping[str, Any], names: Collection[str]) -> dict[str, Array]:
        inputs = {**self._samples.situation.context, **params}
        values = np.stack(np.broadcast_arrays(*(inputs[name] for name in self._space.names)), -1)
        return self.at(self._space.to_points(values)[:, : self._space.tuned], names)

    def at(self, points: Array, names: Collection[str], most: int | None = None) -> Any:
        """Metric -> (m, draws), of all draws or the first `most`."""
        some, levers = slice(most), self._levers_at(points)
        shifted = points + levers * self._shifts(self._unknowns[some])[:, None]  # (s, m, d)
        near, far = self._rough(points, self._points), self._smooth(points, self._points)
        # Where the machine has run, it no longer matters what the surrogate does not know.
        unexplained = np.sqrt(np.maximum(1 - ((near @ self._explaining) * near).sum(axis=1), 0))
        found, crashed = {}, np.zeros(shifted.shape[:2], bool)
        for index, (name, readings) in enumerate(self._readings.items()):
            if name not in names and name != CRASH:
                continue
            surrogate, rows = readings.surrogate, readings.rows
            sd = self._sd(name, points)
            cross = self._covariance(far[:, rows], near[:, rows] * np.outer(sd, self._sds[name]))
            latent = surrogate.mean(shifted) + self._corrections[name][some] @ cross.T
            if name == CRASH:
                # Where the twin itself crashes stays barred, however well the machine has done.
                unshifted = surrogate.mean(np.tile(points, (surrogate.variants, 1, 1)))
                latent = np.maximum(latent, unshifted[np.arange(len(latent)) % len(unshifted)])
                crashed = latent > self._crash_levels[some, None]
                continue
            latent += self._doubts[some, index, None] * sd * unexplained
            factors = self._factors(self._unknowns[some], index, readings)
            found[name] = factors * surrogate.scale.values(latent)
        # The tuner ranks by the draws that do not crash, so only a limit would keep it away.
        risky = crashed | (crashed.mean(axis=0) > _RISKY)
        limits = self._samples.situation.definition.constraints
        return {
            name: np.where(crashed if name in limits else risky, np.nan, values).T
            for name, values in found.items()
        }

    def on_the_twin(self, points: Array) -> Array:
        """The points at which the twin most likely does what the machine does at these."""
        return points + self._levers_at(points) * self._centre

    def _draw(self, rng: np.random.Generator) -> None:
        size = 1 + self._space.tuned + len(self._readings)
        self._centre = np.zeros(self._space.tuned)
        found = {width: self._most_likely(width, size) for width in _WIDTHS}
        odds = {width: np.log(_WIDTHS[width]) - found[width][0] for width in _WIDTHS}
        self._width = max(w for w in _WIDTHS if odds[w] >= max(odds.values()) + np.log(_ODDS))
        factors = [
            self._factors(found[self._width][1], index, readings)
            for index, readings in enumerate(self._readings.values())
        ]
        if np.abs(np.log(factors)).max() > np.log(_LARGE_FACTOR):
            self._width = max(_WIDTHS)
        width, likeliest = self._width, found[self._width][1]
        self._centre = self._shifts(likeliest)[0]
        is_far = abs(self._centre.mean()) > np.log(_FOREIGN_GAIN)
        self.is_foreign = is_far or odds[max(_WIDTHS)] == max(odds.values())
        self._set_width(width)

        variants = max(surrogate.variants for surrogate in self.surrogates.values())
        count = max(_DRAWS, variants + variants % 2)
        prior = _balanced(rng, count, size)
        self._doubts = _balanced(rng, count, len(self._readings))
        self._crash_levels = rng.permutation(np.linspace(*_CRASH_LEVELS, count))
        jolts = {name: _balanced(rng, count, len(r.rows)) for name, r in self._readings.items()}
        self._unknowns = self._descend(likeliest + 0.3 * prior, prior, jolts)[0]
        self._corrections = {}
        for name, (misses, _) in self._misses(self._unknowns).items():
            noisy = misses + jolts[name] * np.sqrt(self._readings[name].noise)
            self._corrections[name] = noisy @ self._whitening[name].T @ self._whitening[name]
        among = self._rough(self._points, self._points)
        self._explaining = np.linalg.inv(among + 0.01 * np.eye(len(among)))

    def _most_likely(self, width: float, size: int) -> tuple[float, Array]:
        """Minus the logarithm of the width's evidence, by Laplace's method, and the best fit."""
        self._set_width(width)
        starts = np.outer([0.0, -1.5, 1.5], np.arange(size) == 0)
        unknowns, costs, curvatures = self._descend(starts, np.zeros(size), {})
        best = int(costs.argmin())
        volume = sum(np.log(np.diag(whitening)).sum() for whitening in self._whitening.values())
        surprise = costs[best] / 2 + np.linalg.slogdet(curvatures[best])[1] / 2 - volume
        return float(surprise), unknowns[best : best + 1]

    def _set_width(self, width: float) -> None:
        self._width, self._sds, self._whitening = width, {}, {}
        for name, readings in self._readings.items():
            points = self._points[readings.rows]
            sd = self._sds[name] = self._sd(name, points)
            own = self._rough(points, points) * np.outer(sd, sd)
            covariance = self._covariance(self._smooth(points, points), own)
            factor = np.linalg.cholesky(covariance + np.diag(readings.noise))
            self._whitening[name] = np.linalg.inv(factor)

    def _sd(self, name: str, points: Array) -> Array:
        """The surrogate's own doubt. Flat samples do not show where a limit leaves its floor."""
        surrogate, there = self.surrogates[name], self.on_the_twin(points)
        if name not in self._samples.situation.definition.constraints:
            return surrogate.sd(there)
        unseen = _STEEP * surrogate.beyond(there) / self._space.spread
        return np.hypot(surrogate.sd(there), np.minimum(unseen, _MOST_UNSEEN))

    def _covariance(self, correlation: Array, own: Array) -> Array:
        """Of the machine less the shifted surrogate: offset, discrepancy and its `own` error."""
        return self._width**2 * (_OFFSET**2 + _DISCREPANCY**2 * correlation) + own

    def _descend(self, unknowns: Array, prior: Array, jolts: Mapping[str, Array]) -> Any:
        """Gauss-Newton, all draws at once. A step that fails is tried again at a third."""

        def judge(unknowns: Array) -> tuple[Any, ...]:
            pull = unknowns - prior
            cost, curvature = (pull**2).sum(axis=1), np.eye(pull.shape[1]) + 0 * pull[:, None]
            for name, (misses, slopes) in self._misses(unknowns).items():
                white = misses @ self._whitening[name].T + jolts.get(name, 0.0)  # (s, n)
                jacobian = self._whitening[name] @ slopes  # (s, n, unknowns)
                cost += (white**2).sum(axis=1)
                pull += (white[:, None] @ jacobian)[:, 0]
                curvature += jacobian.swapaxes(1, 2) @ jacobian
            return cost, -np.linalg.solve(curvature, pull[..., None])[..., 0], curvature

        state, shares = (unknowns, *judge(unknowns)), np.ones((len(unknowns), 1))
        for _ in range(_STEPS if self._trials else 1):
            moved = state[0] + shares * state[2]
            tried = (moved, *judge(moved))
            better = tried[1] < state[1]
            for old, new in zip(state, tried, strict=True):
                old[better] = new[better]
            shares = np.where(better[:, None], 1.0, shares / 3)
        return state[0], state[1], state[3]

    def _misses(self, unknowns: Array) -> dict[str, tuple[Array, Array]]:
        """Each metric's readings less its surrogate (s, n), and their slopes (s, n, unknowns)."""
        tuned, found = self._space.tuned, {}
        shifted = self._points + self._levers * self._shifts(unknowns)[:, None]
        for index, (name, readings) in enumerate(self._readings.items()):
            rows, scale = readings.rows, readings.surrogate.scale
            slopes = np.zeros((len(unknowns), len(rows), unknowns.shape[1]))
            if not rows:
                found[name] = slopes[..., 0], slopes
                continue
            means, gradients = readings.surrogate.with_gradient(shifted[:, rows])
            values = readings.values / self._factors(unknowns, index, readings)
            gradients *= self._levers[rows]
            slopes[..., 0] = self._width * _COMMON * gradients.sum(axis=2)
            slopes[..., 1 : 1 + tuned] = self._width * _OWN * gradients
            slopes[..., 1 + tuned + index] = (
                self._factor_sd(readings) * values * scale.slope(values)
            )
            found[name] = scale.latent(values) - means, -slopes
        return found

    def _shifts(self, unknowns: Array) -> Array:
        own = unknowns[:, 1 : 1 + self._space.tuned]
        return self._width * (_COMMON * unknowns[:, :1] + _OWN * own)

    def _factors(self, unknowns: Array, index: int, readings: _Readings) -> Array:
        logarithms = self._factor_sd(readings) * unknowns[:, 1 + self._space.tuned + index]
        return np.exp(np.clip(logarithms, -10, 10))[:, None]

    def _factor_sd(self, readings: _Readings) -> float:
        """It widens less than the shifts: to blame a factor for what a shift did is unsafe."""
        return self._width**0.5 * readings.factor_sd

    def _levers_at(self, points: Array) -> Array:
        """How far a point moves as its gains grow by a factor e: -1 if negative, 0 at zero."""
        return np.clip(points - self._zeros, -1, 1)

    def _read(self, name: str) -> _Readings:
        trials, surrogate, evidence = self._trials, self.surrogates[name], self._samples.evidence
        if name == CRASH:
            failed = np.array([float(trial.failed) for trial in trials])
            return _Readings(surrogate, [*range(len(trials))], failed, 0.1**2 + 0 * failed, 0.0)
        rows = [r for r, t in enumerate(trials) if not t.failed and t.reading(name) is not None]
        values, scale = np.array([trials[row].metrics[name] for row in rows]), surrogate.scale
        declared = [declared_noise(evidence.definition, trials[row], name) for row in rows]
        sds = np.array([evidence.noise(name)[0] if sd is None else sd for sd in declared])
        noise = (sds * scale.slope(values)) ** 2 + scale.blur(scale.latent(values))
        noise += (_ROUNDING if evidence.knows_noise(name) else _NOISE) ** 2 + surrogate.noise
        # A metric far from its zero, such as a temperature in kelvin, is off by less than a share.
        leverage = float(np.abs(values * scale.slope(values)).max(initial=0.0))
        return _Readings(surrogate, rows, values, noise, _FACTOR / max(1.0, leverage / 3))


def _balanced(rng: np.random.Generator, count: int, size: int) -> Array:
    """(count, size) normal draws in opposite pairs, with a covariance as near 1 as can be."""
    left, _, right = np.linalg.svd(rng.standard_normal((count // 2, size)), full_matrices=False)
    half = left @ right
    half /= np.sqrt((half**2).mean(axis=0))
    return np.stack([half, -half], axis=1).reshape(count, size)
