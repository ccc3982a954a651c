"""`run` on a rig. A task that measures itself is handed on."""

import shlex
import sys
from argparse import Namespace
from importlib import import_module
from pathlib import Path

from safe_tuner.cli import studies, words
from safe_tuner.cli.prompts import Terminal
from safe_tuner.rig.journal import Journal
from safe_tuner.rig.results import LogReader
from safe_tuner.rig.session import Session
from safe_tuner.rig.settings import RigSettings
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.study import checks
from safe_tuner.study.document import Document
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Trial
from safe_tuner.tasks.task import Task
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.watch.board import Board
from safe_tuner.workbench import opening
from safe_tuner.workbench.log_readers import reader_of
from safe_tuner.workbench.results import write_results


def run(options: Namespace) -> None:
    if (Path(options.task) / opening.TASK_FILE).is_file():  # The folder that `suggest` wrote.
        options.task = str(Path(options.task) / opening.TASK_FILE)
    document = Task.load(options.task).document
    if "rig" in document or (not _measures_itself(document) and sys.stdin and sys.stdin.isatty()):
        _drive(options)
    elif options.confirm:
        raise InputError("--confirm is for a rig, and the task has no [rig] table")
    else:
        import_module("safe_tuner.cli.run").run(options)


def _measures_itself(document: Document) -> bool:
    return "environment" in document or "measure" in document


def _drive(options: Namespace) -> None:
    if options.watchdog is not None or options.no_stability_margin:
        raise InputError("--watchdog and --no-stability-margin are for simulated tasks, not a rig")
    task = studies.chosen_task(options).for_a_machine()
    definition = task.definition()
    settings = RigSettings.from_table(task.table("rig"), task.path.parent, definition)
    context = definition.checked_context(words.values(options.context, definition.contexts))
    length = studies.Length.of(task, options)
    # Never a new folder: the same command must find out what a killed run left on the machine.
    directory = options.out or opening.study_beside(task) or Path("runs") / task.name
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file, not a folder")
    terminal = Terminal(definition, task.units())
    session = Session(settings, definition, context, Journal(directory), terminal, options.confirm)

    def open_study() -> tuple[Tuner, LogReader | None]:
        declared = opening.as_declared(task, directory)
        tuner = opening.begin(declared, directory, opening.twins_of(declared))
        if _measures_itself(StudyFile(directory).document("simulation") or {}):
            raise InputError(f"{directory} holds simulated trials; give the rig another --out")
        if options.no_tensorboard and isinstance(tuner._board, Board):
            tuner._board.enabled = False
        terminal.say(f"Driving the rig of {task.name}. Study: {shlex.quote(str(directory))}")
        terminal.definition = tuner._definition  # It may have been amended.
        return tuner, reader_of(task, tuner)

    def show(trial: Trial) -> None:
        count = len(session.tuner.trials) if session.tuner else 0
        parts = [checks.describe(trial.params), checks.describe(trial.metrics), trial.status]
        line = f"{count}/{length.total}  trial {trial.number}: {'; '.join(filter(None, parts))}"
        print(line, file=sys.stderr if options.json else sys.stdout, flush=True)

    try:
        session.run(open_study, length.is_over, show)
    except BaseException:
        if session.tuner:
            try:
                write_results(session.tuner, directory, report=not options.no_report)
            except Exception as error:  # It must not hide what ended the run.
                terminal.say(f"warning: the results could not be written: {error}")
        raise
    if tuner := session.tuner:
        summary = write_results(tuner, directory, report=not options.no_report)
        lines = studies.summary_lines(summary, tuner, directory)
        lines[1:1] = length.unfinished(tuner)
        words.answer(options, summary | {"directory": str(directory)}, *lines)
