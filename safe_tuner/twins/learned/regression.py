"""Bayesian regression for an impulse response, with a prior chosen by marginal likelihood.

The method is that of Pillonetto, Dinuzzo, Chen, De Nicolao and Ljung, "Kernel methods in system
identification, machine learning and function estimation: a survey" (Automatica, 2014). The prior
here is a Matern process in the logarithm of the lag, under a falling envelope, because a sluggish
loop has both a quick peak and a long tail. The response is piecewise linear between knots.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from safe_tuner.twins.learned.series import Array

_DENSE_KNOTS = 100
_TAIL = 40  # The response goes on for this many lengths of the log, so that a slow loop can settle.


@lru_cache(maxsize=8)
def knots(length: int) -> Array:
    """Lags: every sample at first, then ever wider apart. The response is 0 at the two ends."""
    growth = 0.02
    while True:
        lags = [0]
        while lags[-1] < length:
            lags.append(lags[-1] + max(1, round(growth * lags[-1])))
        if len(lags) <= _DENSE_KNOTS:
            break
        growth *= 1.05
    while lags[-1] < _TAIL * length:
        lags.append(math.ceil(1.4 * lags[-1]))
    return np.array(lags)


def _hats(ramps: Array, lags: Array) -> Array:
    """What is linear in a ramp from each knot, (..., knots, k), for each hat: (..., hats, k)."""
    return np.diff(np.diff(ramps, axis=-2) / np.diff(lags)[:, None], axis=-2)


def design(pushes: Array) -> Array:
    """Each action's pushes convolved with each hat: (actions, n) -> (actions * hats, n)."""
    length = pushes.shape[-1]
    lags = knots(length)
    ramped = np.pad(pushes.cumsum(axis=-1).cumsum(axis=-1), [(0, 0), (length + 1, 0)])
    delayed = np.lib.stride_tricks.sliding_window_view(ramped, length, axis=-1)
    return _hats(delayed[:, np.maximum(length - lags, 0)], lags).reshape(-1, length)


@lru_cache(maxsize=8)
def hats_in_time(length: int) -> Array:
    """(hats, length): the hats over the lags that a log spans."""
    return design(np.eye(1, length))


def hats_in_frequency(length: int, points: Array) -> Array:
    """(hats, k): their transforms at z = exp(points)."""
    lags = knots(length)
    ramps = np.expm1(-lags[:, None] * points) * np.exp(-points) / np.expm1(-points) ** 2
    return _hats(ramps, lags)


def moments(length: int) -> Array:
    """(2, hats): the sum of each hat, and its sum weighted by the lag."""
    lags = knots(length).astype(float)
    areas = (lags[2:] - lags[:-2]) / 2
    return np.array([areas, areas * (lags[2:] + lags[1:-1] + lags[:-2]) / 3])


class Prior(NamedTuple):
    """A point on the grid of priors. Each field counts steps along one axis."""

    size: int = 0
    duration: int = 7
    decay: int = 1
    correlation: int = 2
    smoothness: int = 1


_DECAYS = (1.5, 2.5, 4.0, 8.0)
_CORRELATIONS = (0.08, 0.17, 0.35, 0.7, 1.4, 2.8)
_MATERN = ((1.0,), (1.0, 1.0), (1.0, 1.0, 1 / 3))  # polynomials, for orders 1/2, 3/2 and 5/2
_LOWEST = Prior(-16, 0, 0, 0, 0)
_HIGHEST = Prior(16, 16, len(_DECAYS) - 1, len(_CORRELATIONS) - 1, len(_MATERN) - 1)


@lru_cache(maxsize=256)
def _prior_root(length: int, shape: tuple[int, ...]) -> Array:
    """A square root of the covariance of the hats' heights."""
    prior = Prior(0, *shape)
    lags = knots(length)[1:-1]
    duration = length / 300 * 1.6**prior.duration * _DECAYS[prior.decay] / 4
    age = np.log1p(lags / duration)
    envelope = np.exp(-_DECAYS[prior.decay] * age - lags / (2 * length))
    distance = np.abs(age[:, None] - age) * _DECAYS[prior.decay] / _CORRELATIONS[prior.correlation]
    distance *= math.sqrt(2 * prior.smoothness + 1) / 4
    correlation = np.polyval(_MATERN[prior.smoothness][::-1], distance) * np.exp(-distance)
    return envelope[:, None] * np.linalg.cholesky(correlation + 1e-9 * np.eye(len(lags)))


@lru_cache(maxsize=8)
def _slow_modes(length: int) -> Array:
    """(hats, modes): tails that would each undo a steady push, under an integral gain of 1."""
    durations = length * 2.0 ** np.arange(-3, 4)
    return np.exp(-knots(length)[1:-1, None] / durations) / durations**2


@dataclass(frozen=True)
class Sums:
    """All that a regression needs of its rows, whose noise is white, of variance 1 or more."""

    gram: Array
    cross: Array
    square: float
    count: float

    @classmethod
    def of(cls, columns: Array, target: Array) -> "Sums":
        """From (weights, n) regressors and (n,) targets."""
        return cls(columns @ columns.T, columns @ target, float(target @ target), len(target))

    def counting(self, count: float) -> "Sums":
        """With `count` degrees of freedom."""
        return replace(self, count=count)

    def weighted(self, weight: float) -> "Sums":
        """As if the noise's variance were divided by `weight`."""
        return Sums(weight * self.gram, weight * self.cross, weight * self.square, self.count)

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.gram + other.gram,
            self.cross + other.cross,
            self.square + other.square,
            self.count + other.count,
        )


def _log_likelihood(misfit: float, count: float) -> float:
    """At the most likely noise variance that is at least 1."""
    variance = max(misfit / count, 1.0)
    return -(count * math.log(variance) + misfit / variance) / 2


class Posterior(NamedTuple):
    """Given one prior. The covariance is noise variance * root (factor factor')^-1 root'."""

    root: Array
    factor: Array
    projected: Array
    misfit: float  # the residuals' sum of squares, with the prior's penalty
    complexity: float  # the logarithm of the Occam factor's inverse
    rows: float

    @property
    def evidence(self) -> float:
        """The log marginal likelihood."""
        return _log_likelihood(self.misfit, self.rows) - self.complexity

    @property
    def spread(self) -> Array:
        """A square root of the covariance of the weights."""
        scaled = linalg.solve_triangular(self.factor, self.root.T, lower=True, check_finite=False)
        return scaled.T * math.sqrt(max(self.misfit / self.rows, 1.0))

    @property
    def mean(self) -> Array:
        return self.root @ lapack.dtrtrs(self.factor, self.projected, lower=1, trans=1)[0]


class Regression:
    """The posteriors of one set of rows, under any prior.

    Args:
        sums: The rows.
        length: The number of samples in a log.
        scales: For each action, the response that a prior of size 0 expects.
        integral_gain: That of a single loop's law, or 0. It sets the size of the response's tail.
    """

    def __init__(self, sums: Sums, length: int, scales: Array, integral_gain: float) -> None:
        self._sums, self._length, self._scales = sums, length, scales
        slow = _slow_modes(length)
        self._slow = slow / integral_gain if integral_gain else np.zeros((len(sums.cross), 0))
        self._shapes: dict[tuple[int, ...], tuple[Array, Array, Array]] = {}
        self._tried: dict[Prior, Posterior] = {}

    def posterior(self, prior: Prior) -> Posterior:
        if prior not in self._tried:
            root, gram, cross = self._in_prior_coordinates(prior[1:])
            size, sums = np.ones(len(gram)), self._sums
            size[self._slow.shape[1] :] = 2.0**prior.size
            precision = size * gram * size[:, None]
            precision.flat[:: len(gram) + 1] += 1 + 1e-14 * precision.diagonal().max()
            factor, failed = lapack.dpotrf(precision.T, lower=1, overwrite_a=1)
            projected = lapack.dtrtrs(factor, size * cross, lower=1)[0]
            misfit = sums.square - float(projected @ projected)
            complexity = math.inf if failed else float(np.log(factor.diagonal()).sum())
            self._tried[prior] = Posterior(
                size * root, factor, projected, misfit, complexity, sums.count
            )
        return self._tried[prior]

    def best_prior(self, start: Prior) -> Prior:
        """Climb the evidence along each axis, with the size following, until none gains."""
        best = self._best_size(start)
        for _ in range(4):
            before = best
            for axis in range(1, len(best)):
                for direction in (1, -1):
                    began = best
                    while _LOWEST[axis] <= best[axis] + direction <= _HIGHEST[axis]:
                        step = best._replace(**{best._fields[axis]: best[axis] + direction})
                        step = self._best_size(step)
                        if self._evidence(step) <= self._evidence(best) + 0.3:
                            break
                        best = step
                    if best != began:
                        break
            if best == before:
                break
        return best

    def plausible(self, count: int) -> list[Posterior]:
        """`count` of the posteriors tried so far, each as often as its evidence deserves."""
        tried = sorted(self._tried.values(), key=lambda posterior: -posterior.evidence)
        # Tempered, since the grid's neighbours stand for all the priors that are not on it.
        weights = np.exp([(each.evidence - tried[0].evidence) / 2 for each in tried]).cumsum()
        picks = np.searchsorted(weights, (np.arange(count) + 0.5) / count * weights[-1])
        return [tried[pick] for pick in picks]

    def _evidence(self, prior: Prior) -> float:
        return self.posterior(prior).evidence

    def _best_size(self, prior: Prior) -> Prior:
        for direction in (1, -1):
            began = prior
            while _LOWEST.size <= prior.size + direction <= _HIGHEST.size:
                step = prior._replace(size=prior.size + direction)
                if self._evidence(step) <= self._evidence(prior):
                    break
                prior = step
            if prior != began:
                break
        return prior

    def _in_prior_coordinates(self, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
        if shape not in self._shapes:
            root, scales = _prior_root(self._length, shape), self._scales
            root = root * scales if len(scales) == 1 else np.kron(np.diag(scales), root)
            root = np.hstack([self._slow, root])
            self._shapes[shape] = root, root.T @ self._sums.gram @ root, root.T @ self._sums.cross
        return self._shapes[shape]
