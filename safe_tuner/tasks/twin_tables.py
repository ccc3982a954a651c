"""Build the twins that a task file declares. This runs the code that the file names."""

from collections.abc import Callable
from typing import Any

from safe_tuner.experiments.log_metrics import check_logged
from safe_tuner.experiments.simulator_tables import earlier_study, simulator
from safe_tuner.rollout import Rollout
from safe_tuner.rollout.controller import inputs_of
from safe_tuner.study import checks
from safe_tuner.study.document import Document
from safe_tuner.study.errors import InputError
from safe_tuner.study.twin import Twin
from safe_tuner.tasks.simulation import build_controller, build_metrics
from safe_tuner.tasks.task import Task
from safe_tuner.twins import LearnedTwin

_OPTIONS = ("inputs", "period", "reference")
_OTHERS: dict[str, Callable[[Document, Task], Twin]] = {
    "simulator": simulator,
    "study": earlier_study,
}


def build_twins(task: Task, measure: Any = None) -> list[Twin]:
    """`measure` is what runs the trials, if the task does so itself."""
    return [_twin(table, task, measure) for table in task.twin_tables]


def _twin(table: Document, task: Task, measure: Any) -> Twin:
    if table["use"] in _OTHERS:
        return _OTHERS[table["use"]](table, task)
    for key in table:
        checks.known(key, ("use", "action_range", *_OPTIONS), "key in [twin]:")
    if isinstance(measure, Rollout):
        return LearnedTwin.of(measure)
    if "log" not in task.document or "controller" not in task.document:
        raise InputError(
            "a learned twin needs [controller], the law that the machine runs, and [log], the "
            "channels of its recordings"
        )
    controller, metrics = build_controller(task), build_metrics(task)
    options = {key: table[key] for key in _OPTIONS if key in table}
    twin = LearnedTwin(controller, metrics, table.get("action_range"), **options)
    check_logged(task, metrics, inputs_of(controller))
    return twin
