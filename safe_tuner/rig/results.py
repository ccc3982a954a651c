"""The one place where a result from a program or a person reaches the tuner."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from safe_tuner.rig.errors import WrongGains
from safe_tuner.rig.read_back import differing
from safe_tuner.storage.readings import Result
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.study import outcome
from safe_tuner.study.checks import describe
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Log, Measurement, Trial, Values
from safe_tuner.tuning.logs import (
    LATEST_LOGS,
    hidden_violations,
    shortness,
    unmoved_gains,
    with_log,
)
from safe_tuner.tuning.tuner import Tuner

_RECORDING = "recording {} {{}}"
_DURATION = "duration {}"


class Taken(NamedTuple):
    """A result with its log's metrics, the log as a twin stores it, and what was amiss with it."""

    measurement: Measurement
    stored: Log | None
    notes: list[str]


@dataclass(frozen=True)
class LogReader:
    """A task's [log] table. `metrics` computes them from a log, where no twin does that."""

    table: Mapping[str, Any]
    folder: Path
    metrics: Callable[[Log], Measurement] | None = None
    window: tuple[float, float] | None = None
    step: int | None = None

    def read(self, path: Path, partial: bool) -> Log:
        from safe_tuner.logs import read_log  # Late, so that a result without a log does not wait.

        return read_log(
            path,
            self.table,
            window=self.window,
            step=self.step,
            partial=partial,
            folder=self.folder,
        )

    def take(
        self, tuner: Tuner, given: Measurement, log: Log | None, beside: Sequence[float] = ()
    ) -> Taken:
        """Metrics that were given stay. `beside` holds the durations of logs that come with it."""
        if log is None or self.metrics is None:
            return Taken(*with_log(tuner._definition, given, None, log, tuner._record, beside))
        computed, short = self.metrics(log), ""
        if not (given.failed or given.aborted):
            sound = [trial for trial in tuner._record.trusted if not trial.failed][-LATEST_LOGS:]
            known = (tuner._record.document(_DURATION.format(trial.number)) for trial in sound)
            earlier, all_told = list(filter(None, known)), computed.keys() <= given.keys()
            short = shortness(log["time"][-1], earlier, beside, all_told)
        notes = [f"{short}, so its metrics may look too good"] if short else []
        notes += hidden_violations(tuner._definition, computed, given)
        return Taken(computed | given, None, notes)


def record(
    tuner: Tuner,
    trial: Trial | int,
    result: Result,
    noise: Values | None = None,
    reader: LogReader | None = None,
) -> Trial:
    """A crash is recorded whatever is wrong with its log. Any other trial then stays open."""
    given = outcome.as_measurement(
        result.metrics, result.failed, result.aborted, noise, result.note
    )
    if result.log is None:
        return tuner.tell(trial, given)
    try:
        return _with_its_log(tuner, trial, given, result.log, reader)
    except InputError as error:
        if not (result.failed or result.aborted):
            raise
        told = tuner.tell(trial, given)
        warnings.warn(f"the log of trial {told.number} is left out: {error}", stacklevel=1)
        return told


def _with_its_log(
    tuner: Tuner, trial: Trial | int, given: Measurement, path: Path, reader: LogReader | None
) -> Trial:
    if reader is None:
        raise InputError(
            f"this study has no [log] table to read {path} with. Add one to the task "
            "file and give that to `safe-tuner init` again, or give the metrics"
        )
    crashed = given.failed or given.aborted
    log = reader.read(path, partial=crashed)
    origin = _origin(path)
    assert isinstance(tuner._record, StudyFile)
    with tuner._record.all_or_none():
        asked = tuner._find(trial)
        repeats = _check_is_new(tuner, asked, log, origin)
        taken = reader.take(tuner, given, log)
        ran, sign = (asked.params, "") if crashed else _gains_shown(tuner, asked, log, taken.stored)
        if sign:
            told = _keep_bad_news(tuner, asked, ran, taken)
        else:
            told = tuner._store_told(trial, taken.measurement, taken.stored)
        if told:
            remember(tuner, told, log, origin)
    told = told and tuner._announce(told, taken.notes + repeats)
    if told and not sign:
        return told
    kept = f". It broke a limit, and is kept as trial {told.number}" if told else ""
    raise WrongGains(
        f"{path} does not show the gains of trial {asked.number}: {sign}. They were not set, or it "
        f"is another trial's log{kept}"
    )


def add_recorded(
    tuner: Tuner, params: Values, given: Measurement, path: Path, reader: LogReader
) -> Trial:
    """As `Tuner.add`, with the checks that the file of a trial that is told gets."""
    log = reader.read(path, partial=given.failed or given.aborted)
    origin = _origin(path)
    assert isinstance(tuner._record, StudyFile)
    with tuner._record.all_or_none():
        taken = reader.take(tuner, given, log)
        trial = outcome.unproposed(tuner._definition, params, None, taken.measurement)
        repeats = _check_is_new(tuner, trial, log, origin)
        added = tuner._store_added(trial, taken.measurement, taken.stored)
        remember(tuner, added, log, origin)
    return tuner._announce(added, taken.notes + repeats)


def _origin(path: Path) -> dict[str, Any]:
    return {"file": str(path.resolve()), "saved": path.stat().st_mtime_ns}


def _gains_shown(tuner: Tuner, asked: Trial, log: Log, stored: Log | None) -> tuple[Values, str]:
    """If they are not those asked, with what shows it: a channel of their name, or the action."""
    logged = {name: float(median(log[name])) for name in asked.params if name in log}
    if wrong := differing(asked.params, logged):
        wanted = {name: asked.params[name] for name in wrong}
        return asked.params | wrong, f"it has {describe(wrong)}, not {describe(wanted)}"
    if found := unmoved_gains(tuner._definition, asked, stored, tuner._record):
        earlier, names = found
        words = f"its action shows no change in {', '.join(names)} since trial {earlier.number}"
        return asked.params | {name: earlier.params[name] for name in names}, words
    return asked.params, ""


def _keep_bad_news(tuner: Tuner, asked: Trial, ran: Values, taken: Taken) -> Trial | None:
    """A violation counts against the gains that ran. Good news needs surer gains than these."""
    trial = outcome.earlier(tuner._definition, ran, asked.context, taken.measurement)
    if trial.status == "safe":
        return None
    return tuner._store_added(trial, taken.measurement, taken.stored)


def told_with(tuner: Tuner, log: Log) -> list[tuple[Trial, dict[str, Any]]]:
    """The trials that had these very samples, each with where they came from."""
    tuner._record.refresh()
    trials = tuner._record.by_number
    return [(trials[entry["trial"]], entry) for entry in tuner._record.series(_pattern(log))]


def remember(tuner: Tuner, trial: Trial, log: Log, origin: Mapping[str, Any]) -> None:
    """Call it in the transaction that stores the trial."""
    name = _pattern(log).format(len(told_with(tuner, log)) + 1)
    tuner._record.keep(name, {"trial": trial.number, **origin})
    tuner._record.keep(_DURATION.format(trial.number), float(log["time"][-1]))


def _pattern(log: Log) -> str:
    from safe_tuner.logs import digest

    return _RECORDING.format(digest(log))


def _check_is_new(tuner: Tuner, trial: Trial, log: Log, origin: dict[str, Any]) -> list[str]:
    """Only a machine without noise gives the same samples again, and only at the same gains."""
    earlier = [(t, entry) for t, entry in told_with(tuner, log) if t.status != "withdrawn"]
    for other, entry in earlier:
        is_same_file = origin.items() <= entry.items()
        if is_same_file or not tuner._definition.same(other.inputs, trial.inputs):
            raise InputError(
                f"{origin['file']} holds the recording that was told for trial {other.number} "
                f"({describe(other.inputs)}). Give the new one, or withdraw that trial"
            )
    return [
        f"{origin['file']} has the very samples of trial {other.number}, at the same gains. If "
        "it is a copy, and no repeat without noise, withdraw this trial"
        for other, _ in earlier[:1]
    ]
