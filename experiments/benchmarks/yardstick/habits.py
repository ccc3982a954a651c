"""The yardstick as people record it: one step of the set-point, away from 0, with no load step."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

from safe_tuner.controllers import PID
from safe_tuner.experiments.benchmarks.yardstick.loop import SAMPLES, Log
from safe_tuner.experiments.benchmarks.yardstick.population import Case, case, stored_optima
from safe_tuner.models.space import Array
from safe_tuner.rollout import IAE, Overshoot
from safe_tuner.study.trial import Values
from safe_tuner.study.variables import AtLeast
from safe_tuner.twins import LearnedTwin

STEP_OPTIMA = Path(__file__).with_name("step_optima.json")
STEP_ROW = SAMPLES // 10
_UNLOGGED = 30  # samples before the log begins
_LEVEL = 5  # steps from 0
_LEAST_NOISE = 0.002  # of the step
_PHASE_MARGIN, _PEAK_SENSITIVITY = 45.0, 2.0


@dataclass(frozen=True)
class Habit:
    """How trials are run and recorded. `every` samples of the controller make a row of the log."""

    up_and_down: bool = False
    not_at_rest: bool = False
    drifting_load: bool = False
    every: int = 1
    logs_action: bool = True


HABITS = {
    "laboratory": Habit(),
    "up and down": Habit(up_and_down=True),
    "not at rest": Habit(not_at_rest=True),
    "drifting load": Habit(drifting_load=True),
    "slow logger": Habit(every=4),
    "no action": Habit(logs_action=False),
    "all together": Habit(up_and_down=True, not_at_rest=True, drifting_load=True, every=4),
}


@dataclass(frozen=True)
class StepCase(Case):
    """Gains are scored on the plain step from rest, with no noise or drift."""

    habit: Habit

    @property
    def optimum(self) -> dict[str, Any]:
        return stored_optima(STEP_OPTIMA)[self.name]

    @cached_property
    def least_phase_margin(self) -> float:
        return min(_PHASE_MARGIN, self._at_start["phase_margin"] - 10)

    def arguments(self, style: str) -> dict[str, Any]:
        arguments = super().arguments(style)
        arguments["constraints"]["phase_margin"] = AtLeast(self.least_phase_margin)
        return arguments

    @property
    def metrics(self) -> dict[str, Any]:
        window = (STEP_ROW * self.loop.dt, np.inf)
        return {
            "error": IAE("output", "setpoint", window=window),
            "overshoot": Overshoot("output", "setpoint", window=window),
        }

    def holding(self, moved: float) -> float:
        """The action at rest, once the set-point has moved so far from its first level."""
        loop = self.loop
        level = _LEVEL * loop.step + moved
        return float(level * loop.denominator.sum() / loop.numerator.sum() + self._needed_action)

    def twin(self, **law: Any) -> LearnedTwin:
        loop, fixed = self.loop, {} if "kd" in self.start else {"kd": 0.0}
        pid = PID("output", "setpoint", fixed, loop.derivative_filter, **law)
        return LearnedTwin(pid, self.metrics, period=loop.dt if self.habit.every > 1 else None)

    def record(self, gains: Values, number: int, rng: np.random.Generator) -> Log:
        loop, habit, samples = self.loop, self.habit, _UNLOGGED + SAMPLES
        *earlier, step = self._steps(number)
        goals = np.where(np.arange(samples) >= _UNLOGGED + STEP_ROW, step, 0.0)
        if habit.not_at_rest:
            goals[rng.integers(_UNLOGGED) :] += rng.uniform(-0.5, 0.5) * loop.step
        loads = self._drift(samples, rng) if habit.drifting_load else np.zeros(samples)
        run = loop.run(gains, goals, loads, loop.noise * rng.standard_normal(samples))
        log = {name: values[_UNLOGGED :: habit.every] for name, values in run.items()}
        level, holding = _LEVEL * loop.step + sum(earlier), self.holding(sum(earlier))
        output, quantum = log["output"] + level, 0.01 * loop.step
        return {
            "time": log["time"] - log["time"][0],
            "setpoint": log["setpoint"] + level,
            "output": quantum * np.round(output / quantum) if habit.every > 1 else output,
            **({"action": log["action"] + holding} if habit.logs_action else {}),
        }

    def score(self, gains: Mapping[str, Any]) -> dict[str, Any]:
        loop, samples = self.loop, SAMPLES - STEP_ROW
        return loop.metrics(loop.run(gains, np.full(samples, loop.step), np.zeros(samples), None))

    def may_be_best(self, gains: Values) -> bool:
        margins = self.loop.margins(gains, 1500)
        highest = max(_PEAK_SENSITIVITY, 1.01 * self._at_start["peak_sensitivity"])
        robust = margins["phase_margin"] >= self.least_phase_margin
        return robust and margins["peak_sensitivity"] <= highest and self.loop.is_stable(gains)

    @cached_property
    def _at_start(self) -> Values:
        return self.loop.margins(self.start)

    @property
    def _needed_action(self) -> float:
        """What the step needs: at the pace of a trial, so that an integrator needs some too."""
        delay, loop = np.exp(-1j / SAMPLES), self.loop
        above, below = (np.polyval(p[::-1], delay) for p in (loop.numerator, loop.denominator))
        return float(loop.step * abs(below / above))

    def _steps(self, count: int) -> list[float]:
        if not self.habit.up_and_down:
            return [self.loop.step]
        sizes = np.random.default_rng([zlib.crc32(self.name.encode()), 1]).uniform(0.5, 1.5, count)
        return (self.loop.step * sizes * (-1) ** np.arange(count)).tolist()

    def _drift(self, samples: int, rng: np.random.Generator) -> Array:
        share = np.random.default_rng([zlib.crc32(self.name.encode()), 2]).uniform(0.02, 0.08)
        memory = np.exp(-4 / SAMPLES)
        wandering = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(samples))
        return share * self._needed_action * wandering


@cache
def step_case(name: str, habit: str = "laboratory") -> StepCase:
    """A linear loop's start, and its limit on the overshoot with the same allowance as before."""
    plain = case(name)
    loop = replace(plain.loop, noise=max(plain.loop.noise, _LEAST_NOISE * plain.loop.step))
    stepped = StepCase(name, loop, plain.start, {}, plain.headroom, HABITS[habit])
    more = stepped.score(plain.start)["overshoot"] - plain.score(plain.start)["overshoot"]
    return replace(stepped, limits={"overshoot": float(plain.limits["overshoot"] + 1.3 * more)})
