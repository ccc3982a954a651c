"""What several verbs share: the task that the flags choose, and a study's results."""

import shlex
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from safe_tuner.advice.summary import certified_words
from safe_tuner.cli import words
from safe_tuner.study import checks, outcome
from safe_tuner.tasks.task import Task
from safe_tuner.tuning.tuner import Tuner


def chosen_task(options: Namespace) -> Task:
    """The task as the flags change it. It is checked before any folder is made."""
    task = Task.load(options.task)
    given = task.document.get("method", {})
    method = {"name": given} if isinstance(given, str) else given
    if options.method not in (None, method.get("name", "ise-bo")):
        method = {"name": options.method}
    if options.lines is not None:
        method = method | {"lines": options.lines}
    seed = task.document.get("seed") if options.seed is None else options.seed
    explore = task.document.get("explore") if options.explore is None else options.explore
    task = task.changed(method=method, seed=seed, explore=explore)
    Tuner(**task.arguments())
    return task.without_twins() if options.no_twin else task


@dataclass(frozen=True)
class Length:
    """How long a run goes on: for `total` trials, unless it `is_over` before."""

    total: int
    is_asked_for: bool
    until_converged: bool

    @classmethod
    def of(cls, task: Task, options: Namespace) -> Self:
        total = task.trials if options.trials is None else options.trials
        outcome.check_room(total := checks.whole(total, "--trials", least=1))
        is_asked_for = options.trials is not None or task.asks_for_trials
        return cls(total, is_asked_for, options.stop_when_converged)

    def is_over(self, tuner: Tuner) -> bool:
        return len(tuner.trials) >= self.total or tuner._ends_early(
            self.is_asked_for, self.until_converged
        )

    def unfinished(self, tuner: Tuner) -> list[str]:
        """A line for a run that has stopped only because nobody asked for more trials."""
        if self.is_asked_for or len(tuner.trials) < self.total:
            return []
        if tuner._ends_early(when_converged=self.until_converged):
            return []
        return [f"A run takes at most {self.total} trials in all, unless --trials asks for more."]


def summary_lines(summary: dict[str, Any], tuner: Tuner, directory: Path) -> list[str]:
    definition = tuner._definition
    goals = {
        name: str(limit) for name, limit in (definition.constraints | definition.margins).items()
    }
    if name := definition.objective:
        goals[name] = f"{summary['direction']} {goals.get(name, '')}"
    sides = {key: summary[key] for key in ("start", "best") if summary[key]}
    rows = [["", *sides, "", ""]]
    for name in [*definition.parameters, *definition.metrics, *definition.margins]:
        values = [(side["params"] | side["estimates"]).get(name) for side in sides.values()]
        digits = 10 if name in definition.parameters else 5
        figures = ["unknown" if value is None else f"{value:.{digits}g}" for value in values]
        rows.append([name, *figures, summary["units"].get(name, ""), goals.get(name, "")])
    return [
        f"{words.counts(summary)}.",
        *(
            [f"Stopped, so no gains are recommended: {summary['stopped']}."]
            if summary["stopped"]
            else []
        ),
        *([f"Do not rely on the best gains yet: {summary['doubt']}."] if summary["doubt"] else []),
        *(f"Warning: {caveat}." for caveat in summary["caveats"]),
        *([f"{summary['held']}."] if summary["held"] else []),
        *(words.aligned(rows) if sides else []),
        *filter(None, [summary["reference_test"], summary["start_margins"]]),
        *(f"Note that {reason}." for reason in summary["passed_over"]),
        *(f"Note that {words}." for words in summary["binding"]),
        *([certified_words(summary)] if summary["safe_spans"] else []),
        *([f"Report: {summary['report']}"] if "report" in summary else []),
        f"Watch:  tensorboard --logdir {shlex.quote(str(directory))}",
    ]
