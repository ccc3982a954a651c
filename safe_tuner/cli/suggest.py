"""`suggest`: from one log to the gains to try next."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from safe_tuner import suggestion
from safe_tuner.cli import words
from safe_tuner.logs.spooling import as_file
from safe_tuner.study.checks import describe
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Prediction
from safe_tuner.suggestion import Examination, Suggestion
from safe_tuner.workbench.opening import TASK_FILE

_OF_THE_LOG = (
    *("time", "setpoint", "measurement", "action", "setpoint_value", "period", "window"),
    *("time_unit", "time_format", "sheet", "decimal", "encoding"),
)
_OF_THE_LOOP = ("preset", "action_range", "controller_period", "peak_sensitivity", "noise_rise")
_HEADINGS = {"error": "error (IAE)", "phase_margin": "phase_margin (degrees)"}


def suggest(options: Namespace) -> None:
    columns, loop = (
        {name: value for name in names if (value := getattr(options, name)) is not None}
        for names in (_OF_THE_LOG, _OF_THE_LOOP)
    )
    if options.overshoot is not None:
        if not options.overshoot >= 1:
            raise InputError(
                f"--overshoot is in per cent and at least 1, not {options.overshoot:g}"
            )
        loop["overshoot"] = options.overshoot / 100
    gains = words.values(options.gains, [word.partition("=")[0] for word in options.gains])
    log, name = words.log_source(options.log)
    is_terminal = sys.stderr.isatty()
    with as_file(log, name) as path:
        if is_terminal and sys.stdin.isatty():
            while answer := _answer(suggestion.examine(path, **columns), columns):
                columns |= answer
        found = suggestion.suggest(
            path,
            options.out,
            name=name or options.log.name,
            gains=gains,
            progress=(lambda part: print(f"{part} ...", file=sys.stderr)) if is_terminal else str,
            **loop,
            **columns,
        )
    data = {
        "present": found.present,
        "params": found.params,
        "trial": found.trial.number,
        "why": found.trial.why,
        "before": {name: ends._asdict() for name, ends in found.before.items()},
        "predicted": {name: ends._asdict() for name, ends in found.trial.predicted.items()},
        "limits": found.limits,
        "remarks": found.remarks,
        "assumed": found.assumed,
        "plant": found.plant.to_json(),
        "directory": str(found.directory),
        "task": str(found.directory / TASK_FILE),
    }
    words.answer(options, data, *_lines(found))


def _answer(found: Examination, so_far: Mapping[str, Any]) -> dict[str, Any]:
    """The user's answer to one open question. Empty if there is none, or they give none."""
    for role, choices in found.choices.items():
        listed = [f"  {n}  {_name(c, found)}" for n, c in enumerate(choices, 1)]
        while role not in so_far:
            typed = _typed("\n".join([f"Which channel is the {role}?", *listed, "Its number: "]))
            if not typed:
                return {}
            if typed.isdecimal() and 1 <= int(typed) <= len(choices):
                return {role: choices[int(typed) - 1]}
    if "--period" in found.question and "period" not in so_far:
        typed = _typed("The log has no times. How many seconds lie between two rows? ")
        return words.values([f"period={typed}"], ["period"]) if typed else {}
    if "--time-unit" in found.question and "time_unit" not in so_far:
        typed = _typed("Does the time count in s, ms or us? ")
        return {"time_unit": typed} if typed else {}
    return {}


def _name(source: str | int, found: Examination) -> str:
    return f"column {source} {found.labels[source]!r}" if isinstance(source, int) else repr(source)


def _typed(question: str) -> str:
    print(question, end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip()


def _lines(found: Suggestion) -> list[str]:
    folder, after = shlex.quote(str(found.directory)), found.trial.predicted
    law = [
        f"  {name}: {text.replace('give period', 'give --controller-period')}"
        for name, text in found.plant.law.items()
        if name != "first integral"
    ]
    rows = [["", "present", "next", ""]]
    for name, value in found.params.items():
        present = found.present[name]
        factor = f"{value / present:.2f} times the present" if present else ""
        rows.append([name, f"{present:.6g}", f"{value:.6g}", factor])
    for name in dict.fromkeys([*found.before, *after]):
        figures = (_figure(name, each.get(name)) for each in (found.before, after))
        rows.append([_HEADINGS.get(name, name), *figures, _limit(name, found.limits)])
    is_new = found.params != found.present
    return [
        "Assumed:",
        *words.aligned(list(map(list, found.assumed.items()))),
        *law,
        "",
        found.plant.in_words(),
        "",
        *words.aligned(rows),
        "  The model predicts these figures. The brackets hold their intervals.",
        "",
        *_verdict(found),
        f"Then record the same step again. The study and its {TASK_FILE} are in {folder}."
        if is_new
        else f"The study and its {TASK_FILE} are in {folder}. To go on with a further log:",
        f"  safe-tuner tell {folder} --log NEW_LOG",
        f"  safe-tuner ask {folder}",
        f"Or look at it in the browser: safe-tuner serve {folder}",
    ]


def _verdict(found: Suggestion) -> list[str]:
    if found.params == found.present:
        keep = "Keep the present gains: within these limits, no others are likely to do better."
        return [" ".join([keep, *found.remarks])]
    before, after = (each["error"].mean for each in (found.before, found.trial.predicted))
    change = f"{abs(after / before - 1):.0%} {'less' if after < before else 'more'}"
    change = "about the same" if change.startswith("0%") else change
    lines = [f"Try next: {describe(found.params)}", f"The error is expected to be {change}."]
    return [*lines[:1], " ".join([lines[1], *found.remarks])]


def _figure(name: str, ends: Prediction | None) -> str:
    if ends is None:
        return "unknown"
    if name == "overshoot":
        return f"{100 * ends.mean:.1f} % [{100 * ends.low:.1f}, {100 * ends.high:.1f}]"
    return "{:g} [{:g}, {:g}]".format(*(float(f"{end:.3g}") for end in ends))


def _limit(name: str, limits: Mapping[str, str]) -> str:
    side, _, value = limits.get(name, "").rpartition(" ")
    return f"{side} {100 * float(value):g} %" if name == "overshoot" else limits.get(name, "")
