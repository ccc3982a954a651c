"""What a rollout needs of a controller."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Policy = Callable[[Any], Any]


@dataclass(frozen=True)
class Loop:
    """The control loop's period in seconds, and the bounds of each action."""

    dt: float
    low: Array
    high: Array


class Controller(Protocol):
    @property
    def parameters(self) -> Sequence[str] | None:
        """The names of the tuned gains; None takes any."""

    def start(self, params: Mapping[str, float], loop: Loop) -> Policy:
        """A function from observation to action, with fresh state, for one episode."""
