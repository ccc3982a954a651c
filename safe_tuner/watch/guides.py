"""The set-points and the limits that belong in a picture of a signal.

They follow from the metrics, as tables with "use", "signal" and "target" like a task file's.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_tuner.models.space import Array
from safe_tuner.study.variables import Limit
from safe_tuner.watch.curves import bounds

Tables = Mapping[str, Any]

_OF_AN_ERROR = (
    "iae",
    "itae",
    "rms",
    "overshoot",
    "rise_time",
    "settling_time",
    "steady_state_error",
)


def targets_in(metrics: Tables) -> dict[str, str | float]:
    """Signal -> its set-point: another signal's name, or a number."""
    return {
        table["signal"]: table.get("target", 0.0)
        for table in reversed(_of_one_signal(metrics).values())
        if table["use"] in _OF_AN_ERROR
    }


def limit_lines(
    metrics: Tables, limits: Mapping[str, Limit], signal: str, traces: Mapping[str, Array]
) -> dict[str, list[Array]]:
    """Metric -> the curves that the signal must not cross, for the limits that have such."""
    values, found = traces[signal], {}
    for name, table in _of_one_signal(metrics).items():
        target = table.get("target", 0.0)
        if table["signal"] != signal or name not in limits:
            continue
        if isinstance(target, str) and target not in traces:
            continue
        goal = traces[target] if isinstance(target, str) else np.full(len(values), float(target))
        lowest, highest = bounds(limits[name])[0], bounds(limits[name])[-1]
        lines = []
        if table["use"] == "peak":
            sides = [sign for sign in (1, -1) if (sign * (values - goal)).max() > 0]
            lines = [goal + sign * highest for sign in sides]
        elif table["use"] == "lowest":
            lines = [np.full(len(values), lowest)]
        elif table["use"] == "overshoot":
            lines = [goal + highest * _step_sizes(values, goal)]
        if lines:
            found[name] = [_within(line, traces.get("time"), table.get("window")) for line in lines]
    return found


def _of_one_signal(metrics: Tables) -> dict[str, Any]:
    tables = {name: table for name, table in metrics.items() if isinstance(table, Mapping)}
    return {n: t for n, t in tables.items() if "use" in t and isinstance(t.get("signal"), str)}


def _step_sizes(values: Array, goal: Array) -> Array:
    """In each row, that of the step which is under way. NaN before the first, and in a ramp."""
    begins = np.flatnonzero(np.diff(goal, prepend=goal[0])).tolist() or [0]
    sizes = np.full(len(goal), np.nan)
    for begin, end in zip(begins, [*begins[1:], len(goal)], strict=True):
        if end - begin > 2:
            sizes[begin:end] = goal[begin] - values[max(begin - 1, 0)]
    return sizes


def _within(line: Array, time: Array | None, window: Any) -> Array:
    if time is None or not window:
        return line
    first, last = (float(end["number"] if isinstance(end, Mapping) else end) for end in window)
    return np.where((time >= first) & (time <= last), line, np.nan)
