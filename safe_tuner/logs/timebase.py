"""Put channels with their own rates and jitter on one even time base."""

import numpy as np

from safe_tuner.logs.layout import Channel
from safe_tuner.logs.recording import MOST_SAMPLES, Array, Series
from safe_tuner.study.errors import InputError

# Samples may overtake each other by this many steps; further back, the clock was reset.
_OVERTAKING_STEPS = 3
# Of times that repeat, a share beyond which the clock is coarser than the sampling.
_COARSE_SHARE = 0.25
# A controller reads before it acts, so only what comes this soon after an action, as a share of the
# period, belongs to its cycle.
_LATEST = 0.25


def tidied(series: Series, channel: Channel) -> Series:
    """Only the samples that are there, in order, in the user's units."""
    there = ~np.isnan(series.values)
    times, values = series.times[there], series.values[there] * channel.scale + channel.offset
    if not len(times):
        raise InputError(f"{channel.source!r} has no values")
    if np.abs(times).max() > 1e100:
        raise InputError(f"the time of {channel.source!r} is too large to be one")
    if times[0] > times[-1] and (np.diff(times) <= 0).all():  # The newest comes first.
        times, values = times[::-1], values[::-1]
    steps = np.diff(times)
    if (steps < 0).any():
        usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
        if -steps.min() > _OVERTAKING_STEPS * usual:
            raise InputError(
                f"the time of {channel.source!r} goes back by {-steps.min():g} s after sample "
                f"{steps.argmin() + 1}; was the clock reset, or are there two recordings in it?"
            )
        order = np.argsort(times, kind="stable")
        times, values = times[order], values[order]
    if len(steps) >= 10 and np.mean(np.diff(times) == 0) > _COARSE_SHARE:
        times = _spread(times, channel)
    return Series(times, values)


def _spread(times: Array, channel: Channel) -> Array:
    """Rows that share a tick of a coarse clock are spaced evenly until the next tick."""
    ticks, index = np.flatnonzero(np.diff(times)) + 1, np.arange(len(times))
    if len(ticks) < 2:
        raise InputError(
            f"the time of {channel.source!r} hardly moves; give period in [log] instead of time"
        )
    step = np.median(np.diff(times[ticks]) / np.diff(ticks))
    outside = index - np.clip(index, ticks[0], ticks[-1])
    return np.interp(index, ticks, times[ticks]) + step * outside


def spacing(times: Array) -> tuple[float, float]:
    """A time that the samples scatter around, and the period with which it recurs."""
    if len(times) < 2 or times[-1] == times[0]:
        return float(times[0]), 0.0
    index = np.arange(len(times))
    period, origin = np.polyfit(index, times - times[0], 1)
    if np.abs(times - times[0] - origin - period * index).max() < period / 2:
        return float(times[0] + origin), float(period)
    # Samples are missing, or come in bursts. Is most of the time still covered by usual steps?
    steps = np.diff(times)
    usual = steps[np.abs(steps - np.median(steps)) < np.median(steps) / 2]
    return float(times[0]), float(usual.mean() if usual.sum() > steps.sum() / 2 else steps.mean())


def grid(clock: Array, begin: float, end: float, period: float | None) -> tuple[Array, float]:
    """Even times from `begin` to `end`, in step with the samples at `clock`, and their period."""
    origin, own = spacing(clock)
    period = period or own
    if not period or end - begin < period / 2:
        raise InputError("the trial has fewer than two samples")
    if (end - begin) / period >= MOST_SAMPLES:
        raise InputError(
            f"{end - begin:g} s in steps of {period:g} s are more than the {MOST_SAMPLES} samples "
            "supported; give a window, or a longer period"
        )
    slack = min(period, own or period) * 0.49  # A jittered first or last sample still counts.
    first, last = np.ceil((begin - slack - origin) / period), (end + slack - origin) // period
    return origin + period * np.arange(first, last + 1), period


def sampled(series: Series, hold: bool, at: Array, period: float) -> Array:
    """The channel's values at the even times `at`."""
    times, values = series
    within = (times >= at[0] - period / 2) & (times <= at[-1] + period / 2)
    own = spacing(times[within])[1] if within.any() else 0.0
    once_a_cycle = abs(own - period) < 0.1 * period
    due = at + _lead(times[within] - at[0], period) if once_a_cycle else at
    if hold:
        late = 0.499 * period if once_a_cycle else _LATEST * min(period, own or period)
        return values[np.maximum(np.searchsorted(times, due + late, side="right") - 1, 0)]
    result = np.interp(at, times, values)
    if once_a_cycle:  # Each sample as it is: interpolation would smooth and mix the noise.
        after = np.clip(np.searchsorted(times, due), 1, len(times) - 1)
        nearest = after - (due - times[after - 1] <= times[after] - due)
        result = np.where(np.abs(times[nearest] - due) <= period / 2, values[nearest], result)
    return result


def keep_extremes(result: Array, series: Series, at: Array, begin: float, end: float) -> None:
    """A limit on a peak must see the peak: put the lowest and the highest sample into `result`."""
    within = (series.times >= begin) & (series.times <= end)
    times, values = series.times[within], series.values[within]
    if not len(values) or len(result) < 2:
        return
    extremes = np.sort([values.argmin(), values.argmax()])
    places = [int(np.abs(at - time).argmin()) for time in times[extremes]]
    if places[0] == places[1]:  # One period holds both, so they take two rows, in their order.
        first = min(places[0], len(at) - 2)
        places = [first, first + 1]
    for _ in range(2):  # The row that one takes may have held the other.
        for place, value in zip(places, values[extremes], strict=True):
            if not result.min() <= value <= result.max():
                result[place] = value


def _lead(times: Array, period: float) -> float:
    """How long after the cycle's time a channel is sampled, if it keeps step. Mostly negative."""
    phase = np.exp(2j * np.pi * times / period).mean()
    if abs(phase) < 0.5:
        return 0.0
    return float(((np.angle(phase) / (2 * np.pi) - _LATEST) % 1 - 1 + _LATEST) * period)
