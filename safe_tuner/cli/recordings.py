"""`import-logs`: add the old recordings that a manifest lists."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING

from safe_tuner.cli import words
from safe_tuner.rig.results import LogReader, Taken, remember, told_with
from safe_tuner.storage.spreadsheet import caveats, importing
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.study import outcome
from safe_tuner.study.errors import InputError
from safe_tuner.study.overview import tally
from safe_tuner.study.trial import Trial
from safe_tuner.tuning import notices
from safe_tuner.tuning.logs import GAINS_WERE_READ, gains_in
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.workbench import opening
from safe_tuner.workbench.log_readers import stored_reader

if TYPE_CHECKING:
    from safe_tuner.logs.manifest import Entry


def _says_the_same(entry: "Entry", trial: Trial) -> bool:
    """A withdrawn trial comes back only with other gains."""
    hides_a_crash = entry.given.failed and trial.status in ("safe", "violated")
    return trial.inputs == (entry.params or trial.params) | entry.context and not hides_a_crash


def _new_rows(
    tuner: Tuner, reader: LogReader, entries: list["Entry"]
) -> list[tuple["Entry", Trial, Taken]]:
    """Those that the study does not hold yet. Each trial has its row's line for a number."""
    crashes = [t.inputs for t in tuner.history if t.failed or t.status == "withdrawn"]
    durations = {e.line: e.log["time"][-1] for e in entries if e.log and not e.given.failed}
    new = []
    for entry in entries:
        if entry.log is None and entry.params | entry.context in crashes:
            continue
        held = [trial for trial, _ in told_with(tuner, entry.log)] if entry.log else []
        if any(_says_the_same(entry, trial) for trial in held):
            continue
        try:
            if held and held[-1].status != "withdrawn":
                raise InputError(
                    f"its recording is that of trial {held[-1].number}, which has other gains or "
                    "did not fail; withdraw that first"
                )
            beside = [duration for line, duration in durations.items() if line != entry.line]
            taken = reader.take(tuner, entry.given, entry.log, beside)
            params = entry.params or gains_in(tuner._definition, entry.log)
            taken.notes.extend([] if entry.params else [GAINS_WERE_READ])
            trial = outcome.earlier(tuner._definition, params, entry.context, taken.measurement)
        except InputError as error:
            raise InputError(f"row {entry.line}: {error}") from None
        new.append((entry, replace(trial, number=entry.line), taken))
    outcome.check_room(len(tuner.trials) + len(new))
    return new


def import_logs(options: Namespace) -> None:
    from safe_tuner.logs import read_manifest

    tuner = opening.reopen(options.directory)
    definition, reader = tuner._definition, stored_reader(options.directory, tuner)
    if reader is None:
        raise InputError("this study has no [log] table; `safe-tuner init` gives it a task's")
    entries = read_manifest(
        options.file,
        definition,
        reader.table,
        columns=words.pairs(options.column, [*definition.inputs, *definition.metrics]),
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
        folder=reader.folder,
    )
    assert isinstance(tuner._record, StudyFile)
    with tuner._record.all_or_none():
        with importing(options.file):  # Every row is checked before the first is stored.
            new = _new_rows(tuner, reader, entries)
        if not new:
            raise InputError(f"the study already holds every recording of {options.file}")
        added = []
        for entry, trial, taken in new:
            added.append(tuner._store_added(trial, taken.measurement, taken.stored))
            if entry.log:
                remember(tuner, added[-1], entry.log, {"file": f"{options.file}, row {entry.line}"})
    for trial, (entry, _, taken) in zip(added, new, strict=True):
        tuner._announce(trial, [f"in row {entry.line}, {note}" for note in taken.notes])
    remarks = caveats(definition, [trial for _, trial, _ in new])
    if reader.metrics is None:  # A learned twin reads the logs, and may find fault with them.
        remarks = [*remarks, *notices.of_troubles(tuner._current(), set())]
    for remark in remarks:
        print("warning:", remark, file=sys.stderr)
    data = tally(definition, added) | {"already_there": len(entries) - len(new)}
    skipped = f" ({len(entries) - len(new)} more were there already)" * (len(new) < len(entries))
    words.answer(options, data, f"imported {words.counts(data)}{skipped}")
