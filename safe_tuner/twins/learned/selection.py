"""Which trials a twin learns from."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from safe_tuner.identification.series import Array
from safe_tuner.twins.learned.declined import Declined

Params = Mapping[str, float]

_MOST_TRIALS = 40
_KEPT_FIRST = 6  # Early trials lie far apart, and say most about the plant.


class Record(NamedTuple):
    """A finished trial, as a twin sees it. `log` is the stored log, or None."""

    number: int
    params: Params
    context: Mapping[str, float]
    status: str
    log: Mapping[str, Array] | None


def usable(
    records: Sequence[Record], reference: int | None, context: Mapping[str, float] | None
) -> list[Record]:
    """The reference first: the trial of that number, or else the latest safe one in the context.

    A trial that crashed or was rescued is no record of its gains. Another context is another plant.
    """
    logged = [r for r in records if r.log and r.status in ("safe", "violated")]
    if context is not None:
        if logged and not any(r.context == context for r in logged):
            raise Declined("no trial in this context has a log")
        logged = [r for r in logged if r.context == context]
    if not logged:
        raise Declined("no trial has a log yet")
    first = max(logged, key=lambda r: (r.number == reference, r.status == "safe", r.number))
    others = sorted((r for r in logged if r is not first), key=lambda r: r.number)
    others = [r for r in others if r.context == first.context]
    del others[_KEPT_FIRST : max(len(others) + 1 + _KEPT_FIRST - _MOST_TRIALS, _KEPT_FIRST)]
    return [first, *others]


def distance(gains: Mapping[str, Array | float], other: Params) -> Array:
    """About the distance in their logarithms, but 2 for a gain that leaves 0."""
    sizes = {name: np.abs(gains[name]) + abs(value) + 1e-300 for name, value in other.items()}
    return 2 * np.sqrt(sum(((gains[n] - other[n]) / size) ** 2 for n, size in sizes.items()))
