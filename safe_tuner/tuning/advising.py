"""From a study's record to its models: the cached advisor, and what it makes of a result."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from safe_tuner.advice.advisor import Advisor
from safe_tuner.advice.consultation import carried, situation_of
from safe_tuner.models.builder import ModelBuilder
from safe_tuner.storage.record import Record
from safe_tuner.study import health
from safe_tuner.study.changes import changed
from safe_tuner.study.definition import Definition
from safe_tuner.study.evidence import Evidence
from safe_tuner.study.trial import Log, Prediction, Trial, Values
from safe_tuner.study.twin import Rerun

_CHANCE_SDS = 3.0


class AdvisorCache:
    """An advisor lasts until the record changes, and its fits until the definition does."""

    def __init__(self, definition: Definition) -> None:
        self._builder, self._changes_seen = ModelBuilder(definition), 0
        self._cached: tuple[object, Advisor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its own advisor, on its own record."""
        return vars(self) | {"_cached": None}

    def current(self, definition: Definition, record: Record, context: Values | None) -> Advisor:
        """Twins speak for one context: by default the latest trial's."""
        if self._changes_seen != len(record.changes):
            self._builder, self._changes_seen = ModelBuilder(definition), len(record.changes)
        trials = record.trusted
        if context is None and (trials or not definition.contexts):
            context = trials[-1].context if trials else {}
        state = record.revision, context if definition.twins else None
        if self._cached is None or self._cached[0] != state:
            self._cached = state, Advisor(definition, trials, self._builder, context, record)
        return self._cached[1]


def prepare_twins(declared: Definition, record: Record, context: Values) -> None:
    """Call it outside any transaction, since it may take minutes."""
    for twin in declared.twins.values():
        if prepare := getattr(twin, "prepare", None):
            record.refresh()
            evidence = Evidence(changed(declared, record.changes), record.trusted)
            if not health.stop_reason(evidence, context):
                prepare(situation_of(evidence, context, record))


def judged(
    definition: Definition, trial: Trial, log: Log | None, advisor_in: Callable[[Values], Advisor]
) -> Trial:
    """With what the models, which do not know it yet, make of the result.

    If its log shows another experiment than the reference test, the predictions are for that one.
    """
    if not (definition.safety.self_checks or definition.twins):
        return trial
    advisor = advisor_in(trial.context)
    guidance = advisor.guidance
    reruns: dict[str, Rerun] = {}
    if guidance and guidance.logs and log:
        reruns = guidance.logs.rerun(trial.params, log)
    compared = replace(trial, metrics=carried(definition, trial.metrics, reruns))
    predicted = dict(trial.predicted)
    surprises = advisor.surprises(compared) if definition.safety.self_checks else {}
    for name in reruns.keys() & predicted.keys():
        assert guidance and guidance.logs
        by_factor, positive = name not in definition.constraints, name in guidance.logs.magnitudes
        predicted[name] = ends = _as_it_ran(predicted[name], reruns[name], by_factor, positive)
        if ends.low <= trial.metrics.get(name, math.nan) <= ends.high:
            surprises.pop(name, None)
    return replace(
        trial,
        predicted=predicted,
        surprises=surprises,
        forecasts=guidance.forecasts(trial.inputs, reruns) if guidance else {},
    )


def _as_it_ran(ends: Prediction, rerun: Rerun, by_factor: bool, positive: bool) -> Prediction:
    """For a trial's own experiment, which may hold more chance than the reference test."""
    mean, low, high = (rerun.reversed().carried(end, by_factor) for end in ends)
    reach = _CHANCE_SDS * rerun.sd
    low, high = min(low, mean - reach), max(high, mean + reach)
    if not positive:
        return Prediction(mean, low, high)
    least = max(mean / 50, 0.0) if by_factor else 0.0
    return Prediction(*(max(end, least) for end in (mean, low, high)))
