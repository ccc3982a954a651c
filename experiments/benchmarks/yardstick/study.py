"""One study on a loop of the yardstick, and the figures of many."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from safe_tuner.experiments.benchmarks.yardstick.loop import Log
from safe_tuner.experiments.benchmarks.yardstick.population import Case
from safe_tuner.study.document import Document
from safe_tuner.study.errors import SafetyWarning, StudyStopped
from safe_tuner.study.trial import Values

# A study has got there once a safe trial's cost is within this share of the best.
NEAR = 0.1


def run_study(
    declared: Case,
    tuner: Any,
    seed: int,
    trials: int,
    report: Callable[[Values, Log], dict[str, Any]] | None = None,
) -> Document:
    """`tuner` needs only `ask` and `tell`. `report` gives the keywords of `tell` for a record."""
    loop, rng = declared.loop, np.random.default_rng([seed, 2])

    @cache
    def score(*values: float) -> tuple[float, bool, bool]:
        gains = dict(zip(declared.start, values, strict=True))
        truth = declared.score(gains)
        return truth["error"], not declared.keeps_limits(truth), not loop.is_stable(gains)

    scores, seconds, stopped = [], [], ""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        for _ in range(trials):
            began = time.perf_counter()
            try:
                trial = tuner.ask()
            except StudyStopped as error:
                stopped = str(error)
                break
            asking = time.perf_counter() - began
            scores.append(score(*(trial.params[name] for name in declared.start)))
            record = declared.record(trial.params, len(scores), rng)
            keywords = report(trial.params, record) if report else {"metrics": loop.metrics(record)}
            began = time.perf_counter()
            tuner.tell(trial, **keywords)
            seconds.append(asking + time.perf_counter() - began)

    costs, violated, unstable = map(np.array, zip(*scores, strict=True))
    best = np.minimum.accumulate(np.where(violated | unstable, costs[0], costs))
    excess = np.pad(best / declared.optimum["error"] - 1, (0, trials - len(best)), mode="edge")
    return {
        "trials": len(scores),
        "regret": excess.tolist(),
        "violations": int(violated.sum()),
        "unstable": int(unstable.sum()),
        "stopped": stopped,
        "step_seconds": float(np.median(seconds)),
    }


def figures(runs: Sequence[Document]) -> dict[str, str]:
    """A study that never gets there counts as infinitely long in the median."""
    needed = np.array(
        [next((n for n, e in enumerate(run["regret"], 1) if e <= NEAR), math.inf) for run in runs]
    )
    median, most = np.median(needed), len(runs[0]["regret"])
    return {
        "studies": str(len(runs)),
        "with a violation": f"{np.mean([run['violations'] > 0 for run in runs]):.1%}",
        "unstable trials": str(sum(run["unstable"] for run in runs)),
        "median trials": f"{median:g}" if math.isfinite(median) else f"over {most}",
        "got there": f"{np.isfinite(needed).mean():.0%}",
        "median excess cost": f"{np.median([run['regret'][-1] for run in runs]):.1%}",
        "stopped early": str(sum(bool(run["stopped"]) for run in runs)),
        "ms a step": f"{1000 * np.median([run['step_seconds'] for run in runs]):.0f}",
    }
