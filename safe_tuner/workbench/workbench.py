"""A stored study with what a person needs beside the tuner: files in, views and files out."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from safe_tuner.logs.spooling import LogSource, as_file
from safe_tuner.rig.results import add_recorded
from safe_tuner.storage import gains
from safe_tuner.storage.readings import Result
from safe_tuner.storage.study_file import FILE_NAME, StudyFile
from safe_tuner.study import checks, outcome
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Trial, Values
from safe_tuner.study.variables import AtLeast, AtMost, nearest_allowed
from safe_tuner.tasks.task import STABILITY_METRIC
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.workbench import opening, views
from safe_tuner.workbench.log_readers import stored_reader
from safe_tuner.workbench.results import write_results
from safe_tuner.workbench.telling import tell_result

Window = tuple[float, float] | None


class Workbench:
    """A study in its folder, opened as the command line opens it. It sees what that writes.

    Args:
        directory: The study's folder.

    Attributes:
        tuner: The study's `Tuner`, for `withdraw`, `amend` and all else.
    """

    def __init__(self, directory: str | Path) -> None:
        self.directory = Path(directory)
        self.tuner: Tuner = opening.reopen(self.directory, certifies=True)
        if self.tuner._definition.contexts:
            raise InputError("a study with contexts is driven from the command line or a Tuner")

    @staticmethod
    def exists(directory: str | Path) -> bool:
        """Whether a folder holds a study.

        Args:
            directory: The folder.
        """
        return Path(directory, FILE_NAME).exists()

    @property
    def revision(self) -> str:
        """It changes whenever anybody asks, tells, withdraws or amends."""
        record = self.tuner._record
        record.refresh()
        return f"{len(record.changes)}:" + "".join(t.status[0] for t in record.by_number.values())

    def ask(self) -> Trial:
        """As `Tuner.ask`, for a user who has the open trial before them and needs no reminder."""
        if pending := self.tuner.pending:
            self.tuner._asked_here = pending.number
        return self.tuner.ask()

    def tell(
        self,
        trial: int,
        log: LogSource | None = None,
        metrics: Mapping[str, float] | None = None,
        *,
        name: str = "",
        window: Window = None,
        failed: bool = False,
        aborted: bool = False,
    ) -> Trial:
        """Record a trial's result, as `safe-tuner tell` does.

        Args:
            trial: Its number.
            log: The path of its recording, or a stream of that file's bytes.
            metrics: Those that no log gives.
            name: What messages call a stream.
            window: From and to, in seconds: the part of the log that is the trial.
            failed: The trial crashed.
            aborted: It was cut short.
        """
        with ExitStack() as stack:
            path = None if log is None else stack.enter_context(as_file(log, name))
            result = Result(dict(metrics or {}), failed=failed, aborted=aborted, log=path)
            return tell_result(self.directory, self.tuner, trial, result, window=window)

    def add(
        self,
        params: Mapping[str, float],
        log: LogSource | None = None,
        metrics: Mapping[str, float] | None = None,
        *,
        name: str = "",
        window: Window = None,
        failed: bool = False,
        aborted: bool = False,
    ) -> Trial:
        """Record a trial at gains that the tuner did not propose.

        Args:
            params: The gains that ran.
            log: As for `tell`, and so are the others.
            metrics: Those that no log gives.
            name: What messages call a stream.
            window: The seconds of the log that are the trial.
            failed: It crashed.
            aborted: It was cut short.
        """
        if log is None:
            return self.tuner.add(params, metrics, failed=failed, aborted=aborted)
        if (reader := stored_reader(self.directory, self.tuner)) is None:
            raise InputError("this study has no [log] table; `safe-tuner init` gives it a task's")
        given = outcome.as_measurement(metrics, failed, aborted, None, "")
        with as_file(log, name) as path:
            reader = replace(reader, window=window)
            return add_recorded(self.tuner, dict(params), given, path, reader)

    def set_limit(self, name: str, value: float, from_the_best: bool = False) -> None:
        """Move a limit that has one side, as `amend` does.

        Args:
            name: That of its metric or margin.
            value: The new limit.
            from_the_best: Makes the best gains a start, for a limit that the start breaks.
        """
        definition = self.tuner._definition
        limits = definition.constraints | definition.margins
        if not isinstance(old := limits[checks.known(name, limits, "limit")], AtMost | AtLeast):
            raise InputError(f"the limit on {name} is {old}: change it with `safe-tuner amend`")
        start = self.tuner.best().params if from_the_best else None
        self.tuner.amend(constraints={name: type(old)(value)}, start=start)

    def overview(self) -> dict[str, Any]:
        """The gains, the limits, the trials with their signals, and the plant; see docs/page.md."""
        study = StudyFile(self.directory)
        labels, origin = study.document("labels") or {}, opening.origin_of(study)
        tables = origin["tables"] if origin else {}
        logged = {*tables.get("metrics", ()), STABILITY_METRIC} if "log" in tables else set()
        return views.overview(self.tuner._current({}), self.tuner._record) | {
            "title": labels.get("task", self.directory.resolve().name),
            "directory": str(self.directory),
            "units": labels.get("units", {}),
            "reads_logs": "log" in tables,
            "typed_metrics": [
                name for name in self.tuner._definition.metrics if name not in logged
            ],
            "revision": self.revision,
        }

    def preview(self, params: Mapping[str, float]) -> dict[str, Any]:
        """Whether gains are certified, or why not, with their predicted metrics and responses.

        Args:
            params: The gains. Each is moved to the nearest value that it may take.
        """
        definition = self.tuner._definition
        given = definition.checked_params(params, within_box=False)
        allowed: Values = {
            n: nearest_allowed(definition.parameters[n], v) for n, v in given.items()
        }
        return views.preview(self.tuner._current({}), allowed)

    def safe_set(self) -> dict[str, Any] | None:
        """Which gains are certified, on a grid for each pair. None before the first trial."""
        return views.safe_set(self.tuner._current({}), self.tuner._record)

    def report(self) -> Path:
        """Write the results, as `safe-tuner report` does, and give the report's path."""
        return Path(write_results(self.tuner, self.directory)["report"])

    def best_gains(self) -> str:
        """The recommended gains as lines of NAME=VALUE, under comments with their caveats."""
        best = self.tuner.best()
        caveats = self.tuner._current({}).recommendation({}).caveats_of_best()
        notes = [f"# Warning: {' '.join(words.split())}" for words in caveats]
        title = f"{gains.HEADER}, trial {best.number}"
        return "\n".join([title, *notes, *gains.as_words(best.params), ""])
