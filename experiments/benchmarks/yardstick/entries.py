"""The benchmarks that run on the yardstick."""

from dataclasses import replace

from safe_tuner.experiments.benchmarks.benchmark import Benchmark, Run
from safe_tuner.experiments.benchmarks.random_scores import RANDOM_SCORES, random_scores
from safe_tuner.experiments.benchmarks.yardstick.population import (
    HELD_OUT,
    LINEAR,
    ROUGH,
    STYLES,
    case,
)
from safe_tuner.experiments.benchmarks.yardstick.study import figures, run_study
from safe_tuner.rules import RULES
from safe_tuner.study.document import Document
from safe_tuner.tuning.tuner import Tuner

_ALL = LINEAR + ROUGH
# In pairs, since PI and PID loops take turns.
_HALF = [name for index, name in enumerate(HELD_OUT) if index % 4 < 2]
_WITH_LOGS, _TRIALS_WITH_LOGS = ", with logs", 12


def _in_style(run: Run) -> Document:
    declared = case(run.case)
    tuner = Tuner(**declared.arguments(run.method), seed=run.seed)
    return run_study(declared, tuner, run.seed, run.trials)


def _without_a_rule(run: Run) -> Document:
    declared = case(run.case)
    tuner = Tuner(**declared.arguments("generous"), seed=run.seed)
    waived = frozenset([run.method.removeprefix("without ")])
    tuner._declared = replace(tuner._declared, waived=waived)
    return run_study(declared, tuner, run.seed, run.trials)


def _by_choice(run: Run) -> Document:
    """The same rules and the same candidates, with ISE-BO's scores or with random ones."""
    declared, has_logs = case(run.case), run.method.endswith(_WITH_LOGS)
    with random_scores() as at_random:
        tuner = Tuner(
            **declared.arguments("generous"),
            method=at_random if run.method.startswith(RANDOM_SCORES) else "ise-bo",
            seed=run.seed,
            twin=declared.twin() if has_logs else None,
        )
        if has_logs:
            trials = min(run.trials, _TRIALS_WITH_LOGS)
            return run_study(declared, tuner, run.seed, trials, lambda _, log: {"log": log})
        return run_study(declared, tuner, run.seed, run.trials)


YARDSTICKS = {
    "yardstick": Benchmark(
        "204 PI and PID loops, seen as scalar metrics, with ranges in four styles",
        _in_style,
        dict.fromkeys(_ALL, 40),
        STYLES,
        seeds=1,
        groups={"all": _ALL, "held out": HELD_OUT},
        figures=figures,
    ),
    "choice": Benchmark(
        "the yardstick's held-out loops, with ISE-BO's scores and with random ones",
        _by_choice,
        dict.fromkeys(HELD_OUT, 40),
        [name + logs for logs in ("", _WITH_LOGS) for name in ("ise-bo", RANDOM_SCORES)],
        seeds=1,
        groups={"held out": HELD_OUT},
        figures=figures,
    ),
    "rules": Benchmark(
        "half of the yardstick's held-out loops, with each rule switched off in turn",
        _without_a_rule,
        dict.fromkeys(_HALF, 40),
        ["with all", *(f"without {rule}" for rule in RULES)],
        seeds=1,
        groups={"held out": _HALF},
        figures=figures,
    ),
}
