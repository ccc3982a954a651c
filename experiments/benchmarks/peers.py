"""Other tools behind our `ask` and `tell`. docs/speed.md states their settings and why."""

import collections
import collections.abc
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from safe_tuner.experiments.benchmarks.problem import Problem
from safe_tuner.models.space import Array, Space
from safe_tuner.study.definition import define
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Trial

_GRID_SIZES = {2: 150, 3: 36, 4: 16, 5: 9, 6: 6}


def require(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f'{error}: pip install ".[benchmark]" in the checkout') from None


class _Peer:
    """Gives the tool a unit cube and metrics relative to the start's, as a careful user would."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed = problem, seed
        self._definition = define(**problem.arguments)
        self._space = Space(self._definition)
        self._start = self._space.points(self._definition.starts)[0]
        self._first: Mapping[str, float] | None = None
        self._count = 0

    def ask(self) -> Trial:
        params = self._space.params(self._suggest()) if self._count else self._definition.starts[0]
        return Trial(self._count + 1, params)

    def tell(self, trial: Trial, metrics: Mapping[str, float]) -> Trial:
        (objective, sign), limits = self._problem.objective, self._problem.limits
        self._first = first = self._first or metrics
        self._units = {name: abs(limit.margin(first[name])) for name, limit in limits.items()}
        gain = sign * (metrics[objective] - first[objective]) / abs(first[objective])
        margins = [
            limit.margin(metrics[name]) / self._units[name] for name, limit in limits.items()
        ]
        # Cut off as ours are, so that one crash does not wreck the peer's model.
        self._observe(self._space.points([trial.params])[0], np.maximum([gain, *margins], -3.0))
        self._count += 1
        return replace(trial, status="safe" if min(margins) >= 0 else "violated")

    def _suggest(self) -> Array:
        raise NotImplementedError

    def _observe(self, point: Array, values: Array) -> None:
        """`values` holds the objective's gain, then the margins."""
        raise NotImplementedError


def import_safeopt() -> tuple[Any, Any]:
    """The package needs three names that Python 3.10 and NumPy 1.24 removed."""
    collections.Sequence = collections.abc.Sequence  # type: ignore[attr-defined]
    vars(np).setdefault("float", float)
    vars(np).setdefault("bool", bool)
    return require("safeopt"), require("GPy")


class SafeOptPackage(_Peer):
    """Matern 5/2, beta 3, the start's margin as the prior sd, and a lengthscale of 0.2.

    On coarse grids the lengthscale is 4.5 spacings, or no neighbour could ever be certified.
    """

    def _suggest(self) -> Array:
        try:
            return self._tool.optimize()
        except OSError:  # Its word for an empty safe set.
            return self._start

    def _observe(self, point: Array, values: Array) -> None:
        if self._count:
            self._tool.add_new_data_point(point, values[None])
            return
        safeopt, gpy = import_safeopt()
        objective, _ = self._problem.objective
        units = {objective: abs((self._first or {})[objective])} | self._units
        noise, size = self._problem.noise({}), len(point)
        models = [
            gpy.models.GPRegression(
                point[None],
                np.array([[value]]),
                gpy.kern.Matern52(size, lengthscale=max(0.2, 4.5 / (_GRID_SIZES[size] - 1))),
                noise_var=max(noise.get(name, 0.0) / unit, 0.01) ** 2,
            )
            for value, (name, unit) in zip(values, units.items(), strict=True)
        ]
        grid = safeopt.linearly_spaced_combinations([(0, 1)] * size, _GRID_SIZES[size])
        # The grid is shifted onto the start, or no grid point might be safe.
        grid = np.clip(grid + point - grid[np.linalg.norm(grid - point, axis=1).argmin()], 0, 1)
        self._tool: Any = safeopt.SafeOpt(
            models, grid, [-np.inf] + [0.0] * len(self._units), beta=3.0
        )


class XoptExpectedImprovement(_Peer):
    """Its constrained expected improvement, with steps of at most 0.1 of each range."""

    def _suggest(self) -> Array:
        torch = require("torch")
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(1000 * self._seed + self._count)
            [candidate] = self._tool.generate(1)
        return np.array([candidate[f"x{i}"] for i in range(len(self._start))])

    def _observe(self, point: Array, values: Array) -> None:
        inputs = [f"x{i}" for i in range(len(point))]
        outputs = [f"y{i}" for i in range(len(values))]
        if not self._count:
            vocs = require("xopt").VOCS(
                variables={name: [0.0, 1.0] for name in inputs},
                objectives={"y0": "MAXIMIZE"},
                constraints={name: ["GREATER_THAN", 0.0] for name in outputs[1:]},
            )
            generators = require("xopt.generators.bayesian")
            self._tool: Any = generators.ExpectedImprovementGenerator(
                vocs=vocs, max_travel_distances=[0.1] * len(point)
            )
            self._tool.gp_constructor.use_low_noise_prior = not self._problem.noise({})
        row = dict(zip(inputs + outputs, [*point, *values], strict=True))
        self._tool.add_data(require("pandas").DataFrame([row], index=[self._count]))


PEERS = {"safeopt package": SafeOptPackage, "xopt": XoptExpectedImprovement}
