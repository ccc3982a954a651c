"""One study of a problem, and the figures of many."""

import math
import time
import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np

from safe_tuner.experiments.benchmarks.benchmark import Benchmark, Run
from safe_tuner.experiments.benchmarks.far_optima.listing import FAR_OPTIMA, GROUPS, PROBLEMS
from safe_tuner.experiments.benchmarks.yardstick.population import stored_optima
from safe_tuner.study.document import Document
from safe_tuner.study.errors import SafetyWarning, StudyStopped
from safe_tuner.study.trial import Values
from safe_tuner.tuning.tuner import Tuner

_NEAR = 0.15  # A study has got there with at most this excess cost.
_TOO_EARLY = 1.3  # It has converged too early at more than so many times the best cost.


def run_problem(run: Run) -> Document:
    """A study that has stopped is judged by its start. A broken margin is a violation too."""
    problem, rng = PROBLEMS[run.case], np.random.default_rng([run.seed, 2])
    least = stored_optima(FAR_OPTIMA)[run.case]["error"]
    tuner = Tuner(**problem.arguments(), method=run.method, seed=run.seed)

    @cache
    def scored(*values: float) -> Values:
        return problem.score(dict(zip(problem.gains, values, strict=True)))

    def truth(params: Values) -> Values:
        return scored(*(params[name] for name in problem.gains))

    best, stopped, converged, seconds = problem.start, "", [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        try:
            for _ in range(run.trials):
                began = time.perf_counter()
                trial = tuner.ask()
                tuner.tell(trial, log=problem.record(trial.params, rng))
                seconds.append(time.perf_counter() - began)
                if tuner.converged:
                    converged.append(truth(tuner.best().params)["error"] / least)
            best = tuner.best().params
        except StudyStopped as error:
            stopped = str(error)

    scores = [truth(trial.params) for trial in tuner.trials]
    ratios = np.array([score["error"] / least for score in scores])
    violated = np.array([min(problem.room(score).values()) < 0 for score in scores])
    unstable = np.array([score["radius"] >= 1 for score in scores])
    regret = np.minimum.accumulate(np.where(violated | unstable, ratios[0], ratios)) - 1
    return {
        "trials": len(scores),
        "regret": np.pad(regret, (0, run.trials - len(regret)), mode="edge").tolist(),
        "excess": truth(best)["error"] / least - 1,
        "best_is_safe": min(problem.room(truth(best)).values()) >= 0 and truth(best)["radius"] < 1,
        "violations": int(violated.sum()),
        "unstable": int(unstable.sum()),
        "stopped": stopped,
        "converged_at": max(converged, default=None),
        "step_seconds": float(np.median(seconds)),
        "params": [dict(trial.params) for trial in tuner.trials],
        "why": [trial.why for trial in tuner.trials],
        "truth": scores,
    }


def figures(runs: Sequence[Document]) -> dict[str, str]:
    """A study that never gets there counts as infinitely long in the median."""
    needed = [
        next((n for n, excess in enumerate(run["regret"], 1) if excess <= _NEAR), math.inf)
        for run in runs
    ]
    median, most = np.median(needed), len(runs[0]["regret"])
    return {
        "studies": str(len(runs)),
        "best within 15 %": str(sum(r["best_is_safe"] and r["excess"] <= _NEAR for r in runs)),
        "median trials": f"{median:g}" if math.isfinite(median) else f"over {most}",
        "median excess cost": f"{np.median([run['excess'] for run in runs]):.1%}",
        "with a violation": str(sum(run["violations"] > 0 for run in runs)),
        "unstable trials": str(sum(run["unstable"] for run in runs)),
        "converged above 1.3 times": str(sum((r["converged_at"] or 0) > _TOO_EARLY for r in runs)),
    }


ON_FAR_OPTIMA = {
    "far-optima": Benchmark(
        "3 to 6 gains whose best lie on a limit, far from the start (needs the mujoco extra)",
        run_problem,
        dict.fromkeys(PROBLEMS, 20),
        seeds=1,
        groups=GROUPS,
        figures=figures,
    )
}
