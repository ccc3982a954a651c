"""Recompute the stored truth: `python -m safe_tuner.experiments.benchmarks.truth [NAME..]`."""

import json
import sys

import numpy as np
from scipy.optimize import differential_evolution

from safe_tuner.experiments.benchmarks.plants import PLANTS
from safe_tuner.experiments.benchmarks.problem import OPTIMA, Problem, plant_problem, task_problem
from safe_tuner.experiments.task import Task
from safe_tuner.models.space import Array, Space
from safe_tuner.storage.text import write_text
from safe_tuner.study.definition import define
from safe_tuner.study.document import Document

TASKS = ("pendulum", "furuta", "furuta-wide", "furuta-4d")
_GRID = 51


def problem_named(name: str) -> Problem:
    if name in TASKS:
        return task_problem(Task.load(name).changed(stability=None))
    return plant_problem(name)


def safe_optimum(problem: Problem, generations: int) -> Document:
    """By differential evolution, with every violation worse than the start."""
    definition = define(**problem.arguments)
    space, (objective, sign) = Space(definition), problem.objective
    ceiling = -sign * problem.truth(definition.starts[0])[objective]

    def cost(point: Array) -> float:
        metrics = problem.truth(space.params(point))
        excess = -problem.margin(metrics)
        return ceiling + abs(ceiling) * (1 + excess) if excess > 0 else -sign * metrics[objective]

    size = len(space.names)
    # A little past the box, so that its faces and corners can be reached exactly.
    found = differential_evolution(
        cost,
        [(-0.05, 1.05)] * size,
        x0=space.points(definition.starts)[0],
        popsize=max(3, min(10, 60 // size)),
        maxiter=generations,
        tol=1e-4,
        polish=False,
        seed=0,
    )
    params = space.params(found.x)
    return {"params": params, "objective": problem.truth(params)[objective]}


def margin_grid(problem: Problem) -> Document:
    """Rows run along the second parameter, columns along the first."""
    space, ticks = Space(define(**problem.arguments)), np.linspace(0, 1, _GRID)
    margins = [
        [problem.margin(problem.truth(space.params(np.array([x, y])))) for x in ticks]
        for y in ticks
    ]
    return {"margins": np.clip(margins, -1, 1).round(4).tolist()}


def main(names: list[str]) -> None:
    for name in names or [*PLANTS, *TASKS]:
        problem = problem_named(name)
        optimum = safe_optimum(problem, 60 if problem.task else 200)
        optima = json.loads(OPTIMA.read_text("utf-8")) if OPTIMA.exists() else {}
        write_text(OPTIMA, json.dumps(optima | {name: optimum}, indent=1) + "\n")
        if problem.task and len(optimum["params"]) == 2:
            text = json.dumps(margin_grid(problem), separators=(",", ":"))
            write_text(problem.task.path.with_suffix(".json"), text + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
