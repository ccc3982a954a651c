"""The safe set: the starts, and every point that all limits certify and no mishap rules out.

A limit certifies a point where mean - beta * sd of its margin is at least 0, as in Bottero et al.,
arXiv:2402.15347, which is also the source of the schedule for beta and of `never_shrink`.
"""

from collections.abc import Mapping

import numpy as np
from scipy.spatial.distance import cdist

from safe_tuner.models.builder import Models
from safe_tuner.models.gp import Posterior
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.space import Array, Mask
from safe_tuner.rules.aims import Aims
from safe_tuner.rules.back_off import caution
from safe_tuner.rules.keep_out import KeepOut
from safe_tuner.rules.no_riskier import no_riskier
from safe_tuner.rules.reserve import noise_distance, reserve
from safe_tuner.rules.robustness import Robustness, is_among
from safe_tuner.rules.stride import Stride
from safe_tuner.study.evidence import readings
from safe_tuner.study.outcome import never_checked
from safe_tuner.study.settings import BetaSchedule
from safe_tuner.study.trial import Values

_BATCH = 2048
# Lets a trial stay certified through the rounding on its way to the user's units and back.
_SPARE = 1e-6


class SafeSet:
    """While a limit cannot be checked, `only` holds the points whose gains may be certified."""

    def __init__(
        self, models: Models, robustness: Robustness | None = None, only: Array | None = None
    ) -> None:
        self.robustness, self._only = robustness, only
        self.definition, self.space, self.models = models.evidence.definition, models.space, models
        self.keep_out = KeepOut(models)
        # The way to a limit on a margin goes before any aim.
        has_aims = self.definition.safety.aims and not (robustness and robustness.unmet)
        self.aims = Aims(models) if has_aims and models.trials else None
        self._caution = caution(models.evidence)
        bounded, measured = self.definition.safety.lipschitz, models.evidence.measured
        metrics = {name: metric for name, (metric, _) in self.definition.sides.items()}
        unbounded = {n: model for n, model in models.limits.items() if metrics[n] not in bounded}
        self._modelled = [
            m for n, m in unbounded.items() if metrics[n] in measured or not m.learned
        ]
        learned = [n for n, m in unbounded.items() if m.learned and metrics[n] in measured]
        self._informed = bool(measured) and not all(
            never_checked(self.definition, trial) for trial in models.evidence.as_told
        )
        self.stride = None
        proven = models.limits and not any(model.learned for model in unbounded.values())
        if models.trials and not (proven or self.space.is_cube):
            self.stride = Stride(models, learned)

    def beta(self, model: MetricModel) -> float:
        if isinstance(self.definition.beta, float):
            return self.definition.beta * (1 if model.learned else self._caution)
        return float(self._betas(model)[-1])

    def contains(self, params: Values, context: Values) -> bool:
        """For the exact values that a user would apply."""
        if self.definition.is_start(params, context):
            return True
        if not self.definition.in_box(params) or not self.definition.same(
            self.definition.fixed, params
        ):
            return False
        return bool(self.certifies(self.space.points([params | context]))[0])

    def certifies(self, points: Array, for_trial: bool = False) -> Mask:
        """(m, d) -> (m,). A trial must keep to the stride and leave a reserve as well."""
        if len(points) > _BATCH:
            batches = np.array_split(points, len(points) // _BATCH + 1)
            return np.concatenate([self.certifies(batch, for_trial) for batch in batches])
        spare = _SPARE * for_trial
        safe = ~self.keep_out.covers(points) & self._informed
        for metric in self.definition.safety.lipschitz:
            safe &= self._lipschitz_margin(metric, points) >= spare * self._scale(metric)
        if self._only is not None:
            safe &= is_among(points[:, : self.space.tuned], self._only[:, : self.space.tuned])
        if self.definition.safety.never_shrink:
            safe[safe] = self._ever_certified(points[safe], spare)
        else:
            safe[safe] = self._certified_now(points[safe], spare, for_trial)
        if self.robustness:
            safe[safe] = self.robustness.allows(points[safe], for_trial)
        return safe

    def assures(self, points: Array) -> Mask:
        """What a person is shown. On the way to a margin's limit, trials are allowed more."""
        safe = self.certifies(points)
        if self.robustness and self.robustness.unmet and safe.any():
            safe[safe] = self.robustness.spare(points[safe]) >= 0
        return safe

    def _certified_now(self, points: Array, spare: float, for_trial: bool) -> Mask:
        safe = self.stride.allows(points, for_trial) if self.stride else np.ones(len(points), bool)
        reserved = for_trial and "reserve" not in self.definition.waived
        for model in self._modelled:
            at = model.gp.posterior(points[safe])
            needed = reserve(model, at) if reserved and model.learned else 0.0
            kept = self.lower(model, at) >= needed + spare * model.prior_sd
            safe[safe] = kept | (no_riskier(self.models, model, at, self.beta(model)) >= 0)
        return safe

    def slacks(self, points: Array, expected: bool) -> list[Array]:
        """For a search: by how much a trial would keep each limit, as expected or at worst."""
        found = []
        for model in self._modelled:
            at = model.gp.posterior(points)
            kept = (at.mean if expected else self.lower(model, at)) - reserve(model, at)
            found.append(np.maximum(kept, no_riskier(self.models, model, at, self.beta(model))))
            found.append(at.mean - noise_distance(model, at))
        found += self.robustness.slacks(points, expected=expected) if self.robustness else []
        found += [self.aims.slack(points)] if self.aims else []
        return [np.clip(np.nan_to_num(slack, nan=-1.0), -1, 1) for slack in found]

    def keeps_to_the_aims(self, points: Array) -> Mask:
        return self.aims.slack(points) >= 0 if self.aims else np.ones(len(points), dtype=bool)

    def clears_the_noise(self, points: Array) -> Mask:
        """Whether the readings, and not only their mean, keep the limits."""
        clear = np.ones(len(points), dtype=bool)
        for model in self._modelled:
            at = model.gp.posterior(points)
            clear &= at.mean >= noise_distance(model, at)
        return clear

    def lower(self, model: MetricModel, at: Posterior) -> Array:
        return at.mean - self.beta(model) * model.spread(at)

    def upper(self, model: MetricModel, at: Posterior) -> Array:
        return at.mean + self.beta(model) * model.spread(at)

    def _betas(self, model: MetricModel) -> Array:
        """Beta after each observation, or one beta for all."""
        beta = self.definition.beta
        if not isinstance(beta, BetaSchedule):
            return np.array([beta * self._caution])
        gamma = model.gp.information() if len(model.gp.x) else np.zeros(1)
        growth = np.sqrt(2 * (1 - np.log(beta.delta) + gamma))  # 1 - ln(delta) is ln(e / delta)
        return (beta.norm_bound + beta.noise_bound * growth) * self._caution

    def _ever_certified(self, points: Array, spare: float) -> Mask:
        """The paper's union over all earlier steps, taken for each limit."""
        safe = np.ones(len(points), dtype=bool)
        for model in self._modelled:
            at, needed = model.gp.posterior(points), spare * model.prior_sd
            certified = self.lower(model, at) >= needed
            means, variances = model.gp.history(at[~certified])  # (points, steps)
            earlier_bounds = means - self._betas(model) * np.sqrt(variances)
            certified[~certified] = (earlier_bounds >= needed).any(axis=1)
            safe &= certified
        return safe

    def _scale(self, metric: str) -> float:
        model = self.models.limits[metric]
        return model.prior_sd * model.warp.unit

    def _lipschitz_margin(self, metric: str, points: Array) -> Array:
        """The margin that some trial guarantees (Fiedler et al., arXiv:2403.12948)."""
        bound, limit = self.definition.safety.lipschitz[metric], self.definition.constraints[metric]
        sound = [not trial.failed and metric in trial.metrics for trial in self.models.trials]
        margins = [limit.margin(value) for value in readings(self.models.trials, metric)]
        scale = self.space.per_input(bound.slope) * self.space.widths
        norm = "cityblock" if isinstance(bound.slope, Mapping) else "euclidean"
        here, seen = (self.space.to_shares(x) * scale for x in (points, self.models.points[sound]))
        largest_losses = cdist(here, seen, norm)  # (points, trials)
        guaranteed = np.array(margins) - bound.noise_bound - largest_losses
        return guaranteed.max(axis=1, initial=-np.inf)
