"""An environment, a controller and metrics make a `measure(params)`. No models live here."""

from safe_tuner.rollout.metrics import (
    RMS,
    DecayRate,
    Effort,
    Lowest,
    Overshoot,
    Peak,
    Return,
    SettlingTime,
    Sum,
)
from safe_tuner.rollout.rollout import Rollout
from safe_tuner.rollout.stability import decay_rate
from safe_tuner.rollout.trajectory import Trajectory
from safe_tuner.rollout.watchdog import Watchdog

__all__ = [
    "RMS",
    "DecayRate",
    "Effort",
    "Lowest",
    "Overshoot",
    "Peak",
    "Return",
    "Rollout",
    "SettlingTime",
    "Sum",
    "Trajectory",
    "Watchdog",
    "decay_rate",
]
