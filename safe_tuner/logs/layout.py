"""A task file's `[log]` table: which channels of a recording mean what, and which part counts."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from safe_tuner.logs.clock import UNITS
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError

Source = str | int  # a channel's name, or a column's number

_KEYS = (
    *("signals", "action", "time", "time_unit", "time_format", "period", "max_gap", "max_duration"),
    *("window", "step", "sheet", "encoding", "decimal", "messages"),
)
_COMMANDED = re.compile(r"set[ _-]?point|reference|target", re.IGNORECASE)


@dataclass(frozen=True)
class Channel:
    """A channel that is held keeps each value until the next; the others move in between."""

    source: Source
    time: tuple[Source, ...]
    hold: bool
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Step:
    signal: str
    number: int | None = None
    before: float | None = None
    duration: float | None = None


@dataclass(frozen=True)
class Layout:
    signals: dict[str, Channel]
    actions: list[Channel]
    time_unit: str | None
    time_format: str | None
    period: float | None
    max_gap: float | None
    max_duration: float | None
    window: tuple[float, float] | None
    step: Step | None
    sheet: str | None
    encoding: str | None
    decimal: str | None
    messages: list[Path]

    @classmethod
    def from_table(cls, table: Mapping[str, Any], folder: Path = Path()) -> Self:
        """Paths in the table are relative to `folder`."""
        table = _table(table, _KEYS, "[log]")
        time = _sources(table.get("time"), "time")
        step = _step(table.get("step"))
        signals = {
            name: _channel(
                given,
                f"signal {name!r}",
                time,
                hold=bool(_COMMANDED.search(name) or (step and step.signal == name)),
            )
            for name, given in checks.named(table.get("signals"), "signals in [log]").items()
        }
        if not signals:
            raise InputError('[log] needs signals, such as signals = { output = "PV" }')
        for name in signals.keys() & {"time", "action"}:
            raise InputError(f"{name!r} is a key of [log] itself, and cannot name a signal")
        if step:
            checks.known(step.signal, signals, "signal in the step of [log]:")
        return cls(
            signals,
            [_channel(given, "action", time, hold=True) for given in _listed(table.get("action"))],
            _text(table, "time_unit", list(UNITS)),
            _text(table, "time_format"),
            _seconds(table, "period"),
            _seconds(table, "max_gap"),
            _seconds(table, "max_duration"),
            checked_window(table.get("window")),
            step,
            _text(table, "sheet"),
            _text(table, "encoding"),
            _text(table, "decimal", [".", ","]),
            [folder / str(name) for name in _listed(table.get("messages"))],
        )

    @property
    def channels(self) -> list[Channel]:
        return [*self.signals.values(), *self.actions]

    def narrowed(self, window: Any, step: Any) -> Self:
        """For one file: another window, or the step with this number."""
        layout = self if window is None else replace(self, window=checked_window(window))
        if step is None:
            return layout
        if self.step is None:
            raise InputError('a step was chosen, but [log] has no step = "SIGNAL" to find it in')
        return replace(layout, step=replace(self.step, number=checks.whole(step, "the step", 1)))


def _table(given: Any, keys: tuple[str, ...], what: str) -> dict[str, Any]:
    table = checks.named(given, what)
    for key in table:
        checks.known(key, keys, f"key in {what}:")
    return table


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _sources(given: Any, what: str) -> tuple[Source, ...]:
    for source in _listed(given):
        is_number = isinstance(source, int) and not isinstance(source, bool) and source > 0
        if not (is_number or (isinstance(source, str) and source.strip())):
            raise InputError(
                f"{what} in [log] must be a channel's name or a column's number, not {source!r}"
            )
    return tuple(_listed(given))


def _channel(given: Any, what: str, time: tuple[Source, ...], hold: bool) -> Channel:
    keys = ("channel", "time", "hold", "scale", "offset")
    table = _table(given, keys, what) if isinstance(given, Mapping) else {"channel": given}
    [source] = _sources([table.get("channel")], what)
    return Channel(
        source,
        _sources(table.get("time"), f"the time of {what}") or time,
        checks.flag(table.get("hold", hold), f"hold of {what}"),
        checks.number(table.get("scale", 1), f"the scale of {what}"),
        checks.number(table.get("offset", 0), f"the offset of {what}"),
    )


def _step(given: Any) -> Step | None:
    if given is None:
        return None
    keys = ("signal", "number", "before", "duration")
    table = {"signal": given} if isinstance(given, str) else _table(given, keys, "step in [log]")
    number, before = table.get("number"), table.get("before")
    return Step(
        table.get("signal", "setpoint"),
        None if number is None else checks.whole(number, "the step's number", least=1),
        None if before is None else checks.positive(before, "before in [log]", or_zero=True),
        _seconds(table, "duration"),
    )


def checked_window(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(f"the window must be [from, to] in seconds, not {given!r}")
    begin = checks.positive(given[0], "the window's start", or_zero=True)
    end = checks.number(given[1], "the window's end", finite=False)
    if not end > begin:
        raise InputError(f"the window ends at {end:g} s, which is not after its start, {begin:g} s")
    return begin, end


def _seconds(table: Mapping[str, Any], key: str) -> float | None:
    return checks.positive(table[key], f"{key} in [log]") if key in table else None


def _text(table: Mapping[str, Any], key: str, among: list[str] | None = None) -> str | None:
    if key in table and not isinstance(table[key], str):
        raise InputError(f"{key} in [log] must be text, not {table[key]!r}")
    return checks.known(table[key], among, key) if among and key in table else table.get(key)
