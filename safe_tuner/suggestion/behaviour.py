"""How well signals behave as a set-point, a measurement and an action do. The tests are quick."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import lfilter

from safe_tuner.identification.series import Array, rms
from safe_tuner.twins.learned.episode import holds_of

_LONG_HOLD, _FEWEST_HELD_ROWS = 0.02, 10  # as a share of the log, and in rows
_FEWEST_FREE_ROWS, _FEWEST_SATURATED_ROWS = 20, 3
_WOULD_MOVE = 0.1  # of the action's motion: more than the rough law's own error
_MOST_FITTED_ROWS = 3000
_FILTERS = (0, 2, 8, 32)  # of the derivative, in rows


class Law(NamedTuple):
    """A rough PID that was fitted to an action.

    Args:
        misfit: What it misses, as a share of the action's spread.
        without_setpoint: The same for a law that does not know the set-point.
        action: What it would give in each row, but for a level.
    """

    misfit: float
    without_setpoint: float
    action: Array


def changes(values: Array) -> int:
    return int(np.count_nonzero(np.diff(values)))


def long_holds(values: Array) -> Array:
    """(stretches, 2): the first row of each in which the signal stands still, and its end."""
    holds = holds_of(values)
    return holds[np.diff(holds)[:, 0] >= max(_LONG_HOLD * len(values), _FEWEST_HELD_ROWS)]


def moves_in_steps(values: Array) -> bool:
    """As a set-point does, or an action that is set by hand. It may ramp for a while."""
    is_mostly_held = np.diff(long_holds(values)).sum() > 0.4 * len(values)
    return bool(is_mostly_held or changes(values) < _LONG_HOLD * len(values))


def distance(setpoint: Array, measurement: Array) -> float:
    """How far the measurement ends from each set-point, as a share of the way that it had to go."""
    holds = long_holds(setpoint)
    holds = holds if len(holds) else np.array([[0, len(setpoint)]])
    ends = [slice(end - (end - begin) // 3 - 1, end) for begin, end in holds]
    gaps = [abs(np.mean(setpoint[rows] - measurement[rows])) for rows in ends]
    approach = abs(setpoint[0] - measurement[0]) - gaps[0]
    way = max(np.ptp(setpoint), approach) if np.ptp(setpoint) else np.ptp([setpoint, measurement])
    return float(np.mean(gaps) / (way or 1.0))


def fitted_law(setpoint: Array, measurement: Array, action: Array) -> Law | None:
    """None if the action is held, by hand or at a limit, in nearly all rows."""
    free = _free_rows(setpoint, action)
    if free.sum() < _FEWEST_FREE_ROWS or not np.ptp(action[free]):
        return None
    goal, reading = setpoint - setpoint[0], measurement - measurement[0]
    of_reading, of_goal = ([_lagged(v, rows) for rows in _FILTERS] for v in (reading, goal))
    terms = np.array([*of_reading, *of_goal, np.cumsum(setpoint - measurement), goal, reading])
    rows = np.flatnonzero(free)[:: free.sum() // _MOST_FITTED_ROWS + 1]
    # What the integral does while the action is held is not known, so each stretch has a level.
    stretches = np.unique(np.cumsum(_is_held(action))[rows], return_inverse=True)[1]
    table = np.vstack([terms[:, rows], action[rows]])
    levels = np.array([np.bincount(stretches, row) for row in table]) / np.bincount(stretches)
    table -= levels[:, stretches]
    sizes = np.linalg.norm(table, axis=1) + 1e-300
    *columns, target = table / sizes[:, None]

    def fit(which: list[int]) -> tuple[float, Array]:
        chosen = np.array(columns)[which].T
        weights = np.linalg.lstsq(chosen, target, rcond=1e-8)[0]
        return float(np.linalg.norm(target - chosen @ weights)), weights * sizes[-1] / sizes[which]

    misfit, weights = fit(list(range(len(terms))))
    blind = fit([*range(len(_FILTERS)), len(terms) - 1])[0]
    return Law(misfit, blind, weights @ terms)


def plain_gain(setpoint: Array, measurement: Array, action: Array) -> tuple[float, float]:
    """The kp of a textbook PID that is fitted to the action, and the share of it that it misses."""
    free, error = _free_rows(setpoint, action), setpoint - measurement
    if free.sum() < _FEWEST_FREE_ROWS:
        return np.nan, np.inf
    # The second derivative allows for a filter, and for a logger that is slower than the law.
    rate = np.gradient(measurement)
    terms = [error, error.cumsum() - error / 2, rate, np.gradient(rate), np.ones(len(error))]
    table = np.column_stack(terms)[free]
    weights = np.linalg.lstsq(table, action[free], rcond=None)[0]
    return float(weights[0]), float(rms(action[free] - table @ weights) / action[free].std())


def answers_at_once(setpoint: Array, action: Array) -> bool:
    """Whether it jumps with the set-point's largest step, as nothing behind a plant can."""
    row = int(np.abs(np.diff(setpoint)).argmax())
    near = action[row : row + 3]
    return bool(np.ptp(near) > 0.3 * np.ptp(np.quantile(action, [0.002, 0.998])) > 0)


def saturates_at_once(setpoint: Array, action: Array) -> bool:
    """Whether it jumps with the largest step and stays at an extreme, having moved before."""
    row = int(np.abs(np.diff(setpoint)).argmax())
    after = action[row + 1 :]
    is_held = max(np.mean(after == action.min()), np.mean(after == action.max())) > 0.5
    return bool(
        is_held and changes(action) > changes(setpoint) and answers_at_once(setpoint, action)
    )


def lead(setpoint: Array, action: Array, measurement: Array) -> int:
    """By how many rows the action moves before the measurement, after the largest step."""
    row = int(np.abs(np.diff(setpoint)).argmax())
    moves = (np.abs(values[row:] - values[row]) for values in (action, measurement))
    cause, effect = (np.argmax(each > 0.2 * np.quantile(each, 0.99)) for each in moves)
    return int(effect - cause)


def is_the_error(values: Array, setpoint: Array, measurement: Array) -> bool:
    error = setpoint - measurement
    return bool(min(rms(values - error), rms(values + error)) < 0.05 * error.std())


def saturation(setpoint: Array, measurement: Array, action: Array) -> tuple[float, float]:
    """The extremes at which the action stays while its law would move it; else infinite."""
    law, ends = fitted_law(setpoint, measurement, action), [-np.inf, np.inf]
    for begin, end in holds_of(action) if law else ():
        assert law
        # A dead time or friction also holds the action, by holding the measurement.
        if end - begin < _FEWEST_SATURATED_ROWS or not np.ptp(measurement[begin:end]):
            continue
        if would_move(law, action, slice(begin, end)):
            ends[0] = action[begin] if action[begin] == action.min() else ends[0]
            ends[1] = action[begin] if action[begin] == action.max() else ends[1]
    return float(ends[0]), float(ends[1])


def would_move(law: Law, action: Array, rows: slice) -> bool:
    motion = np.ptp(np.quantile(action, [0.002, 0.998]))
    return bool(np.ptp(law.action[rows]) > _WOULD_MOVE * motion)


def _is_held(action: Array) -> Array:
    """For a long time, or for a few rows at its very extreme."""
    held, extremes = np.zeros(len(action), dtype=bool), (action.min(), action.max())
    saturated = (h for h in holds_of(action) if h[1] - h[0] > 1 and action[h[0]] in extremes)
    for begin, end in (*long_holds(action), *saturated):
        held[begin:end] = True
    return held


def _free_rows(setpoint: Array, action: Array) -> Array:
    """A derivative's kick would outweigh all else."""
    jumps = np.abs(np.diff(setpoint, prepend=setpoint[0])) > 0.05 * np.ptp(setpoint)
    return ~_is_held(action) & ~maximum_filter1d(jumps, 3)


def _lagged(values: Array, rows: int) -> Array:
    """With the signal itself, these make any filtered derivative."""
    return lfilter([0, 1.0], [1 + rows, -rows], values)
