"""The machines. `size` and `lag` are factors on each one's inertia and on its parasitic lags."""

import io
import math
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache
from typing import Any

from safe_tuner.experiments.benchmarks.outside import simulator

State = tuple[float, ...]


@dataclass(frozen=True)
class Machine:
    """The first of its states is measured. Without `friction` it has a linear part."""

    size: float = 1.0
    lag: float = 1.0
    friction: float = 1.0

    def at_rest(self, reading: float) -> tuple[State, float]:
        """The state in which a trial begins, and the action that holds it."""
        raise NotImplementedError

    def moved(self, state: State, action: float, load: float, dt: float) -> State:
        raise NotImplementedError


class Lab(Machine):
    """The model of the Temperature Control Lab. `size` lowers its heater's power."""

    def at_rest(self, reading: float) -> tuple[State, float]:
        return (reading,) * 3, 0.0

    def moved(self, state: State, action: float, load: float, dt: float) -> State:
        model = _lab()
        model._T1, model._H1, model._H2 = state
        model._P1, model._Q1, model.tlast = 200 / self.size, action, 0.0
        model.update(dt)
        return model._T1, model._H1, model._H2


@cache
def _lab() -> Any:
    with redirect_stdout(io.StringIO()):
        return simulator("tclab").TCLabModel(synced=False)


@dataclass(frozen=True)
class HotEnd(Machine):
    """A cartridge in a block that radiates. The action `full` gives 40 W. The load is the fan."""

    full: float = 1.0

    def at_rest(self, reading: float) -> tuple[State, float]:
        return (reading, reading, 0.0), 0.0

    def moved(self, state: State, action: float, load: float, dt: float) -> State:
        sensor, block, power = state
        loss = (0.06 + 0.03 * load) * (block - 22) + 9e-11 * ((block + 273) ** 4 - 295**4)
        return (
            _lagged(sensor, block, 3 * self.lag, dt),
            block + dt * (power - loss) / (12 * self.size),
            _lagged(power, 40 * action / self.full, 4 * self.lag, dt),
        )


class Valve(Machine):
    """A flow in per cent, through a valve of equal percentage whose stem sticks for 1 %."""

    def at_rest(self, reading: float) -> tuple[State, float]:
        opening = 100 * (1 + math.log(reading / 180, 20))
        return (reading, reading, opening), opening

    def moved(self, state: State, action: float, load: float, dt: float) -> State:
        reading, flow, stem = state
        gap = action - stem
        if abs(gap) > self.friction:  # Once it is free, it slips by half of that band.
            stem = action - math.copysign(self.friction / 2, gap)
        stem = stem if self.friction else action
        return (
            _lagged(reading, flow, 2 * self.lag, dt),
            _lagged(flow, 180 * 20 ** (stem / 100 - 1), 6 * self.size, dt),
            stem,
        )


@dataclass(frozen=True)
class Multicopter(Machine):
    """The rate of roll, with `unit` to a radian per second. Motors speed up faster than down."""

    full: float = 1.0
    unit: float = 1.0

    def at_rest(self, reading: float) -> tuple[State, float]:
        return (reading, 0.5, 0.5), 0.0

    def moved(self, state: State, action: float, load: float, dt: float) -> State:
        rate, *speeds = state
        wanted = (0.5 + side * 0.5 * action / self.full for side in (1, -1))
        up, down = (
            _lagged(speed, goal, self.lag * (0.035 - 0.008 * math.tanh(10 * (goal - speed))), dt)
            for speed, goal in zip(speeds, wanted, strict=True)
        )
        spin = rate / self.unit
        torque = 130 * (up**2 - down**2) - 0.5 * spin - 0.3 * spin * abs(spin)
        return rate + self.unit * dt * torque / self.size, up, down


class Tank(Machine):
    """A level in per cent. It drains as its square root, and the tank widens towards the top."""

    def at_rest(self, reading: float) -> tuple[State, float]:
        return (reading, 7 * math.sqrt(reading)), 7 * math.sqrt(reading)

    def moved(self, state: State, action: float, load: float, dt: float) -> State:
        level, inflow = state
        net = inflow - 7 * math.sqrt(max(level, 0))
        area = self.size * (40 + 0.4 * level)
        return level + dt * net / area, _lagged(inflow, action, 8 * self.lag, dt)


class Arm(Machine):
    """Radians from the horizontal, under gravity and dry friction. The action is in volts."""

    def at_rest(self, reading: float) -> tuple[State, float]:
        return (reading, 0.0), 1.2 * math.cos(reading)

    def moved(self, state: State, action: float, load: float, dt: float) -> State:
        angle, speed = state
        for _ in range(4):
            rubbing = 0.15 * self.friction * math.tanh(speed / 0.05)
            free = (action - 1.2 * math.cos(angle) - rubbing) / 2  # the speed that it tends to
            speed = _lagged(speed, free, 0.12 * self.size, dt / 4)
            angle += speed * dt / 4
        return angle, speed


class Bath(Machine):
    """Five litres of water on 1 kW, which lose more and more by evaporation."""

    def at_rest(self, reading: float) -> tuple[State, float]:
        power = self._loss(reading)
        return (reading, reading, power), power / 1000

    def moved(self, state: State, action: float, load: float, dt: float) -> State:
        sensor, water, power = state
        return (
            _lagged(sensor, water, 15 * self.lag, dt),
            water + dt * (power - self._loss(water)) / (21_000 * self.size),
            _lagged(power, 1000 * action, 40 * self.lag, dt),
        )

    def _loss(self, water: float) -> float:
        return 4 * (water - 20) + 15 * math.expm1((water - 20) / 20)


def _lagged(value: float, goal: float, time: float, dt: float) -> float:
    return goal + (value - goal) * math.exp(-dt / time)
