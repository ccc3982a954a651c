"""A machine, its law and its trials, with the true cost and margins of any gains."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import approx_fprime, least_squares
from scipy.signal import ss2tf

from safe_tuner.controllers import PID
from safe_tuner.experiments.benchmarks.firmware import Firmware, Step
from safe_tuner.experiments.benchmarks.jobs.machines import Machine
from safe_tuner.experiments.benchmarks.outside import simulator
from safe_tuner.experiments.benchmarks.yardstick.loop import Log
from safe_tuner.experiments.benchmarks.yardstick.other_laws import OtherLoop
from safe_tuner.models.space import Array
from safe_tuner.rollout import IAE, Overshoot, Peak
from safe_tuner.study.trial import Values
from safe_tuner.study.variables import AtLeast, AtMost
from safe_tuner.twins import LearnedTwin

PHASE_MARGIN, PEAK_SENSITIVITY = 45.0, 2.0
_LOAD_FROM = 0.7  # of the trial


@dataclass(frozen=True)
class Job:
    """Each trial begins at rest at the `first` reading.

    Args:
        machine: The physics.
        firmware: The law. Its limits are the action's range. Its clamp is about the first action.
        start: The gains, as they are typed.
        dt: The period of the controller and of the logger.
        rows: Of a trial.
        first: See above.
        goal: The set-point after its step, or the largest one that the sticks give.
        noise: The sensor's standard deviation.
        most: The limit on the overshoot; with sticks, on the peak as a share of `goal`.
        delay: The steps by which an action comes late.
        quantum: The step of the reading.
        idle: The share of the trial before the set-point moves.
        judged_from: The share of the trial after which the error counts.
        has_sticks: Whether a pilot moves the set-point, otherwise in each trial.
        is_simple_pid: Whether the package itself runs the trials.
        declared: What the user tells `PID` besides the signals.
    """

    machine: Machine
    firmware: Firmware
    start: Values
    dt: float
    rows: int
    first: float
    goal: float
    noise: float
    most: float
    delay: int = 0
    quantum: float = 0.0
    idle: float = 0.0
    judged_from: float = 0.0
    has_sticks: bool = False
    is_simple_pid: bool = False
    declared: Mapping[str, Any] = field(default_factory=dict)

    def arguments(self) -> dict[str, Any]:
        """Those of `Tuner`, from a user who knows the action's range and nothing of the law."""
        window = (self.judged_from * self.rows * self.dt, np.inf)
        peak = Peak("output") if self.has_sticks else Overshoot("output", "setpoint")
        metrics = {"error": IAE("output", "setpoint", window=window), "peak": peak}
        fixed = {} if "kd" in self.start else {"kd": 0.0}
        pid = PID("output", "setpoint", fixed, **self.declared)
        return {
            "parameters": {name: (value / 100, 100 * value) for name, value in self.start.items()},
            "start": self.start,
            "minimize": "error",
            "constraints": {
                "peak": AtMost(self.most * (self.goal if self.has_sticks else 1)),
                "phase_margin": AtLeast(PHASE_MARGIN),
                "peak_sensitivity": AtMost(PEAK_SENSITIVITY),
            },
            "twin": LearnedTwin(pid, metrics, self.firmware.limits),
        }

    def record(self, gains: Values, number: int, rng: np.random.Generator | None) -> Log:
        """Without `rng`, the sensor is perfect."""
        goals, dt = self._goals(number), self.dt
        noises = self.noise * rng.standard_normal(self.rows) if rng else np.zeros(self.rows)
        state, holding = self.machine.at_rest(self.first)
        act, readings, actions = self._law(gains, holding), [], [holding] * self.delay
        for row, (goal, noise) in enumerate(zip(goals.tolist(), noises.tolist(), strict=True)):
            reading = state[0] + noise
            readings.append(reading - reading % self.quantum if rng and self.quantum else reading)
            actions.append(act(goal, readings[-1]))
            load = float(row >= _LOAD_FROM * self.rows)
            state = self.machine.moved(state, actions[-1 - self.delay], load, dt)
        return {
            "time": dt * np.arange(self.rows),
            "setpoint": goals,
            "output": np.array(readings),
            "action": np.array(actions[self.delay :]),
        }

    def score(self, gains: Values, number: int = 1) -> Values:
        """On the set-points of that trial, with a perfect sensor."""
        log = self.record(gains, number, None)
        errors = np.abs(log["output"] - log["setpoint"])[int(self.judged_from * self.rows) + 1 :]
        beyond = (log["output"].max() - self.goal) / (self.goal - self.first)
        peak = np.abs(log["output"]).max() / self.goal if self.has_sticks else max(beyond, 0.0)
        return {"error": float(errors.sum() * self.dt), "peak": float(peak)}

    def keeps_margins(self, gains: Values) -> bool:
        margins = self.loop.margins(gains, 2000)
        is_robust = margins["peak_sensitivity"] <= PEAK_SENSITIVITY
        return is_robust and margins["phase_margin"] >= PHASE_MARGIN and self.loop.is_stable(gains)

    @cached_property
    def loop(self) -> OtherLoop:
        """For small signals about the rest at the last set-point, without friction."""
        machine, goal = replace(self.machine, friction=0.0), 0.0 if self.has_sticks else self.goal

        def moved(point: Array) -> Array:
            return np.array(machine.moved(tuple(point[:-1]), point[-1], 1.0, self.dt))

        state, action = machine.at_rest(goal)
        rest = least_squares(
            lambda p: [*(moved(p) - p[:-1]), p[0] - goal], [*state, action], xtol=1e-14, gtol=1e-14
        ).x
        slopes = approx_fprime(rest, moved, 1e-6 * (np.abs(rest) + 1))
        above, below = ss2tf(slopes[:, :-1], slopes[:, -1:], np.eye(1, len(state)), [[0.0]])
        above = np.append(np.zeros(self.delay), above[0])
        return OtherLoop(above, below, self.dt, 1.0, 0.0, 0.0, 0.0, firmware=self.firmware)

    def _goals(self, number: int) -> Array:
        shares = np.arange(self.rows) / self.rows
        if not self.has_sticks:
            return np.where(shares >= self.idle, self.goal, self.first)
        rng = np.random.default_rng([zlib.crc32(repr(self.machine).encode()), number])
        levels = rng.uniform(0.3, 1, 6) * (-1) ** np.arange(6) * rng.choice([-1, 1])
        moves = self.idle + (1 - self.idle) * (np.arange(6) + rng.uniform(0, 0.4, 6)) / 6
        # A thumb takes some 60 ms for a move.
        flicks = np.clip((shares - moves[:, None]) * self.rows * self.dt / 0.06, 0, 1)
        changes = np.diff(self.goal * levels / np.abs(levels).max(), prepend=0)
        return changes @ (flicks**2 * (3 - 2 * flicks))

    def _law(self, gains: Values, holding: float) -> Step:
        (low, high), firmware = self.firmware.limits, self.firmware
        if self.is_simple_pid:
            options = {"proportional_on_measurement": not firmware.weights[0], "sample_time": None}
            pid = simulator("simple_pid").PID(*gains.values(), output_limits=(low, high), **options)
            return _with_setpoint(pid, self.dt)
        about_rest = replace(firmware, limits=(low - holding, high - holding))
        step = about_rest.start(gains, self.dt, self.first)
        return lambda goal, reading: min(max(holding + step(goal, reading), low), high)


def _with_setpoint(pid: Any, dt: float) -> Callable[[float, float], float]:
    def step(goal: float, reading: float) -> float:
        pid.setpoint = goal
        return float(pid(reading, dt))

    return step
