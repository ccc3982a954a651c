"""One seeded study on a problem, scored on the noise-free truth."""

import time
import warnings
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

import numpy as np

from safe_tuner.experiments.benchmarks.problem import Problem
from safe_tuner.study.document import Document
from safe_tuner.study.errors import SafetyWarning, StudyStopped
from safe_tuner.study.trial import Trial, Values
from safe_tuner.tuning.tuner import Tuner

Observer = Callable[[Any, Trial, Mapping[str, float]], None]


def run_study(
    problem: Problem,
    tuner: Any,
    seed: int,
    trials: int,
    observe: Observer | None = None,
    log: Callable[..., Any] | None = None,
    is_over: Callable[[], bool] = bool,
) -> Document:
    """`tuner` needs only `ask` and `tell`, so that other tools can be scored the same way.

    `log` gives the recording of a trial from its gains.
    """
    rng = np.random.default_rng([seed, 2])
    objective, sign = problem.objective
    scores, violated, statuses, seconds, stopped = [], [], [], [], ""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        for _ in range(trials):
            if is_over():
                break
            began = time.perf_counter()
            try:
                trial = tuner.ask()
            except StudyStopped as error:
                stopped = str(error)
                break
            asking = time.perf_counter() - began
            truth = problem.truth(trial.params)
            if observe:
                observe(tuner, trial, truth)
            reading = noisy(truth, problem.noise(trial.params), rng)
            recording = {"log": log(**trial.params)} if log else {}
            began = time.perf_counter()
            statuses.append(tuner.tell(trial, reading, **recording).status)
            seconds.append(asking + time.perf_counter() - began)
            scores.append(sign * truth[objective])
            violated.append(problem.margin(truth) < 0)

    counted = ~np.array(violated) & ~np.isin(statuses, ("failed", "aborted"))
    best = np.maximum.accumulate(np.where(counted, scores, scores[0]))
    best = np.pad(best, (0, trials - len(best)), mode="edge")
    optimum = sign * problem.optimum()
    return {
        "trials": len(scores),
        "regret": ((optimum - best) / problem.regret_unit).tolist(),
        "gap_closed": float((best[-1] - scores[0]) / (optimum - scores[0]))
        if optimum > scores[0]
        else 1.0,
        "violations": int(sum(violated)),
        "aborted": statuses.count("aborted"),
        "failed": statuses.count("failed"),
        "stopped": stopped,
        "step_seconds": float(np.median(seconds)),
    }


def noisy(truth: Mapping[str, float], noise: Values, rng: np.random.Generator) -> Any:
    reading: Any = copy(truth)
    for name, sd in noise.items():
        reading[name] += sd * rng.standard_normal()
    return reading


def certified_grid(tuner: Tuner, size: int) -> Any:
    """Laid out like a task's true margins."""
    x, y = np.meshgrid(*[np.linspace(0, 1, size)] * 2)
    advisor = tuner._current()
    points = advisor.space.from_shares(np.c_[x.ravel(), y.ravel()])
    return advisor.safe_set.certifies(points).reshape(size, size)


def coverage(tuner: Tuner, margins: Any) -> Values:
    """How much of the true safe set is certified, and how much of the certified set is unsafe."""
    safe = np.array(margins) >= 0
    certified = certified_grid(tuner, len(safe))
    return {
        "certified": float((certified & safe).sum() / safe.sum()),
        "wrongly_certified": float((certified & ~safe).sum() / max(certified.sum(), 1)),
    }
