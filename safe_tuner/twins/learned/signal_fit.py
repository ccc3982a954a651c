"""One signal's regression in `impulse_fit.py`: its rows, their noise, and draws of its response."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from safe_tuner.twins.learned import regression, series
from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.regression import Prior, Regression, Sums
from safe_tuner.twins.learned.series import Array, rms

# No log counts as more exact than this share of its signal's spread, since P is piecewise linear.
_RESOLUTION = 1e-3
# Misfit is the share of a change in the signal that a linear plant does not explain.
_FIRST_MISFIT, _MOST_STEP_MISFIT, _MOST_MISFIT = 0.05, 0.5, 0.6
_MOST_SCATTER = 0.35  # of a signal's spread, between repeats
_ENOUGH_GAINS = 4  # different ones, to judge a fit without the step
_SEGMENTS, _TRUSTED_SEGMENTS = 20, 4


class Step(NamedTuple):
    """The reference episode as a change from rest: the (n,) signal, the (1, n) push, and the row in
    which it begins."""

    signal: Array
    push: Array
    begins: int


class _Noise(NamedTuple):
    """What a response leaves unexplained."""

    variances: Array  # for each trial
    whitening: Array
    misfit: float = 0.0
    scatter: float = 0.0  # the standard deviation between repeats, beyond white noise
    largest: float = 0.0  # that of the worst trial


class SignalFit:
    """A first fit, whose residuals give the noise for the second one in `draw`.

    Args:
        name: The signal's.
        signals: (trials, episodes, n), the reference first.
        pushes: (trials, episodes, a, n).
        swings: (a,): each action's spread.
        distinct: How many different gains the trials have.
        step: Given if the first episode may be a step from rest.
        integral_gain: That of the reference law on this signal, in a single loop; else 0.

    Attributes:
        residuals: Like `signals`.
        misfit: The share of the changes between trials that stays unexplained.
    """

    def __init__(
        self,
        name: str,
        signals: Array,
        pushes: Array,
        swings: Array,
        distinct: int,
        step: Step | None,
        integral_gain: float,
    ) -> None:
        varied = distinct > 1
        self._changes, self._pushes, self._step = signals - signals[0], pushes, step
        self._varied, self._integral_gain, self._length = varied, integral_gain, signals.shape[-1]
        self._spread = float(signals[0].std(axis=-1).max()) or 1.0
        self._white = max(float(series.white_noise(signals[0]).mean()), _RESOLUTION * self._spread)
        # A prior of size 0 expects a push as large as the action to move the signal by its spread.
        self._scales = self._spread / np.where(swings > 0, swings, 1.0) / 30
        self._prior, self._response = Prior(), np.zeros((len(swings), self._length))

        distances = rms(self._changes.reshape(len(signals), -1))
        guess = _Noise(self._white**2 + (_FIRST_MISFIT * distances) ** 2, np.ones(1))
        self._noise = guess if varied else self._noise_left_by(self._response)
        if distinct > 1:
            self._learn_noise(distinct)
        self._check(name)
        self.misfit = self._noise.misfit
        self.residuals = self._centred(self._changes - _explained(self._response, pushes))

    def draw(self, noise_pushes: Array, count: int, rng: np.random.Generator) -> Array:
        """(s, a, hats). Draws come in opposite pairs, so that few of them have the right mean."""
        posteriors = self._second_fit(noise_pushes).plausible(count)
        distinct = {id(posterior): posterior for posterior in posteriors}
        moments = {key: self._settled(posterior) for key, posterior in distinct.items()}
        heights: list[Array] = []
        normal: Any = 0.0
        for number, posterior in enumerate(posteriors):
            mean, spread = moments[id(posterior)]
            normal = -normal if number % 2 else rng.standard_normal(spread.shape[1:])
            heights.append(mean + spread @ normal)
        return np.reshape(heights, (count, len(self._scales), -1))

    def scatter(self, heights: Array, rng: np.random.Generator) -> Array:
        """(s, episodes, n): from the reference log to the mean of all, plus a repeat's noise.

        The noise is the logs' own residuals under random signs (a wild bootstrap). With what the
        mean retains, that makes the variance of one log.
        """
        responses = heights @ regression.hats_in_time(self._length)
        mean_push = self._mean(self._pushes)
        to_mean = self._mean(self._changes) - _explained(responses[:, None], mean_push)
        residuals = self._centred(self._changes - _explained(responses.mean(0), self._pushes))
        shares = self._noise.variances.min() / self._noise.variances
        residuals *= (shares / np.sqrt(shares.sum()))[:, None, None]
        signs = rng.choice([-1.0, 1.0], (len(heights), len(shares), 8))
        signs = signs[..., np.arange(self._length) * 8 // self._length]
        return to_mean + np.einsum("stn,ten->sen", signs, residuals)

    def _learn_noise(self, distinct: int) -> None:
        """Also whether the step is to be believed, which it is while the other logs agree with it.

        Without the step, a free response fits a few contrasts of any plant, and hides the misfit.
        """
        contrasts = self._contrasts(self._changes, self._pushes)
        if self._step is not None:
            step = self._step_rows(self._changes, self._pushes)
            joint = self._first_fit(contrasts + step, step)
            misfit = joint[0].misfit
            doubtful = distinct >= _ENOUGH_GAINS and misfit > _FIRST_MISFIT
            plain = (
                self._first_fit(contrasts, contrasts)
                if doubtful or misfit > _MOST_STEP_MISFIT
                else joint
            )
            if misfit <= min(_MOST_STEP_MISFIT, 2 * plain[0].misfit):
                self._noise, self._prior, self._response = joint
                return
        else:
            plain = self._first_fit(contrasts, contrasts)
        self._step, (self._noise, self._prior, self._response) = None, plain

    def _first_fit(self, sums: Sums, for_prior: Sums) -> tuple[_Noise, Prior, Array]:
        prior = self._regression(for_prior).best_prior(self._prior)
        heights = self._regression(sums).posterior(prior).mean.reshape(len(self._scales), -1)
        response = heights @ regression.hats_in_time(self._length)
        return self._noise_left_by(response), prior, response

    def _second_fit(self, noise_pushes: Array) -> Regression:
        changes = self._changes - _explained(self._response, noise_pushes)
        pushes = self._pushes - noise_pushes
        parts = [self._contrasts(changes, pushes)] if self._varied else []
        if self._step is not None:
            parts.append(self._step_rows(changes, pushes))
        fit = self._regression(sum(parts[1:], parts[0]))
        fit.best_prior(self._prior)
        return fit

    def _settled(self, posterior: regression.Posterior) -> tuple[Array, Array]:
        """Mean and spread, given that integral action ends by undoing any steady push."""
        mean, spread = posterior.mean, posterior.spread
        if not self._integral_gain:
            return mean, spread
        moments = regression.moments(self._length)
        directions, triangle = np.linalg.qr((moments @ spread).T)
        lacking = np.array([0, 1 / self._integral_gain]) - moments @ mean
        along = spread @ directions
        return mean + along @ np.linalg.solve(triangle.T, lacking), spread - along @ directions.T

    def _noise_left_by(self, response: Array) -> _Noise:
        """Between two logs there is noise, and misfit that grows with their distance."""
        trials, white = len(self._changes), self._white**2
        if trials == 1:
            return _Noise(np.array([white]), np.ones(1))
        explained = _explained(response, self._pushes)
        residuals = self._changes - explained
        left, distances = _squared_distances(residuals), _squared_distances(explained)
        pairs = np.triu_indices(trials, 1)
        excess = left[pairs] - 2 * white
        terms = np.column_stack([np.full(len(excess), 2.0), distances[pairs]])
        expected = left[pairs] + 2 * white
        for _ in range(3):
            # The last row says: where the logs cannot tell the two apart, it is misfit.
            table = np.vstack([terms / expected[:, None], [0.05 / expected.min(), 0]])
            extra, misfit = nnls(table, np.append(excess / expected, 0))[0]
            expected = 2 * white + terms @ [extra, misfit]
        variances = np.maximum(white + extra + misfit * distances[0], left[0] - white - extra)
        # Misfit has the spectrum of the changes, and the residuals lack the part that was fitted.
        parts = np.array([residuals, 2 * np.sqrt(misfit) * explained])
        parts -= np.average(parts, axis=1, weights=1 / variances, keepdims=True)
        parts /= np.sqrt(variances)[:, None, None]
        whitening = series.whitening_filter(parts.reshape(-1, self._length))
        whitening /= np.sqrt(np.square(parts).sum() / np.square(parts[0]).sum()) if misfit else 1
        largest = np.sqrt(max(excess.max(), 0))
        return _Noise(variances, whitening, np.sqrt(misfit), np.sqrt(extra), largest)

    def _check(self, name: str) -> None:
        noise = self._noise
        if noise.scatter > _MOST_SCATTER * self._spread:
            raise Declined(
                f"the logs do not repeat: {name!r} differs by {noise.scatter / self._spread:.0%} "
                "of its spread beyond what the gains explain; are all from one machine?"
            )
        if noise.misfit > _MOST_MISFIT and noise.largest > 0.1 * self._spread:
            raise Declined(
                f"no one linear plant explains how {name!r} changes with the gains; has the "
                "machine changed, or are some logs from another one?"
            )

    def _contrasts(self, changes: Array, pushes: Array) -> Sums:
        scale = 1 / np.sqrt(self._noise.variances)
        targets = self._whitened(self._centred(changes)) * scale[:, None, None]
        inputs = self._whitened(self._centred(pushes)) * scale[:, None, None, None]
        parts = [
            Sums.of(regression.design(push), target)
            for push, target in zip(np.concatenate(inputs), np.concatenate(targets), strict=True)
        ]
        return sum(parts[1:], parts[0]).counting((len(scale) - 1) * changes[0].size)

    def _step_rows(self, changes: Array, pushes: Array) -> Sums:
        """The mean log's rows, up to where a disturbance sets in that the step does not explain."""
        step, noise = self._step, self._noise
        assert step is not None
        precision = (1 / noise.variances).sum()
        scale = np.sqrt(precision)
        target = self._whitened(step.signal + self._mean(changes)[0]) * scale
        columns = regression.design(self._whitened(step.push + self._mean(pushes)[0]) * scale)
        ends = np.linspace(step.begins, self._length, _SEGMENTS + 1).astype(int)
        ends = np.unique(np.maximum(ends[_TRUSTED_SEGMENTS:], min(step.begins + 12, ends[-1])))

        sound = [Sums.of(columns[:, : ends[0]], target[: ends[0]])] * 2
        early = self._regression(sound[0])
        prior = early.best_prior(self._prior)
        before = early.posterior(prior)
        for begin, end in pairwise(ends):
            longer = sound[-1] + Sums.of(columns[:, begin:end], target[begin:end])
            after, rows = self._regression(longer).posterior(prior), end - begin
            surprise = (after.misfit - before.misfit) / max(before.misfit / before.rows, 1.0)
            if surprise > rows + 4 * np.sqrt(2 * rows):
                sound.pop()  # The segment before may hold its beginning.
                break
            before = after
            sound.append(longer)
        return sound[-1].weighted(1 / (1 + precision * (noise.misfit * self._spread) ** 2))

    def _regression(self, sums: Sums) -> Regression:
        return Regression(sums, self._length, self._scales, self._integral_gain)

    def _whitened(self, values: Array) -> Array:
        return series.convolve(self._noise.whitening, values)

    def _mean(self, values: Array) -> Array:
        return np.average(values, axis=0, weights=1 / self._noise.variances)

    def _centred(self, values: Array) -> Array:
        return values - self._mean(values)


def _explained(response: Array, pushes: Array) -> Array:
    return series.convolve(response, pushes).sum(axis=-2)


def _squared_distances(logs: Array) -> Array:
    """The mean square of the difference between each two."""
    rows = logs.reshape(len(logs), -1)
    return np.square(rows[:, None] - rows).mean(axis=-1)
