"""One loop of the yardstick: its episode, its metrics and its true poles."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import mul
from typing import Any

import numpy as np
from scipy.signal import lfilter

from safe_tuner.experiments.benchmarks.firmware import Step
from safe_tuner.models.space import Array

SAMPLES = 600
FLAWS = ("saturation", "backlash", "rate limit", "curved sensor", "gusts")
Log = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Loop:
    """A set-point step, then a load step at half time, under the law of `controllers.PID`.

    The plant is numerator / denominator in powers of 1/z. `noise` is the sensor's standard
    deviation. The controller knows nothing of the `flaw`, whose size is `flaw_size`.
    """

    numerator: Array
    denominator: Array
    dt: float
    step: float
    load: float
    noise: float
    derivative_filter: float
    flaw: str = ""
    flaw_size: float = 0.0

    def episode(self, gains: Mapping[str, Any], rng: np.random.Generator | None = None) -> Log:
        """Row t holds what the controller read, and the action that it then gave.

        Without `rng` it is the record for scores: the true output, no noise, and fixed gusts.
        Gains that are arrays give a column for each.
        """
        noises = rng.standard_normal(SAMPLES) * self.noise if rng else None
        return self.run(gains, np.full(SAMPLES, self.step), self._loads(rng), noises)

    def run(self, gains: Mapping[str, Any], goals: Array, loads: Array, noise: Array | None) -> Log:
        """Any experiment, from rest at 0. Without `noise` the output is the true one."""
        clip: Any = np.clip if np.ndim(gains["kp"]) else _clip
        noises = np.zeros(len(goals)) if noise is None else noise
        lag, pushes, decays = self._recursion
        step, dt, flaw, size = self.step, self.dt, self.flaw, self.flaw_size
        zero, act = 0.0 * gains["kp"], self.controller(gains)
        inputs, outputs = [zero] * (lag + len(pushes)), [zero] * len(decays)
        readings, actions = [], []
        applied = zero
        for goal, load, jitter in zip(goals.tolist(), loads.tolist(), noises.tolist(), strict=True):
            output = sum(map(mul, pushes, inputs[-lag - len(pushes) + 1 :][: len(pushes)]))
            output = output - sum(map(mul, decays, outputs[-len(decays) :]))
            outputs.append(output)
            if flaw == "curved sensor":
                output = output * (1 + size * (clip(output / step, 0.0, 1.5) - 1))
            readings.append(reading := output + jitter)
            actions.append(action := act(goal, reading))
            if flaw == "saturation":
                applied = clip(action, -size, size)
            elif flaw == "backlash":
                applied = clip(applied, action - size, action + size)
            elif flaw == "rate limit":
                applied = clip(action, applied - size, applied + size)
            else:
                applied = action
            inputs.append(applied + load)
        return {
            "time": dt * np.arange(len(goals)),
            "setpoint": goals,
            "output": np.array(outputs[len(decays) :] if noise is None else readings),
            "action": np.array(actions),
        }

    def controller(self, gains: Mapping[str, Any]) -> Step:
        """From the set-point and the reading to the action."""
        kp, ki, kd, dt = gains["kp"], gains["ki"], gains.get("kd", 0.0), self.dt
        integral = rate = 0.0 * kp
        before = None

        def act(goal: float, reading: Any) -> Any:
            nonlocal integral, rate, before
            change, before = 0.0 if before is None else reading - before, reading
            rate = rate + (change - rate * dt) / (self.derivative_filter + dt)
            integral = integral + ki * (goal - reading) * dt
            return kp * (goal - reading) + integral - kd * rate

        return act

    def metrics(self, log: Log) -> dict[str, Any]:
        """The integral of the absolute error, the overshoot as a share, and the action's RMS."""
        # As in a `Trajectory`, a step is an action and the output that follows it.
        errors = np.clip(log["output"][1:] - self.step, -1e100, 1e100)
        return {
            "error": np.abs(errors).sum(axis=0) * self.dt,
            "overshoot": np.maximum(errors.max(axis=0) / self.step, 0.0),
            "action_rms": np.sqrt(np.mean(np.clip(log["action"][:-1], -1e100, 1e100) ** 2, axis=0)),
        }

    def feedback(self, gains: Mapping[str, float]) -> tuple[Array, Array]:
        """From the reading to minus the action, in powers of 1/z."""
        smoothing = self.derivative_filter / (self.derivative_filter + self.dt)
        summing, filtering = np.array([1.0, -1.0]), np.array([1.0, -smoothing])
        below = np.convolve(summing, filtering)
        above = gains["kp"] * below + gains["ki"] * self.dt * np.append(filtering, 0)
        above += gains.get("kd", 0.0) / (self.derivative_filter + self.dt) * np.array([1, -2, 1])
        return above, below

    def open_loop(self, gains: Mapping[str, float]) -> tuple[Array, Array]:
        """Controller times plant in powers of 1/z, for small signals about the set-point."""
        above, below = self.feedback(gains)
        sensor = 1 + self.flaw_size * (self.flaw == "curved sensor")
        return sensor * np.convolve(above, self.numerator), np.convolve(below, self.denominator)

    def margins(self, gains: Mapping[str, float], points: int = 20_000) -> dict[str, float]:
        """From the true loop gain. The gain margin is the factor, up or down, to instability."""
        delays = np.exp(-1j * np.geomspace(1e-4, np.pi, points))
        above, below = (np.polyval(part[::-1], delays) for part in self.open_loop(gains))
        gain = above / below
        at_180 = np.append(np.diff(gain.imag > 0), True) & (gain.real < 0)
        at_1 = np.append(np.diff(abs(gain) > 1), False)
        sizes = abs(gain[at_180])
        return {
            "gain_margin": float(np.maximum(sizes, 1 / sizes).min(initial=100.0)),
            "phase_margin": float(abs(np.degrees(np.angle(-gain[at_1]))).min(initial=180.0)),
            "peak_sensitivity": float((1 / abs(1 + gain)).max()),
        }

    def poles(self, gains: Mapping[str, float]) -> Any:
        """Of the closed loop, in z."""
        return np.roots(np.polynomial.polynomial.polyadd(*self.open_loop(gains)))

    def is_stable(self, gains: Mapping[str, float]) -> bool:
        """An integrator that is switched off leaves a harmless pole at 1."""
        return bool(np.abs(self.poles(gains)).max() < 1 + 1e-6)

    @cached_property
    def _recursion(self) -> tuple[int, list[float], list[float]]:
        """The delay in samples, and the weights of earlier inputs and outputs, oldest first."""
        lag = int(np.flatnonzero(self.numerator)[0])
        return lag, self.numerator[lag:][::-1].tolist(), self.denominator[:0:-1].tolist()

    def _loads(self, rng: np.random.Generator | None) -> Array:
        loads: Array = np.where(np.arange(SAMPLES) < SAMPLES // 2, 0.0, self.load)
        if self.flaw == "gusts":
            white = (rng or np.random.default_rng(0)).standard_normal(SAMPLES)
            loads += self.flaw_size * lfilter([(1 - 0.95**2) ** 0.5], [1, -0.95], white)
        return loads


def _clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value
