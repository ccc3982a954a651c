"""Everything that the models say about one state of a study. It changes nothing."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np

from safe_tuner.acquisition.region import Region
from safe_tuner.acquisition.search import Search
from safe_tuner.advice.consultation import Consultation
from safe_tuner.advice.guidance import Guidance
from safe_tuner.advice.proposer import Proposer
from safe_tuner.models.builder import ModelBuilder
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.threads import one_thread
from safe_tuner.rules.probes import find_scales
from safe_tuner.safety.safe_set import SafeSet
from safe_tuner.study import health
from safe_tuner.study.checks import describe
from safe_tuner.study.definition import LEARNED, Definition
from safe_tuner.study.errors import InputError, NothingCertified
from safe_tuner.study.evidence import Evidence, readings
from safe_tuner.study.trial import Best, Prediction, Trial, Values
from safe_tuner.study.twin import Store

_SURPRISE_SDS = 4.5
_READ_BACK = 0.01


class Advisor:
    """With twins it speaks for one `context`, and needs the study's `store`."""

    @one_thread()
    def __init__(
        self,
        definition: Definition,
        trials: Sequence[Trial],
        builder: ModelBuilder | None = None,
        context: Values | None = None,
        store: Store | None = None,
    ) -> None:
        self.evidence = Evidence(definition, trials)
        consultation = None
        if definition.twins and context is not None and store:
            consultation = Consultation(self.evidence, context, store)
            self.evidence = consultation.evidence
        self.definition = self.evidence.definition
        scales = find_scales(
            self.evidence, consultation.forecasts.get(LEARNED) if consultation else None
        )
        self.space, self._probe = scales.space, scales.probe
        self.models = (builder or ModelBuilder(definition)).build(self.evidence, self.space)
        self._best: dict[tuple[float, ...], Best] = {}
        self.guidance = None
        if consultation:
            self.guidance = Guidance(self.models, consultation)
            self.models = self.guidance.models
        self.safe_set = SafeSet(self.models, self.guidance.robustness if self.guidance else None)

    def model(self, metric: str) -> MetricModel:
        """For a metric with both roles, the model that certifies."""
        model = self.models.limits.get(metric, self.models.objective)
        assert model is not None
        return model

    @one_thread()
    def propose(self, number: int, context: Values, declined: Sequence[Trial] = ()) -> Trial:
        unwanted = [
            t.params | context for t in declined if self.definition.same(t.context, context)
        ]
        search = Search(Region(self.safe_set, context, unwanted), self.random())
        trial = Trial(number, {}, context, "start", safe_share=search.safe_share)
        # A twin tells the noise from a single log.
        learn_noise = not (self.guidance and self.guidance.serves_all)
        proven = bool(self.guidance and self.guidance.is_proven_by_old_recordings)
        if due := health.start_due(
            self.evidence, context, self._suspicion(context), learn_noise, proven
        ):
            trial = replace(trial, params=due[0], why=due[1])
        else:
            proposer = Proposer(self.safe_set, self._probe, partial(self._stay, context))
            trial = proposer.new(trial, search) or proposer.fall_back(trial)
        if self.guidance and self.models.trials:
            trial = replace(trial, why=f"{trial.why} ({self.guidance.words()})")
        return replace(trial, predicted=self.predict(trial.params, context))

    def _stay(self, context: Values) -> Values | None:
        """The best gains, if a learned twin guides: then it is its doubt that holds a study up."""
        with suppress(InputError, NothingCertified):
            return self.best(context).params if self.guidance and self.guidance.logs else None
        return None

    def random(self) -> np.random.Generator:
        return np.random.default_rng([self.definition.seed, len(self.models.trials)])

    def predict(self, params: Values, context: Values) -> dict[str, Prediction]:
        """Metrics that were never measured and have no prior are left out."""
        point, predicted = self.space.points([params | context]), {}
        for metric in self.definition.metrics:
            model = self.model(metric)
            if metric in self.evidence.measured or not model.learned:
                interval = model.interval(point, self.safe_set.beta(model))
                predicted[metric] = Prediction(*(float(end[0]) for end in interval))
        for name, (metric, _) in self.definition.sides.items():
            if name != metric and metric in predicted:  # The lower side has its own model.
                model = self.models.limits[name]
                low = float(model.interval(point, self.safe_set.beta(model))[1][0])
                predicted[metric] = predicted[metric]._replace(low=min(low, predicted[metric].mean))
        logs = self.guidance.logs if self.guidance else None
        for metric in predicted.keys() & (logs.magnitudes if logs else ()):
            predicted[metric] = _not_negative(
                predicted[metric], readings(self.models.trials, metric)
            )
        robustness = self.safe_set.robustness
        return predicted | (robustness.predict(point) if robustness else {})

    def surprises(self, trial: Trial) -> Values:
        """The limited metrics of a new result that fall well outside their prediction."""
        point, errors = self.space.points([trial.inputs])[0], dict[str, float]()
        for name, (metric, _) in self.definition.sides.items():
            value, model = trial.reading(metric), self.models.limits[name]
            is_trusted = self.guidance and metric in self.guidance.trusted
            known = is_trusted or self.evidence.knows_noise(metric)
            if value is not None and trial.status != "aborted" and known:
                with np.errstate(over="ignore"):
                    error = model.error(point, value, trial.noise.get(metric))
                errors[metric] = min(error, errors.get(metric, error))
        return {name: error for name, error in errors.items() if abs(error) > _SURPRISE_SDS}

    def still_stands(self, trial: Trial, context: Values) -> bool:
        """Whether an open trial is still the one to try."""
        later = [other for other in self.models.trials if other.number > trial.number]
        moved = self.space.points([other.inputs for other in later])
        moved -= self.space.points([trial.inputs])
        # A machine that stores few digits has run it, and the user has added what it stored.
        has_run = (np.abs(moved) < _READ_BACK).all(axis=1).any()
        return (
            self.definition.same(trial.context, context)
            and not has_run
            and not (later and trial.reason != "start" and self.doubt(context))
            and self.safe_set.contains(trial.params, context)
        )

    def doubt(self, context: Values) -> str | None:
        """Words for a plant that may no longer be what the trials show."""
        if not self._suspicion(context):
            return None
        return "the plant may have changed, as recent trials were out of line; the start is next"

    def best(self, context: Values) -> Best:
        """The certified trial that the model, and not a single lucky reading, ranks highest."""
        key = tuple(context.values())
        if key not in self._best:  # A report asks several times, and a long study answers slowly.
            self._best[key] = self._ranked_first(context)
        return self._best[key].copy()

    def _suspicion(self, context: Values) -> tuple[Values, str] | None:
        foreseen = bool(self.guidance and self.guidance.knows_the_plant)
        return health.suspicion(self.evidence, context, self._misfits, foreseen)

    def _ranked_first(self, context: Values) -> Best:
        name, objective = self.definition.objective, self.models.objective
        if name is None or objective is None:
            raise InputError("this study has no objective, so no trial is best; see safe_params()")
        trials = [trial for trial in self._certified_trials(context) if name in trial.metrics]
        if not trials:
            where = f" for {describe(context)}" if context else ""
            raise NothingCertified(f"nothing is certified{where}: no trial is known to be safe yet")
        points = self.space.points([trial.params | context for trial in trials])
        at = objective.gp.posterior(points)
        ranks = at.mean - at.sd
        # An exact reading is the truth, and needs no model.
        here = [self.definition.same(trial.context, context) for trial in trials]
        exact = (objective.noise_sd(points) == 0) & here
        carried = self.evidence.carried
        values = np.array([carried.get(t.number, t.metrics)[name] for t in trials])
        best = trials[int(np.argmax(np.where(exact, objective.warp.to_latent(values), ranks)))]
        fields: dict[str, Any] = vars(best.copy()) | {
            "predicted": self.predict(best.params, context)
        }
        return Best(**fields, objective=name)

    def safe_params(self, context: Values) -> Values:
        starts = self.definition.starts_in(context)
        try:
            return self.best(context).params
        except (InputError, NothingCertified):
            if not starts:
                raise
            return starts[0]

    def _certified_trials(self, context: Values) -> list[Trial]:
        kept = compress(self.models.trials, self.evidence.kept_limits)
        trials = [trial for trial in kept if self.definition.allows(trial.params)]
        points = self.space.points([trial.params | context for trial in trials])
        certified = self.safe_set.certifies(points)
        starts = np.array([self.definition.is_start(t.params, context) for t in trials], dtype=bool)
        if (robustness := self.safe_set.robustness) and certified.any():
            starts &= robustness.keeps_limits(points)  # Nobody has vouched for its margins.
        return list(compress(trials, certified | starts))

    @cached_property
    def _misfits(self) -> set[int]:
        """Added trials that those before the first of them contradict.

        Judged one by one, they would teach the models the change before it was noticed.
        """
        added = [trial for trial in health.unchecked(self.evidence) if trial.reason == "added"]
        # A learned twin has checked their logs against each other.
        has_logs = (
            self.guidance and self.guidance.logs and self.guidance.draws[LEARNED].forecast.metrics
        )
        if len(added) < 2 or has_logs or not self.definition.safety.self_checks:
            return set()
        earlier = [trial for trial in self.evidence.as_told if trial.number < added[0].number]
        judge, misfits = Advisor(self.definition, earlier), set()
        for trial in added:
            certified = trial.status != "safe" and judge.safe_set.contains(
                trial.params, trial.context
            )
            if certified or judge.surprises(trial):
                misfits.add(trial.number)
                if len(misfits) == 2:
                    break
        return misfits


def _not_negative(predicted: Prediction, seen: Sequence[float]) -> Prediction:
    """Where an interval would pass 0, it ends there; or short of it, if 0 was never read."""
    if predicted.low > 0:
        return predicted
    least = min(seen, default=0.0) / 50
    mean = max(predicted.mean, least)
    return Prediction(mean, max(min(least, mean / 50), 0.0), max(predicted.high, mean))
