"""Three tasks on other people's simulators, declared as a new user would. They are fixed.

The simulators come with the `simulators` extra: pcgym's exothermic reactor, the model of the
Temperature Control Lab, and Gymnasium's lunar lander.
"""

import io
import random
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.experiments.benchmarks.plants import Plant
from safe_tuner.models.space import Array
from safe_tuner.rollout import IAE, Overshoot, Peak, SettlingTime
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Values
from safe_tuner.study.variables import AtMost, Range
from safe_tuner.twins import LearnedTwin

RUNAWAY = 350.0  # K
# The best safe costs that differential evolution and a local search have found: upper bounds.
OPTIMA = {"reactor": 1.14952, "lab": 1759.39, "lander": -289.415}


def simulator(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f'{name} is missing: pip install ".[simulators]" in the checkout'
        ) from None


@cache
def _reactor() -> Any:
    settings = {
        "model": "cstr",
        "N": 61,
        "tsim": 61 * 0.1,
        "SP": {"T": [335.0] * 61},
        "x0": np.array([0.8773, 324.475, 335.0]),
        "a_space": {"low": np.array([280.0]), "high": np.array([320.0])},
        "o_space": {"low": np.array([0.0, 280, 280]), "high": np.array([1.0, 600, 600])},
        "r_scale": {"T": 1.0},
        "normalise_a": False,
        "normalise_o": False,
        "integration_method": "casadi",
    }
    return simulator("pcgym").make_env(settings)


def reactor_law(error: Any, rate: Any, integral: Any, gains: Values) -> tuple[Any, Any]:
    """The jacket's temperature, and the next integral, which rests while the jacket saturates."""
    wanted = 300.0 + gains["kp"] * error + integral - gains["kd"] * rate
    jacket = np.clip(wanted, 280.0, 320.0)
    return jacket, integral + gains["ki"] * error * 0.1 * (jacket == wanted)


def reactor_log(**gains: float) -> dict[str, Array]:
    """From 324.5 K to 335 K, for six minutes. The last row's action is never applied."""
    env, integral, jackets = _reactor(), 0.0, []
    heats = [float(env.reset()[0][1])]
    for step in range(61):
        rate = (heats[-1] - heats[max(step - 1, 0)]) / 0.1
        jacket, integral = reactor_law(335.0 - heats[-1], rate, integral, gains)
        jackets.append(jacket)
        if step < 60:
            heats.append(float(env.step(np.array([jacket]))[0][1]))
    return {"time": 0.1 * np.arange(61), "output": np.array(heats), "action": np.array(jackets)}


def reactor(**gains: float) -> Values:
    heats = reactor_log(**gains)["output"][1:]
    return {"cost": float(0.1 * np.abs(heats - 335).sum()), "peak": float(heats.max())}


def lab_law(error: Any, integral: Any, gains: Values) -> tuple[Any, Any]:
    """The heater's power in per cent, and the next integral."""
    wanted = gains["kp"] * error + integral
    power = np.clip(wanted, 0.0, 100.0)
    return power, integral + gains["ki"] * error * 2.0 * (power == wanted)


def lab_log(**gains: float) -> dict[str, Array]:
    """From 21 C to 50 C. "output" is the noisy sensor, and "true" the temperature a step later."""
    with redirect_stdout(io.StringIO()):
        model = simulator("tclab").TCLabModel(synced=False)
    model.tlast, integral, rows = 0.0, 0.0, []
    state = random.getstate()  # The model draws its noise from the global generator.
    try:
        random.seed(0)
        for step in range(450):
            reading = model.T1
            power, integral = lab_law(50.0 - reading, integral, gains)
            model.Q1(float(power))
            model.update(2.0 * (step + 1))
            rows.append((2.0 * step, reading, power, model._T1))
    finally:
        random.setstate(state)
    return dict(zip(("time", "output", "action", "true"), np.array(rows).T, strict=True))


def lab(**gains: float) -> Values:
    log = lab_log(**gains)
    errors = log["true"] - 50.0
    return {
        "cost": float(2.0 * np.abs(errors).sum()),
        "overshoot": float(max(errors.max(), 0.0) / 29.0 * 100),
        "settling": float(2.0 * (np.flatnonzero(np.abs(errors) > 1.0).max(initial=-1) + 1)),
        "chatter": float(np.abs(np.diff(log["action"][225:])).mean()),
    }


@cache
def _lander(**world: Any) -> Any:
    simulator("Box2D")
    make = import_module("gymnasium").make
    return make("LunarLander-v3", continuous=True, max_episode_steps=400, **world)


def _landing(env: Any, seed: int, k: Values) -> tuple[float, float, float, bool]:
    """The return, the largest tilt, the speed at touchdown, and whether it crashed."""
    state, total, steepest, hardest = env.reset(seed=seed)[0], 0.0, 0.0, 0.0
    while True:
        x, y, vx, vy, angle, spin, *legs = state
        if any(legs):
            lift, turn, sinking = -0.5 * vy, 0.0, 0.0
        else:
            lean = min(0.4, max(-0.4, k["k_x"] * x + k["k_vx"] * vx))
            turn = k["k_angle"] * (lean - angle) - k["k_spin"] * spin
            lift, sinking = k["k_y"] * (0.55 * abs(x) - y) - k["k_vy"] * vy, -vy
        state, reward, ended, cut, _ = env.step(np.clip([lift * 20 - 1, -turn * 20], -1, 1))
        total, steepest = total + reward, max(steepest, abs(state[4]))
        hardest = max(hardest, sinking) if ended or state[6] or state[7] else hardest
        if ended or cut:
            return float(total), float(steepest), float(hardest), reward == -100


def landings(gains: Values, seeds: Sequence[int] = (0, 1, 2), **world: Any) -> Values:
    """`world` holds arguments of the environment, such as its gravity."""
    returns, tilts, touchdowns, crashes = zip(
        *(_landing(_lander(**world), seed, gains) for seed in seeds), strict=True
    )
    return {
        "cost": -float(np.mean(returns)),
        "tilt": max(tilts),
        "touchdown": max(touchdowns),
        "crashes": float(sum(crashes)),
    }


def twin(name: str) -> LearnedTwin:
    """As the engineer would declare it. The heater's chatter is a metric of their own."""
    if name == "reactor":
        metrics = {"cost": IAE("output", 335.0), "peak": Peak("output")}
        return LearnedTwin(PID("output", 335.0, bias=300.0), metrics, (280, 320))
    heater: dict[str, Any] = {
        "cost": IAE("output", 50.0),
        "overshoot": lambda trajectory: 100 * Overshoot("output", 50.0)(trajectory),
        "settling": SettlingTime("output", 50.0, band=1.0),
        "chatter": lambda trajectory: float(np.abs(np.diff(trajectory["action"][225:])).mean()),
    }
    return LearnedTwin(PID("output", 50.0, {"kd": 0.0}), heater, (0, 100))


LOGS = {
    "reactor": reactor_log,
    "lab": lambda **gains: {k: v for k, v in lab_log(**gains).items() if k != "true"},
}
_HEURISTIC = {"k_x": 0.5, "k_vx": 1.0, "k_angle": 0.5, "k_spin": 1.0, "k_y": 0.5, "k_vy": 0.5}

OUTSIDE = {
    "reactor": Plant(
        reactor,
        {"kp": (Range(0, 100), 2.0), "ki": (Range(0, 100), 0.5), "kd": (Range(0, 10), 0.1)},
        "cost",
        {"peak": AtMost(340.0)},
        {"cost": 0.05, "peak": 0.1},
    ),
    "lab": Plant(
        lab,
        {"kp": (Range(0, 100), 2.0), "ki": (Range(0, 2), 0.012)},
        "cost",
        {"overshoot": AtMost(10.0), "settling": AtMost(600.0), "chatter": AtMost(2.0)},
        {"cost": 10.0, "overshoot": 0.3, "settling": 5.0, "chatter": 0.03},
    ),
    "lander": Plant(
        lambda **gains: landings(gains),
        {name: (Range(0, 5), start) for name, start in _HEURISTIC.items()},
        "cost",
        {"tilt": AtMost(0.6), "touchdown": AtMost(0.5), "crashes": AtMost(0.5)},
    ),
}
