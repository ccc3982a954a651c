"""Recompute the stored optima: `python -m safe_tuner.experiments.benchmarks.yardstick.optima`."""

import json
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.experiments.benchmarks.yardstick.habits import STEP_OPTIMA, step_case
from safe_tuner.experiments.benchmarks.yardstick.other_laws import LAW_OPTIMA, other_case
from safe_tuner.experiments.benchmarks.yardstick.population import (
    LINEAR,
    MORE_ROUGH,
    OPTIMA,
    ROUGH,
    Case,
    case,
    stored_optima,
)
from safe_tuner.models.space import Array
from safe_tuner.storage.text import write_text

_ROUNDS, _SAMPLES, _ELITES = 40, 150, 20
_FARTHEST = np.log(100)


def safe_optimum(declared: Case, is_stored: bool = True) -> dict[str, Any]:
    """The best of several searches. One begins at the stored optimum, so it can only improve."""
    start, rng = np.array(list(declared.start.values())), np.random.default_rng(0)
    stored = list(declared.optimum["params"].values()) if is_stored else start
    # A ridge often leads far out along all gains at once, or one gain is best switched off.
    spreads = np.eye(len(start)), np.eye(len(start)) + 4.0, 9 * np.eye(len(start))
    origins = np.log(stored / start), np.zeros(len(start)), np.zeros(len(start))
    found = [_search(declared, *each, rng) for each in zip(origins, spreads, strict=True)]
    return min(found, key=lambda optimum: optimum["error"])


def _search(
    declared: Case, origin: Array, covariance: Array, rng: np.random.Generator
) -> dict[str, Any]:
    """By the cross-entropy method, over the logarithms of the factors on the start."""
    names, start = list(declared.start), np.array(list(declared.start.values()))
    elites = np.array([origin, np.zeros(len(names))])
    for _ in range(_ROUNDS):
        moves = rng.multivariate_normal(np.zeros(len(names)), covariance, _SAMPLES)
        logs = np.vstack([elites, elites[rng.geometric(0.3, _SAMPLES) % len(elites)] + moves])
        logs = np.clip(logs, -_FARTHEST, _FARTHEST)
        gains = start * np.exp(logs)
        with np.errstate(all="ignore"):
            metrics = declared.score(dict(zip(names, gains.T, strict=True)))
        costs = np.where(declared.keeps_limits(metrics), metrics["error"], np.inf)
        ranked = np.argsort(costs)[: np.isfinite(costs).sum()]
        stable = (
            r for r in ranked if declared.may_be_best(dict(zip(names, gains[r], strict=True)))
        )
        rows = list(islice(stable, _ELITES))
        elites = logs[rows]
        covariance = np.cov(elites.T) + 0.5 * covariance if len(rows) > 3 else covariance / 2
    best = dict(zip(names, gains[rows[0]].tolist(), strict=True))
    return {"params": best, "error": float(costs[rows[0]])}


def store(path: Path, cases: Iterable[Case]) -> None:
    known = stored_optima(path) if path.exists() else {}
    lines = [f"{json.dumps(c.name)}: {json.dumps(safe_optimum(c, c.name in known))}" for c in cases]
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    store(OPTIMA, map(case, LINEAR + ROUGH + MORE_ROUGH))
    store(STEP_OPTIMA, map(step_case, LINEAR))
    store(LAW_OPTIMA, map(other_case, LINEAR))
