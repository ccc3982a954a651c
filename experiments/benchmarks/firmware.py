"""Other people's PID laws, for the machines of the benchmarks. None of this uses our `PID`.

Some of their parts, such as a moving average or a second-order filter, are not among its options.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import mul
from typing import Any

import numpy as np
from scipy.signal import butter

from safe_tuner.models.space import Array

# A numerator and a denominator in powers of 1/z.
Filter = tuple[tuple[float, ...], tuple[float, ...]]
Step = Callable[[Any, Any], Any]
NONE: Filter = ((1.0,), (1.0,))


def smoothing(*steps: float) -> Filter:
    """Lags of first order in a row, each of so many steps."""
    below = np.poly([each / (1 + each) for each in steps])
    return (float(below.sum()),), tuple(below.tolist())


def average(samples: int) -> Filter:
    return (1 / samples,) * samples, (1.0,)


def butterworth(steps: float) -> Filter:
    """Of second order, with a cut-off of one radian in so many steps."""
    above, below = butter(2, min(1 / (np.pi * steps), 0.8))
    return tuple(above.tolist()), tuple(below.tolist())


@dataclass(frozen=True)
class Firmware:
    """A law, whose gains are typed as kp, ki and kd whatever they mean.

    Args:
        units: What a typed unit of each gain is worth, in the action's unit and in seconds.
        has_times: Whether ki and kd are the integral and the derivative time.
        reading: The filter on the measurement.
        goal: That on the set-point.
        rate: That on the derivative.
        output: That on the sum, before its limits.
        rate_by_td: The derivative's filter instead, as a share of the derivative time.
        weights: Those of the set-point in P and in D.
        is_forward: Whether an error reaches the integral only after its step.
        windup: What the integral does while the action saturates: "on", "rests", "shrinks",
            "decays", "tracks" or "velocity".
        clamp: The integral's lowest and highest value.
        zone: Beyond this error the integral is emptied.
        is_bang_bang: Whether the action is at a limit beyond that zone.
        limits: The action's.
    """

    units: tuple[float, float, float] = (1.0, 1.0, 1.0)
    has_times: bool = False
    reading: Filter = NONE
    goal: Filter = NONE
    rate: Filter = NONE
    output: Filter = NONE
    rate_by_td: float = 0.0
    weights: tuple[float, float] = (1.0, 0.0)
    is_forward: bool = False
    windup: str = "on"
    clamp: tuple[float, float] = (-np.inf, np.inf)
    zone: float = np.inf
    is_bang_bang: bool = False
    limits: tuple[float, float] = (-np.inf, np.inf)

    def acting(self, typed: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        """kp, ki and kd in parallel form, in the action's unit and in seconds."""
        kp, ki, kd = typed["kp"], typed["ki"], typed.get("kd", 0.0)
        if self.has_times:
            ki, kd = kp / ki, kp * kd
        return self.units[0] * kp, self.units[1] * ki, self.units[2] * kd

    def typed(self, acting: Mapping[str, float]) -> dict[str, float]:
        """The inverse, to three digits."""
        gains = {name: acting[name] / unit for name, unit in zip(acting, self.units, strict=False)}
        if self.has_times:
            gains |= {"ki": gains["kp"] / gains["ki"]}
            gains |= {"kd": gains["kd"] / gains["kp"]} if "kd" in gains else {}
        return {name: float(f"{value:.3g}") for name, value in gains.items()}

    def start(self, typed: Mapping[str, Any], dt: float, resting: float = 0.0) -> Step:
        """From the set-point and the reading to the action, after a rest at that reading."""
        kp, ki, kd = self.acting(typed)
        filters = self.reading, self.goal, self._rate(kp, kd, dt), self.output
        of_reading, of_goal, of_rate, of_output = map(_running, filters)
        (low, high), (b, c), zero = self.limits, self.weights, 0.0 * kp
        clip: Any = (
            np.clip if np.ndim(kp) else lambda value, least, most: min(max(value, least), most)
        )
        integral = before = zero

        def step(goal: Any, reading: Any) -> Any:
            nonlocal integral, before
            goal, reading = of_goal(goal - resting), of_reading(reading - resting)
            error, differenced = goal - reading, c * goal - reading
            direct = kp * (b * goal - reading) + kd * of_rate((differenced - before) / dt)
            before, is_inside = differenced, abs(error) <= self.zone
            grown = clip(integral + ki * error * dt, *self.clamp) * is_inside
            wanted = of_output(direct + (integral if self.is_forward else grown))
            action = clip(wanted, low, high)
            if self.is_bang_bang:
                action = action + (1 - is_inside) * ((error > 0) * (high - low) + low - action)
            excess = wanted - clip(wanted, low, high)
            integral = (
                grown
                - {
                    "on": lambda: 0.0,
                    "rests": lambda: (grown - integral) * (excess != 0),
                    "shrinks": lambda: (grown - integral) * (excess * error > 0),
                    "decays": lambda: (grown - 0.99 * integral) * (excess != 0),
                    "tracks": lambda: excess * clip(dt * ki / kp, 0.0, 1.0),
                    "velocity": lambda: excess,
                }[self.windup]()
            )
            return action

        return step

    def feedback(self, typed: Mapping[str, float], dt: float) -> tuple[Array, Array]:
        """From the reading to minus the action, for small signals, in powers of 1/z."""
        kp, ki, kd = self.acting(typed)
        times, poly = np.polynomial.polynomial.polymul, np.polynomial.polynomial
        rate_above, rate_below = self._rate(kp, kd, dt)
        below = times([1, -1], rate_below)
        above = poly.polyadd(
            kp * below, times([0, ki * dt] if self.is_forward else [ki * dt], rate_below)
        )
        above = poly.polyadd(above, times(kd / dt * np.array([1, -2, 1]), rate_above))
        for more_above, more_below in (self.reading, self.output):
            above, below = times(above, more_above), times(below, more_below)
        return above, below

    def _rate(self, kp: Any, kd: Any, dt: float) -> Filter:
        if not self.rate_by_td:
            return self.rate
        share = dt / (dt + self.rate_by_td * kd / kp)
        return (share,), (1.0, share - 1)


def _running(coefficients: Filter) -> Callable[[Any], Any]:
    """From rest at 0."""
    if coefficients is NONE:
        return lambda value: value
    above, (_, *below) = coefficients
    inputs, outputs = [0.0] * len(above), [0.0] * (len(below) + 1)

    def step(value: Any) -> Any:
        inputs[:] = value, *inputs[:-1]
        outputs[:] = sum(map(mul, above, inputs)) - sum(map(mul, below, outputs)), *outputs[:-1]
        return outputs[0]

    return step
