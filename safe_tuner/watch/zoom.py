"""Which part of an axis is worth showing."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_LEFT_OUT = 0.01, 0.04  # the shares of a difference before and after what is shown


def shown_range(
    values: Any, safe: Any, limits: Sequence[float] = (), padding: float = 0.15
) -> tuple[float, float]:
    """That of the safe readings and the limits. A crash is drawn at the edge, not to scale."""
    kept = np.append(values[safe] if safe.any() else values, limits)
    kept = kept[np.isfinite(kept)]
    low, high = (kept.min(), kept.max()) if len(kept) else (0.0, 1.0)
    room = padding * ((high - low) or abs(high) or 1.0)
    return low - room, high + room


def transient_end(curves: Sequence[tuple[Any, Any]]) -> float:
    """A little after the last of these (time, values) has come to rest, or else their end."""
    ends = []
    for time, values in curves:
        known = np.isfinite(values)
        time, values = np.asarray(time)[known], np.asarray(values)[known]
        if len(values) > 2:
            # For white noise, this is 4.5 standard deviations.
            noise = 2.7 * np.median(np.abs(np.diff(values, 2)))
            rest = np.median(values[-len(values) // 20 :])
            moving = time[np.abs(values - rest) > max(0.02 * np.ptp(values), noise)]
            ends += [time[0] + 1.3 * (moment - time[0]) for moment in moving[-1:]]
    last = max(time[-1] for time, _ in curves)
    first = min(time[0] for time, _ in curves)
    return float(np.clip(max(ends, default=last), first + 0.05 * (last - first), last))


def differing_span(pairs: Sequence[Sequence[tuple[Any, Any]]]) -> tuple[float, float] | None:
    """The times that hold most of the difference in each pair of (time, values), and a little more.

    Where they do not differ beyond their noise, it is the time until they come to rest.
    """
    curves = [curve for pair in pairs for curve in pair if len(curve[0]) > 2]
    if not curves:
        return None
    first, last = min(time[0] for time, _ in curves), max(time[-1] for time, _ in curves)
    begins, ends = [], []
    for (time, one), (other_time, other) in (p for p in pairs if min(len(t) for t, _ in p) > 2):
        gaps = np.nan_to_num(one - np.interp(time, other_time, other), posinf=0, neginf=0)
        # For white noise, this is 3 standard deviations.
        beyond = np.maximum(np.abs(gaps) - 1.8 * np.median(np.abs(np.diff(gaps, 2))), 0)
        if beyond.any():
            shares = beyond.cumsum() / beyond.sum()
            begins.append(time[np.searchsorted(shares, _LEFT_OUT[0])])
            ends.append(time[np.searchsorted(shares, 1 - _LEFT_OUT[1])])
    begin, end = (min(begins), max(ends)) if begins else (first, transient_end(curves))
    room = 0.15 * max(end - begin, 0.02 * (last - first))
    span = max(begin - room, first - room / 8), min(end + room, last)
    return (float(span[0]), float(span[1])) if span[0] < span[1] else None
