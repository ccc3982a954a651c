"""The safe set: the starts, and every point that all limits certify and no mishap rules out."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial.distance import cdist

from safe_tuner.models.builder import Models
from safe_tuner.models.gp import Posterior
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.space import Array, Mask, Space
from safe_tuner.safety.footholds import Footholds
from safe_tuner.safety.keep_out import KeepOut
from safe_tuner.study import review
from safe_tuner.study.definition import Definition
from safe_tuner.study.settings import BetaSchedule
from safe_tuner.study.trial import Values

_BATCH = 2048
_RESERVE = 0.03


class SafeSet:
    def __init__(self, definition: Definition, space: Space, models: Models) -> None:
        self.definition, self.space, self.models = definition, space, models
        self.keep_out = KeepOut(definition, models)
        self._caution = review.caution(definition, models.trials)
        bounded = definition.safety.lipschitz
        self._modelled = [model for name, model in models.limits.items() if name not in bounded]
        self._learned = [model for model in self._modelled if model.learned]
        self.cliffs = review.cliffs_met(models.trials)
        self.footholds = None
        if self._learned and models.trials:
            self.footholds = Footholds(space, models, self._learned, self.cliffs)

    def beta(self, model: MetricModel) -> float:
        if isinstance(self.definition.beta, float):
            return self.definition.beta * self._caution
        return float(self._betas(model)[-1])

    def contains(self, params: Values, context: Values) -> bool:
        """For the exact values that a user would apply."""
        if params in self.definition.starts_in(context):
            return True
        return bool(self.certifies(self.space.points([params | context]))[0])

    def certifies(self, points: Array, spare: float = 0.0, in_reach: bool = False) -> Mask:
        """`spare` demands more margin, in prior sds. `in_reach` says that this is already known."""
        if len(points) > _BATCH:
            batches = np.array_split(points, len(points) // _BATCH + 1)
            return np.concatenate([self.certifies(batch, spare, in_reach) for batch in batches])
        safe = ~self.keep_out.covers(points) & bool(self.models.trials)
        for metric in self.definition.safety.lipschitz:
            safe &= self._lipschitz_margin(metric, points) >= spare * self._scale(metric)
        if self.definition.safety.never_shrink:
            safe[safe] = self._ever_certified(points[safe], spare)
            return safe
        for model in self._modelled:
            if not model.learned:
                at = model.gp.posterior(points[safe])
                safe[safe] = self.lower(model, at) >= spare * model.prior_sd
        if self.footholds:
            safe &= in_reach or self.footholds.within_reach(points)
            nearest = self.footholds.nearest(points)
            for model, means in zip(self._learned, self.footholds.means, strict=True):
                at = model.gp.posterior(points[safe])
                # Towards a limit, margins fall ever faster: a predicted loss is counted twice.
                loss = np.maximum(means[nearest[safe]] - at.mean, 0)
                # Noise keeps trials off the very limit; where there is none, a reserve does.
                reserve = np.maximum(_RESERVE - 0.5 * np.sqrt(model.noise_variance(at)), 0)
                safe[safe] = self.lower(model, at) - loss >= reserve + spare * model.prior_sd
        return safe

    def lower(self, model: MetricModel, at: Posterior) -> Array:
        return at.mean - self.beta(model) * model.spread(at)

    def upper(self, model: MetricModel, at: Posterior) -> Array:
        return at.mean + self.beta(model) * model.spread(at)

    def _betas(self, model: MetricModel) -> Array:
        """Beta after each observation, or one beta for all."""
        beta = self.definition.beta
        if not isinstance(beta, BetaSchedule):
            return np.array([beta * self._caution])
        gained = model.gp.information() if len(model.gp.x) else np.zeros(1)
        growth = np.sqrt(2 * (1 - np.log(beta.delta) + gained))
        return (beta.norm_bound + beta.noise_bound * growth) * self._caution

    def _ever_certified(self, points: Array, spare: float) -> Mask:
        """The paper's union over all earlier steps, taken for each limit."""
        safe = np.ones(len(points), dtype=bool)
        for model in self._modelled:
            at, needed = model.gp.posterior(points), spare * model.prior_sd
            now = self.lower(model, at) >= needed
            means, variances = model.gp.history(at[~now])
            now[~now] = (means - self._betas(model) * np.sqrt(variances) >= needed).any(axis=1)
            safe &= now
        return safe

    def _scale(self, metric: str) -> float:
        model = self.models.limits[metric]
        return model.prior_sd * model.warp.unit

    def _lipschitz_margin(self, metric: str, points: Array) -> Array:
        """The margin that some trial guarantees (Fiedler et al., "On Safety in Safe BO")."""
        bound, limit = self.definition.safety.lipschitz[metric], self.definition.constraints[metric]
        sound = [not trial.failed for trial in self.models.trials]
        margins = [limit.margin(t.metrics[metric]) for t in self.models.trials if not t.failed]
        scale = self.space.per_input(bound.slope) * self.space.widths
        norm = "cityblock" if isinstance(bound.slope, Mapping) else "euclidean"
        losses = cdist(points * scale, self.models.points[sound] * scale, norm)
        return (np.array(margins) - bound.noise_bound - losses).max(axis=1, initial=-np.inf)
