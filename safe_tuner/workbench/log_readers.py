"""How a stored study reads its log files."""

import warnings
from dataclasses import replace
from pathlib import Path

from safe_tuner.rig.results import LogReader
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.study.errors import InputError
from safe_tuner.tasks.task import Task
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.workbench import opening


def reader_of(task: Task, tuner: Tuner) -> LogReader | None:
    if "log" not in task.document:
        return None
    reader = LogReader(task.table("log"), task.path.parent)
    if any(hasattr(twin, "read") for twin in tuner._definition.twins.values()):
        return reader
    from safe_tuner.experiments.log_metrics import log_metrics  # Late: it brings Gymnasium.

    return replace(reader, metrics=log_metrics(task))


def stored_reader(directory: Path, tuner: Tuner) -> LogReader | None:
    """By the tables that the study was given, so that an edit for another study does no harm."""
    origin = opening.origin_of(StudyFile(directory))
    if not (origin and "log" in origin["tables"]):
        return None
    path, tables = Path(origin["path"]), origin["tables"]
    try:
        is_current = opening.log_tables(opening.own_task(directory, origin)) == tables
    except InputError:
        is_current = False
    again = f"{path} has changed or moved; `safe-tuner init {directory} TASK` takes it over"
    has_twin = any(hasattr(twin, "read") for twin in tuner._definition.twins.values())
    if not (is_current or has_twin):  # Code is run only if the task file itself names it.
        raise InputError(f"the metrics cannot be computed from a log: {again}")
    if not is_current and path.exists():
        warnings.warn(f"the log is read as before, though {again}", stacklevel=1)
    return reader_of(Task(path, tables), tuner)
