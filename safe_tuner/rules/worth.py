"""Worth: risk must buy something, so a trial must stand a fair chance of beating the best."""

import numpy as np
from scipy.special import ndtr

from safe_tuner.models.builder import Models
from safe_tuner.models.space import Array, Mask
from safe_tuner.rules.stride import Stride

# The factor on the objective's doubt, the share of the highest promise that a trial must have,
# and the first price of margin. Prices and promises are relative to the slope of the objective.
_SCALAR, _WITH_A_TWIN = (2.0, 0.85, 0.2), (1.0, 0.95, 0.15)
_LAST_PRICE = 0.02
# The least promise that is worth a trial, at the first price and at the last.
_FIRST_PROMISE, _LAST_PROMISE = 0.03, 0.003


class Worth:
    """A point's merit is its objective plus a price for its margins, a logarithmic barrier.

    Trials that hug a limit can take only tiny steps, so margin is dear at first, and cheap only
    when that promises nothing more. `candidates` keeps those whose expected improvement in merit
    (doi:10.1023/A:1008306431147) is near the highest. It is empty when none is worth a trial.
    """

    def __init__(
        self, models: Models, stride: Stride | None, measured: Array, candidates: Array
    ) -> None:
        assert models.objective
        definition, self._gp, self._stride = models.evidence.definition, models.objective.gp, stride
        self._limits = [
            model.gp for model in models.limits.values() if model.learned and len(model.gp.x)
        ]
        guided = definition.objective in models.earned
        self._optimism, share, first_price = _WITH_A_TWIN if guided else _SCALAR
        tried, new = self._parts(measured), self._parts(candidates)
        # What the objective has gained over a distance of 1. The scalar model's readings span 1.
        extent = np.clip(np.linalg.norm(np.ptp(measured, axis=0)), 0.05, 3)
        slope = (max(np.ptp(tried[0, 0]), 1e-9) if guided else 1) / extent
        for price, least in [(first_price, _FIRST_PROMISE), (_LAST_PRICE, _LAST_PROMISE)]:
            self._price = price * slope * ("price of margin" not in definition.waived)
            means, variances = self._merit(tried)
            self._best = means.max(), variances[means.argmax()]
            promises = self._expected_improvement(new) * self._is_allowed(candidates, new)
            self._least = max(share * promises.max(initial=0.0), least * slope)
            self.candidates = candidates[promises >= self._least]
            if len(self.candidates):
                break

    def merits(self, points: Array) -> Array:
        return self._merit(self._parts(points))[0]

    def worth_trying(self, points: Array) -> Mask:
        parts = self._parts(points)
        return (self._expected_improvement(parts) >= self._least) & self._is_allowed(points, parts)

    def worth_knowing(self, points: Array) -> Mask:
        return self._expected_improvement(self._parts(points)) >= self._least

    def _parts(self, points: Array) -> Array:
        """(objective, sum of the margins' logarithms) x (mean, variance) x points."""
        at, logs = self._gp.posterior(points), np.zeros((2, len(points)))
        for gp in self._limits:
            margin = gp.posterior(points)
            left = np.maximum(margin.mean, 0.02)
            logs += np.log(left), np.log1p(margin.sd / left) ** 2
        return np.array([[at.mean, at.variance], logs])

    def _merit(self, parts: Array) -> Array:
        return parts[0] + [[self._price], [self._price**2]] * parts[1]

    def _expected_improvement(self, parts: Array) -> Array:
        (mean, variance), (best, known) = self._merit(parts), self._best
        # Only doubt beyond that about the best counts, so that repeating it promises nothing.
        sd = self._optimism * np.sqrt(np.maximum(variance - known, 1e-18))
        z = (mean - best) / sd
        return sd * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))

    def _is_allowed(self, points: Array, parts: Array) -> Mask:
        """Loops get worse on their way to a cliff: mere hope earns only the short stride."""
        better = self._merit(parts)[0] > self._best[0]
        return better | (self._stride.is_short(points) if self._stride else True)
