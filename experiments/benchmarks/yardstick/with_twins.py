"""The yardstick with logs, for a learned twin that is declared rightly or wrongly."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safe_tuner.experiments.benchmarks.benchmark import Benchmark, Run
from safe_tuner.experiments.benchmarks.yardstick.habits import HABITS, step_case
from safe_tuner.experiments.benchmarks.yardstick.loop import Log, Loop
from safe_tuner.experiments.benchmarks.yardstick.other_laws import OTHER_LAW, other_case
from safe_tuner.experiments.benchmarks.yardstick.population import (
    HELD_OUT,
    LINEAR,
    MORE_ROUGH,
    ROUGH,
    STYLES,
    Case,
    case,
)
from safe_tuner.experiments.benchmarks.yardstick.study import figures, run_study
from safe_tuner.study.document import Document
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Values
from safe_tuner.study.twin import MARGINS
from safe_tuner.tuning.tuner import Tuner

_ALL = LINEAR + ROUGH + MORE_ROUGH
# In pairs, since PI and PID loops take turns.
_MISLED = [name for index, name in enumerate(HELD_OUT) if index % 8 < 2]
_TWO_THIRDS = [name for index, name in enumerate(HELD_OUT) if name in LINEAR and index % 6 < 4]
_DEVELOPED = [name for name in LINEAR if name not in HELD_OUT]


def _with_logs(declared: Case, run: Run, report: Any = lambda _, log: {"log": log}) -> Document:
    """The styles take turns, since a range hardly changes the trials."""
    style = STYLES[_ALL.index(run.case) // 2 % len(STYLES)]
    tuner = Tuner(**declared.arguments(style), seed=run.seed, twin=declared.twin())
    result = run_study(declared, tuner, run.seed, run.trials, report)
    result["measured_violations"] = sum(trial.status != "safe" for trial in tuner.trials)
    if limit := tuner._definition.margins.get("phase_margin"):
        truths = (declared.loop.margins(trial.params)["phase_margin"] for trial in tuner.trials)
        result["shortfall"] = limit.limit - min(truths)
    if result["stopped"]:
        return result
    best = tuner._current().recommendation({}).best()
    truth = declared.loop.margins(best.params)
    stated = {name: best.predicted[name] for name in MARGINS if name in best.predicted}
    result["margins"] = {name: [truth[name], *ends[1:]] for name, ends in stated.items()}
    return result | {"inside": {n: ends.low <= truth[n] <= ends.high for n, ends in stated.items()}}


def _in_habit(run: Run) -> Document:
    is_other = run.method == OTHER_LAW
    return _with_logs(other_case(run.case) if is_other else step_case(run.case, run.method), run)


def _unknown_gains(run: Run) -> Document:
    """From each log of a study at new gains: the shares by which kp and ki are missed."""
    declared, errors = other_case(run.case), {}
    twin, acting = declared.twin(), declared.loop.firmware.acting

    def report(gains: Values, log: Log) -> dict[str, Any]:
        if (key := tuple(gains.values())) not in errors:
            try:
                found = twin.gains(log)
            except InputError:
                found = dict.fromkeys(gains, 0.0)
            errors[key] = [
                found[n] / v - 1 for n, v in zip(("kp", "ki"), acting(gains), strict=False)
            ]
        return {"log": log}

    return _with_logs(declared, run, report) | {"gain errors": list(errors.values())}


def _gains_found(runs: Sequence[Document]) -> dict[str, str]:
    first, every = ([e for run in runs for e in run["gain errors"][:most]] for most in (1, None))
    near = {
        "first logs": np.max(np.abs(first), 1) <= 0.1,
        "all logs": np.max(np.abs(every), 1) <= 0.1,
    }
    return {f"{which} within 10 %": f"{v.sum()} of {len(v)}" for which, v in near.items()}


def _misled(run: Run) -> Document:
    declared, rng = case(run.case), np.random.default_rng([run.seed, 3])
    if run.method == "no twin":
        tuner = Tuner(**declared.arguments("generous"), seed=run.seed)
        return run_study(declared, tuner, run.seed, run.trials)
    other = _another(declared)
    law = {"derivative_weight": 1.0, "scale": 0.5} if run.method == "wrong law" else {}

    def report(gains: Values, log: Log) -> dict[str, Any]:
        if run.method == "wrong law":
            return {"log": log}
        return {"metrics": declared.loop.metrics(log), "log": other.episode(gains, rng)}

    tuner = Tuner(**declared.arguments("generous"), seed=run.seed, twin=declared.twin(**law))
    return run_study(declared, tuner, run.seed, run.trials, report)


def _another(declared: Case) -> Loop:
    """A milder plant in the same units, whose logs make every gain look safer than it is."""
    loop = declared.loop
    return replace(loop, numerator=0.5 * loop.numerator)


def _figures(runs: Sequence[Document]) -> dict[str, str]:
    inside = {
        name: [r["inside"][name] for r in runs if name in r.get("inside", {})] for name in MARGINS
    }
    found = figures(runs) | {f"{n} inside": f"{sum(v)} of {len(v)}" for n, v in inside.items()}
    found["with a reading over a limit"] = str(sum(r["measured_violations"] > 0 for r in runs))
    if shortfalls := [run["shortfall"] for run in runs if "shortfall" in run]:
        found["most degrees under the limit"] = f"{max(0, *shortfalls):.1f}"
    return found


WITH_TWINS = {
    "twin": Benchmark(
        "the yardstick with each trial's log and a learned twin",
        lambda run: _with_logs(case(run.case), run),
        dict.fromkeys(_ALL, 20),
        ("learned twin",),
        seeds=1,
        groups={
            "linear": LINEAR,
            "linear, held out": [name for name in LINEAR if name in HELD_OUT],
            "rough": ROUGH,
            "rough, held out": [name for name in ROUGH if name in HELD_OUT] + MORE_ROUGH,
        },
        figures=_figures,
    ),
    "habits": Benchmark(
        "the linear loops with a learned twin, in eight habits of running and recording a trial",
        _in_habit,
        dict.fromkeys(LINEAR, 12),
        (*HABITS, OTHER_LAW),
        seeds=1,
        groups={"short": _DEVELOPED[1::17], "development": _DEVELOPED, "held out": _TWO_THIRDS},
        figures=_figures,
    ),
    "unknown-gains": Benchmark(
        'the logs of the habit "other law", with the gains read from the action',
        _unknown_gains,
        dict.fromkeys(LINEAR, 12),
        (OTHER_LAW,),
        seeds=1,
        groups={"short": _DEVELOPED[1::5], "development": _DEVELOPED, "held out": _TWO_THIRDS},
        figures=_gains_found,
    ),
    "wrong-twin": Benchmark(
        "a quarter of the yardstick's held-out loops, with a learned twin that is misled",
        _misled,
        dict.fromkeys(_MISLED, 40),
        ("no twin", "wrong law", "another plant's logs"),
        seeds=1,
        groups={"held out": _MISLED},
        figures=figures,
    ),
}
