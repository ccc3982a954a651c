"""Recompute the stored optima, of all problems or of those named.

    python -m safe_tuner.experiments.benchmarks.far_optima.optima [NAME..]

The stored gains take part in the search, so it can only improve on them.
"""

import json
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safe_tuner.experiments.benchmarks.far_optima.listing import FAR_OPTIMA, PROBLEMS
from safe_tuner.experiments.benchmarks.far_optima.problem import Problem
from safe_tuner.experiments.benchmarks.yardstick.population import stored_optima
from safe_tuner.models.space import Array
from safe_tuner.storage.text import write_text
from safe_tuner.study.trial import Values

_POPULATION, _GENERATIONS, _SETTLED = 64, 80, 1e-3
_NEAR_ZERO = 1e-3  # of the start: where the search ends in a range that begins at 0
_UNSAFE = 1e12  # ranks above every cost
_HAIR = 1e-6  # of a limit, so that rounding on another machine leaves an optimum safe


def safe_optimum(problem: Problem, known: Values | None, restarts: int = 1) -> dict[str, Any]:
    """The best of a search from the start, `restarts` from anywhere, and one from `known`."""
    names, rng = list(problem.gains), np.random.default_rng(0)
    ends = np.array([(g.range.low, g.range.high) for g in problem.gains.values()]).T
    start = np.log(list(problem.start.values()))
    low, high = np.log(np.where(ends > 0, ends, _NEAR_ZERO * np.exp(start)))

    def rank(logs: Array) -> Array:
        gains = np.exp(logs.clip(low, high))
        scores = problem.scores(dict(zip(names, gains.T, strict=True)))
        broken = sum(np.maximum(_HAIR - room, 0) for room in problem.room(scores).values())
        # Any stable loop ranks before any unstable one.
        broken = np.where(scores["radius"] < 1, np.tanh(broken / 10), scores["radius"])
        outside = np.square(logs - logs.clip(low, high)).sum(axis=1)
        return np.where(broken > 0, _UNSAFE * (1 + broken), scores["error"] * (1 + 1e-3 * outside))

    origins = [(start, 1.0), *((rng.uniform(start, high), 2.0) for _ in range(restarts))]
    if known:
        origins.append((np.log(np.maximum([known[n] for n in names], np.exp(low))), 0.1))
    found = np.array([_descend(rank, origin, spread, rng) for origin, spread in origins])
    best = np.exp(found[rank(found).argmin()].clip(low, high)).clip(*ends)
    params = dict(zip(names, best.tolist(), strict=True))
    return {"params": params, "error": problem.score(params)["error"]}


def _descend(
    rank: Callable[[Array], Array], mean: Array, spread: float, rng: np.random.Generator
) -> Array:
    """The best point of a cross-entropy search.

    The elite's scatter is taken about the old mean, so that the search stretches along a limit.
    """
    weights = np.log(_POPULATION / 4 + 0.5) - np.log(np.arange(1, _POPULATION // 4 + 1))
    weights /= weights.sum()
    best, scatter = mean, spread**2 * np.eye(len(mean))
    for _ in range(_GENERATIONS):
        points = np.vstack([best, rng.multivariate_normal(mean, scatter, _POPULATION - 1)])
        elite = points[np.argsort(rank(points), kind="stable")[: len(weights)]]
        steps = elite - mean
        best, mean = elite[0], weights @ elite
        scatter = 0.5 * scatter + 0.5 * (weights * steps.T) @ steps
        if np.trace(scatter) < _SETTLED**2:
            break
    return best


def recompute(names: Sequence[str]) -> None:
    stored = stored_optima(FAR_OPTIMA)
    for name in names:
        stored[name] = safe_optimum(PROBLEMS[name], stored.get(name, {}).get("params"))
        lines = [f"{json.dumps(n)}: {json.dumps(stored[n])}" for n in PROBLEMS if n in stored]
        write_text(FAR_OPTIMA, "{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    recompute(sys.argv[1:] or list(PROBLEMS))
