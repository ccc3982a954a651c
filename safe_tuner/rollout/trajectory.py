"""What one episode recorded."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_tuner.rollout.controller import Array, Loop
from safe_tuner.study import checks


@dataclass(frozen=True)
class Trajectory:
    """Signals, observations and rewards are taken after each step; `initial` before the first.

    `terminated` means that the environment ended the episode, `truncated` that time ran out.
    `missing` counts the steps that a crash or a watchdog stop cut off.
    """

    signals: dict[str, Array]
    initial: dict[str, float]
    observations: list[Any]
    actions: Array  # steps x actions, as applied
    rewards: Array
    loop: Loop
    terminated: bool = False
    truncated: bool = True
    missing: int = 0
    tripped: str = ""

    def __getitem__(self, signal: str) -> Array:
        """A recorded signal. With several actions, "action" is the sum of their magnitudes."""
        if signal == "action" and signal not in self.signals:
            single = self.actions.shape[1] == 1
            return self.actions[:, 0] if single else np.abs(self.actions).sum(axis=1)
        return self.signals[checks.known(signal, self.signals, "signal")]

    @property
    def dt(self) -> float:
        return self.loop.dt

    def errors(self, signal: str, target: float = 0.0) -> Array:
        """|signal - target| over the whole horizon: missing steps count as the worst one seen."""
        errors = np.abs(self[signal] - target)
        return np.append(errors, np.full(self.missing, errors.max()))
