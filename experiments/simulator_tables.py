"""The twins that a task file declares with `use = "simulator"` and `use = "study"`.

Nothing that the file names is imported here: a simulator is built where it runs.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

from safe_tuner.experiments import tasks
from safe_tuner.study import checks
from safe_tuner.study.document import Document
from safe_tuner.study.errors import InputError
from safe_tuner.twins import EarlierStudy, Simulator
from safe_tuner.twins.simulated.simulation import Deferred

if TYPE_CHECKING:
    from safe_tuner.experiments.task import Task

_SOURCES = ("measure", "task", "arguments")
_OPTIONS = ("budget", "workers", "timeout", "cluster", "progress")


def simulator(table: Document, task: "Task") -> Simulator:
    """From a function, another task file, or the task's environment with other arguments."""
    for key in table:
        checks.known(key, ("use", *_SOURCES, *_OPTIONS), "key in [twin]:")
    sources = [key for key in _SOURCES if key in table]
    if len(sources) != 1:
        raise InputError(
            'a simulator needs one of measure = "module:name", task = "file.toml", or the '
            f"arguments of the task's environment; [twin] has {' and '.join(sources) or 'none'}"
        )
    given = table[sources[0]]
    variants = [
        Deferred(partial(_measure, _variant(sources[0], entry, task)))
        for entry in (given if isinstance(given, list) else [given])
    ]
    options = {"progress": True} | {key: table[key] for key in _OPTIONS if key in table}
    return Simulator(variants, **options)


def earlier_study(table: Document, task: "Task") -> EarlierStudy:
    for key in table:
        checks.known(key, ("use", "directory"), "key in [twin]:")
    if not isinstance(table.get("directory"), str):
        raise InputError('an earlier study needs directory = "its folder"')
    return EarlierStudy(task.path.parent / table["directory"])


def _variant(source: str, entry: Any, task: "Task") -> "Task | str":
    """The task whose measure is this variant, or its name."""
    if source == "measure":
        if not isinstance(entry, str) or ":" not in entry:
            raise InputError(f'the simulator must be given as "module:name", not {entry!r}')
        return task.changed(measure=entry)
    if source == "arguments":
        if "environment" not in task.document:
            raise InputError(
                "the simulator's arguments are for an [environment], and there is none"
            )
        arguments = checks.named(entry, "the simulator's arguments")
        environment = task.table("environment") | {"arguments": arguments}
        return task.changed(measure=None, environment=environment)
    if not isinstance(entry, str):
        raise InputError(f"the simulator's task must be a file or a built-in task, not {entry!r}")
    path = task.path.parent / entry
    if path.resolve() == task.path.resolve():
        raise InputError(f"{entry} cannot be its own simulator")
    if path.suffix and not path.is_file():
        raise InputError(f"the simulator's task file {path} is missing")
    return str(path) if path.suffix else checks.known(entry, tasks.built_in(), "task")


def _measure(task: "Task | str") -> Any:
    """Another file is read only now, since two files may name each other."""
    from safe_tuner.experiments.simulation import build_measure
    from safe_tuner.experiments.task import Task

    return build_measure(Task.load(task) if isinstance(task, str) else task)
