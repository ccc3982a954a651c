"""What a problem needs of its plant."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from safe_tuner.models.space import Array
from safe_tuner.study.trial import Values

# From (actions, copies) and the load to the (signals, copies) of one period later.
Advance = Callable[[Array, float], Array]


class Matrices(NamedTuple):
    """x[t + 1] = a x[t] + b u[t], and the signals are c x[t]."""

    a: Array
    b: Array
    c: Array


class Machine(Protocol):
    @property
    def signals(self) -> Sequence[str]:
        """The names of what is measured."""

    @property
    def rest(self) -> Array:
        """The signals at the beginning of a trial."""

    def start(self, copies: int, dt: float) -> Advance:
        """So many of it, at rest."""

    def linearised(self, moves: Values, dt: float) -> Matrices:
        """For small signals, once those named have moved by so much."""
