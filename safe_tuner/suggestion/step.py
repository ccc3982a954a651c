"""The steps of the set-point in a log, and the test to record where they show too little."""

import math
from typing import NamedTuple

import numpy as np

from safe_tuner.identification.series import Array, white_noise
from safe_tuner.twins.learned.episode import holds_of

_FEWEST_HELD_ROWS = 5  # after a step; anything shorter is part of a ramp
# A step, in standard deviations of the noise: the least that will do, and what is asked for.
_LEAST_STEP, _GOOD_STEP = 10, 50
_LEAST_WAY = 0.3  # of the step, which the measurement must have gone
_FEWEST_ROWS, _GOOD_ROWS = 25, 200  # after the step
_SETTLED = 0.05  # of the step


class Step(NamedTuple):
    """From the row at which the set-point leaves one value to the end of its stay at the next.

    `size` is the way that the measurement has to go.
    """

    begin: int
    end: int
    size: float


def steps_in(setpoint: Array, measurement: Array) -> list[Step]:
    """A log that begins far from its set-point begins with a step."""
    holds = holds_of(setpoint)
    holds = holds[(np.diff(holds)[:, 0] >= _FEWEST_HELD_ROWS) | (holds[:, 0] == 0)]
    found = [
        Step(int(before), int(end), float(setpoint[end - 1] - measurement[before - 1]))
        for before, end in zip(holds[:-1, 1], holds[1:, 1], strict=True)
    ]
    end, error = int(holds[0, 1]), float(setpoint[0] - measurement[0])
    if end >= _FEWEST_ROWS and abs(error) > 0.5 * np.ptp(measurement):
        found.insert(0, Step(0, end, error))
    return [step for step in found if step.size]


def noise_of(measurement: Array) -> float:
    """Its standard deviation. Rounding counts, even where the reading stands still."""
    digit = np.diff(np.unique(measurement)).min(initial=np.inf)
    return max(float(white_noise(measurement)), float(digit / 12**0.5) if digit < np.inf else 0.0)


def rows_to_settle(step: Step, measurement: Array) -> int:
    values = measurement[step.begin : step.end]
    final = np.median(values[-len(values) // 10 :])
    band = max(_SETTLED * abs(step.size), 4 * noise_of(values))
    return int(np.flatnonzero(np.abs(values - final) > band).max(initial=0)) + 1


def shortcoming(time: Array, setpoint: Array, measurement: Array) -> str:
    """Why no model can be had from this log. Empty if one may."""
    steps, noise = steps_in(setpoint, measurement), noise_of(measurement)
    if not steps:
        is_still = not np.ptp(setpoint)
        return "the set-point never " + (
            "moves" if is_still else "steps to a value and stays there"
        )
    largest = max(abs(step.size) for step in steps)
    if largest < _LEAST_STEP * noise:
        return (
            f"the largest step of the set-point, {largest:.3g}, is too small beside the noise of "
            f"the measurement, {noise:.2g}"
        )
    clear = [step for step in steps if abs(step.size) >= _LEAST_STEP * noise]
    step = max(
        clear, key=lambda each: (each.end - each.begin >= _FEWEST_ROWS, _way(each, measurement))
    )
    if step.end - step.begin < _FEWEST_ROWS:
        return f"only {step.end - step.begin} rows follow the step of the set-point"
    if (way := _way(step, measurement)) < _LEAST_WAY:
        return (
            f"the measurement goes only {max(way, 0):.0%} of the way in the "
            f"{time[step.end - 1] - time[step.begin]:.3g} s after the step of the set-point"
        )
    return ""


def test_to_record(time: Array, setpoint: Array, measurement: Array, lag: float = 0.0) -> str:
    """In one sentence. `lag` is the time that the loop is otherwise known to need, if any."""
    steps, dt = steps_in(setpoint, measurement), time[1] - time[0]
    size = max([_GOOD_STEP * noise_of(measurement), *(abs(step.size) for step in steps)])
    if steps:
        step = max(steps, key=lambda each: abs(each.size))
        way, rows = _way(step, measurement), step.end - step.begin
        if abs(step.size) >= _LEAST_STEP * noise_of(measurement) and way > 0.05:
            # As for a first-order lag, which settles in about five of its time constants.
            unfinished = -5 * rows / math.log(1 - way) if way < 0.8 else 0.0
            lag = max(lag, dt * unfinished or 2 * dt * rows_to_settle(step, measurement))
    else:  # Whatever wanders in the log must not outweigh the step.
        size = max(size, 3 * np.ptp(measurement) * (not lag))
    by = f"by {_rounded_up(size):g} or more" if size else "by a tenth of its usual range"
    if not lag:
        return (
            f"Record this test in automatic: wait until the loop is at rest, log "
            f"{_GOOD_ROWS // 10} rows, step the set-point {by}, and log until the measurement has "
            f"settled, and for at least {_GOOD_ROWS} rows ({_rounded_up(_GOOD_ROWS * dt):g} s)"
        )
    length = _rounded_up(lag)
    faster = f", with a row every {-_rounded_up(-length / _GOOD_ROWS):g} s or faster"
    return (
        f"Record this test in automatic: wait until the loop is at rest, log {length / 10:g} s, "
        f"step the set-point {by}, and log {length:g} s more" + faster * bool(length < 50 * dt)
    )


def _way(step: Step, measurement: Array) -> float:
    """The share of the step that the measurement goes, beyond its noise."""
    values = measurement[step.begin : step.end]
    moved = (values - values[0]) * np.sign(step.size)
    return float(np.quantile(moved, 0.97) / abs(step.size))


def _rounded_up(value: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - 1)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.2g}")
