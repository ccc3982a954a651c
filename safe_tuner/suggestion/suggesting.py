"""From an examined log to a study in a folder, with its first new trial open."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.identification.readout import Plant
from safe_tuner.logs import read_log
from safe_tuner.logs.spooling import LogSource, as_file
from safe_tuner.rules.trust import LEAST_EXPLAINED
from safe_tuner.storage.study_file import FILE_NAME
from safe_tuner.storage.text import write_text
from safe_tuner.study import review
from safe_tuner.study.checks import describe
from safe_tuner.study.errors import InputError, StudyStopped
from safe_tuner.study.trial import Log, Prediction, Trial, Values
from safe_tuner.suggestion import behaviour, limits, step
from safe_tuner.suggestion.examination import Examination, by_hand, examine
from safe_tuner.suggestion.law import Controller, controller_of
from safe_tuner.suggestion.task_text import task_text
from safe_tuner.tasks.task import Task
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.twins import LearnedTwin
from safe_tuner.twins.learned.episode import MOST_STORED_ROWS
from safe_tuner.workbench import opening
from safe_tuner.workbench.opening import TASK_FILE
from safe_tuner.workbench.workbench import Workbench

_PEAK = "peak_sensitivity"
_LONGER = 1.5  # times the first log, that a later one may always last
_LITTLE_BETTER = 0.95  # of the present error
_FIRST_STEP = 2.5  # `benchmark suggest` measures its gain and its risk


@dataclass(frozen=True)
class Suggestion:
    """The gains to try next, and what they rest on.

    Args:
        directory: The folder of the new study, with its task file.
        present: The gains that ran in the log.
        trial: The open trial, with the next gains in `params` and their effect in `predicted`.
        before: The same prediction for the present gains.
        limits: Each metric's or margin's limit, in words.
        plant: The model that the log gives, with what it shows of the law.
        assumed: A heading -> what was found, or taken for granted.
        remarks: Why the next gains are not simply the quickest, and what is not assured of them.
    """

    directory: Path
    present: Values
    trial: Trial
    before: dict[str, Prediction]
    limits: dict[str, str]
    plant: Plant
    assumed: dict[str, str]
    remarks: list[str]

    @property
    def params(self) -> Values:
        """The gains to try next."""
        return self.trial.params


def suggest(
    log: LogSource,
    directory: str | Path | None = None,
    *,
    name: str = "",
    preset: str | None = None,
    gains: Mapping[str, float] | None = None,
    action_range: tuple[float, float] | None = None,
    controller_period: float | None = None,
    overshoot: float = limits.OVERSHOOT,
    peak_sensitivity: float = limits.PEAK_SENSITIVITY,
    noise_rise: float = limits.NOISE_RISE,
    progress: Callable[[str], object] = str,
    **columns: Any,
) -> Suggestion:
    """Begin a study from one log of a PID loop, and give the gains to try next.

    A log that shows too little is refused with the test to record, and leaves no study.

    Args:
        log: A file's path, or a stream of its bytes.
        directory: Where the study is kept. By default a new folder in `runs`.
        name: What messages call a stream.
        preset: The controller's, so that the gains have its names and units.
        gains: Those that ran. By default they are read from the action.
        action_range: (lowest, highest) of the actuator.
        controller_period: In seconds, if the logger's is another.
        overshoot: The most, as a share of the step.
        peak_sensitivity: The most.
        noise_rise: The factor by which the action's noise may grow.
        progress: Called with a few words as each part of the work begins.
        **columns: The arguments of `examine`.
    """
    wishes = limits.Wishes(overshoot, peak_sensitivity, noise_rise)
    if directory is not None:
        _check_is_free(Path(directory))
    twin = {"action_range": action_range, "period": controller_period}
    twin = {key: value for key, value in twin.items() if value is not None}
    with as_file(log, name) as path:
        progress("Reading the log")
        found = examine(path, **columns)
        if found.question:
            raise InputError(f"{path}: {found.question}")
        recording = _Recording(path, found, columns.get("setpoint_value"))
        recording.check(has_gains=bool(gains))
        progress("Finding the controller and its gains")
        twin = recording.saturation(preset) | twin
        controller = controller_of(recording.log, recording.setpoint, preset, gains, twin)
        document = _document(recording, controller, twin, wishes)
        progress("Identifying the plant")
        is_new = directory is None or not Path(directory).exists()
        folder = _new_folder(name or path.name) if directory is None else Path(directory)
        before = set(folder.glob("*"))
        try:
            bench = _begun(folder, document, name or path.name)
            bench.add(controller.gains, path, window=found.window)
            plant = recording.plant(bench.tuner)
            progress("Searching for better gains")
            trial = recording.next_trial(bench.tuner, controller.gains)
        except BaseException:
            _remove_what_is_new(folder, before, is_new)
            raise
    definition = bench.tuner._definition
    return Suggestion(
        folder,
        controller.gains,
        trial,
        bench.tuner.predict(controller.gains),
        {n: str(limit) for n, limit in (definition.constraints | definition.margins).items()},
        plant,
        found.assumed | _further_assumptions(document, bool(gains), plant, overshoot),
        _remarks(bench.tuner, controller.gains, trial, recording.test()) + recording.remarks,
    )


class _Recording:
    """The log's window, and the refusals of one that shows too little."""

    def __init__(self, path: Path, found: Examination, constant: float | None) -> None:
        self.path, self.table = path, found.table
        self.setpoint: str | float = "setpoint" if constant is None else float(constant)
        with warnings.catch_warnings():  # They come again as the study takes the log.
            warnings.simplefilter("ignore")
            self.log: Log = read_log(path, found.table, window=found.window)
        time = self.log["time"]
        goal = self.log.get("setpoint", np.full(len(time), constant))
        self._signals = time, goal, self.log["measurement"]
        self._found = found

    def check(self, has_gains: bool) -> None:
        time, goal, measurement = self._signals
        action = self.log.get("action")
        if cause := step.faulty_reading(*self._signals):
            raise InputError(f"{self.path}: {cause}")
        if action is not None and (cause := step.saturating(goal, measurement, action)):
            raise InputError(f"{self.path}: {cause}")
        is_held = action is not None and not behaviour.fitted_law(goal, measurement, action)
        if action is not None and is_held and (np.ptp(action) or np.ptp(goal)):
            raise InputError(f"{self.path}: {by_hand(time, measurement, action)}")
        if cause := step.shortcoming(*self._signals):
            raise self._too_little(cause, larger=1)
        if cause := step.lost_by_thinning(*self._signals):
            raise InputError(f"{self.path}: {cause}")
        if action is None and not has_gains:
            raise InputError(
                f"{self.path}: no channel behaves as the action of a PID, so the present gains "
                "cannot be read. Name its channel with --action, or give the gains with --gains"
            )

    @property
    def noise(self) -> float:
        """The measurement's, as a share of the largest step."""
        _, goal, measurement = self._signals
        largest = max(abs(each.size) for each in step.steps_in(goal, measurement))
        return step.noise_of(measurement) / largest

    @property
    def remarks(self) -> list[str]:
        short = "The log ends before the loop has settled, so the figures leave out what follows."
        return [short] * step.is_unfinished(*self._signals[1:]) + self._found.remarks

    @property
    def longest(self) -> float:
        """A later log that is much longer would be thinned until it hid the plant's dead time."""
        time = self.log["time"]
        return float(f"{max(MOST_STORED_ROWS * time[1], _LONGER * time[-1]):.3g}")

    def saturation(self, preset: str | None) -> dict[str, Any]:
        """As keys of `[twin]`. A preset has limits of its own."""
        if preset or "action" not in self.log:
            return {}
        ends = behaviour.saturation(*self._signals[1:], self.log["action"])
        return {"action_range": ends} if np.isfinite(ends).any() else {}

    def shows_noise(self, twin: Mapping[str, Any]) -> bool:
        """A twin predicts nothing of an action that was logged before it was clipped."""
        low, high = twin.get("action_range", (-np.inf, np.inf))
        action = self.log.get("action")
        return action is not None and bool(low <= action.min() and action.max() <= high)

    def plant(self, tuner: Tuner) -> Plant:
        guidance = tuner._current().guidance
        assert guidance and guidance.logs
        if reason := guidance.draws["learned twin"].forecast.declined.get("*"):
            reason, is_the_law, _ = reason.partition(" If its gains or its file")
            if is_the_law:
                raise InputError(
                    f"{self.path}: with {describe(tuner._definition.starts[0])}, "
                    f"{reason.partition(' The log does not show why')[0]} Check the gains, the "
                    "columns and the window"
                )
            raise self._too_little(reason.rstrip("."))
        if (share := guidance.logs.explained) <= LEAST_EXPLAINED:
            raise self._too_little(
                f"the best model reproduces only {max(share, 0):.0%} of the measurement. A "
                "disturbance may move it too, or the actuator may saturate where the log does not "
                "show it (--action-range)"
            )
        return tuner.plant()

    def next_trial(self, tuner: Tuner, present: Values) -> Trial:
        try:
            trial = tuner.ask()
        except StudyStopped as error:
            raise InputError(f"{self.path}: {error}") from None
        if trial.params == present and not trial.why.startswith(review.CONFIRM):
            unchecked = tuner._current().unchecked
            causes = "; ".join(map(unchecked.words, unchecked.reasons))
            raise self._too_little(causes or "the model is too vague to certify any other gains")
        return trial

    def _too_little(self, cause: str, larger: float = 2) -> InputError:
        return InputError(
            f"{self.path} shows too little to suggest gains: {cause}. {self.test(larger)}"
        )

    def test(self, larger: float = 2) -> str:
        return step.test_to_record(*self._signals, larger=larger)


def _document(
    recording: _Recording, controller: Controller, twin: Mapping[str, Any], wishes: limits.Wishes
) -> dict[str, Any]:
    of_error = {"signal": "measurement", "target": recording.setpoint}
    metrics: dict[str, Any] = {
        "error": {"use": "iae", **of_error},
        "overshoot": {"use": "overshoot", **of_error, "skip_start": True},
    }
    metrics |= {"action_noise": {"use": "noise"}} if recording.shows_noise(twin) else {}
    study = {"minimize": "error", "parameters": controller.ranges, "start": controller.gains}
    tables = {
        "log": recording.table | {"max_duration": recording.longest},
        "controller": controller.table,
        "metrics": metrics,
        "twin": {"use": "learned", **twin},
        "units": controller.units | {"error": "IAE", "overshoot": "share of the step"},
    }
    (reader,) = opening.twins_of(Task(Path(TASK_FILE), study | tables))
    assert isinstance(reader, LearnedTwin)
    constraints, aims = wishes.tables(reader.read(recording.log)[0], recording.log, recording.noise)
    safety = {"first_step": _FIRST_STEP} | ({"aims": aims} if aims else {})
    return {**study, "constraints": constraints, "safety": safety, **tables}


def _further_assumptions(
    document: Mapping[str, Any], are_given: bool, plant: Plant, overshoot: float
) -> dict[str, str]:
    preset, has_action = document["controller"].get("preset"), "action" in document["log"]
    law = (
        f"the preset {preset}"
        if preset
        else "kp e + ki ∫e dt + kd de/dt, in the log's units and in seconds"
    )
    found = {
        "controller": law
        + ", with D on the measurement; nothing checks that" * (not has_action and not preset),
        "present gains": "as you gave them" if are_given else "read from the action",
    }
    if fixed := document["controller"].get("fixed"):
        found["not tuned"] = describe(fixed)
    is_bounded = preset or any(name.startswith("action_range") for name in plant.law)
    if "action_range" not in document["twin"] and not is_bounded:
        found["actuator"] = "it does not saturate (--action-range gives its range)"
    for name, ends in document["twin"].items():
        if name == "action_range":
            low, high = (f"{end:g}" if np.isfinite(end) else "" for end in ends)
            found["actuator"] = f"it saturates at {' and '.join(filter(None, [low, high]))}"
    if "action_noise" not in document["metrics"]:
        found["action's noise"] = "it has no limit, as the log lacks the action that was applied"
    limit = document["constraints"]["overshoot"]["at_most"]
    aim = document["safety"].get("aims", {}).get("overshoot")
    if (by_noise := (aim or limit) - overshoot) > 1e-5:
        found["noise"] = (
            f"it adds about {by_noise:.0%} to a measured overshoot, which is allowed for"
        )
    if aim:
        found["overshoot"] = (
            f"the present gains do not safely keep {aim:.0%}, so that is the aim, and the limit is "
            f"{limit:.0%}"
        )
    return found


def _remarks(tuner: Tuner, present: Values, trial: Trial, test: str) -> list[str]:
    advisor, before, found = tuner._current(), tuner.predict(present), []
    robustness, aims = advisor.safe_set.robustness, advisor.safe_set.aims
    is_little = trial.predicted["error"].mean > _LITTLE_BETTER * before["error"].mean
    is_unmet = robustness and robustness.unmet
    if is_unmet and _PEAK not in before:
        found.append("The present loop is unstable, or nearly so: do not go back to its gains.")
    elif is_unmet and tuner._definition.margins[_PEAK].margin(before[_PEAK].mean) < 0:
        found.append(f"The present gains are not robust enough: a lower {_PEAK} goes first.")
    elif is_unmet and is_little:
        found.append(
            f"This log does not show that the present gains keep the limit on the {_PEAK}, so the "
            "next ones are more cautious. Their log will make the model sharper, and so may a "
            f"better log of the present gains. {test}."
        )
    elif aims and aims.are_far:
        found.append("Less overshoot goes before less error; --overshoot allows more.")
    elif is_little and trial.params != present:
        found.append("On this test that is little, so the present gains may do as well.")
    caveats = advisor.recommendation({}).margin_caveats(trial.params, "the next gains")
    return found + [f"Note that {caveat}." for caveat in caveats]


def _begun(folder: Path, document: Mapping[str, Any], title: str) -> Workbench:
    write_text(folder / TASK_FILE, task_text(document))
    task = Task.load(folder / TASK_FILE)
    opening.begin(task, folder, opening.twins_of(task), title)
    return Workbench(folder)


def _check_is_free(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    if (folder / FILE_NAME).exists():
        raise InputError(
            f"{folder} holds a study already. Give it the log with `safe-tuner tell`, or choose "
            "another folder"
        )
    if (folder / TASK_FILE).exists():
        raise InputError(f"{folder} holds a {TASK_FILE} already; choose another folder")


def _new_folder(name: str) -> Path:
    """A name may come from anywhere, and must not lead out of `runs`."""
    stem = re.split(r"[/\\]", name)[-1].rpartition(".")[0] or name
    return opening.new_folder(re.sub(r"[^\w-]+", "-", stem)[:40].strip("-") or "log")


def _remove_what_is_new(folder: Path, before: set[Path], with_folder: bool) -> None:
    for path in set(folder.glob("*")) - before:
        if path.name.startswith((TASK_FILE, FILE_NAME, "events.out.tfevents.")):
            path.unlink()
    if with_folder and folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()
