"""From the finished trials to one model for each metric."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from safe_tuner.models.gp import GaussianProcess
from safe_tuner.models.kernels import Kernel, NamedKernel, squared_distances
from safe_tuner.models.learned import Learned, LearnedPrior
from safe_tuner.models.linear import weighted
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.readings import Readings
from safe_tuner.models.space import Array, Space
from safe_tuner.models.warp import Warp
from safe_tuner.study.definition import Definition
from safe_tuner.study.outcome import noise_at
from safe_tuner.study.settings import Prior
from safe_tuner.study.trial import Trial

_ALWAYS_REFIT = 30


@dataclass(frozen=True)
class Models:
    trials: Sequence[Trial]
    points: Array
    objective: MetricModel | None
    limits: dict[str, MetricModel]


class ModelBuilder:
    """The models depend on the trials alone, never on the order of calls, so a study resumes."""

    def __init__(self, definition: Definition, space: Space) -> None:
        self._definition, self._space = definition, space
        self._kernels = {name: _kernel(prior, space) for name, prior in definition.priors.items()}
        self._fits: dict[tuple[str, bool], tuple[list[int], Learned]] = {}

    def build(self, trials: Sequence[Trial]) -> Models:
        definition = self._definition
        points = self._space.points([trial.inputs for trial in trials])
        limits = {
            name: self._model(trials, points, name, limit.sign, limit.limit)
            for name, limit in definition.constraints.items()
        }
        name, objective = definition.objective, None
        if name in limits and name in definition.priors:
            objective = limits[name] if limits[name].warp.sign == definition.direction else None
        if name and objective is None:
            objective = self._model(trials, points, name, definition.direction, None)
        return Models(trials, points, objective, limits)

    def _model(
        self, trials: Sequence[Trial], points: Array, metric: str, sign: int, limit: float | None
    ) -> MetricModel:
        readings = Readings.of(self._definition, trials, points, metric)
        if metric in self._kernels:
            return self._given(readings[~np.isnan(readings.values)], metric, sign, limit)
        prior = LearnedPrior(readings, sign, limit)
        count = _fitted_count(trials)
        key, numbers = (metric, limit is None), [trial.number for trial in trials[:count]]
        if key not in self._fits or self._fits[key][0] != numbers:
            early = Readings.of(self._definition, trials[:count], points[:count], metric)
            self._fits[key] = numbers, LearnedPrior(early, sign, limit).learn(self._space.gaps)
        learned = self._fits[key][1]
        noise = self._noise_model(metric, prior.readings.points, prior.noise(learned))
        gp = prior.process(learned, self._space.gaps[: self._space.tuned].min())
        return MetricModel(gp, prior.warp, noise, learned.roughness, learned=True)

    def _given(self, seen: Readings, metric: str, sign: int, limit: float | None) -> MetricModel:
        own_limit = self._definition.constraints.get(metric)
        mean = self._definition.priors[metric].mean
        if mean is None:
            mean = own_limit.limit if own_limit else float(next(iter(seen.values), 0.0))
        warp = Warp(sign, mean if limit is None else limit)
        latent_mean, latent = sign * (mean - warp.origin), warp.to_latent(seen.values)
        gp = GaussianProcess(self._kernels[metric], latent_mean, seen.points, latent, seen.noise**2)
        return MetricModel(gp, warp, self._noise_model(metric, seen.points, seen.noise))

    def _noise_model(self, metric: str, seen: Array, sds: Array) -> Callable[[Array], Array]:
        """The noise to expect at new points: as declared, or like that of the nearest readings."""
        definition, space = self._definition, self._space

        def declared(points: Array) -> Array:
            inputs = (
                dict(zip(space.names, v, strict=True)) for v in space.to_user(points).tolist()
            )
            return np.array([noise_at(definition, metric, values) for values in inputs])

        def nearby(points: Array) -> Array:
            weights = (squared_distances(points, seen) + 1e-8) ** -2
            return np.sqrt(weighted(weights, sds**2) / weights.sum(1))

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
