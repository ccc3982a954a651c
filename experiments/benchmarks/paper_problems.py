"""The paper's problems, with its priors, beta = 2 and its never-shrinking safe set."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.ndimage import label

from safe_tuner.experiments.benchmarks.problem import (
    FURUTA_SCALES,
    PAPER_NOISE,
    Problem,
    task_problem,
)
from safe_tuner.experiments.task import Task
from safe_tuner.models.space import Array
from safe_tuner.study.settings import Prior, Safety
from safe_tuner.study.trial import Values
from safe_tuner.study.variables import AtLeast

_SETTINGS = {"beta": 2.0, "safety": Safety(never_shrink=True, self_checks=False)}
_SAMPLE_LENGTHSCALE, _SAMPLE_VARIANCE = 0.3, 30.0
NEARER_PEAK_REGRET = 3.0  # in the one-dimensional problem
_KNOTS = np.linspace(-1.2, 1.2, 41)


def gp_sample(seed: int, same: bool) -> Problem:
    """Draws from the prior on [-1, 1]^2; the constraint is drawn until the origin is safe."""
    rng = np.random.default_rng([seed, 1])
    size = (_basis().shape[1],) * 2
    weights = {"s": rng.standard_normal(size)}
    while _surface(weights["s"], np.zeros(1), np.zeros(1)).item() <= 0:
        weights["s"] = rng.standard_normal(size)
    objective = "s" if same else "f"
    weights.setdefault(objective, rng.standard_normal(size))

    def truth(params: Values) -> Values:
        x, y = np.array([params["x1"]]), np.array([params["x2"]])
        return {name: _surface(w, x, y).item() for name, w in weights.items()}

    def reachable_optimum() -> float:
        ticks = np.linspace(-1, 1, 801)
        regions, _ = label(_surface(weights["s"], ticks, ticks) >= 0)
        return float(_surface(weights[objective], ticks, ticks)[regions == regions[400, 400]].max())

    prior = Prior(_SAMPLE_LENGTHSCALE, _SAMPLE_VARIANCE, 0.0, "rbf")
    box = dict.fromkeys(("x1", "x2"), (-1.0, 1.0))
    return _synthetic(box, truth, objective, prior, PAPER_NOISE, reachable_optimum)


def one_dimensional() -> Problem:
    def value(x: Any) -> Any:
        bumps = [(15, 4), (3, 7), (18, 10)]
        return np.exp(-x) + 0.41 + sum(height * np.exp(-((x - at) ** 2)) for height, at in bumps)

    return _synthetic(
        {"x1": (-2.4, 10.5)},
        lambda params: {"s": float(value(params["x1"]))},
        "s",
        Prior(0.6, 50.0, 0.0, "rbf"),
        PAPER_NOISE,
        lambda: float(value(np.linspace(-2.4, 10.5, 129_001)).max()),
    )


def heteroskedastic(dimensions: int) -> Problem:
    def value(first: Any, rest_squared: float) -> Any:
        bumps = [(0.5, 0), (1, 2.7), (1, -2.7), (3, 6), (3, -6)]
        return 0.2 + sum(h * np.exp(-((first - at) ** 2) - rest_squared) for h, at in bumps)

    def truth(params: Values) -> Values:
        rest = sum(x * x for name, x in params.items() if name != "x1")
        return {"s": float(value(params["x1"], rest))}

    side = 3 * (2 / dimensions) ** 0.5
    return _synthetic(
        {"x1": (-8.0, 8.0)} | {f"x{i}": (-side, side) for i in range(2, dimensions + 1)},
        truth,
        "s",
        Prior(1.6, 1.0, 0.0, "rbf"),
        lambda params: PAPER_NOISE if params["x1"] >= 0 else 0.5**0.5,
        lambda: float(value(np.linspace(0, 8, 80_001), 0.0).max()),
    )


def pendulum() -> Problem:
    problem = task_problem(Task.load("pendulum").changed(stability=None))
    prior = Prior(1.3, 6.6, 0.5, "rbf")
    given = {"priors": {"peak_speed": prior}, "noise": {"peak_speed": 0.2}}
    return replace(problem, arguments=problem.arguments | given | _SETTINGS)


def furuta() -> Problem:
    """The paper's prior on f and s, carried over to effort and deviation."""
    problem = task_problem(Task.load("furuta"), noisy=True)
    priors = {
        name: Prior(0.3, 50 * unit**2, 6 * unit, "rbf") for name, unit in FURUTA_SCALES.items()
    }
    given = {"priors": priors, "noise": problem.noise({})}
    return replace(problem, arguments=problem.arguments | given | _SETTINGS)


def _synthetic(
    box: dict[str, tuple[float, float]],
    truth: Callable[[Values], Values],
    objective: str,
    prior: Prior,
    noise: Any,
    optimum: Callable[[], float],
) -> Problem:
    metrics = dict.fromkeys(("s", objective))
    arguments = {
        "parameters": box,
        "start": dict.fromkeys(box, 0.0),
        "maximize": objective,
        "constraints": {"s": AtLeast(0.0)},
        "priors": dict.fromkeys(metrics, prior),
        "noise": dict.fromkeys(metrics, noise),
    }
    return Problem(
        arguments | _SETTINGS,
        truth,
        lambda params: dict.fromkeys(metrics, noise(params) if callable(noise) else noise),
        optimum,
    )


def _correlation(x: Array) -> Array:
    return np.exp(-0.5 * ((x[:, None] - _KNOTS) / _SAMPLE_LENGTHSCALE) ** 2)


@cache
def _basis() -> Array:
    """Maps correlations with the knots to features whose inner product is the 1-D kernel."""
    sizes, vectors = np.linalg.eigh(_correlation(_KNOTS))
    kept = sizes > 1e-9
    # An eigenvector's sign is up to the library; fixing it gives the same draws everywhere.
    return (vectors * np.sign(vectors[0]))[:, kept] / np.sqrt(sizes[kept])


def _surface(weights: Array, x: Array, y: Array) -> Array:
    """The RBF kernel is a product over axes, so a draw is a product of 1-D features."""
    along_x, along_y = _correlation(x) @ _basis(), _correlation(y) @ _basis()
    return _SAMPLE_VARIANCE**0.5 * along_x @ weights @ along_y.T
