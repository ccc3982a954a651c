"""What identification is given, and how it refuses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from safe_tuner.identification.series import Array


class NotIdentifiable(Exception):
    """The logs cannot tell the plant. The message says why."""


@dataclass(frozen=True)
class Recording:
    """One log, in open or closed loop, from any state and at any operating point.

    Args:
        dt: The time between two rows.
        outputs: (p, n).
        inputs: (a, n * every), as applied. They may have `every` samples for each row. An input
            acts from its sample on, so it cannot reach the output of that same moment.
        commands: The times at which a set-point or a manual action was moved. What follows them
            is the plant's answer, and is never put down to a disturbance.
        rest: (a,): the inputs before the log, if the plant may have been at rest under them.
        feedback: If the loop was closed: radians per unit of time -> the (a, p, k) response of the
            inputs to the outputs. It need only be roughly right.
        weight: How much the log counts.
    """

    dt: float
    outputs: Array
    inputs: Array
    commands: Sequence[float] = ()
    rest: Array | None = None
    feedback: Callable[[Array], Array] | None = None
    weight: float = 1.0

    @property
    def rows(self) -> int:
        return self.outputs.shape[1]

    @property
    def every(self) -> int:
        return self.inputs.shape[1] // self.rows
