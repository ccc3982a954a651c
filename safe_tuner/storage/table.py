"""The one reader of tables: CSV, TSV and xlsx as people and loggers save them."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from statistics import mode

from safe_tuner.storage import formats, workbook
from safe_tuner.storage.cells import from_text
from safe_tuner.storage.text import read_text
from safe_tuner.storage.workbook import Rows
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError

MOST_COLUMNS = 10_000
MOST_ROW_CHARACTERS = 1_000_000
_MOST_LINES = 4_000_000
_HEADER_WITHIN = 200
_LAST_LINES = 3  # of those, which show the delimiter where no heading does
_DELIMITERS = ("\t", ";", "|", ",", " ")


@dataclass(frozen=True)
class Table:
    """`rows` can be read once. Each comes with its first line's number, and may be short."""

    line: int  # of the header
    header: list[str]
    rows: Rows
    delimiter: str = ""  # none in a workbook
    ends_in_line: bool = False  # whether the text stops without a line break

    @cached_property
    def headings(self) -> list[str]:
        return [from_text(heading.strip()) for heading in self.header]

    @cached_property
    def _by_key(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {}
        for index, heading in enumerate(self.header):
            columns.setdefault(key(heading), []).append(index)
        return columns

    def column(self, heading: str) -> int | None:
        """The column with just this heading, or else the one that is only spelt another way."""
        exact = [index for index, cell in enumerate(self.headings) if cell == heading]
        found = exact or self._by_key.get(key(heading), [])
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are headed {heading!r}")
        return found[0] if found else None

    def check_width(self, line: int, row: Sequence[str], least: int = 0) -> None:
        """In a text file, a row that goes on beyond the header may have its cells shifted."""
        if self.delimiter == " ":  # So may a short one, where an empty cell leaves no trace.
            least = len(self.header)
        if self.delimiter and (len(row) < least or "".join(row[len(self.header) :]).strip()):
            raise InputError(
                f"row {line} has {len(row)} cells and the header {len(self.header)}; "
                "is it a remark, or is a decimal comma splitting a number?"
            )


def key(heading: str) -> str:
    """Letter case, spaces, the kind of dash and a comment sign do not tell headings apart."""
    text = from_text(heading.strip())
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return re.sub(r"[\s_-]+", "_", (text.lstrip("#%") or text).strip().casefold())


def cell(row: Sequence[str], column: int) -> str:
    return row[column] if column < len(row) else ""


@contextmanager
def open_table(
    path: Path,
    headings: Collection[str],
    most_bytes: int,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Iterator[Table]:
    """The table whose header holds most of `headings`. With none, the header is its first row."""
    kind, keys = formats.kind_of(path), set(map(key, headings))
    if kind == formats.XLSX:
        with workbook.sheets(path) as sheets:
            yield _best_sheet(sheets, keys, sheet)
    elif kind == formats.TEXT:
        with table_in(read_text(path, most_bytes, encoding), headings) as table:
            yield table
    else:
        raise InputError(f"it is {kind}, not a table in CSV, TSV or xlsx; save it as one of these")


@contextmanager
def table_in(text: str, headings: Collection[str]) -> Iterator[Table]:
    """As `open_table`, for the text of a file."""
    before = csv.field_size_limit(MOST_ROW_CHARACTERS)
    try:
        yield _from_text(text, set(map(key, headings)))
    finally:
        csv.field_size_limit(before)


def _likeness(row: Sequence[str], keys: set[str]) -> tuple[int, int]:
    """How many of the wanted headings the row has; if none, how many words instead of numbers."""
    cells = set(row[:MOST_COLUMNS])
    matches = len(keys & set(map(key, cells)))
    return matches, 0 if matches else sum(bool(re.match(r"\W*[^\W\d]", c)) for c in cells)


def _best_sheet(sheets: dict[str, Rows], keys: set[str], name: str | None) -> Table:
    if name is not None:
        sheets = {name: sheets[checks.known(name, sheets, "sheet")]}
    found = {}
    for title, rows in sheets.items():
        top = list(islice(_filled(rows), _HEADER_WITHIN))
        if top:
            scores = [_likeness(row, keys) if keys else (0, 0) for _, row in top]
            found[title] = max(scores), chain(top[scores.index(max(scores)) :], rows)
    if not found:
        raise InputError("the file is empty")
    best = max(score for score, _ in found.values())
    titles = [title for title, (score, _) in found.items() if score == best]
    if len(titles) > 1 and (best[0] or not keys):
        raise InputError(
            f"the sheets {', '.join(map(repr, titles))} all fit; say which sheet to read"
        )
    return Table(*_header_and_body(found[titles[0]][1]))


def _from_text(text: str, keys: set[str]) -> Table:
    if text.count("\n") > _MOST_LINES:
        raise InputError(f"it has too many lines; at most {_MOST_LINES} are supported")
    lines = text[:MOST_ROW_CHARACTERS].split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]
    if keys:
        candidates = []
        for index, line in enumerate(lines):
            for delimiter in _DELIMITERS:
                row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                matches, words = _likeness(row, keys)
                # Spaces part columns only where nothing else does as well.
                candidates.append((matches, delimiter != " ", words, -index, len(row), delimiter))
        *_, minus_index, _, delimiter = max(candidates)
        skipped = -minus_index
    else:
        last = [line for line in reversed(lines[:-1] or lines) if line.strip()][:_LAST_LINES]
        found = [next(d for d in (*_DELIMITERS, "") if d in line) for line in last]
        skipped, delimiter = 0, mode([*filter(None, found)] or ",")
    first, header, rows = _header_and_body(_split(text, skipped, delimiter))
    if delimiter == " ":  # A comment sign before the header is no column.
        header = [heading for heading in header[header[0] in ("#", "%") :] if heading]
    return Table(first, header, rows, delimiter, not text.endswith("\n"))


def _split(text: str, skipped: int, delimiter: str) -> Rows:
    line, length = skipped + 1, 0

    def lines() -> Iterator[str]:
        nonlocal length
        for found in islice(re.finditer(r".*\n|.+", text), skipped, None):
            length += found.end() - found.start()
            if length > MOST_ROW_CHARACTERS:
                raise InputError(
                    f"row {line} is too long, or has a stray quote; at most "
                    f"{MOST_ROW_CHARACTERS} characters are supported"
                )
            yield found[0]

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            yield line, row
            line, length = skipped + reader.line_num + 1, 0
    except csv.Error as error:
        raise InputError(
            f"row {line} is not valid CSV: it has a stray quote, or is cut off ({error})"
        ) from None


def _filled(rows: Iterable[tuple[int, list[str]]]) -> Rows:
    for line, row in rows:
        if len(row) > MOST_COLUMNS:
            raise InputError(
                f"row {line} has {len(row)} columns; at most {MOST_COLUMNS} are supported"
            )
        if "".join(row).strip():
            yield line, row


def _header_and_body(rows: Iterable[tuple[int, list[str]]]) -> tuple[int, list[str], Rows]:
    filled = _filled(rows)
    line, header = next(filled, (0, []))
    if not header:
        raise InputError("the file is empty")
    return line, header, filled
