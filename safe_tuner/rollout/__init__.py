"""An environment, a controller and metrics make a `measure(params)`. No models live here."""

from safe_tuner.rollout.metrics import (
    IAE,
    ITAE,
    RMS,
    DecayRate,
    Effort,
    Lowest,
    Noise,
    Peak,
    Return,
    Sum,
    Travel,
)
from safe_tuner.rollout.rollout import Rollout
from safe_tuner.rollout.stability import decay_rate
from safe_tuner.rollout.step_response import Overshoot, RiseTime, SettlingTime, SteadyStateError
from safe_tuner.rollout.trajectory import Trajectory
from safe_tuner.rollout.watchdog import Watchdog

__all__ = [
    "IAE",
    "ITAE",
    "RMS",
    "DecayRate",
    "Effort",
    "Lowest",
    "Noise",
    "Overshoot",
    "Peak",
    "Return",
    "RiseTime",
    "Rollout",
    "SettlingTime",
    "SteadyStateError",
    "Sum",
    "Trajectory",
    "Travel",
    "Watchdog",
    "decay_rate",
]
