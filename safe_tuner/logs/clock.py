"""Times as loggers write them, in seconds. What is ambiguous is refused, never guessed."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import partial

import numpy as np

from safe_tuner.logs.recording import Array
from safe_tuner.study.errors import InputError

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86400.0}
_UNIT_WORDS = {
    "s": r"s|secs?|seconds?",
    "ms": r"ms|msecs?|millis|millisec(ond)?s?",
    "us": r"[uµμ]s|[uµμ]secs?|micros|microsec(ond)?s?",
    "ns": r"ns|nsecs?|nanos|nanosec(ond)?s?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "days": r"days?",
}
_ANY_UNIT = "|".join(_UNIT_WORDS.values())
_COUNTED_WITHIN = re.compile(
    r"(?<![^\W_])(of|per|since|this)[\W_]+(the[\W_]+)?(day|hour|minute|second)(?![^\W_])"
)
_NO_UNIT_OF_OURS = re.compile(
    r"[(\[]\s*(cs|ds|d|m|mn|std|(sample|cycle|frame|count|step)s?)\s*[)\]]|(?<![^\W_])ticks"
)
_DAY = 86400.0
# Seconds since 1970, for the years 2001 to 2096.
EPOCH = (1e9, 4e9)
_DAY_NUMBERS = ((36_000, 73_000), (730_000, 767_000))  # The same years in Excel and in MATLAB.
_CLOCK = (
    r"(?:(?P<h>\d{1,9}):)??(?P<m>\d{1,9}):(?P<s>\d\d(?:[.,]\d+)?)(?::(?P<ms>\d{3}))?"
    r"\s*(?P<half>[AP]M)?"
)
_DATE = r"(?P<a>\d{1,4})(?P<mark>[-./ ])(?P<b>\d\d?|[A-Z]{3})[-./ ](?P<c>\d{1,4})"
_MOMENT = re.compile(rf"(?:{_DATE}[,T_ ]\s*)?{_CLOCK}", re.IGNORECASE)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def from_numbers(times: Array, label: str, unit: str | None) -> Array:
    """The unit is the given one, or the one that `label` names, or seconds."""
    return times * UNITS[unit or unit_in(label) or _unit_by_size(times, label)]


def unit_in(label: str) -> str | None:
    """As in "Time (ms)", "t_ms", "timeMs", "millis" or "seconds_of_day"."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=Of)(?=[A-Z])", " ", label).lower()
    text = re.sub(
        r"\b(t|time|timestamp)(?=[mun]s\b)|\bx(?=\d)", " ", _COUNTED_WITHIN.sub(" ", text)
    )
    bracketed = _units(" ".join(re.findall(r"[(\[]([^)\]]*)", text)))
    found = bracketed or _units(text)
    multiple = re.search(rf"(?<![^\W_])(?!1 ?[^\d.,])[\d.,]*\d ?({_ANY_UNIT})(?![^\W_])", text)
    is_foreign = not found and _NO_UNIT_OF_OURS.search(text)
    if (
        len(found) > 1
        or multiple
        or is_foreign
        or (not bracketed and re.search(r"\bday[\W_]+\w", text))
    ):
        raise InputError(f"{label.strip()!r} leaves the unit of the time in doubt; set time_unit")
    return next(iter(found), None)


def _units(text: str) -> set[str]:
    words = re.findall(r"[^\W\d_]+", text)
    return {u for u, forms in _UNIT_WORDS.items() for word in words if re.fullmatch(forms, word)}


def _unit_by_size(times: Array, label: str) -> str:
    known = times[np.isfinite(times)]
    size = np.abs(known).max(initial=0)
    if any(low < size < high for low, high in _DAY_NUMBERS) and np.ptp(known) < 2:
        raise InputError(
            f"{label!r} could count days, as Excel's and MATLAB's dates do; "
            'set time_unit to "days" or "s"'
        )
    if size <= 24 and re.search("of.?day", label, re.IGNORECASE):
        raise InputError(f"{label!r} could count hours, or parts of a day; set time_unit")
    for unit in ("ns", "us", "ms"):
        if EPOCH[0] < size * UNITS[unit] < EPOCH[1]:
            return unit
    if size > EPOCH[1]:
        raise InputError(f"{label!r} reaches {size:g}, which is no time in seconds; set time_unit")
    return "s"


def from_texts(cells: Sequence[str], lines: Sequence[int], pattern: str | None) -> Array:
    """Dates with times, or times of day. `pattern` is one of `strptime`. An empty cell is NaN."""
    if pattern:
        return _parsed(cells, lines, lambda text: _seconds(datetime.strptime(text, pattern)))
    first = next(cell for cell in cells if cell)
    found = _MOMENT.fullmatch(first)
    if found and not found["a"]:
        return _unwrapped(_parsed(cells, lines, _time_of_day), cells, found)
    if not found or re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d([.,]\d+)?)?$", first):
        return _parsed(cells, lines, lambda text: _seconds(datetime.fromisoformat(text)))
    # Only differences count, so the order of day and month matters only if they come out unlike.
    orders = ["ymd"] if len(found["a"]) == 4 else ["dmy"] + ["mdy"] * (found["mark"] != ".")
    readings, refusals = [], []
    for order in orders:
        try:
            readings.append(_parsed(cells, lines, partial(_moment, order=order)))
        except InputError as error:
            refusals.append(error)
    if not readings:
        raise refusals[0]
    if np.nanmax(shift := readings[0] - readings[-1]) - np.nanmin(shift) > 1:
        raise InputError(
            f"in dates such as {first!r}, the day or the month could come first; set "
            'time_format, such as "%d/%m/%Y %H:%M:%S"'
        )
    return readings[0]


def _parsed(cells: Sequence[str], lines: Sequence[int], parse: Callable[[str], float]) -> Array:
    times = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        try:
            if cell:
                times[index] = parse(cell)
        except (ValueError, OverflowError, re.error):
            raise InputError(
                f"row {lines[index]}: cannot read the time {cell[:100]!r}; "
                "is it a remark, or does time_format have to say how times are written?"
            ) from None
    return times


def _seconds(moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _time_of_day(text: str) -> float:
    found = _MOMENT.fullmatch(text)
    if not found:
        raise ValueError(text)
    parts = [found[key] for key in ("h", "m", "s") if found[key]]
    if len(parts) == 2 and (found["a"] or found["half"]):  # Hours and minutes.
        parts.append("0")
    hours, minutes, seconds = (float(part.replace(",", ".")) for part in ["0", *parts][-3:])
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].upper() == "PM")
    return 3600 * hours + 60 * minutes + seconds + int(found["ms"] or 0) / 1000


def _moment(text: str, order: str) -> float:
    found = _MOMENT.fullmatch(text)
    if not found or not found["a"]:
        raise ValueError(text)
    date = dict(zip(order, (found["a"], found["b"], found["c"]), strict=True))
    month = int(date["m"]) if date["m"].isdigit() else _MONTHS.index(date["m"].lower()) + 1
    year = int(date["y"]) + 2000 * (len(date["y"]) <= 2)
    return _seconds(datetime(year, month, int(date["d"]))) + _time_of_day(text)


def _unwrapped(times: Array, cells: Sequence[str], first: re.Match[str]) -> Array:
    """A clock without a date starts anew at midnight, or, if it shows no hours, each hour."""
    shows_hours = bool(first["h"] or first["half"])
    if not shows_hours and not any("." in cell or "," in cell for cell in cells):
        raise InputError(
            f'times such as {first[0]!r} could be hours or minutes; set time_format = "%H:%M" '
            'or "%M:%S"'
        )
    known, turn = np.isfinite(times), _DAY if shows_hours else 3600.0
    wraps = np.diff(times[known], prepend=times[known][0]) < -0.9 * turn
    times[known] += turn * np.cumsum(wraps)
    return times
