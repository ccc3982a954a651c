"""What identification is given, and how it refuses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from safe_tuner.identification.series import Array

SAME_START = 0.03  # First readings count as alike within this share of the range, and their noise.


class NotIdentifiable(Exception):
    """The logs cannot tell the plant. The message says why."""


class Timing(NamedTuple):
    """Steps that came between two rows, by a lead of some samples before the later row.

    Args:
        change: What one more sample of lead adds to the inputs.
        lead: That of the inputs as they are.
        expected: The lead, as far as it is known without the plant.
        sd: The doubt about that.
    """

    change: Array
    lead: float
    expected: float
    sd: float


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
        timing: If the moment of its steps is in doubt.
    """

    dt: float
    outputs: Array
    inputs: Array
    commands: Sequence[float] = ()
    rest: Array | None = None
    feedback: Callable[[Array], Array] | None = None
    weight: float = 1.0
    timing: Timing | None = None

    @property
    def rows(self) -> int:
        return self.outputs.shape[1]

    @property
    def every(self) -> int:
        return self.inputs.shape[1] // self.rows

    def earlier(self, samples: float) -> Self:
        """With its steps so much earlier, if their moment is in doubt."""
        if not (timing := self.timing):
            return self
        inputs = self.inputs + samples * timing.change
        return replace(self, inputs=inputs, timing=timing._replace(lead=timing.lead + samples))
