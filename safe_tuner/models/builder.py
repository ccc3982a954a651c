"""From the finished trials to one model for each metric."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from safe_tuner.models.gp import GaussianProcess
from safe_tuner.models.kernels import CubeKernel, Kernel, NamedKernel, squared_distances
from safe_tuner.models.learned import Learned, LearnedPrior
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.readings import Readings
from safe_tuner.models.space import Array, Space
from safe_tuner.models.warp import Warp
from safe_tuner.study.definition import Definition
from safe_tuner.study.evidence import Evidence
from safe_tuner.study.settings import Prior
from safe_tuner.study.trial import Trial

_ALWAYS_REFIT = 30


@dataclass(frozen=True)
class Models:
    evidence: Evidence
    space: Space
    points: Array
    objective: MetricModel | None
    limits: dict[str, MetricModel]  # by the names in `Definition.sides`
    earned: dict[str, float] = field(default_factory=dict)  # the stride, where a twin is trusted
    budget: int | None = None  # the points that a search may ask a costly twin about
    is_first_step: bool = False  # whether `earned` rests on the start's log alone

    @property
    def trials(self) -> Sequence[Trial]:
        return self.evidence.trials


class ModelBuilder:
    """The models depend on the trials alone, never on the order of calls, so a study resumes."""

    def __init__(self, definition: Definition) -> None:
        self._definition, cube = definition, Space(definition)
        self._kernels = {name: _kernel(prior, cube) for name, prior in definition.priors.items()}
        self._fits: dict[tuple[str, int, float | None], tuple[object, Learned]] = {}

    def build(self, evidence: Evidence, space: Space) -> Models:
        definition, trials = self._definition, evidence.trials
        points = space.points([trial.inputs for trial in trials])
        count = _fitted_count(trials)
        state = [t.number for t in trials[:count]], points[:count].tobytes(), evidence.carried

        @cache
        def early() -> Evidence:
            whole = count == len(trials)
            return evidence if whole else evidence.head(count)

        def model(metric: str, sign: int, limit: float | None) -> MetricModel:
            readings = Readings.of(evidence, points, metric)
            if metric in self._kernels:
                seen = readings[~np.isnan(readings.values)]
                return self._given(space, seen, metric, sign, limit)
            role = metric, sign, limit
            fitted, learned = self._fits.get(role, (None, None))
            if learned is None or fitted != state:
                first = Readings.of(early(), points[:count], metric)
                learned = LearnedPrior(first, sign, limit, space).learn()
                self._fits[role] = state, learned
            prior = LearnedPrior(readings, sign, limit, space)
            noise = self._noise_model(space, metric, prior.readings.points, prior.noise(learned))
            return prior.model(learned, noise)

        limits = {
            name: model(metric, side.sign, side.limit)
            for name, (metric, side) in definition.sides.items()
        }
        name, objective = definition.objective, None
        if name in limits and name in definition.priors:
            objective = limits[name] if limits[name].warp.sign == definition.direction else None
        if name and objective is None:
            objective = model(name, definition.direction, None)
        return Models(evidence, space, points, objective, limits)

    def _given(
        self, space: Space, seen: Readings, metric: str, sign: int, limit: float | None
    ) -> MetricModel:
        own_limit = self._definition.constraints.get(metric)
        mean = self._definition.priors[metric].mean
        if mean is None and limit is not None:
            mean = limit
        if mean is None:
            mean = own_limit.limit if own_limit else float(next(iter(seen.values), 0.0))
        warp = Warp(sign, mean if limit is None else limit)
        latent_mean, latent = sign * (mean - warp.origin), warp.to_latent(seen.values)
        kernel = self._kernels[metric]
        if not space.is_cube:
            kernel = CubeKernel(kernel, space, space.to_shares(seen.points[:1]))
        gp = GaussianProcess(kernel, latent_mean, seen.points, latent, seen.noise**2)
        return MetricModel(gp, warp, self._noise_model(space, metric, seen.points, seen.noise))

    def _noise_model(
        self, space: Space, metric: str, seen: Array, sds: Array
    ) -> Callable[[Array], Array]:
        """The noise to expect at new points: as declared, or like that of the nearest readings."""
        definition = self._definition

        def declared(points: Array) -> Array:
            inputs = (
                dict(zip(space.names, v, strict=True)) for v in space.to_user(points).tolist()
            )
            return np.array([definition.noise_at(metric, values) for values in inputs])

        def nearby(points: Array) -> Array:
            weights = (squared_distances(points, seen) + 1e-8) ** -2
            return np.sqrt(weights @ sds**2 / weights.sum(1))

        if callable(definition.noise.get(metric)):
            return declared
        if len(sds) and np.ptp(sds) > 0:
            return nearby
        constant = sds[0] if len(sds) else 0.0
        return lambda points: np.full(len(points), constant)


def _fitted_count(trials: Sequence[Trial]) -> int:
    """On how many trials the hyperparameters were last fitted.

    Always while data is thin, then after each tenth more, and at once after any bad news.
    """
    count = min(len(trials), _ALWAYS_REFIT)
    while count >= _ALWAYS_REFIT and count + count // 10 <= len(trials):
        count += count // 10
    for index in range(len(trials), count, -1):
        if trials[index - 1].surprises or trials[index - 1].status != "safe":
            return index
    return count


def _kernel(prior: Prior, space: Space) -> Kernel:
    if not isinstance(prior.kernel, str):
        from safe_tuner.models.torch_kernel import TorchKernel

        return TorchKernel(prior, space)
    lengthscales = space.per_input(prior.lengthscale or 1.0) / space.widths
    return NamedKernel(prior.kernel, lengthscales, prior.variance or 1.0)
