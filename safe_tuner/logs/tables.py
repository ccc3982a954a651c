"""Recordings in CSV, TSV and xlsx files, and in lines of name=value."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from safe_tuner.logs import clock, named_values
from safe_tuner.logs.layout import Layout, Source
from safe_tuner.logs.recording import (
    Array,
    Listed,
    Recording,
    Series,
    check_samples,
    no_such_channel,
)
from safe_tuner.storage import formats, numbers
from safe_tuner.storage.table import Table, cell, key, open_table, table_in
from safe_tuner.storage.text import read_text
from safe_tuner.study.errors import InputError

MOST_BYTES = 100 * 2**20
_MOST_CELLS = 5_000_000
_LOOKED_AT = 400  # rows, to tell the headings from the samples
_COMMENT = re.compile(r"%|//|#(?!N/A|[A-Z/0]+[!?])")  # Not a spreadsheet's #VALUE!
_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}

Columns = dict[Source, list[str]]


def read(path: Path, layout: Layout) -> Recording:
    sources = list(dict.fromkeys(s for c in layout.channels for s in (c.source, *c.time)))
    headings = [source for source in sources if isinstance(source, str)]
    with _opened(path, headings, layout) as table:
        table = _with_real_header(table, headings)
        places = {source: _place(table, source) for source in sources}
        lines, columns, labels, cut_off = _columns(table, places, has_header=bool(headings))
    clocks = list(dict.fromkeys(channel.time for channel in layout.channels))
    dated = [time for time in clocks if time and _is_dated(time, columns, layout)]
    counted = [time[0] for time in clocks if time and time not in dated]
    numeric = {s: columns[s] for s in [*counted, *(c.source for c in layout.channels)]}
    mark = layout.decimal or _decimal_mark(lines, numeric, table.delimiter)
    values = {source: _numbers(source, lines, columns[source], mark) for source in numeric}

    times = {}
    for time in clocks:
        if not time:
            times[time] = evenly(len(lines), layout)
        elif time in dated:
            parts = zip(*(columns[source] for source in time), strict=True)
            # A workbook gives a date a midnight of its own.
            texts = [" ".join(map(str.strip, part)).replace(" 00:00:00 ", " ") for part in parts]
            texts = [text.strip() for text in texts]
            times[time] = clock.from_texts(texts, lines, layout.time_format)
        else:
            times[time] = clock.from_numbers(values[time[0]], labels[time[0]], layout.time_unit)
    for channel in layout.channels:
        untimed = ~np.isnan(values[channel.source]) & ~np.isfinite(times[channel.time])
        if untimed.any():
            raise InputError(f"row {lines[untimed.argmax()]} has a value and no time")
    return Recording([Series(times[c.time], values[c.source]) for c in layout.channels], cut_off)


def channels(path: Path, layout: Layout) -> list[Listed]:
    """By their headings; by their numbers if some have none, or the same."""
    with _opened(path, [], layout) as table:
        top = [table.header, *(row for _, row in islice(table.rows, _LOOKED_AT))]
    rows = [row for row in top if not _COMMENT.match(row[0])]
    data = [sum(map(_is_datum, row)) for row in rows]
    if not any(data):
        raise InputError("it has no rows of numbers")
    # A title may hold a date or a gain, but hardly as many numbers as a usual row.
    usual = np.quantile([count for count in data if count], 0.25, method="lower")
    first = next(index for index, count in enumerate(data) if count >= usual)
    is_counting = table.line == 1 and table.headings == list(map(str, range(len(table.header))))
    first += is_counting and len(table.header) > 2  # as pandas heads the columns of an array
    samples = rows[first:]
    width = int(np.median([len(row) for row in samples] or [0]))
    above = top[: top.index(samples[0])] if samples else []
    headings, units = _headings_and_units(above, width, table.delimiter)
    keys = [key(heading) for heading in headings]
    found = []
    for index in range(max(width, len(headings))):
        cells = [text for row in samples if not numbers.is_missing(text := cell(row, index))]
        heading = cell(headings, index)
        is_unique = heading and keys.count(keys[index]) == 1
        label = f"{heading} {cell(units, index)}".strip()
        if cells:
            found.append(Listed(heading if is_unique else index + 1, label, _kind_of(cells)))
    return found


def _headings_and_units(
    above: list[list[str]], width: int, delimiter: str
) -> tuple[list[str], list[str]]:
    """Of the rows above the samples, the first that names most columns, and the row below it."""
    rows = [
        [row[0].lstrip("#%/ ") if _COMMENT.match(row[0]) else row[0], *row[1:]] for row in above
    ]
    rows = [[text.strip() for text in row if text or delimiter != " "] for row in rows]
    named = [len(set(row) - {""}) * (len(row) <= width + 1 or not delimiter) for row in rows]
    if not rows or max(named) < max(width - 1, 2):
        return [], []
    at = named.index(max(named))
    return rows[at], rows[at + 1] if at + 1 < len(rows) else []


def _kind_of(cells: Sequence[str]) -> str:
    def is_number(text: str) -> bool:
        reads = any(numbers.read_number(text, mark) is not None for mark in ".,")
        return reads or text.strip().lower() in _SWITCH

    if 2 * sum(map(is_number, cells)) > len(cells):
        return "numbers"
    is_moment = all(re.match(r"\s*\d+[-./: ]\w+[-./: ]?", text) for text in cells[:5])
    return "moments" if is_moment else "words"


@contextmanager
def _opened(path: Path, headings: Sequence[str], layout: Layout) -> Iterator[Table]:
    if formats.kind_of(path) != formats.TEXT:
        with open_table(path, headings, MOST_BYTES, layout.encoding, layout.sheet) as table:
            yield table
        return
    text = read_text(path, MOST_BYTES, layout.encoding)
    if named_values.are_in(text):
        yield named_values.as_table(text, headings)
    else:
        with table_in(text, headings) as table:
            yield table


def evenly(count: int, layout: Layout) -> Array:
    if layout.period is None:
        raise InputError("[log] needs time, the channel with the times, or period, in seconds")
    return np.arange(count, dtype=float) * layout.period


def _with_real_header(table: Table, headings: Sequence[str]) -> Table:
    """A row of samples may happen to hold a number that is wanted as a heading."""
    below = list(islice(table.rows, 1))
    kinds = [[_is_datum(text) for text in row] for row in (table.header, *(r for _, r in below))]
    is_sample = any(kinds[0]) and kinds[0] == kinds[-1]
    # pandas heads the columns of an array 0, 1, 2 and so on.
    counting = [str(number) for number in range(max(len(table.header), 3))]
    if headings and is_sample and not (table.line == 1 and table.headings == counting):
        named = (name for name in headings if _is_datum(name) or table.column(name) is None)
        if name := next(named, None):
            raise InputError(
                f"there is no channel {name!r}: the file seems to have no headings. Give each "
                "column's number, counted from 1 and without quotes"
            )
    return replace(table, rows=chain(below, table.rows))


def _place(table: Table, source: Source) -> int:
    place = source - 1 if isinstance(source, int) else table.column(source)
    if place is None:
        hint = ". A column's number needs no quotes" * str(source).strip().isdigit()
        raise InputError(f"{no_such_channel(source, table.headings)}{hint}")
    return place


def _columns(
    table: Table, places: dict[Source, int], has_header: bool
) -> tuple[list[int], Columns, dict[Source, str], str]:
    """The rows' lines, the wanted cells, each column's heading and unit, and any sign of a cut."""
    lines: list[int] = []
    columns: Columns = {source: [] for source in places}
    labels = {source: cell(table.header, i) if has_header else "" for source, i in places.items()}
    last = before_last = table.header
    comment: list[str] = []
    for line, row in chain([] if has_header else [(table.line, table.header)], table.rows):
        if _COMMENT.match(row[0]):
            comment = [
                text for text in (row[0].lstrip("#%/ "), *row[1:]) if text or table.delimiter != " "
            ]
            continue
        if has_header and row == table.header:
            continue
        cells = [cell(row, index) for index in places.values()]
        if not lines and not any(_is_datum(text) for text in cells):  # Units, or a title.
            labels = {s: f"{labels[s]} {text}" for s, text in zip(places, cells, strict=True)}
            continue
        if not lines and len(comment) == len(row) > 1:  # Headings or units, as NumPy writes them.
            labels = {s: f"{labels[s]} {cell(comment, index)}" for s, index in places.items()}
        if has_header:
            table.check_width(line, row)
        lines.append(line)
        for column, text in zip(columns.values(), cells, strict=True):
            column.append(text)
        before_last, last = last, row
        check_samples(len(lines), "the table")
        if len(lines) * len(places) > _MOST_CELLS:
            raise InputError(f"its channels have more than the {_MOST_CELLS} cells supported")
    if not lines:
        raise InputError("there are no samples below the header")
    cut_off = ""
    if table.ends_in_line and len(lines) > 1 and _is_torn(last, before_last, places, columns):
        cut_off = f"it stops in the middle of row {lines.pop()}"
        for column in columns.values():
            column.pop()
    return lines, columns, labels, cut_off


def _is_datum(text: str) -> bool:
    """Whether it begins like a number or a date. "1/s" does not count."""
    text = text.strip("\"' \u200b\u200e\xa0+-\u2212.,")
    return text[:1].isdigit() and not (text.startswith("1/") and text[2:3].isalpha())


def _is_torn(last: list[str], before: list[str], places: dict[Source, int], cut: Columns) -> bool:
    """Whether a last row without a line break lacks cells, or digits that all before it have."""
    if len(last) < len(before):
        return True
    for source, index in places.items():
        if index == len(last) - 1:
            decimals = [len(text.replace(",", ".").partition(".")[2]) for text in cut[source][-50:]]
            return len(decimals) > 10 and decimals[-1] < min(min(decimals[:-1]), 10)
    return False


def _is_dated(time: tuple[Source, ...], columns: Columns, layout: Layout) -> bool:
    first = next((text for text in columns[time[0]] if not numbers.is_missing(text)), None)
    if first is None:
        raise InputError(f"the column {time[0]!r} is empty")
    is_number = any(numbers.read_number(first, mark) is not None for mark in ".,")
    return len(time) > 1 or layout.time_format is not None or not is_number


def _decimal_mark(lines: Sequence[int], columns: Columns, delimiter: str) -> str:
    if not any("," in "".join(column) for column in columns.values()):
        # The usual file need not be read twice: one number that can only have a point settles it.
        pointed = (text for column in columns.values() for text in column if "." in text)
        if any(numbers.read_number(text, ",") is None for text in pointed):
            return "."
    cells = (
        (f"row {line}", text)
        for column in columns.values()
        for line, text in zip(lines, column, strict=True)
        if "." in text or "," in text
    )
    return numbers.decimal_mark(cells, delimiter, "decimal in [log]")


def _numbers(source: Source, lines: Sequence[int], cells: Sequence[str], mark: str) -> Array:
    values = np.full(len(cells), np.nan)
    for index, text in enumerate(cells):
        if not text:
            continue
        value = numbers.read_number(text, mark)
        if value is not None or (value := _SWITCH.get(text.strip().lower())) is not None:
            values[index] = value
        elif not numbers.is_missing(text):
            raise InputError(
                f"row {lines[index]}: {source!r} is {text[:100]!r}, which is not a number with "
                f"the decimal mark {mark!r}"
            )
    return values
