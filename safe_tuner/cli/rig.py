"""The verbs with which another program drives a study."""

import json
import sys
from argparse import Namespace
from typing import Any

from safe_tuner.advice.summary import describe_trial
from safe_tuner.cli import studies, words
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Values
from safe_tuner.tuning.tuner import Tuner


def init(options: Namespace) -> None:
    count = len(studies.begin(studies.chosen_task(options), options.directory).trials)
    data = {"directory": str(options.directory), "trials": count}
    words.answer(options, data, f"the study in {options.directory} is ready, with {count} trials")


def ask(options: Namespace) -> None:
    """Standard output holds the gains alone, so that a shell can hand them on."""
    tuner = _open(options)
    trial = tuner.ask(_context(options, tuner))
    data = {
        "trial": trial.number,
        "params": trial.params,
        "context": trial.context,
        "reason": trial.reason,
        "why": trial.why,
        "predicted": {name: ends._asdict() for name, ends in trial.predicted.items()},
        "converged": tuner.converged,
    }
    if not options.json:
        hint = "; nothing seems left to gain, so you can stop here" if data["converged"] else ""
        print(f"trial {trial.number}: {trial.why}{hint}", file=sys.stderr)
    words.answer(options, data, *_exact(trial.params))


def tell(options: Namespace) -> None:
    tuner = _open(options)
    names, trial = (
        tuner._definition.metrics,
        tuner.pending if options.trial is None else options.trial,
    )
    if trial is None:
        raise InputError("no trial is open: ask first, or name a withdrawn trial with --trial")
    told = tuner.tell(
        trial,
        _metrics(options.metrics, names),
        failed=options.failed,
        aborted=options.aborted,
        noise=words.values(options.noise, names),
        note=options.note,
    )
    data = {"trial": told.number, "status": told.status, "metrics": told.metrics}
    words.answer(options, data, f"trial {told.number}: {told.status}")


def withdraw(options: Namespace) -> None:
    number = _open(options).withdraw(options.trial, options.note).number
    text = f"trial {number} is withdrawn; tell --trial {number} records the right result"
    words.answer(options, {"trial": number, "status": "withdrawn"}, text)


def best(options: Namespace) -> None:
    tuner = _open(options)
    context = _context(options, tuner)
    trial = tuner.best(context)
    if not options.json:
        low, high = trial.interval
        expected = f"true {trial.objective} expected between {low:.6g} and {high:.6g}"
        print(
            f"trial {trial.number}: {checks.describe(trial.metrics)}; {expected}", file=sys.stderr
        )
    words.answer(options, describe_trial(tuner._current(), trial, context), *_exact(trial.params))


def report(options: Namespace) -> None:
    tuner = _open(options)
    summary = studies.write_results(tuner, options.directory)
    words.answer(options, summary, *studies.summary_lines(summary, tuner, options.directory))


def _open(options: Namespace) -> Tuner:
    tuner = studies.labelled(Tuner.load(options.directory), StudyFile(options.directory))
    if tuner._board:  # The process would have to outlive its answer to finish a picture.
        tuner._board.live_pictures = False
    return tuner


def _context(options: Namespace, tuner: Tuner) -> Values:
    return words.values(options.context, tuner._definition.contexts)


def _exact(params: Values) -> list[str]:
    """Every digit: it is these values that are certified."""
    return [f"{name}={value!r}" for name, value in params.items()]


def _metrics(given: list[str], names: list[str]) -> dict[str, Any]:
    text = sys.stdin.read().strip("\ufeff \r\n") if given == ["-"] else " ".join(given)
    if not text.lstrip().startswith("{"):
        return words.values(text.split() if given == ["-"] else given, names)
    try:
        # MATLAB and most JSON libraries write NaN as null.
        return {name: float("nan") if v is None else v for name, v in json.loads(text).items()}
    except ValueError as error:
        raise InputError(f"the metrics are not valid JSON: {error}") from None
