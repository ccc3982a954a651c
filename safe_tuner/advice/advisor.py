"""Everything that the models say about one state of a study. It changes nothing."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from statistics import fmean

import numpy as np

from safe_tuner.acquisition.region import Region
from safe_tuner.acquisition.search import Search
from safe_tuner.advice.binding import binding
from safe_tuner.advice.consultation import Consultation
from safe_tuner.advice.guidance import Guidance
from safe_tuner.advice.proposer import Proposer
from safe_tuner.advice.recommendation import Recommendation
from safe_tuner.advice.unchecked import NOT_CHECKED, unchecked_limits
from safe_tuner.models.builder import ModelBuilder
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.threads import one_thread
from safe_tuner.models.twin_model import TwinProcess
from safe_tuner.rules.probes import find_scales
from safe_tuner.rules.robustness import shown_to_keep
from safe_tuner.safety.safe_set import SafeSet
from safe_tuner.study import health, review
from safe_tuner.study.definition import LEARNED, Definition
from safe_tuner.study.errors import NothingCertified
from safe_tuner.study.evidence import Evidence, readings
from safe_tuner.study.trial import Prediction, Trial, Values
from safe_tuner.study.twin import Store

_SURPRISE_SDS = 4.5
_READ_BACK = 0.01
_DOUBT = "the plant may have changed, as recent trials were out of line; the start is next"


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
        self._recommended: dict[tuple[float, ...], Recommendation] = {}
        self.guidance = None
        if consultation:
            self.guidance = Guidance(self.models, consultation)
            self.models = self.guidance.models
        self.unchecked, only = unchecked_limits(self.evidence, self.guidance), None
        if self.unchecked.holds:
            shown = shown_to_keep(self.evidence, self.unchecked.reasons, borne_out=True)
            only = self.models.points[shown]
        robustness = self.guidance.robustness if self.guidance else None
        self.safe_set = SafeSet(self.models, robustness, only)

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
        elif self.unchecked.holds:
            trial = self._held(trial, unwanted)
        else:
            has_logs = bool(self.guidance and self.guidance.logs)
            proposer = Proposer(self.safe_set, self._probe, partial(self._best, context), has_logs)
            trial = proposer.new(trial, search) or proposer.fall_back(trial)
        if self.guidance and self.models.trials and not trial.why.startswith(review.HELD):
            caveats = self.recommendation(context).margin_caveats(trial.params, "these gains")
            trial = replace(trial, why="; ".join([trial.why, *caveats]))
        if self.guidance and self.models.trials:
            trial = replace(trial, why=f"{trial.why} ({self.guidance.words()})")
        return replace(trial, predicted=self.predict(trial.params, context))

    def _held(self, trial: Trial, unwanted: list[Values]) -> Trial:
        way_out, recommendation = self.unchecked.way_out(), self.recommendation(trial.context)
        try:
            params = recommendation.fallback()
            params = recommendation.cautious()[0] if params | trial.context in unwanted else params
        except NothingCertified as error:
            raise NothingCertified(f"{error}, and {way_out}") from None
        reason = "start" if self.definition.is_start(params, trial.context) else "improve"
        return replace(trial, params=params, reason=reason, why=f"{review.HELD}: {way_out}")

    def _best(self, context: Values) -> Values | None:
        best = self.recommendation(context).best_or_none()
        return best.params if best else None

    @one_thread()
    def binding(self, context: Values) -> list[str]:
        """What holds the best gains back, once the study has got no farther."""
        best = self._best(context)
        if not (best and review.is_settled(self.definition, self.evidence.as_told)):
            return []
        return binding(Region(self.safe_set, context), self.space.points([best | context])[0])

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
        predicted |= self._as_measured(params, context, predicted)
        logs = self.guidance.logs if self.guidance else None
        for metric in predicted.keys() & (logs.magnitudes if logs else ()):
            predicted[metric] = _not_negative(
                predicted[metric], readings(self.models.trials, metric)
            )
        robustness = self.safe_set.robustness
        return predicted | (robustness.predict(point) if robustness else {})

    def _as_measured(
        self, params: Values, context: Values, names: Iterable[str]
    ) -> dict[str, Prediction]:
        """A twin gives no figures for an unstable loop. If such gains have run, the readings do."""
        point, found = self.space.points([params | context]), {}
        for name in names:
            gp = self.model(name).gp
            if (
                isinstance(gp, TwinProcess)
                and gp.crashes(point)[0]
                and (values := readings(self.evidence.visits(params, context), name))
            ):
                found[name] = Prediction(fmean(values), min(values), max(values))
        return found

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
            and (bool(self.unchecked.reasons) or NOT_CHECKED not in trial.why)
            and (self.definition.explore or not trial.why.startswith(review.EXPLORING))
            and not (later and trial.reason != "start" and self._suspicion(context))
            and self.safe_set.contains(trial.params, context)
        )

    @one_thread()
    def recommendation(self, context: Values) -> Recommendation:
        key = tuple(context.values())
        if key not in self._recommended:  # A report asks several times, and a long study is slow.
            predict = partial(self.predict, context=context)
            logs = self.guidance.logs if self.guidance else None
            doubt = _DOUBT if self._suspicion(context) else None
            self._recommended[key] = Recommendation(
                self.safe_set,
                context,
                predict,
                self.unchecked,
                doubt,
                logs.left_out if logs else {},
                self.guidance.unconfirmed if self.guidance else {},
            )
        return self._recommended[key]

    def _suspicion(self, context: Values) -> tuple[Values, str] | None:
        foreseen = bool(self.guidance and self.guidance.knows_the_plant)
        return health.suspicion(self.evidence, context, self._misfits, foreseen)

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
