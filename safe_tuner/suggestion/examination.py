"""What a log holds, and what its channels seem to be."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.identification.series import Array
from safe_tuner.logs.contents import Contents
from safe_tuner.logs.layout import Source, checked_window
from safe_tuner.logs.recording import Listed
from safe_tuner.logs.spooling import LogSource, as_file
from safe_tuner.storage import formats
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError
from safe_tuner.suggestion import behaviour, step
from safe_tuner.suggestion.channels import Channels, name_of, read_channels
from safe_tuner.suggestion.headings import ACTION, MEASUREMENT, SETPOINT, TIME, role_of
from safe_tuner.suggestion.roles import ROLES, Loop, find_loops
from safe_tuner.suggestion.window import chosen_rows

NOT_LOGGED = "none"  # as the name of the action's channel
_WORDS = {TIME: "time", SETPOINT: "set-point", MEASUREMENT: "measurement", ACTION: "action"}
_WRITTEN = ("time_unit", "time_format", "sheet", "decimal", "encoding")
_MOST_LISTED = 12


@dataclass(frozen=True)
class Examination:
    """What `examine` found. A channel is named as in a task file's `[log]` table.

    Args:
        time: In seconds since the first sample. It counts rows while the clock is not known.
        channels: Each channel of numbers -> its values at those times.
        labels: Each channel, those of the time too -> its heading, which may be empty.
        roles: "time", "setpoint", "measurement" and "action" -> the channel, as far as known.
        choices: Each role that is in doubt -> the channels between which you must choose.
        question: What you must say before gains can be suggested. Empty if nothing.
        window: From and to, in seconds: the part to learn from. None for all of it.
        table: The `[log]` table that reads such files.
        assumed: All of this in words: a heading -> what was found.
        remarks: The assumptions that you must not miss.
    """

    time: Array
    channels: dict[Source, Array]
    labels: dict[Source, str]
    roles: dict[str, Source] = field(default_factory=dict)
    choices: dict[str, list[Source]] = field(default_factory=dict)
    question: str = ""
    window: tuple[float, float] | None = None
    table: dict[str, Any] = field(default_factory=dict)
    assumed: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


def examine(
    log: LogSource,
    *,
    name: str = "",
    time: Source | None = None,
    setpoint: Source | None = None,
    measurement: Source | None = None,
    action: Source | None = None,
    setpoint_value: float | None = None,
    period: float | None = None,
    window: tuple[float, float] | None = None,
    **written: str | None,
) -> Examination:
    """Find the time, the set-point, the measurement and the action of one loop in a log.

    What you name is taken as it is. A channel is a heading, or a column's number from 1.

    Args:
        log: A file's path, or a stream of its bytes.
        name: What messages call a stream.
        time: The channel with the times.
        setpoint: That of the set-point.
        measurement: That of the signal which the controller reads.
        action: That of the controller's output, or "none" if it is not logged.
        setpoint_value: The set-point, if it is a constant that is not logged.
        period: The seconds between rows, if there is no channel of times.
        window: From and to, in seconds since the first sample.
        **written: `time_unit`, `time_format`, `sheet`, `decimal` and `encoding`, as in `[log]`.
    """
    if setpoint is not None and setpoint_value is not None:
        raise InputError("give the set-point's channel or its value, not both")
    constant = None if setpoint_value is None else checks.number(setpoint_value, "the set-point")
    period = None if period is None else checks.positive(period, "the period")
    window = checked_window(window)
    options = {
        checks.known(k, _WRITTEN, "argument"): v for k, v in written.items() if v is not None
    }
    named = {SETPOINT: setpoint, MEASUREMENT: measurement, ACTION: action}
    with as_file(log, name) as path:
        try:
            return _examined(path, options, time, named, constant, period, window)
        except InputError as error:
            raise InputError(_with_flags(formats.naming(path, error))) from None


def _with_flags(message: str) -> str:
    """The readers name the keys of a task file, and there is none yet."""
    keys = r"(?<=set )time_unit|\b(?:decimal|period) in \[log\]"
    return re.sub(keys, lambda key: "--" + key[0].split()[0].replace("_", "-"), message)


def _examined(
    path: Path,
    options: Mapping[str, str],
    time: Source | None,
    named: Mapping[str, Source | None],
    constant: float | None,
    period: float | None,
    window: tuple[float, float] | None,
) -> Examination:
    contents = Contents.of(path, options)
    given = {
        role: None if (role, source) == (ACTION, NOT_LOGGED) else contents.named(source)
        for role, source in named.items()
        if source is not None
    }
    clock = None if time is None else contents.named(time)
    every = list(filter(None, [clock, *given.values()]))
    if twice := [channel for channel in every if every.count(channel) > 1]:
        raise InputError(f"{name_of(twice[0])} is given two roles")
    channels = read_channels(contents, list(filter(None, given.values())), clock, period)
    for channel in (each for each in given.values() if each and each not in channels.values):
        raise InputError(f"{name_of(channel)} is empty, counts like a clock, or has another length")
    rows = _rows_of(channels.time, window if channels.table is not None else None)
    loops = find_loops({c: v[rows] for c, v in channels.values.items()}, given, constant)
    found = Examination(
        channels.time,
        {channel.source: values for channel, values in channels.values.items()},
        {channel.source: channel.label for channel in (*channels.clocks, *channels.values)},
        window=window,
    )
    if channels.table and isinstance(source := channels.table.get("time"), str | int):
        found.roles[TIME] = source
    for index, role in enumerate(ROLES):
        sources = list(dict.fromkeys(loop[index] for loop in loops))
        if len(sources) > 1:
            found.choices[role] = [getattr(each, "source", NOT_LOGGED) for each in sources]
        elif sources and isinstance(sources[0], Listed):
            found.roles[role] = sources[0].source
    if channels.table is None and channels.clocks:
        found.choices[TIME] = [channel.source for channel in channels.clocks]
    # What is missing may be the very channel that cannot be read.
    lacks_one = channels.table is None or not loops or not (loops[0].action or ACTION in given)
    for fault in channels.faults.values() if lacks_one else ():
        raise InputError(f"{fault}. If that channel is not needed, name those that are")
    if question := _question(found, channels, loops, given):
        return replace(found, question=question)
    return _completed(found, channels, loops[0], constant, options)


def _rows_of(time: Array, window: tuple[float, float] | None) -> slice:
    if window is None:
        return slice(0, len(time))
    rows = slice(*np.searchsorted(time, [window[0], window[1] * (1 + 1e-9)]).tolist())
    if rows.stop - rows.start < 20:
        raise InputError(
            f"the window from {window[0]:g} s to {window[1]:g} s holds fewer than 20 rows; the "
            f"log lasts {time[-1]:g} s"
        )
    return rows


def _question(
    found: Examination, channels: Channels, loops: list[Loop], given: Mapping[str, Listed | None]
) -> str:
    asked = []
    if channels.table is None:
        among = f" ({_either(channels.clocks)})" if channels.clocks else ""
        asked.append(
            f"No channel is clearly the time: name it with --time{among}, or give the seconds "
            "between rows with --period"
        )
    elif channels.ticks and channels.ticks[0] > channels.ticks[1] > 1:
        asked.append(
            "The time counts from {:.0f} in steps of {:g}, which may be milliseconds as well as "
            "seconds: give its unit with --time-unit".format(*channels.ticks)
        )
    for role, index in ((role, ROLES.index(role)) for role in ROLES if role in found.choices):
        channels_ = list(
            dict.fromkeys(each for loop in loops if isinstance(each := loop[index], Listed))
        )
        asked.append(f"The {_WORDS[role]} could be {_either(channels_)}: name it with --{role}")
    if not loops:
        asked.append(_why_no_loop(channels, given))
    return ". ".join(asked)


def _why_no_loop(channels: Channels, given: Mapping[str, Listed | None]) -> str:
    def of_role(role: str) -> list[Array]:
        named = [given[role]] if given.get(role) else channels.values
        return [
            channels.values[c] for c in named if c and (role in given or role_of(c.label) == role)
        ]

    actions, readings = of_role(ACTION), of_role(MEASUREMENT)
    if actions and readings and behaviour.moves_in_steps(actions[0]) and channels.table is not None:
        return by_hand(channels.time, readings[0], actions[0])
    return (
        "No channel moves in steps, as a set-point does, with another that follows it. Name them "
        "with --setpoint and --measurement, or give a constant set-point with --setpoint-value. "
        f"The channels are {_either(list(channels.values), 'and')}"
    )


def by_hand(time: Array, measurement: Array, action: Array) -> str:
    """For a log in which the action stands still or moves in steps."""
    moves = [
        each for each in step.steps_in(action, action) if np.ptp(measurement[slice(*each[:2])])
    ]
    rows = max(
        (step.rows_to_settle(e._replace(size=np.ptp(measurement)), measurement) for e in moves),
        default=0,
    )
    test = step.test_to_record(
        time, 0 * time + measurement[0], measurement, 1.5 * time[rows - 1] * bool(rows)
    )
    return (
        "The action stands still or moves in steps, as in manual or in saturation. Such a log "
        f"shows no controller, and so no gains that are known to be safe. {test}"
    )


def _completed(
    found: Examination,
    channels: Channels,
    loop: Loop,
    constant: float | None,
    options: Mapping[str, str],
) -> Examination:
    time, values = channels.time, channels.values
    goal = np.full(len(time), constant) if loop.setpoint is None else values[loop.setpoint]
    window, why = found.window, ""
    if window is None:
        action = loop.action and values[loop.action]
        rows, why = chosen_rows(goal, values[loop.measurement], action)
        # A little inside the last row, since the next may belong to another step.
        end = time[rows.stop - 1] - 0.2 * (time[1] - time[0])
        window = (float(f"{time[rows.start]:.7g}"), float(f"{end:.7g}")) if why else None
    signals = {MEASUREMENT: loop.measurement.source}
    signals |= {SETPOINT: loop.setpoint.source} if loop.setpoint else {}
    table = {**(channels.table or {}), **options, "signals": signals}
    table |= {ACTION: loop.action.source} if loop.action else {}
    assumed = {
        "time": f"{channels.clock}; {len(time)} rows in {time[-1] - time[0]:.6g} s",
        "set-point": name_of(loop.setpoint) if loop.setpoint else f"always {constant:g}",
        "measurement": name_of(loop.measurement),
        "action": name_of(loop.action) if loop.action else "not logged",
    }
    if window:
        assumed["window"] = f"{window[0]:.6g} s to {window[1]:.6g} s" + f": {why}" * bool(why)
    remarks = [
        f"Check that the log lasts {time[-1]:g} s: if its time counts in another unit, these gains "
        "are far off, and you must give --time-unit."
    ] * bool(channels.ticks)
    return replace(found, window=window, table=table, assumed=assumed, remarks=remarks)


def _either(channels: list[Listed], word: str = "or") -> str:
    names = [name_of(channel) for channel in channels[:_MOST_LISTED]]
    names += [f"{len(channels) - _MOST_LISTED} more"] * (len(channels) > _MOST_LISTED)
    return f"{', '.join(names[:-1])} {word} {names[-1]}" if len(names) > 1 else "".join(names)
