"""Gymnasium environments and wrappers. Importing this registers `safe_tuner/Furuta-v0`."""

import gymnasium

from safe_tuner.envs.furuta import FurutaEnv
from safe_tuner.envs.furuta_physics import FurutaPhysics
from safe_tuner.envs.wrappers import PendulumAngle, SetAttributes, StartState

__all__ = ["FurutaEnv", "FurutaPhysics", "PendulumAngle", "SetAttributes", "StartState"]

gymnasium.register("safe_tuner/Furuta-v0", "safe_tuner.envs:FurutaEnv", max_episode_steps=1000)
