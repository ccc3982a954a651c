"""The yardstick: closed loops that the tuner sees only as scalar metrics.

The plants in HELD_OUT played no part in choosing the tuner's defaults.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from safe_tuner.experiments.benchmarks import loops
from safe_tuner.study.trial import Values
from safe_tuner.study.variables import AtLeast, AtMost, Limit, Range


@dataclass(frozen=True)
class Plant:
    """`gains` maps each name to its range and its start. `noise` is added, and never declared."""

    simulate: Callable[..., Values]
    gains: dict[str, tuple[Range, float]]
    minimize: str
    limits: dict[str, Limit]
    noise: Values = field(default_factory=dict)

    def arguments(self) -> dict[str, Any]:
        return {
            "parameters": {name: domain for name, (domain, _) in self.gains.items()},
            "start": {name: start for name, (_, start) in self.gains.items()},
            "minimize": self.minimize,
            "constraints": self.limits,
        }


def _gain(low: float, high: float, start: float, log: bool = False) -> tuple[Range, float]:
    return Range(low, high, log), start


def _chain(masses: int) -> Plant:
    gains = {f"kp{i}": _gain(1, 30, 3) for i in range(masses)}
    gains |= {f"kd{i}": _gain(1, 12, 6) for i in range(masses)}
    return Plant(loops.chain, gains, "error", {"travel": AtMost(1.1), "energy": AtMost(25)})


DEVELOPMENT = {
    "heater": Plant(
        loops.heater,
        {"kp": _gain(5, 150, 15), "ki": _gain(0.005, 1, 0.015, log=True)},
        "error",
        {"overshoot": AtMost(2.0)},
        {"error": 150.0, "overshoot": 0.05},
    ),
    "stage": Plant(
        loops.stage,
        {
            "kp": _gain(2e3, 1e5, 8e3, log=True),
            "ki": _gain(1e4, 3e6, 3e4, log=True),
            "kd": _gain(40, 700, 200),
        },
        "error",
        {"travel": AtMost(1.15e-4), "force": AtMost(0.6)},
    ),
    "drive": Plant(
        loops.drive,
        {"kp": _gain(0.3, 8, 1), "ki": _gain(1, 80, 4), "k_twist": _gain(-1, 6, 0.5)},
        "error",
        {"shaft_torque": AtMost(30)},
        {"error": 0.01, "shaft_torque": 0.3},
    ),
    "cart-pole": Plant(
        loops.cart_pole,
        {
            "k_cart": _gain(0.2, 15, 1),
            "k_speed": _gain(1, 18, 3),
            "k_angle": _gain(20, 100, 45),
            "k_rate": _gain(3, 25, 12),
        },
        "cost",
        {"travel": AtMost(0.6), "tilt": AtMost(0.2)},
    ),
    "quadrotor": Plant(
        loops.quadrotor,
        {
            "kp_x": _gain(0.3, 6, 0.8),
            "kd_x": _gain(0.8, 6, 2.5),
            "kp_z": _gain(1, 20, 3),
            "kd_z": _gain(1, 10, 5),
            "kp_tilt": _gain(15, 120, 40),
            "kd_tilt": _gain(4, 25, 12),
        },
        "error",
        {"tilt": AtMost(0.5), "height": AtMost(1.1), "tilt_rate": AtMost(2.5)},
        {"error": 0.01, "tilt": 0.003, "height": 0.002},
    ),
    "levitator": Plant(
        loops.levitator,
        {"kp": _gain(80, 1500, 140), "kd": _gain(0.5, 40, 3)},
        "wobble",
        {"excursion": AtMost(3e-4)},
    ),
    "converter": Plant(
        loops.converter,
        {
            "kp": _gain(0.02, 1.5, 0.1, log=True),
            "ki": _gain(50, 2e4, 200, log=True),
            "k_current": _gain(0.01, 0.2, 0.04),
        },
        "error",
        {"lowest_voltage": AtLeast(11.07), "peak_current": AtMost(5.5)},
        {"error": 2e-6, "lowest_voltage": 0.002},
    ),
    "car": Plant(
        loops.car,
        {"k_offset": _gain(0.001, 0.03, 0.003), "k_heading": _gain(0.05, 0.8, 0.3)},
        "error",
        {"clearance": AtLeast(0.3)},
    ),
}

HELD_OUT = {
    "press": Plant(
        loops.press,
        {
            "kp": _gain(2e-7, 2e-5, 8e-7, log=True),
            "ki": _gain(5e-7, 2e-4, 2e-6, log=True),
            "k_rate": _gain(0, 1e-7, 1e-8),
        },
        "error",
        {"peak_pressure": AtMost(5.5e5)},
        {"error": 100.0, "peak_pressure": 1500.0},
    ),
    "tanks": Plant(
        loops.tanks,
        {
            "kp_left": _gain(0.1, 3, 0.3),
            "ki_left": _gain(0.001, 0.1, 0.003, log=True),
            "kp_right": _gain(0.1, 4, 0.6),
            "ki_right": _gain(0.001, 0.1, 0.004, log=True),
        },
        "error",
        {"level": AtMost(4.4), "upset": AtMost(0.7)},
        {"error": 3.0, "upset": 0.004},
    ),
    "crane": Plant(
        loops.crane,
        {
            "kp": _gain(0.05, 1, 0.15),
            "kd": _gain(0.4, 2.5, 1.1),
            "k_sway": _gain(0, 12, 3),
            "k_sway_rate": _gain(-3, 4, 0),
            "ramp": _gain(0.4, 3, 0.7),
        },
        "error",
        {"sway": AtMost(0.08), "reach": AtMost(8.3), "speed": AtMost(1.6)},
    ),
}

MANY_GAINS = {"chain-10": _chain(5), "chain-20": _chain(10)}

PLANTS = DEVELOPMENT | HELD_OUT | MANY_GAINS
