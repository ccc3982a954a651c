"""Old recordings in bulk: a table with a row for each, that names its file and its gains."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.logs.layout import Layout
from safe_tuner.logs.reading import digest, read_log
from safe_tuner.logs.recording import Array
from safe_tuner.storage.spreadsheet import Row, importing, read_rows
from safe_tuner.study.definition import LEARNED, Definition
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Measurement, Values

_CUTS = ("from", "to", "step")
_MOST_NUMBERS = 30_000_000


@dataclass(frozen=True)
class Entry:
    """One old trial. `given` is what its row says; `log` is None for a crash without a file.

    `params` is empty if the row leaves all gains empty.
    """

    line: int
    params: Values
    context: Values
    given: Measurement
    log: dict[str, Array] | None


def read_manifest(
    path: str | Path,
    definition: Definition,
    table: Mapping[str, Any],
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    folder: str | Path = ".",
) -> list[Entry]:
    """Every recording that a manifest lists, or a refusal that names the row.

    Args:
        path: A CSV, TSV or xlsx file with the columns `log` and one for each gain and context.
        definition: The study that the trials are for.
        table: What a task file has under `[log]`.
        columns: Name -> heading, where the manifest has another.
        decimal: The manifest's decimal mark, where it leaves that in doubt.
        encoding: The manifest's code page, if it is neither Unicode nor Windows-1252.
        sheet: The sheet to read, if several of a workbook fit.
        folder: What paths in `table` are relative to.
    """
    layout = Layout.from_table(table, Path(folder))  # Its faults are not those of a row.
    path, taken = Path(path), ("log", *definition.inputs, *definition.metrics)
    extras = [name for name in dict.fromkeys([*_CUTS, *layout.signals]) if name not in taken]
    entries: list[Entry] = []
    seen: dict[str, int] = {}
    numbers = 0
    with importing(path):
        rows = read_rows(
            path, definition, columns, decimal, encoding, sheet, texts=["log"], extras=extras
        )
        for row in (row for row in rows if row.status != "withdrawn"):
            try:
                entry = _entry(row, definition, table, extras, path.parent, Path(folder))
                if (
                    entry.log
                    and (first := seen.setdefault(digest(entry.log), row.line)) != row.line
                ):
                    raise InputError(f"its recording is the same as that of row {first}")
            except InputError as error:
                raise InputError(f"row {row.line}: {error}") from None
            entries.append(entry)
            numbers += sum(array.size for array in (entry.log or {}).values())
            if numbers > _MOST_NUMBERS:
                raise InputError(f"its logs hold more than the {_MOST_NUMBERS} numbers supported")
        if not entries:
            raise InputError("there are no recordings below the header")
    return entries


def _entry(
    row: Row,
    definition: Definition,
    table: Mapping[str, Any],
    extras: list[str],
    beside: Path,
    folder: Path,
) -> Entry:
    given, name = row.measurement(definition, besides=extras), row.texts["log"].strip()
    lacks_gains = (
        name and LEARNED in definition.twins and row.values.keys().isdisjoint(definition.parameters)
    )
    params, context = row.inputs(replace(definition, parameters={}) if lacks_gains else definition)
    if not name:
        if not given.failed:
            raise InputError("'log' is empty")
        return Entry(row.line, params, context, given, None)
    cut: dict[str, Any] = {key: row.values[key] for key in extras if key in row.values}
    # A number under a signal's name stands for a channel that this file lacks.
    constants = {key: cut.pop(key) for key in list(cut) if key not in _CUTS}
    if constants:
        table = {
            **table,
            "signals": {n: c for n, c in table["signals"].items() if n not in constants},
        }
    window = (cut.get("from", 0.0), cut.get("to", math.inf)) if cut.keys() - {"step"} else None
    file = beside / name if (beside / name).exists() else beside / name.replace("\\", "/")
    log = read_log(
        file, table, window=window, step=cut.get("step"), partial=given.failed, folder=folder
    )
    log |= {signal: np.full(len(log["time"]), value) for signal, value in constants.items()}
    return Entry(row.line, params, context, given, log)
