"""The verbs that need the record and no model: status, import and export."""

import sys
from argparse import Namespace
from dataclasses import replace

from safe_tuner.cli import words
from safe_tuner.storage.export import as_csv, write_table
from safe_tuner.storage.reimport import merge
from safe_tuner.storage.spreadsheet import caveats, read_trials
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.study import outcome, review
from safe_tuner.study.changes import changed
from safe_tuner.study.checks import describe
from safe_tuner.study.definition import Definition, define
from safe_tuner.study.document import arguments_without_code
from safe_tuner.study.errors import InputError
from safe_tuner.study.overview import overview, tally
from safe_tuner.study.trial import as_entry
from safe_tuner.watch.board import Board

_IMPORT = "import {} of {!a}"


def status(options: Namespace) -> None:
    study, definition = _open(options)
    trials, pending = study.trusted, study.pending
    here = review.latest(definition, trials)
    broke = [trial.params for trial in here if trial.status != "safe"]
    best = review.best_measured(definition, [trial for trial in here if trial.params not in broke])
    shares = (t.safe_share for t in reversed(study.by_number.values()) if t.safe_share is not None)
    numbers = {
        state: [trial.number for trial in study.by_number.values() if trial.status == state]
        for state in ("withdrawn", "abandoned", "declined")
    }
    data = overview(definition, study.finished, trials) | numbers
    best = None if data["stopped"] else best
    data["safe_share"] = share = next(shares, None)
    data["unchecked_limits"] = dict.fromkeys(definition.margins, "`status` uses no model")
    data["changes"] = list(map(str, study.changes))
    data["open"] = pending and {
        "trial": pending.number,
        "params": pending.params,
        "context": pending.context,
    }
    data["best_measured"] = best and {
        "trial": best.number,
        "params": best.params,
        "metrics": best.metrics,
    }

    lines = [words.counts(data), *data["changes"]]
    if best:
        lines.append(
            f"best measured: trial {best.number}, {describe(best.inputs)}: {describe(best.metrics)}"
        )
    if best and best.reason == "added" and study.log(best.number):
        lines.append("its gains are as noted, and not checked against its log here: see `best`")
    if best and definition.margins:
        lines.append(f"its {', '.join(definition.margins)} is not checked here: see `best`")
    if share is not None:
        part = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
        lines.append(f"certified at the last proposal: {part} of the box")
    lines += [
        f"{state}: trial {', '.join(map(str, found))}" for state, found in numbers.items() if found
    ]
    if pending:
        lines.append(
            f"open: trial {pending.number} ({describe(pending.inputs)}) was asked and never told. "
            "If it crashed the machine, tell it with --failed"
        )
    if data["converged"]:
        lines.append(f"{review.CONVERGED}: you can stop here")
    if data["stopped"]:
        lines.append(f"stopped: {data['stopped']}")
    words.answer(options, data, *lines)


def import_trials(options: Namespace) -> None:
    study, definition = _open(options)
    columns = words.pairs(options.column, [*definition.inputs, *definition.metrics])
    rows = read_trials(
        options.file, definition, columns, options.decimal, options.encoding, options.sheet
    )
    with study.changing():
        earlier = study.series(_IMPORT.format("{}", options.file.name))
        from_file = {number for entry in earlier for number in entry["trials"]}
        found = merge(definition, study.by_number.values(), rows, from_file)
        new = [replace(row, number=n) for n, row in enumerate(found.new, study.next_number)]
        kept = len(study.finished) - len(found.withdrawn)
        outcome.check_room(kept + len(new))
        if new or found.withdrawn:
            name = _IMPORT.format(len(earlier) + 1, options.file.name)
            study.insist(name, {"trials": [trial.number for trial in new]})
            study.write([*found.withdrawn, *new])
    for remark in [*found.remarks, *caveats(definition, found.new)]:
        print("warning:", remark, file=sys.stderr)
    if not new and not found.withdrawn:
        raise InputError(f"the study already holds every trial of {options.file}")
    Board(options.directory, definition).told(study.finished, kept, study.restarted_after)
    data = tally(definition, new) | {
        "already_there": found.already_there,
        "withdrawn": [trial.number for trial in found.withdrawn],
    }
    skipped = f" ({found.already_there} more were there already)" if found.already_there else ""
    words.answer(options, data, f"imported {words.counts(data)}{skipped}")


def export(options: Namespace) -> None:
    study, definition = _open(options)
    trials = list(study.by_number.values()) if options.all else study.finished
    if options.file is None:
        rows = [as_entry(trial) for trial in trials]
        words.answer(options, {"trials": rows}, as_csv(definition, trials).removesuffix("\n"))
        return
    if options.file.resolve() == study.path.resolve():
        raise InputError(f"{options.file} is the study itself")
    if options.file.exists() and not options.force:
        raise InputError(f"{options.file} exists; --force replaces it")
    write_table(options.file, definition, trials)
    data = {"file": str(options.file), "trials": len(trials)}
    words.answer(options, data, f"wrote {len(trials)} trials to {options.file}")


def _open(options: Namespace) -> tuple[StudyFile, Definition]:
    study = StudyFile(options.directory)
    return study, changed(define(**arguments_without_code(study.definition)), study.changes)
