"""Backlash on each input: a gear's play, or a valve's stem that sticks until it is pushed on."""

from itertools import accumulate

import numpy as np

from safe_tuner.identification.series import Array


def behind(inputs: Array, widths: Array | None, first: Array | None = None) -> Array:
    """(a, n) -> the same, where each input must first cross its play when it turns round.

    The play is centred on the inputs before the log, by default its `first`.
    """
    if widths is None:
        return inputs
    rows = zip(inputs, widths / 2, inputs[:, 0] if first is None else first, strict=True)
    return np.array([_dragged(row.tolist(), float(half), float(at)) for row, half, at in rows])


def _dragged(values: list[float], half: float, first: float) -> list[float]:
    def moved(place: float, value: float) -> float:
        return min(max(place, value - half), value + half)

    return list(accumulate(values, moved, initial=first))[1:]
