"""From a file and a `[log]` table to the log that the tuner takes."""

import hashlib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.logs import cutting, readers, timebase
from safe_tuner.logs.layout import Layout
from safe_tuner.logs.recording import Array, Recording, Series
from safe_tuner.storage import formats
from safe_tuner.study.errors import InputError

_ABOUT_AS_MANY = 0.9


def read_log(
    path: str | Path,
    table: Mapping[str, Any],
    *,
    window: tuple[float, float] | None = None,
    step: int | None = None,
    partial: bool = False,
    folder: str | Path = ".",
) -> dict[str, Array]:
    """One trial's recording, as equally long arrays on an even time base.

    Args:
        path: A file in one of the formats of docs/logs.md, or the folder of a ROS 2 bag.
        table: What a task file has under `[log]`; see docs/logs.md.
        window: From and to, in seconds since the first sample, in place of the table's window.
        step: Which step of the set-point begins the trial, counted from 1.
        partial: Whether the recording may end early, as that of a trial that crashed.
        folder: What paths in `table` are relative to.

    Returns:
        "time" in seconds from 0, each signal by its name, and "action" if the table names one:
        samples x actions for several.
    """
    layout, path = Layout.from_table(table, Path(folder)).narrowed(window, step), Path(path)
    try:
        recording = readers.reader_for(path).read(path, layout)
        return _on_one_time_base(recording, layout, partial, path)
    except InputError as error:
        raise InputError(formats.naming(path, error)) from None


def digest(log: Mapping[str, Any]) -> str:
    """A fingerprint of a log's samples, by which to recognise a recording that is told twice.

    It is the same for a copy under another name, and differs for another part of the same file.

    Args:
        log: Arrays by name, such as those of `read_log`.
    """
    found = hashlib.sha256()
    for name in sorted(log):
        # Single precision, so that a file that a spreadsheet saved again is mostly the same too.
        with np.errstate(over="ignore"):
            samples = np.asarray(log[name], dtype="<f4") + np.float32(0)
        found.update(f"{name!a}{samples.size}".encode() + samples.tobytes())
    return found.hexdigest()


def _on_one_time_base(
    recording: Recording, layout: Layout, partial: bool, path: Path
) -> dict[str, Array]:
    channels = layout.channels
    series = [timebase.tidied(*pair) for pair in zip(recording.series, channels, strict=True)]
    origin = min(one.times[0] for one in series)
    series = [Series(one.times - origin, one.values) for one in series]

    period = timebase.spacing(_leading_clock(series, layout, 0.0, np.inf))[1]
    trial = cutting.span(series, layout, period)
    if recording.cut_off:
        last = max(one.times[-1] for one in series)
        if not partial and not (trial.is_closed and trial.end <= last + period / 2):
            raise InputError(
                f"it is cut off: {recording.cut_off}, after {last:g} s. If the trial lies within "
                "that time, give its window"
            )
        warnings.warn(f"{path} is cut off after {last:g} s: {recording.cut_off}", stacklevel=3)
    if not partial:
        cutting.check_duration(series, layout, trial)
    begin, end = cutting.covered(series, layout, trial, partial)
    dropouts = [(time - origin, length) for time, length in recording.dropouts]
    kept = cutting.Span(begin, end, True)
    if (lost := cutting.lost_at_the_ends(series, layout, trial, kept)) and not partial:
        raise InputError(f"{lost}. If that is no part of the trial, give a window without it")
    holes = cutting.holes(series, dropouts, layout, kept, period, partial)
    for remark in filter(None, [*recording.remarks, lost, *holes]):
        warnings.warn(f"{path}: {remark}", stacklevel=3)
    clock = _leading_clock(series, layout, begin - period / 2, end + period / 2)
    at, period = timebase.grid(clock, begin, end, layout.period)

    columns = []
    for one, channel in zip(series, channels, strict=True):
        with np.errstate(invalid="ignore"):
            columns.append(timebase.sampled(one, channel.hold, at, period))
            # A held value from beyond the ends may be that of another step.
            reach = 0.0 if channel.hold else period / 2
            first, last = min(begin, at[0] - reach), max(end, at[-1] + reach)
            timebase.keep_extremes(columns[-1], one, at, first, last)
        if not partial and not (finite := np.isfinite(columns[-1])).all():
            raise InputError(
                f"{channel.source!r} is infinite at {round(at[finite.argmin()], 9):zg} s; "
                "if the trial ran away, tell it as failed"
            )
    log: dict[str, Any] = {"time": np.arange(len(at)) * float(f"{period:.7g}")}
    log |= dict(zip(layout.signals, columns, strict=False))
    if actions := columns[len(layout.signals) :]:
        log["action"] = actions[0] if len(actions) == 1 else np.column_stack(actions)
    return log


def _leading_clock(series: list[Series], layout: Layout, begin: float, end: float) -> Array:
    """The times of the channel with the most samples. The action's, if it has about as many."""
    clocks = [one.times[(one.times >= begin) & (one.times <= end)] for one in series]
    fastest = max(clocks, key=len)
    if not len(fastest):
        raise InputError(f"it has no samples from {begin:g} s to {end:g} s")
    actions = clocks[len(layout.signals) :]
    return next((c for c in actions if len(c) >= _ABOUT_AS_MANY * len(fastest)), fastest)
