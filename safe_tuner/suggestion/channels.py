"""A file's channels of numbers, on one even clock."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from safe_tuner.logs import clock, timebase
from safe_tuner.logs.contents import Contents
from safe_tuner.logs.layout import Channel
from safe_tuner.logs.recording import Array, Listed, Series
from safe_tuner.study.errors import InputError
from safe_tuner.suggestion import headings

MOST_CHANNELS = 40  # that are looked at. Of more, only those that a heading or the user names.
_FEWEST_ROWS = 20
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_UNITS |= {"min": "minutes", "h": "hours", "days": "days"}
_TAKEN = "taken to be in seconds (--time-unit gives another unit)"


@dataclass(frozen=True)
class Channels:
    """Without a known clock, the `time` counts rows.

    Args:
        time: In seconds since the first sample.
        values: All but the clock's.
        table: The keys of a `[log]` table that give the clock. None while that is not known.
        clock: Where the time comes from, in words.
        clocks: The channels that could be the time.
        faults: What is wrong with those that cannot be read.
        ticks: The first time and the usual step, if they are whole numbers of no stated unit.
    """

    time: Array
    values: dict[Listed, Array]
    table: dict[str, Any] | None
    clock: str
    clocks: list[Listed]
    faults: Mapping[Listed, InputError] = field(default_factory=dict)
    ticks: tuple[float, float] | None = None


def name_of(channel: Listed) -> str:
    """For a sentence."""
    if isinstance(channel.source, int):
        return f"column {channel.source}" + f" ({channel.label[:60]!r})" * bool(channel.label)
    return repr(channel.source[:80])


def read_channels(
    contents: Contents, named: Collection[Listed], time: Listed | None, period: float | None
) -> Channels:
    """`named` holds those that the user has given a role."""
    numbers = [each for each in contents.channels if each.kind == "numbers" or each in named]
    if len(numbers) > MOST_CHANNELS:
        roles = {headings.TIME, headings.SETPOINT, headings.MEASUREMENT, headings.ACTION}
        hinted = [each for each in numbers if headings.role_of(each.label) in roles]
        numbers = list(dict.fromkeys([*filter(None, [time]), *named, *hinted]))[:MOST_CHANNELS]
    numbers = [each for each in numbers if each != time or each.kind == "numbers"]
    if not numbers:
        raise InputError(
            "it has no channel of numbers, or none whose name tells its role; name them with "
            "--setpoint, --measurement and --action"
        )
    series, faults = contents.samples(numbers)
    for channel, fault in faults.items():
        if channel in (time, *named):
            raise fault
    if contents.is_stamped:
        return _evenly(series, {}, "the time of recording", [], faults)

    counting = [channel for channel, each in series.items() if _counts_up(each.values)]
    moments = [each for each in contents.channels if each.kind == "moments"]
    others = {channel: each for channel, each in series.items() if channel not in counting}
    clocks = [time] if time else [] if period else _likely_clocks(counting, moments, series)
    if len(clocks) == 1 and clocks[0].kind == "numbers":
        own, unit = series.pop(clocks[0]).values, contents.options.get("time_unit")
        times = clock.from_numbers(own, clocks[0].label, unit)
        timed = {c: Series(times, each.values) for c, each in others.items() if c in series}
        words = f"{name_of(clocks[0])}, {_unit_words(own, times, clocks[0].label, unit)}"
        found = _evenly(timed, {"time": clocks[0].source}, words, counting + moments, faults)
        return replace(found, ticks=_ticks(own) if words.endswith(_TAKEN) else None)
    if clocks and all(each.kind != "numbers" for each in clocks):
        # A date and a time of day may stand in two columns.
        parts = moments if len(moments) == 2 and clocks[0] in moments else clocks[:1]
        for each in dict.fromkeys([tuple(parts), *((one,) for one in reversed(clocks))]):
            sources = [one.source for one in each]
            try:
                timed, more = contents.samples(list(others), sources)
            except InputError as error:
                refusal = error
                continue
            table = {"time": sources if len(sources) > 1 else sources[0]}
            words = " and ".join(map(name_of, each))
            return _evenly(timed, table, words, counting + moments, {**faults, **more})
        raise refusal
    rows = {c: Series(each.times * (period or 1.0), each.values) for c, each in others.items()}
    if period:
        return _evenly(rows, {"period": period}, f"a row every {period:g} s", counting, faults)
    return _evenly(rows, None, "", clocks or counting, faults)


def _counts_up(values: Array) -> bool:
    """At an even pace. The newest may come first, and a coarse clock may stand still a while."""
    known = values[np.isfinite(values)]
    if len(known) < _FEWEST_ROWS or known[0] == known[-1]:
        return False
    steps = np.diff(known) * np.sign(known[-1] - known[0])
    paces = [part.mean() for part in np.array_split(steps, 5)]
    is_even = np.sort(paces)[1] > 0.75 * np.sort(paces)[-2] > 0
    return bool(is_even and np.mean(steps < 0) < 0.01)


def _likely_clocks(
    counting: list[Listed], moments: list[Listed], series: Mapping[Listed, Series]
) -> list[Listed]:
    """Several, if they disagree and nothing speaks for one of them."""
    if named := [each for each in counting if headings.role_of(each.label) == headings.TIME]:
        return [min(named, key=lambda each: np.mean(np.diff(series[each].values) == 0))]
    if moments:
        return moments
    return [
        each
        for each in counting
        if headings.role_of(each.label) is None
        # A count of the rows says nothing of the period, and may well have no heading.
        and not ((np.diff(series[each].values) == 1).all() and len(counting) > 1)
    ]


def _unit_words(own: Array, seconds: Array, label: str, unit: str | None) -> str:
    factor = np.nanmax(np.abs(seconds)) / np.nanmax(np.abs(own))
    found = min(clock.UNITS, key=lambda name: abs(np.log(clock.UNITS[name] / factor)))
    if unit or found != "s" or clock.unit_in(label):
        return f"in {_UNITS[found]}"
    return _TAKEN


def _ticks(times: Array) -> tuple[float, float] | None:
    """A count of milliseconds looks like this. Seconds since 1970 are known by their size."""
    known = np.unique(times[np.isfinite(times)])
    if (known % 1).any() or len(known) < 2 or known[0] > clock.EPOCH[0]:
        return None
    return float(known[0]), float(np.median(np.diff(known)))


def _evenly(
    series: Mapping[Listed, Series],
    table: dict[str, Any] | None,
    words: str,
    clocks: list[Listed],
    faults: Mapping[Listed, InputError],
) -> Channels:
    """Each channel keeps a value until its next, which will do to tell its role."""
    tidy = {}
    for channel, (times, values) in series.items():
        known = np.isfinite(times) & np.isfinite(values)
        if known.any():
            there = Series(times[known], values[known])
            tidy[channel] = timebase.tidied(there, Channel(channel.source, (), hold=True))
    fastest = max((each.times for each in tidy.values()), key=len, default=np.zeros(0))
    if len(fastest) < _FEWEST_ROWS or fastest[0] == fastest[-1]:
        cause = next(iter(faults.values()), None)
        raise cause or InputError(
            f"it has {len(fastest)} rows of signals, and at least {_FEWEST_ROWS} are needed"
        )
    origin = min(each.times[0] for each in tidy.values())
    at = np.linspace(fastest[0], fastest[-1], len(fastest))
    late = (at[1] - at[0]) / 2
    held = {
        channel: each.values[np.maximum(np.searchsorted(each.times, at + late) - 1, 0)]
        for channel, each in tidy.items()
    }
    return Channels(at - origin, held, table, words, clocks, faults)
