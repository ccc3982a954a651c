"""Open a study: from its task file, or from its folder alone."""

import json
import warnings
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import Any

from safe_tuner.storage.study_file import FILE_NAME, StudyFile
from safe_tuner.study.document import Document, differences
from safe_tuner.study.errors import InputError, SafetyWarning
from safe_tuner.study.twin import AbsentTwin, Twin
from safe_tuner.tasks.task import Task
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.watch.board import Board

TASK_FILE = "task.toml"  # in the folder of a study that `suggest` began
_RESULTS = ("trials.csv", "summary.json", "report.html")
_ORIGIN = "task {}"


def as_declared(task: Task, directory: Path | None) -> Task:
    """A study that began without a twin goes on without one."""
    if not (task.twin_tables and directory and (directory / FILE_NAME).is_file()):
        return task
    if not (directory / FILE_NAME).stat().st_size or "twin" in StudyFile(directory).definition:
        return task
    return task.without_twins()


def twins_of(task: Task, measure: Any = None) -> list[Twin]:
    """This is also where the tables for logs are checked, before any folder is made."""
    if "log" in task.document:
        from safe_tuner.logs.layout import Layout

        Layout.from_table(task.table("log"), task.path.parent)
        if all(table["use"] != "learned" for table in task.twin_tables):
            import_module("safe_tuner.experiments.log_metrics").log_metrics(task)
    if not task.twin_tables:
        return []
    from safe_tuner.tasks.twin_tables import build_twins  # Late: it brings Gymnasium.

    return build_twins(task, measure)


def begin(task: Task, directory: Path, twins: list[Twin], title: str = "") -> Tuner:
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file, not a folder")
    taken = [name for name in _RESULTS if (directory / name).exists()]
    if taken and not (directory / FILE_NAME).exists():
        raise InputError(
            f"{directory} holds {taken[0]} but no study to resume; choose another folder"
        )
    tuner = Tuner(**task.arguments(), directory=directory, twin=twins)
    study = StudyFile(directory)
    if study.document("labels") is None:
        labels = {"task": title or task.name, "units": task.units(), "truth": task.truth()}
        study.insist("labels", labels)
    if twins or "log" in task.document:
        earlier = study.series(_ORIGIN)
        origin: Document = {"path": str(task.path), "tables": log_tables(task)}
        if _lies_in(task.path, directory):
            origin["folder"] = _identity(directory)
        changes = differences(earlier[-1]["tables"], origin["tables"]) if earlier else []
        if changes and study.finished and "log" in task.document:
            warnings.warn(
                f"the trials so far were read otherwise ({changes[0]}), and are not read again. "
                "If their metrics are no longer comparable, restart the study",
                SafetyWarning,
                stacklevel=1,
            )
        if earlier[-1:] != [origin]:
            study.keep(_ORIGIN.format(len(earlier) + 1), origin)
    return _labelled(tuner, study)


def new_folder(name: str) -> Path:
    """Made here, so that two runs that begin together cannot pick the same one."""
    Path("runs").mkdir(exist_ok=True)
    for number in count(1):
        folder = Path("runs") / (name if number == 1 else f"{name}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def reopen(directory: Path, certifies: bool = False) -> Tuner:
    """A verb that `certifies` gains cannot do without a twin that has a limit to check."""
    study = StudyFile(directory)
    described = study.definition.get("twin", [])
    twins = [_twin(study, index) for index in range(len(described))]
    tuner = _labelled(Tuner.load(directory, twin=twins), study)
    margins = ", ".join(tuner._definition.margins)
    for name, twin in tuner._definition.twins.items():
        if not isinstance(twin, AbsentTwin):
            continue
        if certifies and margins and twin.description["use"] == "learned":
            raise InputError(f"only the {name} can check the limit on {margins}, and {twin.reason}")
        warnings.warn(f"going on without the {name}: {twin.reason}", SafetyWarning, stacklevel=1)
    if isinstance(tuner._board, Board):
        # The process would have to outlive its answer to finish a picture.
        tuner._board.live_pictures = False
    return tuner


def log_tables(task: Task) -> Document:
    """All that turns a recording into metrics, as it reads back from the study."""
    keys = [key for key in ("log", "metrics", "stability") if key in task.document]
    return json.loads(json.dumps({key: task.document[key] for key in keys}, default=str))


def origin_of(study: StudyFile) -> Document | None:
    """The task file with which the study was last begun or resumed, and its `log_tables` then."""
    return next(reversed(study.series(_ORIGIN)), None)


def study_beside(task: Task) -> Path | None:
    """The task file's folder, if that holds the study which was begun from it."""
    folder = task.path.parent
    if not ((folder / FILE_NAME).is_file() and (folder / FILE_NAME).stat().st_size):
        return None
    origin = origin_of(StudyFile(folder))
    return folder if origin and Path(origin["path"]).name == task.path.name else None


def own_task(directory: Path, origin: Document) -> Task:
    """The task file that the study names, unless it may have come with a study from elsewhere."""
    path = Path(origin["path"])
    # These lead to the present folder, whatever its name.
    is_roundabout = not path.is_absolute() or any(map(_is_link_in_proc, path.parents))
    has_moved_in = _lies_in(path, directory) and origin.get("folder") != _identity(directory)
    if is_roundabout or has_moved_in:
        raise InputError("it may have come with the study, so its code is not run unasked")
    return Task.load(path)


def _is_link_in_proc(path: Path) -> bool:
    return path.is_symlink() and path.parent.resolve().is_relative_to("/proc")


def _lies_in(path: Path, directory: Path) -> bool:
    """The file itself, or the folder from which its code is imported."""
    return any(each.resolve().is_relative_to(directory.resolve()) for each in (path, path.parent))


def _identity(directory: Path) -> int:
    """A copy of the folder has another, which its sender cannot know."""
    return directory.stat().st_ino


def _twin(study: StudyFile, index: int) -> Twin:
    from safe_tuner.twins.stored import rebuild

    described, origin = study.definition["twin"][index], origin_of(study)
    try:
        stored = rebuild(described)
    except InputError as error:
        stored = AbsentTwin(described, f"it cannot be rebuilt outside Python: {error}")
    # A stored simulator has its results so far, and only the task file can make it run again.
    if not origin or not (isinstance(stored, AbsentTwin) or described["use"] == "simulator"):
        return stored
    try:
        return _from_task_file(study, own_task(study.path.parent, origin), index)
    except Exception as error:  # The user's code may raise anything.
        reason = (
            f"it cannot be rebuilt from {origin['path']}: {error}. If that file has moved, "
            "give it to `safe-tuner init` again"
        )
    if isinstance(stored, AbsentTwin):
        return AbsentTwin(described, reason)
    warnings.warn(f"the simulator runs no more: {reason}", stacklevel=1)
    return stored


def _from_task_file(study: StudyFile, task: Task, index: int) -> Twin:
    from safe_tuner.tasks.simulation import build_measure

    measure = None
    if simulation := study.document("simulation"):
        # Flags of `run` may have changed the task. Nothing else is taken from the study.
        task = task if "stability" in simulation else task.changed(stability=None)
        if "watchdog" in task.document:
            task = task.with_watchdog(simulation.get("watchdog", {}).get("enabled") is not False)
        measure = build_measure(task)
    else:
        task = task.for_a_machine()
    one = task.changed(twin=task.twin_tables[index : index + 1])
    found = twins_of(one, measure)
    if changes := differences(study.definition["twin"][index], found and found[0].describe()):
        raise InputError(f"its twin has changed ({changes[0]})")
    return found[0]


def _labelled(tuner: Tuner, study: StudyFile) -> Tuner:
    labels = study.document("labels") or {}
    if isinstance(tuner._board, Board):
        tuner._board.units = labels.get("units", {})
        tuner._board.true_margins = (labels.get("truth") or {}).get("margins")
    return tuner
