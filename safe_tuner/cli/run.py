"""`run`: tune a task that can measure itself."""

import json
import shlex
import sys
import warnings
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Any

from safe_tuner.cli import studies, words
from safe_tuner.cli.progress import progress
from safe_tuner.rollout import Rollout
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.study import review
from safe_tuner.study.document import Document
from safe_tuner.study.errors import InputError, NothingCertified, SafetyWarning, StudyStopped
from safe_tuner.study.overview import tally
from safe_tuner.study.trial import Trial, Values
from safe_tuner.tasks.simulation import build_measure
from safe_tuner.tasks.task import STABILITY_METRIC, Task
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.watch.board import Board
from safe_tuner.workbench import opening
from safe_tuner.workbench.results import write_results


def run(options: Namespace) -> None:
    task = opening.as_declared(studies.chosen_task(options), options.out)
    if options.no_stability_margin:
        task = task.changed(stability=None)
    if options.watchdog is not None:
        task = task.with_watchdog(options.watchdog)
    if task.is_built_in and options.explore is None:
        task = task.changed(explore=True)
    length = studies.Length.of(task, options)
    definition = task.definition()
    context = definition.checked_context(words.values(options.context, definition.contexts))
    measure = build_measure(task, lambda: tuner.safe_params())
    twins = opening.twins_of(task, measure)

    directory = options.out or opening.new_folder(task.name)
    tuner = opening.begin(task, directory, twins)
    StudyFile(directory).insist("simulation", task.simulation)
    if options.no_tensorboard and isinstance(tuner._board, Board):
        tuner._board.enabled = False
    check = None
    try:
        with redirect_stdout(sys.stderr if options.json else sys.stdout):
            _tune(task, tuner, measure, directory, length, context)
            check = _check(task, tuner, measure, StudyFile(directory))
    finally:
        summary = write_results(tuner, directory, report=not options.no_report)
        lines = studies.summary_lines(summary, tuner, directory)
        lines[1:1] = length.unfinished(tuner)
        if summary["converged"]:
            ends_itself = length.until_converged or not length.is_asked_for
            offer = "" if ends_itself else "; --stop-when-converged ends a run there"
            lines.insert(1, f"{review.CONVERGED.capitalize()}{offer}.")
        if check:
            lines.insert(len(lines) - 1 - ("report" in summary), check["words"])
        words.answer(options, summary | {"check": check, "directory": str(directory)}, *lines)


def _tune(
    task: Task, tuner: Tuner, measure: Any, directory: Path, length: studies.Length, context: Values
) -> None:
    definition, trials = tuner._definition, tuner.trials
    if isinstance(measure, Rollout):
        measure._resume_after(trials)
    resumed = f", resuming after {len(trials)} trials" if trials else ""
    helped = f" with the {' and the '.join(definition.twins)}" if definition.twins else ""
    watch = f"tensorboard --logdir {shlex.quote(str(directory))}"
    print(f"Tuning {task.name}{helped}{resumed}. Watch: {watch}")
    if "stability" in task.document:
        limit = definition.constraints[STABILITY_METRIC]
        print(f"The task adds a constraint: {STABILITY_METRIC}, the loop's decay rate, {limit}.")

    def show(trial: Trial) -> None:
        trials.append(trial)
        best, counts = review.best_measured(definition, trials), tally(definition, trials)
        parts = [f"best {best.metrics[definition.objective or '']:.5g}"] if best else []
        parts += [f"{kind} {counts[kind]}" for kind in ("failed", "aborted") if counts[kind]]
        advance(
            ", ".join(
                [
                    *parts,
                    f"violations {counts['violations']}",
                    *[f"safe set {trial.safe_share or 0:.1%}"] * ((trial.safe_share or 0) >= 0.001),
                ]
            )
        )

    with progress(max(length.total, len(trials)), len(trials)) as advance:
        left = max(length.total - len(trials), 0)
        try:
            tuner._run(measure, left, context, lambda: length.is_over(tuner), show)
        except StudyStopped as error:
            # The cause may lie in how the task is declared, and not in the start.
            cause = trials[-1].note if trials and trials[-1].failed else ""
            if cause in str(error):
                raise
            raise StudyStopped(f"{error}. In the last trial, {cause}") from None


def _check(task: Task, tuner: Tuner, measure: Any, study: StudyFile) -> Document | None:
    """The recommendation on fresh episodes. The study keeps the first check of each trial."""
    episodes = task.document.get("check_episodes")
    if not isinstance(measure, Rollout) or episodes == 0:
        return None
    try:
        best = tuner.best()
    except (InputError, NothingCertified):
        return None
    name = f"check {best.number}"
    stored = check = study.document(name)
    if not stored or (stored["passed"] and stored["episodes"] < (episodes or 0)):
        print("Checking the best gains on fresh episodes.")
        found = measure.check(best.params, episodes)
        check = asdict(found) | {"trial": best.number, "passed": found.passed, "words": str(found)}
        check = json.loads(words.as_json(check))
    if not stored:
        study.insist(name, check)
    if not check["passed"]:
        warnings.warn(
            f"the best gains did not hold. {check['words']} Tune again with more episodes in "
            "[rollout] and without same_seeds, or with tighter limits",
            SafetyWarning,
            stacklevel=1,
        )
    return check
