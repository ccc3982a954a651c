"""The steps of the set-point in a log, and the test to record where they show too little."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from safe_tuner.identification.series import Array, white_noise
from safe_tuner.twins.learned.episode import MOST_STORED_ROWS, holds_of

_FEWEST_HELD_ROWS = 5  # after a step; anything shorter is part of a ramp
# A step, in standard deviations of the noise: the least that will do, and what is asked for.
_LEAST_STEP, _GOOD_STEP = 10, 50
_LEAST_WAY = 0.3  # of the step, which the measurement must have gone
_FEWEST_ROWS, _GOOD_ROWS, _MOST_ROWS = 25, 200, 1500  # after the step
LEAST_FREE = 0.1  # Below that share, a step shows only the machine at full power or switched off.
_SETTLED = 0.05  # of the step
_FAR = 5  # times the whole motion of the measurement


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
    """Until it stays near its end for twice as long as it took. Later drift does not count."""
    values = measurement[step.begin : step.end]
    final = np.median(values[len(values) // 2 :])
    band = max(_SETTLED * abs(step.size), 2 * noise_of(values))
    outside = np.flatnonzero(np.abs(uniform_filter1d(values, 5) - final) > band)
    following = np.append(outside[1:], np.inf)
    return (
        int(outside[following > 3 * outside + _FEWEST_HELD_ROWS].min(initial=len(values) - 1)) + 1
        if len(outside)
        else 1
    )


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
            f"the largest step leaves the measurement only {largest:.3g} to go, which is too small "
            f"beside its noise, {noise:.2g}"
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
            + " (are the columns right?)"
            * (way < _LEAST_WAY / 3)
        )
    return ""


def faulty_reading(time: Array, setpoint: Array, measurement: Array) -> str:
    """The cause and the remedy, if the measurement cannot be what the controller read."""
    usual = median_filter(measurement, 5, mode="mirror")
    row, motion = np.abs(measurement - usual).argmax(), max(np.ptp(usual), np.ptp(setpoint))
    if abs(measurement[row] - usual[row]) > _FAR * max(motion, noise_of(measurement)) > 0:
        return (
            f"the measurement is {measurement[row]:g} at {time[row]:g} s, among readings of about "
            f"{usual[row]:g}. If that is a fault of the logger, delete its row"
        )
    if np.ptp(setpoint) and np.abs(setpoint - measurement).min() > _FAR * motion:
        return (
            f"the measurement stays near {np.median(measurement):.4g}, and the set-point near "
            f"{np.median(setpoint):.4g}. Are they in the same unit, and are the columns right?"
        )
    return ""


def is_unfinished(setpoint: Array, measurement: Array) -> bool:
    """Whether the measurement is still on its way at the end of every step."""
    steps = steps_in(setpoint, measurement)
    return all(rows_to_settle(each, measurement) >= each.end - each.begin for each in steps)


def lost_by_thinning(time: Array, setpoint: Array, measurement: Array) -> str:
    """The cause and the remedy, if a study would keep too few rows of the response. Else empty."""
    step = max(steps_in(setpoint, measurement), key=lambda each: abs(each.size))
    rows, kept = rows_to_settle(step, measurement), MOST_STORED_ROWS / len(time)
    if kept >= 1 or rows * kept >= _GOOD_ROWS / 2:
        return ""
    return (
        f"its {len(time)} rows would be thinned to {MOST_STORED_ROWS} or fewer, which hides a loop "
        f"that settles in {rows} of them. Give a shorter --window around a step"
    )


def saturating(setpoint: Array, measurement: Array, action: Array) -> str:
    """The cause and the remedy, if the action spends every step at an extreme. Else empty."""
    steps = steps_in(setpoint, measurement)
    if not steps or max(free_share(step, action) for step in steps) >= LEAST_FREE:
        return ""
    step = max(steps, key=lambda each: abs(each.size))
    held, moved = action[step.end - 1], np.ptp(measurement[step.begin : step.end])
    if held == action[0] or not moved:
        return ""
    return (
        f"the action stays at {held:g} after the step, so the actuator saturates and the log shows "
        f"no control. Record it again with a step of about {_rounded_up(moved / 5):g}"
    )


def free_share(step: Step, action: Array) -> float:
    """Of the step's rows, in which the action is at neither extreme."""
    own = action[step.begin : step.end]
    return float(np.mean((own > action.min()) & (own < action.max())))


def test_to_record(
    time: Array, setpoint: Array, measurement: Array, lag: float = 0.0, larger: float = 1.0
) -> str:
    """In one sentence. `lag` is the time that the loop is otherwise known to need, if any.

    The step is so many times `larger` than the log's, at least.
    """
    steps, dt = steps_in(setpoint, measurement), time[1] - time[0]
    size = max([_GOOD_STEP * noise_of(measurement), *(larger * abs(step.size) for step in steps)])
    if steps:
        step = max(steps, key=lambda each: abs(each.size))
        way, rows = _way(step, measurement), step.end - step.begin
        if abs(step.size) >= _LEAST_STEP * noise_of(measurement) and way > 0.05:
            # As for a first-order lag, which settles in about five of its time constants.
            unfinished = -5 * rows / math.log(1 - way) if way < 0.8 else 0.0
            lag = max(
                lag,
                dt
                * (unfinished or max(2 * rows_to_settle(step, measurement), min(rows, _MOST_ROWS))),
            )
    else:  # Whatever wanders in the log must not outweigh the step.
        size = max(size, 3 * np.ptp(measurement) * (not lag))
    by = f"by {_rounded_up(size):g} or more" if size else "by a tenth of its usual range"
    if not lag:
        rows = max([_GOOD_ROWS, *(min(each.end - each.begin, _MOST_ROWS) for each in steps)])
        return (
            f"Record this test in automatic: wait until the loop is at rest, log "
            f"{rows // 10} rows, step the set-point {by}, and log until the measurement has "
            f"settled, and for at least {rows} rows ({_rounded_up(rows * dt):g} s)"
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
