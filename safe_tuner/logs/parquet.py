"""Recordings in Parquet files."""

from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.logs import clock
from safe_tuner.logs.layout import Layout, Source
from safe_tuner.logs.recording import (
    Array,
    Listed,
    Recording,
    Series,
    check_samples,
    naming_damage,
    no_such_channel,
)
from safe_tuner.logs.tables import evenly
from safe_tuner.storage.formats import optional
from safe_tuner.study.errors import InputError

_MOST_COLUMN_BYTES = 256 * 2**20  # unpacked


def channels(path: Path, layout: Layout) -> list[Listed]:
    with naming_damage(), _opened(path) as file:
        return [Listed(f.name, f.name, _kind_of(f.type)) for f in file.schema_arrow]


def read(path: Path, layout: Layout) -> Recording:
    with naming_damage(), _opened(path) as file:
        check_samples(rows := file.metadata.num_rows, "the table")
        series = []
        for channel in layout.channels:
            name, column = _column(file, channel.source)
            if _kind_of(column.type) != "numbers":
                raise InputError(f"{name!r} holds {column.type}, and no numbers")
            values = _numbers(column)
            times = _times(file, channel.time, layout) if channel.time else evenly(rows, layout)
            if (untimed := ~np.isnan(values) & ~np.isfinite(times)).any():
                raise InputError(f"row {untimed.argmax() + 1} has a value and no time")
            series.append(Series(times, values))
    return Recording(series)


def _opened(path: Path) -> Any:
    return optional("pyarrow.parquet", "parquet", "a Parquet file").ParquetFile(path)


def _kind_of(kind: Any) -> str:
    from pyarrow import types

    if types.is_temporal(kind):
        return "moments"
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    return "numbers" if any(test(kind) for test in tests) else "words"


def _column(file: Any, source: Source) -> tuple[str, Any]:
    names = file.schema_arrow.names
    name = names[source - 1] if isinstance(source, int) and source <= len(names) else source
    if name not in names:
        raise no_such_channel(source, names)
    if names.count(name) > 1:
        raise InputError(f"{names.count(name)} columns are headed {name!r}")
    if file.schema_arrow.field(name).type.num_fields:
        raise InputError(f"{name!r} holds lists or structures; save each number as a column")
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    parts = (group.column(index) for group in groups for index in range(group.num_columns))
    if sum(p.total_uncompressed_size for p in parts if p.path_in_schema == name) > (
        _MOST_COLUMN_BYTES
    ):
        raise InputError(
            f"{name!r} is too large; at most {_MOST_COLUMN_BYTES // 2**20} MB are read"
        )
    return str(name), file.read([name], use_threads=False)[name]


def _numbers(column: Any) -> Array:
    """NaN where a value is missing."""
    return np.array(column.cast("float64", safe=False).to_numpy(), dtype=float)


def _times(file: Any, sources: tuple[Source, ...], layout: Layout) -> Array:
    (name, column), *others = (_column(file, source) for source in sources)
    kind = _kind_of(column.type)
    if kind == "numbers" and not (others or layout.time_format):
        return clock.from_numbers(_numbers(column), name, layout.time_unit)
    if kind == "moments" and not others and (unit := getattr(column.type, "unit", None)):
        return _numbers(column.cast(f"int{column.type.bit_width}")) * clock.UNITS[unit]
    parts = (each.cast("string").to_pylist() for each in (column, *(c for _, c in others)))
    texts = [" ".join(filter(None, row)) for row in zip(*parts, strict=True)]
    return clock.from_texts(texts, range(1, len(texts) + 1), layout.time_format)
