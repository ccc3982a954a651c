"""Read past trials from a CSV or TSV file: all of them, or none with the row and the cause."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from safe_tuner.storage import numbers
from safe_tuner.storage.export import NOISE_SUFFIX, from_text
from safe_tuner.storage.text import read_text
from safe_tuner.study import checks, outcome
from safe_tuner.study.definition import RECORD_COLUMNS, Definition
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import FINISHED, Measurement, Trial

_MOST_BYTES = 20 * 2**20
_HEADER_WITHIN = 50
_DELIMITERS = (",", ";", "\t", "|")
_SUMMARIES = ("total", "totals", "subtotal", "grand_total", "sum", "summe", "mean", "average")
_NO_RESULT = ("open", "abandoned", "withdrawn")
_STATUSES = {name: name for name in (*FINISHED, *_NO_RESULT)} | {"crashed": "failed"}
_STATUSES |= dict.fromkeys(("", "ok", "done", "good"), "safe")


@dataclass(frozen=True)
class _Table:
    delimiter: str
    header: list[str]
    rows: list[tuple[int, list[str]]]  # with the line on which each begins


def read_trials(
    path: Path,
    definition: Definition,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> list[Trial]:
    """`columns` maps the study's names to the file's headings. The trials have no numbers yet."""
    text = read_text(path, _MOST_BYTES, encoding)
    required = [*definition.inputs, *definition.metrics]
    optional = ["status", "note", *(name + NOISE_SUFFIX for name in definition.metrics)]
    headings = {name: name for name in required + optional}
    for name, heading in (columns or {}).items():
        headings[checks.known(name, headings, "name in --column:")] = heading
    # An empty heading says that a column such as "status" means something else in this file.
    headings = {name: h for name, h in headings.items() if h or name in required}
    try:
        table = _find_table(text, [headings[name] for name in required])
        outcome.check_room(len(table.rows))
        places = _places(table.header, headings, [*required, *(columns or ())])
        numeric = [index for name, index in places.items() if name not in RECORD_COLUMNS]
        cells = ((f"row {line}", row[index]) for line, row in table.rows for index in numeric)
        mark = decimal or numbers.decimal_mark(cells, table.delimiter)
        trials = [_trial(definition, places, line, row, mark) for line, row in table.rows]
        if not any(trials):
            raise InputError("there are no trials below the header")
    except InputError as error:
        raise InputError(f"{path}: {error}. Nothing was imported") from None
    return [trial for trial in trials if trial]


def _key(heading: str) -> str:
    """Letter case, spaces and the kind of dash do not tell headings apart."""
    text = unicodedata.normalize("NFKC", from_text(heading.strip()))
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return re.sub(r"[\s_-]+", "_", visible.strip().casefold())


def _find_table(text: str, required: list[str]) -> _Table:
    """The header is the row that, with some delimiter, holds most of the study's names."""
    keys, lines = set(map(_key, required)), text.split("\n", _HEADER_WITHIN)
    candidates = [
        (
            len(keys & set(map(_key, _cells(line, delimiter)))),
            -index,
            len(_cells(line, delimiter)),
            delimiter,
        )
        for index, line in enumerate(lines[:_HEADER_WITHIN])
        for delimiter in _DELIMITERS
    ]
    _, minus_index, _, delimiter = max(candidates)
    source = io.StringIO("\n".join(lines[-minus_index:]))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, line = [], 1 - minus_index
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                rows.append((line, row))
            line = reader.line_num + 1 - minus_index
    except csv.Error as error:
        raise InputError(
            f"row {line} is not valid CSV, perhaps for a stray quote ({error})"
        ) from None
    if not rows:
        raise InputError("the file is empty")
    header = rows[0][1]
    width = max(index for index, heading in enumerate(header) if heading.strip()) + 1
    for line, row in rows[1:]:
        if any(cell.strip() for cell in row[len(header) :]) or len(row) < min(width, 2):
            raise InputError(
                f"row {line} has {len(row)} cells and the header {len(header)}; "
                "is it a remark, or is a decimal comma splitting a number?"
            )
    padded = [(line, row + [""] * (len(header) - len(row))) for line, row in rows[1:]]
    return _Table(delimiter, header, [(line, row) for line, row in padded if row != header])


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])


def _places(header: list[str], headings: Mapping[str, str], required: list[str]) -> dict[str, int]:
    """Each name's column. An export's further metrics are taken along; other columns are not."""
    places: dict[str, int] = {}
    plain = [from_text(heading.strip()) for heading in header]
    for name, heading in headings.items():
        exact = [index for index, cell in enumerate(plain) if cell == heading]
        found = exact or [index for index, cell in enumerate(header) if _key(cell) == _key(heading)]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are headed {heading!r}")
        if found and found[0] in places.values():
            raise InputError(f"the column {plain[found[0]]!r} would serve two names")
        if found:
            places[name] = found[0]
        elif name in required:
            guess = checks.near(heading, [c for c in plain if c not in headings.values()])
            raise InputError(
                f"no column is headed {heading!r} (found: {', '.join(map(repr, plain))[:300]}); "
                f"map one with --column '{name}={guess or 'HEADING'}'"
            )
    if plain[0] == "trial" and plain[-3:] == list(RECORD_COLUMNS[1:]):
        places |= {name: i for i, name in enumerate(plain[1:-3], 1) if i not in places.values()}
    return places


def _trial(
    definition: Definition, places: dict[str, int], line: int, row: list[str], mark: str
) -> Trial | None:
    cells = {name: row[index] for name, index in places.items()}
    note, said = from_text(cells.pop("note", "")), cells.pop("status", "").strip().lower()
    try:
        if _key(row[0]).rstrip(":") in _SUMMARIES:
            raise InputError(
                f"{row[0].strip()!r} looks like a summary, not a trial; delete the row"
            )
        status = _STATUSES[checks.known(said, _STATUSES, "status")]
        if status in _NO_RESULT:
            return None
        values = {
            name: _number(name, cell, mark)
            for name, cell in cells.items()
            if not numbers.is_missing(cell)
        }
        crashed = status in ("failed", "aborted")
        for name in [*definition.inputs, *([] if crashed else definition.metrics)]:
            if name not in values:
                hint = (
                    ""
                    if name in definition.inputs
                    else "; fill it in, or write nan if the trial failed"
                )
                raise InputError(f"{name!r} is empty{hint}")
        params, context = (
            {n: values.pop(n) for n in part}
            for part in (definition.parameters, definition.contexts)
        )
        noisy = [name for name in definition.metrics if name + NOISE_SUFFIX in values]
        noise = {name: values.pop(name + NOISE_SUFFIX) for name in noisy}
        result = Measurement(values, failed=crashed, aborted=status == "aborted", noise=noise)
        return replace(outcome.unproposed(definition, params, context, result), note=note)
    except InputError as error:
        raise InputError(f"row {line}: {error}") from None


def _number(name: str, cell: str, mark: str) -> float:
    value = numbers.read_number(cell, mark)
    if value is None:
        raise InputError(
            f"{name!r} is {cell!r}, which is not a number with the decimal mark {mark!r}"
        )
    return value
