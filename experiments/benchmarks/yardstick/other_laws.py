"""The habit "other law": each loop runs one of thirteen laws, and a plain PID is declared."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.experiments.benchmarks.firmware import (
    Firmware,
    Step,
    average,
    butterworth,
    smoothing,
)
from safe_tuner.experiments.benchmarks.yardstick.habits import Habit, StepCase, step_case
from safe_tuner.experiments.benchmarks.yardstick.loop import SAMPLES, Loop
from safe_tuner.experiments.benchmarks.yardstick.population import LINEAR, stored_optima
from safe_tuner.models.space import Array
from safe_tuner.twins import LearnedTwin

OTHER_LAW = "other law"
LAW_OPTIMA = Path(__file__).with_name("law_optima.json")


@dataclass(frozen=True)
class Sizes:
    """What a law's settings go by.

    Args:
        lag: A filter that costs little phase, in steps.
        step: That of the set-point.
        limits: The action's, about the operating point.
        clamp: Those of an integral that has its own.
    """

    lag: float
    step: float
    limits: tuple[float, float]
    clamp: tuple[float, float]


# Each after the law of that name. Their settings are scaled to the loop.
LAWS: dict[str, Callable[[Sizes], Firmware]] = {
    "arduino": lambda s: Firmware(clamp=s.limits),
    "simple-pid, P on the measurement": lambda s: Firmware(weights=(0, 0)),
    "ros2": lambda s: Firmware(weights=(1, 1), is_forward=True, windup="tracks"),
    "klipper": lambda s: Firmware(
        (1 / 255,) * 3, rate=smoothing(2 * s.lag), windup="rests", clamp=s.limits
    ),
    "marlin": lambda s: Firmware(
        rate=smoothing(3 * s.lag),
        clamp=s.limits,
        zone=0.6 * s.step if np.isfinite(s.limits[1]) else np.inf,
        is_bang_bang=bool(np.isfinite(s.limits[1])),
    ),
    "esphome": lambda s: Firmware(rate=average(5), output=average(3), clamp=s.clamp),
    "px4": lambda s: Firmware(
        (1.5,) * 3,
        reading=butterworth(0.7 * s.lag),
        rate=smoothing(s.lag),
        is_forward=True,
        windup="shrinks",
        clamp=s.clamp,
    ),
    "ardupilot": lambda s: Firmware(
        goal=smoothing(3 * s.lag),
        rate=smoothing(s.lag),
        weights=(1, 1),
        windup="shrinks",
        clamp=s.clamp,
    ),
    "betaflight": lambda s: Firmware(
        (0.032029, 0.244381, 0.000529), rate=smoothing(s.lag, s.lag / 2), clamp=s.clamp
    ),
    "wpilib": lambda s: Firmware(weights=(1, 1), clamp=s.clamp, zone=1.2 * s.step),
    "odrive": lambda s: Firmware(is_forward=True, windup="decays"),
    "siemens": lambda s: Firmware(
        has_times=True, rate_by_td=0.2, weights=(0.7, 0), windup="tracks"
    ),
    "rockwell": lambda s: Firmware((2.5, 2.5 / 60, 2.5 * 60), windup="velocity"),
}


@dataclass(frozen=True, eq=False)
class OtherLoop(Loop):
    firmware: Firmware = field(default_factory=Firmware)

    def controller(self, gains: Mapping[str, Any]) -> Step:
        return self.firmware.start(gains, self.dt)

    def feedback(self, gains: Mapping[str, float]) -> tuple[Array, Array]:
        return self.firmware.feedback(gains, self.dt)


@dataclass(frozen=True)
class OtherCase(StepCase):
    loop: OtherLoop

    @property
    def optimum(self) -> dict[str, Any]:
        return stored_optima(LAW_OPTIMA)[self.name]

    def twin(self, **law: Any) -> LearnedTwin:
        """The user knows the actuator's range, and nothing of the law."""
        pid = PID("output", "setpoint", {} if "kd" in self.start else {"kd": 0.0})
        low, high = self.holding(0.0) + np.array(self.loop.firmware.limits)
        return LearnedTwin(pid, self.metrics, (low, high) if np.isfinite(high) else None)


def law_of(name: str) -> tuple[str, bool]:
    """Its name, and whether the action has limits. Every third loop is held out."""
    place = LINEAR.index(name) // 3
    return list(LAWS)[place % len(LAWS)], bool(place // 2 % 2)


@cache
def other_case(name: str) -> OtherCase:
    """The laboratory's loop, start and allowance. Limits matter once the gains are raised."""
    plain, rng = step_case(name), np.random.default_rng([zlib.crc32(name.encode()), 4])
    (law, is_limited), loop = law_of(name), plain.loop
    actions = loop.run(plain.start, np.full(SAMPLES, loop.step), np.zeros(SAMPLES), None)["action"]
    holding = abs(loop.step * loop.denominator.sum() / loop.numerator.sum())
    most = rng.uniform(1.1, 1.6) * max(np.abs(actions).max(), holding)
    clamp = max(rng.uniform(1.1, 1.5) * holding, 0.3 * most)
    limits = (-most, most) if is_limited else (-np.inf, np.inf)
    sizes = Sizes(loop.derivative_filter / loop.dt, loop.step, limits, (-clamp, clamp))
    firmware = replace(LAWS[law](sizes), limits=limits)
    other = OtherLoop(*(getattr(loop, each.name) for each in fields(Loop)), firmware)  # type: ignore[call-arg]
    case = OtherCase(name, other, firmware.typed(plain.start), {}, plain.headroom, Habit())
    more = case.score(case.start)["overshoot"] - plain.score(plain.start)["overshoot"]
    return replace(
        case, limits={"overshoot": float(plain.limits["overshoot"] + 1.3 * max(more, 0))}
    )
