"""The verbs that need the record and no model: status, import and export."""

from argparse import Namespace
from collections import Counter
from dataclasses import replace

from safe_tuner.cli import words
from safe_tuner.storage.export import as_csv
from safe_tuner.storage.spreadsheet import read_trials
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.storage.text import write_text
from safe_tuner.study import outcome, review
from safe_tuner.study.checks import describe
from safe_tuner.study.definition import Definition, define
from safe_tuner.study.document import arguments_without_code
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Trial
from safe_tuner.watch.board import Board


def status(options: Namespace) -> None:
    study, definition = _open(options)
    trials, pending = study.finished, study.pending
    best = review.best_measured(definition, [t for t in trials if t.context == trials[-1].context])
    shares = (t.safe_share for t in reversed(study.by_number.values()) if t.safe_share is not None)
    numbers = {
        state: [trial.number for trial in study.by_number.values() if trial.status == state]
        for state in ("withdrawn", "abandoned")
    }
    data = review.overview(definition, trials) | numbers
    data["safe_share"] = next(shares, None)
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

    lines = [words.counts(data)]
    if best:
        lines.append(
            f"best measured: trial {best.number}, {describe(best.inputs)}: {describe(best.metrics)}"
        )
    if data["safe_share"] is not None:
        lines.append(f"certified at the last proposal: {data['safe_share']:.1%} of the box")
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
    read = read_trials(options.file, definition, columns, options.decimal, options.encoding)
    with study.changing():
        before = len(study.finished)
        new = _not_yet_in(study.finished, read)
        if not new:
            raise InputError(f"the study already holds every trial of {options.file}")
        outcome.check_room(before + len(new))
        study.write([replace(trial, number=n) for n, trial in enumerate(new, study.next_number)])
    Board(options.directory, definition).told(study.finished, first=before)
    data = review.tally(definition, new) | {"already_there": len(read) - len(new)}
    skipped = f" ({data['already_there']} more were there already)" if data["already_there"] else ""
    words.answer(options, data, f"imported {words.counts(data)}{skipped}")


def export(options: Namespace) -> None:
    study, definition = _open(options)
    trials = list(study.by_number.values()) if options.all else study.finished
    if options.file is None:
        rows = [vars(trial) for trial in trials]
        words.answer(options, {"trials": rows}, as_csv(definition, trials).removesuffix("\n"))
        return
    if options.file.resolve() == study.path.resolve():
        raise InputError(f"{options.file} is the study itself")
    if options.file.exists() and not options.force:
        raise InputError(f"{options.file} exists; --force replaces it")
    write_text(
        options.file, as_csv(definition, trials, "\t" if options.file.suffix == ".tsv" else ",")
    )
    data = {"file": str(options.file), "trials": len(trials)}
    words.answer(options, data, f"wrote {len(trials)} trials to {options.file}")


def _open(options: Namespace) -> tuple[StudyFile, Definition]:
    study = StudyFile(options.directory)
    return study, define(**arguments_without_code(study.definition))


def _not_yet_in(held: list[Trial], read: list[Trial]) -> list[Trial]:
    """The same readings imported twice would pass for proof that there is no noise."""

    def readings(trial: Trial) -> str:
        return repr((sorted(trial.inputs.items()), sorted(trial.metrics.items())))

    unmatched, new = Counter(map(readings, held)), []
    for trial in read:
        unmatched[readings(trial)] -= 1
        if unmatched[readings(trial)] < 0:
            new.append(trial)
    return new
