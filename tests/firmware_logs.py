"""Logs of a machine that runs `Firmware`, which shares no code with `PID`."""

import control
import numpy as np

from safe_tuner import AtMost, Tuner
from safe_tuner.controllers import PID
from safe_tuner.rollout import IAE, Overshoot
from safe_tuner.twins import LearnedTwin

DT, ROWS = 0.5, 200
METRICS = {"error": IAE("y", "r"), "overshoot": Overshoot("y", "r")}
ACTING = {"kp": 0.8, "ki": 0.08, "kd": 0.8}
Z = control.tf([1, 0], [1], DT)
PLANT = 0.1 / (Z - 0.95) * 0.25 / (Z - 0.75) / Z


def record(firmware, typed, held=1, slew=np.inf, ramp=1):
    """`PLANT` at rest at 50, with an action of 20, and then a rise of 10 in `ramp` rows."""
    act, level, push, rows = firmware.start(typed, held * DT, 50.0), 0.0, 0.0, [(0, 0, 20.0)]
    for row, noise in enumerate(np.random.default_rng(0).normal(0, 0.01, ROWS * held).tolist()):
        goal = 50 + 10 * min(max((row + 1 - 20 * held) / ramp, 0), 1)
        reading = 50 + level + noise
        last = rows[-1][2]
        wanted = last if row % held else 20 + act(goal, reading)
        rows.append((goal, reading, min(max(wanted, last - slew * DT), last + slew * DT)))
        level, push = 0.95 * level + 0.1 * push, 0.75 * push + 0.25 * (rows[-2][2] - 20)
    columns = dict(zip(("r", "y", "action"), np.array(rows[1:]).T, strict=True))
    return columns | {"time": DT * np.arange(ROWS * held)}


def typed(firmware, *factors):
    pairs = zip(ACTING.items(), factors or (1, 1, 1), strict=True)
    return firmware.typed({name: value * by for (name, value), by in pairs})


def plain_twin(firmware, law=None):
    return LearnedTwin(law or PID("y", "r"), METRICS, 20 + np.array(firmware.limits))


def small_study(twin, start):
    limits = {"overshoot": AtMost(0.5)}
    ranges = dict.fromkeys(start, (0, 10))
    return Tuner(ranges, start, minimize="error", constraints=limits, twin=twin)
