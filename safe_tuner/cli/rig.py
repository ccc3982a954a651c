"""The verbs with which another program drives a study."""

import sys
from argparse import Namespace
from typing import Any

from safe_tuner.advice.summary import describe_trial
from safe_tuner.cli import amending, studies, words
from safe_tuner.storage import gains, readings
from safe_tuner.storage.study_file import FILE_NAME
from safe_tuner.storage.text import write_text
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Trial, Values
from safe_tuner.study.twin import MARGINS
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.workbench import opening
from safe_tuner.workbench.results import write_results
from safe_tuner.workbench.telling import tell_result


def init(options: Namespace) -> None:
    task = opening.as_declared(studies.chosen_task(options), options.directory).for_a_machine()
    count = len(opening.begin(task, options.directory, opening.twins_of(task)).trials)
    data = {"directory": str(options.directory), "trials": count}
    words.answer(options, data, f"the study in {options.directory} is ready, with {count} trials")


def ask(options: Namespace) -> None:
    """Standard output holds the gains alone, so that a shell can hand them on."""
    _check_output(options)
    tuner = opening.reopen(options.directory, certifies=True)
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
    _give_gains(options, trial, data)


def tell(options: Namespace) -> None:
    tuner = opening.reopen(options.directory)
    names = tuner._definition.metrics
    if options.metrics == ["-"] and options.log == words.STANDARD_INPUT:
        raise InputError("standard input can hold the metrics or the log, not both")
    result = _result(options.metrics, names)
    result.failed |= options.failed
    result.aborted |= options.aborted
    result.note = options.note or result.note
    result.log = options.log or result.log
    if not result.log and (options.window or options.step is not None):
        raise InputError("--window and --step go with --log")
    noise, part = words.values(options.noise, names), (options.window, options.step)
    with words.log_file(result.log) as result.log:
        # Only now, since the other end of a pipe may be the one that asks.
        trial = tuner.pending if options.trial is None else options.trial
        if trial is None:
            raise InputError("no trial is open: ask first, or name a withdrawn trial with --trial")
        told = tell_result(options.directory, tuner, trial, result, noise, *part)
    computed = f"; {checks.describe(told.metrics)}" if result.log and told.metrics else ""
    data = {"trial": told.number, "status": told.status, "metrics": told.metrics}
    words.answer(options, data, f"trial {told.number}: {told.status}{computed}")


def withdraw(options: Namespace) -> None:
    number = opening.reopen(options.directory).withdraw(options.trial, options.note).number
    text = f"trial {number} is withdrawn; tell --trial {number} records the right result"
    words.answer(options, {"trial": number, "status": "withdrawn"}, text)


def restart(options: Namespace) -> None:
    tuner = opening.reopen(options.directory)
    start = words.values(options.start, tuner._definition.inputs) or None
    tuner.restart(start=start, note=options.note)
    starts, kept = tuner._definition.starts, len(tuner.trials)
    text = (
        f"the study goes on from {' and '.join(map(checks.describe, starts))}; "
        f"its {kept} trials are kept, and no longer trusted"
    )
    words.answer(options, {"start": starts, "trials": kept}, text)


def amend(options: Namespace) -> None:
    tuner = opening.reopen(options.directory)
    definition, before = tuner._definition, tuner.trials
    limits = amending.limits(options.limit, definition)
    known = [*definition.metrics, *definition.margins, *(n for t in before for n in t.metrics)]
    for name in limits if not options.new_metric else ():  # A typo must not pass for a new limit.
        try:
            checks.known(name, dict.fromkeys([*known, *MARGINS * bool(definition.twins)]), "metric")
        except InputError as error:
            raise InputError(f"{error}. With --new-metric, every trial must tell it") from None
    tuner.amend(
        constraints=dict.fromkeys(options.drop) | limits,
        parameters=amending.ranges(options.range, definition),
        fix=dict.fromkeys(options.free) | words.values(options.fix, definition.parameters),
        start=words.values(options.start, definition.inputs) or None,
        note=options.note,
    )
    pairs = zip(before, tuner.trials, strict=False)
    judged = {now.number: now.status for was, now in pairs if was.status != now.status}
    change = str(tuner._record.changes[-1])
    lines = [f"trial {number} is now {status}" for number, status in judged.items()]
    words.answer(options, {"change": change, "judged_anew": judged}, change, *lines)


def best(options: Namespace) -> None:
    _check_output(options)
    tuner = opening.reopen(options.directory, certifies=True)
    context = _context(options, tuner)
    trial = tuner.best(context)
    if not options.json:
        low, high = trial.interval
        expected = f"true {trial.objective} expected between {low:.6g} and {high:.6g}"
        expected += " on the reference test" * bool(tuner._current(context).evidence.carried)
        print(
            f"trial {trial.number}: {checks.describe(trial.metrics)}; {expected}", file=sys.stderr
        )
    advisor = tuner._current(context)
    recommendation = advisor.recommendation(context)
    data = describe_trial(advisor, trial, context) | {
        "doubt": recommendation.doubt,
        "caveats": recommendation.caveats_of_best(),
        "unchecked_limits": advisor.unchecked.reasons,
        "binding": (binding := advisor.binding(context)),
    }
    for note in [] if options.json else binding:
        print(f"note: {note}", file=sys.stderr)
    _give_gains(options, trial, data)


def plant(options: Namespace) -> None:
    tuner = opening.reopen(options.directory)
    found = tuner.plant(_context(options, tuner))
    words.answer(options, found.to_json(), str(found))


def report(options: Namespace) -> None:
    tuner = opening.reopen(options.directory, certifies=True)
    summary = write_results(tuner, options.directory)
    words.answer(options, summary, *studies.summary_lines(summary, tuner, options.directory))


def _context(options: Namespace, tuner: Tuner) -> Values:
    return words.values(options.context, tuner._definition.contexts)


def _check_output(options: Namespace) -> None:
    """Before a trial is asked for. Only a file that `ask` or `best` wrote is replaced unasked."""
    if options.node is not None and options.format != "ros2":
        raise InputError("--node goes with --format ros2")
    if bool(options.out) != bool(options.format) and (options.out or options.json):
        raise InputError("--out needs --format, and --format with --json needs --out")
    if options.out and options.out.exists():
        if not options.out.is_file() or options.out.name == FILE_NAME:
            raise InputError(f"{options.out} is not a file that gains can be written to")
        with options.out.open("rb") as file:
            if not (options.force or file.read(len(gains.HEADER)) == gains.HEADER.encode()):
                raise InputError(f"{options.out} holds something else; --force replaces it")


def _give_gains(options: Namespace, trial: Trial, data: Any) -> None:
    if options.format == "ros2":
        text = gains.as_ros2(trial.params, trial.number, options.node or gains.EVERY_NODE)
    else:
        text = gains.as_shell(trial.params, trial.number)
    if options.out:
        write_text(options.out, text)
    if options.format and not options.out:
        print(text, end="")
    else:
        words.answer(options, data, *gains.as_words(trial.params))


def _result(given: list[str], names: list[str]) -> readings.Result:
    if given == ["-"]:
        return readings.from_text(sys.stdin.read(readings.MOST_CHARACTERS + 1), names)
    if " ".join(given).lstrip().startswith("{"):
        return readings.from_text(" ".join(given), names)
    return readings.from_words(given, names)
