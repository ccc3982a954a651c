"""Which gains could beat the best. They are ISE's targets, so that risk buys something."""

import numpy as np
from scipy.special import ndtr

from safe_tuner.models.builder import Models
from safe_tuner.models.space import Array, Mask
from safe_tuner.models.twin_model import plausible_values

# In shares of the objective: a lead that is worth a trial, and one that is clearly better.
WORTH_A_TRIAL, CLEARLY_BETTER = 0.01, 0.1
# The least expected improvement, beyond the first of those, that a trial goes after.
_LEAST_PROMISE = 0.005
# Without a twin, the targets are the points above this quantile of the promises.
_TOP = 0.99


class Prospects:
    """Leads over the best of the `measured` points, in shares of the objective's value there."""

    def __init__(self, models: Models, measured: Array) -> None:
        assert models.objective
        self._models, self._gp, warp = models, models.objective.gp, models.objective.warp
        at = self._gp.posterior(measured)
        self._best = at[[int(at.mean.round(7).argmax())]]
        self.best = self._best.points[0]
        value = abs(float(warp.to_metric(self._best.mean)[0]))
        # An objective with an offset, or one that ends at 0, is judged by how much it has varied.
        varied = float(np.ptp(warp.to_metric(self._gp.y))) if len(self._gp.y) else 0.0
        size = float(np.clip(value, 0.02 * varied, 2 * varied)) or value or warp.unit
        self._unit = size * float(warp.slope(self._best.mean)[0])
        self.is_guided = models.evidence.definition.objective in models.earned
        self._least = 0.0

    def leads(self, points: Array) -> Array:
        """As expected."""
        return (self._gp.mean(points) - self._best.mean) / self._unit

    def value(self, lead: float) -> float:
        """The objective that leads by so much, in its own unit."""
        assert self._models.objective
        return float(self._models.objective.warp.to_metric(self._best.mean + lead * self._unit)[0])

    def heights(self, points: Array) -> Array:
        """The leads, cut off a little below the worst trial: a crash would bend any curve."""
        lowest = (self._gp.y.min(initial=self._best.mean[0]) - self._best.mean) / self._unit - 1
        return np.maximum(self.leads(points), lowest)

    def promises(self, points: Array) -> Array:
        """The expected improvement (doi:10.1023/A:1008306431147), if the limits are kept."""
        mean, sd = self._lead(points)
        z = (mean - WORTH_A_TRIAL) / sd
        improvement = sd * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
        return improvement * self._keeps_limits(points)

    def are_promising(self, points: Array) -> Mask:
        return self.promises(points) >= _LEAST_PROMISE

    def chances(self, points: Array, lead: float) -> Array:
        """That the gains keep the limits, and beat the best by so much."""
        mean, sd = self._lead(points)
        return ndtr((mean - lead) / sd) * self._keeps_limits(points)

    def _keeps_limits(self, points: Array) -> Array:
        chance = np.ones(len(points))
        for model in self._models.limits.values():
            at = model.gp.posterior(points)
            chance *= ndtr(at.mean / at.sd)
        return chance

    def targets(self, certified: Array, others: Array) -> Array:
        """Those of the `others` that could beat the best. `is_target` then holds for their like."""
        if not len(others):
            return others
        if self.is_guided:
            return self._optima(certified, others)
        promises = self.promises(others)
        self._least = max(float(np.quantile(promises, _TOP)), _LEAST_PROMISE)
        return others[promises >= self._least]

    def is_target(self, points: Array) -> Mask:
        return self.promises(points) >= self._least

    def _optima(self, certified: Array, others: Array) -> Array:
        """The best gains of each of the twin's draws, where those are not certified yet."""
        points = np.vstack([self._best.points, certified, others])
        assert self._models.objective
        values = plausible_values(self._models.objective.gp, points)
        columns = np.arange(values.shape[1])
        keeps = np.ones(values.shape, dtype=bool)
        for model in self._models.limits.values():
            margins = plausible_values(model.gp, points)
            keeps &= margins[:, columns % margins.shape[1]] >= 0
        leads = np.where(keeps, values - values[0], -np.inf) / self._unit
        at_hand = leads[: -len(others)].max(axis=0, initial=0.0)
        beyond = leads[-len(others) :]
        return others[
            np.unique(beyond.argmax(axis=0)[beyond.max(axis=0) > at_hand + WORTH_A_TRIAL])
        ]

    def _lead(self, points: Array) -> tuple[Array, Array]:
        at, best = self._gp.posterior(points), self._best
        variance = at.variance + best.variance - 2 * self._gp.covariance(at, best)[:, 0]
        return (at.mean - best.mean) / self._unit, np.sqrt(np.maximum(variance, 1e-18)) / self._unit
