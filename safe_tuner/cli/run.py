"""`run`: tune a task that can measure itself."""

import shlex
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from itertools import count
from pathlib import Path
from typing import Any

from safe_tuner.cli import studies, words
from safe_tuner.cli.progress import progress
from safe_tuner.experiments.simulation import build_measure
from safe_tuner.experiments.task import STABILITY_METRIC, Task
from safe_tuner.rollout import Rollout
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.study import checks, outcome, review
from safe_tuner.study.trial import Trial, Values
from safe_tuner.tuning.tuner import Tuner


def run(options: Namespace) -> None:
    task = studies.chosen_task(options)
    if options.no_stability_margin:
        task = task.changed(stability=None)
    if options.watchdog is not None:
        task = task.with_watchdog(options.watchdog)
    total = checks.whole(
        task.trials if options.trials is None else options.trials, "--trials", least=1
    )
    outcome.check_room(total)
    definition = task.definition()
    context = definition.checked_context(words.values(options.context, definition.contexts))
    measure = build_measure(task, lambda: tuner.safe_params())

    directory = options.out or _new_folder(task.name)
    tuner = studies.begin(task, directory)
    StudyFile(directory).insist("simulation", task.simulation)
    if options.no_tensorboard and tuner._board:
        tuner._board.enabled = False
    try:
        with redirect_stdout(sys.stderr if options.json else sys.stdout):
            _tune(task, tuner, measure, directory, total, context, options.stop_when_converged)
    finally:
        summary = studies.write_results(tuner, directory, report=not options.no_report)
        lines = studies.summary_lines(summary, tuner, directory)
        if summary["converged"]:
            offer = (
                "" if options.stop_when_converged else "; --stop-when-converged ends a run there"
            )
            lines.insert(1, f"{review.CONVERGED.capitalize()}{offer}.")
        words.answer(options, summary | {"directory": str(directory)}, *lines)


def _tune(
    task: Task, tuner: Tuner, measure: Any, directory: Path, total: int, context: Values, stop: bool
) -> None:
    definition, trials = tuner._definition, tuner.trials
    if isinstance(measure, Rollout):
        measure.calls = len(trials)  # The episodes go on with the seeds of an unbroken run.
    resumed = f", resuming after {len(trials)} trials" if trials else ""
    print(f"Tuning {task.name}{resumed}. Watch: tensorboard --logdir {shlex.quote(str(directory))}")
    if "stability" in task.document:
        limit = definition.constraints[STABILITY_METRIC]
        print(f"The task adds a constraint: {STABILITY_METRIC}, the loop's decay rate, {limit}.")

    def show(trial: Trial) -> None:
        trials.append(trial)
        best, counts = review.best_measured(definition, trials), review.tally(definition, trials)
        parts = [f"best {best.metrics[definition.objective or '']:.5g}"] if best else []
        parts += [f"{kind} {counts[kind]}" for kind in ("failed", "aborted") if counts[kind]]
        advance(
            ", ".join(
                [
                    *parts,
                    f"violations {counts['violations']}",
                    f"safe set {trial.safe_share or 0:.1%}",
                ]
            )
        )

    with progress(max(total, len(trials)), len(trials)) as advance:
        left = max(total - len(trials), 0)
        tuner.run(measure, left, context=context, stop_when_converged=stop, on_trial=show)


def _new_folder(name: str) -> Path:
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
