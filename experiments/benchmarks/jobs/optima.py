"""Recompute the stored optima: `python -m safe_tuner.experiments.benchmarks.jobs.optima`."""

import json
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from safe_tuner.experiments.benchmarks.jobs.job import Job
from safe_tuner.experiments.benchmarks.jobs.listing import CASES, JOB_OPTIMA, job
from safe_tuner.models.space import Array
from safe_tuner.storage.text import write_text
from safe_tuner.study.trial import Values


def safe_optimum(declared: Job) -> dict[str, Any]:
    """Within the ranges, all limits and the steps of the gains."""
    steps = declared.declared.get("steps", {})

    def gains_at(logs: Array) -> Values:
        gains = dict(zip(declared.start, np.exp(logs) * list(declared.start.values()), strict=True))
        return {name: float(round(v) if name in steps else v) for name, v in gains.items()}

    def cost(logs: Array) -> float:
        if not declared.keeps_margins(gains_at(logs)):
            return 1e9 * (1 + float(np.abs(logs).sum()))
        score = declared.score(gains_at(logs))
        return score["error"] if score["peak"] <= declared.most else 1e8 * (1 + score["peak"])

    bounds = [(-np.log(100), np.log(100))] * len(declared.start)
    origin = np.zeros(len(bounds))
    found = differential_evolution(
        cost, bounds, popsize=10, maxiter=60, tol=0.002, seed=0, polish=False, x0=origin
    )
    return {"params": gains_at(found.x), "error": float(found.fun)}


if __name__ == "__main__":
    lines = [f"{json.dumps(case)}: {json.dumps(safe_optimum(job(case)))}" for case in CASES]
    write_text(JOB_OPTIMA, "{\n" + ",\n".join(lines) + "\n}\n")
