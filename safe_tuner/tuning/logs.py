"""From a trial's recording to its metrics, and to the log that the study keeps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from numbers import Real
from statistics import median
from typing import Any

from safe_tuner.advice.consultation import SHORT_LOG
from safe_tuner.storage.record import Record
from safe_tuner.study.definition import Definition
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Log, Measurement, Trial, Values

_TOO_SHORT = 0.25  # of the earlier logs' duration
LATEST_LOGS = 5  # with which a new one is compared
_MOST_EXPERIMENTS = 20  # the latest, with which a new log is compared
GAINS_WERE_READ = "these gains were read from its log"


def with_log(
    definition: Definition,
    measurement: Measurement,
    given: Any,
    log: Any,
    record: Record,
    beside: Sequence[float] = (),
) -> tuple[Measurement, Log | None, list[str]]:
    """The measurement with the log's metrics, the log to store, and what had to be mended.

    `given` is what the user passed as metrics: a rollout's result brings its episodes along.
    `beside` holds the durations of logs that come in together with this one.
    """
    reader = _reader(definition)
    trajectories = getattr(given, "trajectories", None)
    if log is None and not (reader and trajectories):
        return measurement, None, []
    if reader is None:
        raise InputError("a log needs twin=LearnedTwin(..), which says what to compute from it")
    try:
        metrics, stored, notes = (
            reader.read_trajectories(trajectories) if log is None else reader.read(log)
        )
    except InputError as error:
        # Neither a crash nor a rollout's own metrics are ever refused for their log.
        if log is not None and not (measurement.failed or measurement.aborted):
            raise
        return measurement, None, [f"its log is left out: {error}"]
    if log is not None:
        if not (measurement.failed or measurement.aborted):
            earlier = _durations(reader, record)
            all_told = metrics.keys() <= measurement.keys()
            short = shortness(reader.traces(stored)["time"][-1], earlier, beside, all_told)
            notes += [f"{short}, so it counts only as far as the twin can predict the rest"] * bool(
                short
            )
        notes += hidden_violations(definition, metrics, measurement)
        measurement = computed(metrics) | measurement
        measurement.traces = measurement.traces or reader.traces(stored)
    return measurement, stored or None, notes


def gains_in(definition: Definition, log: Any) -> Values:
    """Those that ran, by the logged action."""
    reader = _reader(definition)
    if reader is None or log is None:
        raise InputError("gains that are not given are read from the log, by a LearnedTwin")
    return reader.gains(log)


def with_experiment(definition: Definition, trial: Trial, log: Log | None, record: Record) -> Trial:
    """With the number of the experiment that its log shows: an earlier trial's, or else its own."""
    reader = _reader(definition)
    if not (reader and log) or trial.failed:
        return replace(trial, experiment=0)
    # An experiment has the number of the trial that first ran it, and the very first has 0.
    ran = [other for other in record.trusted if not other.failed]
    usual = next(filter(None, (record.log(t.number) for t in ran if not t.experiment)), None)
    others = [t.number for t in ran if t.experiment == t.number][-_MOST_EXPERIMENTS:]
    known = {0: usual} | {n: record.log(n) for n in others}
    alike = (n for n, theirs in known.items() if theirs and reader.same_experiment(theirs, log))
    return replace(trial, experiment=next(alike, trial.number if any(known.values()) else 0))


def _reader(definition: Definition) -> Any:
    return next((twin for twin in definition.twins.values() if hasattr(twin, "read")), None)


def _durations(reader: Any, record: Record) -> list[float]:
    logs = (record.log(trial.number) for trial in reversed(record.trusted) if not trial.failed)
    return [reader.traces(log)["time"][-1] for log in islice(filter(None, logs), LATEST_LOGS)]


def shortness(
    duration: float, earlier: Sequence[float], beside: Sequence[float], all_told: bool
) -> str:
    """Words for a log that may have been cut off before its peak. A very short one is refused."""
    others, which = [*earlier, *beside], "others" if beside else "earlier ones"
    if not others or duration >= SHORT_LOG * median(others):
        return ""
    words = f"the log lasts {duration:.4g} s, and the {which} {median(others):.4g} s"
    if duration < _TOO_SHORT * min(others) and not all_told:
        raise InputError(
            f"{words}, so its metrics would look too good. Give the whole log, or tell the trial "
            "as aborted if it was cut short"
        )
    return words


def hidden_violations(definition: Definition, logged: Values, told: Measurement) -> list[str]:
    """In words, each metric that was told as keeping its limit, while its log breaks it."""
    return [
        f"{name} is taken as told, {told[name]:.6g}, but its log gives {logged[name]:.6g}, which "
        f"is not {limit}. If the log is right, withdraw the trial and tell the log alone"
        for name, limit in definition.constraints.items()
        if name in logged
        and isinstance(told.get(name), Real)
        and limit.margin(logged[name]) < 0 <= limit.margin(told[name])
    ]


def unmoved_gains(
    definition: Definition, trial: Trial, log: Log | None, record: Record
) -> tuple[Trial, list[str]] | None:
    """An earlier trial, and the gains that should differ from its own and act just the same."""
    reader = _reader(definition)
    if not (reader and log):
        return None
    earlier = [t for t in reversed(record.trusted) if t.params != trial.params and not t.failed]
    logged = [(t, theirs) for t in earlier[:LATEST_LOGS] if (theirs := record.log(t.number))]
    found = reader._unmoved_gains((trial.params, log), [(t.params, theirs) for t, theirs in logged])
    pairs = [(other, names) for (other, _), names in zip(logged, found, strict=True) if names]
    return max(pairs, key=lambda pair: len(pair[1]), default=None)


def computed(metrics: Mapping[str, float]) -> Measurement:
    """A metric that a log cannot tell is a NaN of its own kind, and no failure."""
    unknown = [n for n, value in metrics.items() if math.isnan(value) and type(value) is not float]
    return Measurement(metrics, unknown=unknown)
