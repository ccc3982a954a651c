"""Whatever a sound log holds, the study takes it and goes on."""

import numpy as np
import pytest

from safe_tuner import AtLeast, AtMost, InputError, StudyStopped, Tuner
from safe_tuner.controllers import PID
from safe_tuner.rollout import IAE, Peak
from safe_tuner.twins import LearnedTwin

pytestmark = pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")


def odd_log(gains, rng, size):
    """A short loop that may be dead, unstable, stepped in its last row, or mostly noise."""
    rows, every = rng.choice([20, 23, 60, 150]), rng.choice([1, 1, 1, 3])
    goals = (
        size * rng.normal() * (np.arange(rows * every) >= rng.choice([0, 1, 9, rows * every - 1]))
    )
    gain, pole, noise = (
        rng.choice([0, 0.2, 0.2, -0.1]),
        rng.choice([0, 0.9, 1.02]),
        rng.choice([0, 0.01, 1]),
    )
    output, integral, table = size * rng.choice([0, 1]), 0.0, []
    for goal in goals:
        reading = output + size * noise * rng.normal()
        integral += gains["ki"] * (goal - reading)
        table.append((goal, reading, gains["kp"] * (goal - reading) + integral))
        output = np.clip(pole * output + gain * table[-1][-1], -1e3 * size, 1e3 * size)
    log = dict(zip(("r", "y", "action"), np.array(table)[::every].T, strict=True))
    kind = rng.integers(8)
    if kind == 0:
        del log["action"]
    elif kind == 1:
        log["action"] = size * (np.arange(rows) > 5)
    return log | {"time": every * np.arange(rows)}


@pytest.mark.parametrize("seed", range(6))
def test_odd_logs_end_nothing(seed):
    rng = np.random.default_rng(seed)
    size, bounded, period = 10.0 ** rng.integers(-6, 7), rng.integers(2), rng.choice([None, 1])
    twin = LearnedTwin(
        PID("y", "r", {"kd": 0}),
        {"error": IAE("y", "r"), "top": Peak("y")},
        (-2 * size, 2 * size) if bounded else None,
        period=period,
    )
    limits = {"top": AtMost(1e4 * size), "phase_margin": AtLeast(30)}
    box, start = {"kp": (0, 10), "ki": (0, 10)}, {"kp": 0.5, "ki": 0.1 * rng.integers(2)}
    tuner = Tuner(box, start, minimize="error", constraints=limits, twin=twin)
    for count in range(1, 5):
        try:
            trial = tuner.ask()
        except StudyStopped as reason:
            assert "the start" in str(reason)
            break
        try:
            tuner.tell(trial, log=odd_log(trial.params, rng, size))
        except InputError as error:
            assert "would look too good" in str(error)
            tuner.tell(trial, aborted=True)
        assert len(tuner.trials) == count
    try:
        assert "gain" in str(tuner.plant())
    except InputError as error:
        assert "has no model of the plant" in str(error)
