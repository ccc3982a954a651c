"""Recordings in MATLAB files: vectors and columns of matrices, also within structures."""

import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.logs import clock
from safe_tuner.logs.layout import Layout
from safe_tuner.logs.recording import (
    Array,
    Recording,
    Series,
    check_samples,
    naming_damage,
    no_such_channel,
)
from safe_tuner.logs.tables import evenly
from safe_tuner.storage.formats import optional
from safe_tuner.storage.text import MOST_NESTING
from safe_tuner.study.errors import InputError

MOST_BYTES = 256 * 2**20
_MOST_ARRAYS = 10_000
_COMPRESSED = 15  # miCOMPRESSED in the level 5 format
_OBJECTS = (
    ". MATLAB's objects (table, timetable, timeseries, Simulink's Dataset) cannot be read; "
    "save their arrays"
)


def read(path: Path, layout: Layout) -> Recording:
    with ExitStack() as stack, naming_damage():
        with path.open("rb") as file:
            is_hdf5 = file.read(10) == b"MATLAB 7.3"
        if is_hdf5:
            file = stack.enter_context(optional("h5py", "matlab", "a version 7.3 file").File(path))
            found = _in_hdf5(file, file, "", 0)
        else:
            found = _in_level_5(_load(path), "", 0)
        arrays: dict[str, Any] = {}
        for name, array in found:
            arrays[name] = array
            if len(arrays) > _MOST_ARRAYS:
                raise InputError(f"it holds more than the {_MOST_ARRAYS} arrays supported")
        series = []
        for channel in layout.channels:
            values = _vector(arrays, channel.source, is_hdf5)
            if channel.time:
                name = str(channel.time[0])
                label = name.rpartition(".")[2]  # A structure may be called `s` or `h`.
                times = clock.from_numbers(_vector(arrays, name, is_hdf5), label, layout.time_unit)
            else:
                times = evenly(len(values), layout)
            if len(times) != len(values) or not np.isfinite(times).all():
                raise InputError(
                    f"{channel.source!r} has {len(values)} samples, and {channel.time[0]!r} "
                    f"{np.isfinite(times).sum()} times; give the channel a time of its own"
                )
            series.append(Series(times, values))
    return Recording(series)


def _load(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    _check_size(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'Duplicate variable name "None"')  # MATLAB's objects
        variables = loadmat(str(path), appendmat=False, squeeze_me=True, struct_as_record=False)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _check_size(path: Path) -> None:
    """Each variable states its length, and a compressed one its unpacked length too."""
    size, unpacked = path.stat().st_size, 0
    with path.open("rb") as file:
        header = file.read(128)
        if not header.startswith(b"MATLAB"):  # Level 4 knows no compression.
            unpacked, size = size, 0
        tag = struct.Struct("<II" if header[126:] == b"IM" else ">II")
        while file.tell() < size:
            kind, length = tag.unpack(file.read(tag.size))
            end = file.tell() + length
            if end > size:
                raise InputError("it is cut off: its last variable is not whole")
            if kind == _COMPRESSED:
                _, length = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))
            unpacked += length
            file.seek(end)
    if unpacked > MOST_BYTES:
        raise InputError(
            f"it is too large; unpacked, at most {MOST_BYTES // 2**20} MB are supported"
        )


def _in_level_5(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    _check_depth(depth)
    if hasattr(value, "_fieldnames"):
        value = {field: getattr(value, field) for field in value._fieldnames}
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _in_level_5(inner, f"{name}.{field}".lstrip("."), depth + 1)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        for index, inner in enumerate(value.ravel(order="F"), 1):
            yield from _in_level_5(inner, f"{name}({index})", depth + 1)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield name, value


def _in_hdf5(file: Any, node: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    """A field of an array of structures is stored as references, and comes as `a(2).b`."""
    _check_depth(depth)
    if node.attrs.keys() & {"MATLAB_object_decode", "MATLAB_empty", "MATLAB_sparse"}:
        return
    if hasattr(node, "keys"):
        for field in node:
            is_inside = type(node.get(field, getlink=True)).__name__ == "HardLink"
            if is_inside and not field.startswith("#"):
                yield from _in_hdf5(file, node[field], f"{name}.{field}".lstrip("."), depth + 1)
    elif node.dtype == object and node.size <= _MOST_ARRAYS:
        parent, _, field = name.rpartition(".")
        for index, reference in enumerate(np.ravel(node[()]), 1):
            is_cell = "MATLAB_class" in node.attrs
            inner = f"{name}({index})" if is_cell else f"{parent}({index}).{field}"
            yield from _in_hdf5(file, file[reference], inner, depth + 1)
    elif node.dtype.kind in "biuf" and node.attrs.get("MATLAB_class") != b"char":
        yield name, node


def _check_depth(depth: int) -> None:
    if depth > MOST_NESTING:
        raise InputError(f"it is nested more than {MOST_NESTING} levels deep")


def _vector(arrays: dict[str, Any], source: object, is_transposed: bool) -> Array:
    """By MATLAB's own words: `y`, `data(:,2)` or `data(2,:)`."""
    wanted = str(source).replace(" ", "").replace("{", "(").replace("}", ")")
    found = re.fullmatch(r"(.*?)(?:\(:,(\d+)\)|\((\d+),:\))?", wanted, re.DOTALL)
    name, column, row = found.groups() if found else (wanted, None, None)
    # A structure array of one element is stored as a plain structure.
    spellings = re.escape(name).replace(re.escape("(1)."), r"(?:\(1\))?\.")
    name = next((stored for stored in arrays if re.fullmatch(spellings, stored)), name)
    if name in arrays:
        shape = _shape(arrays[name], is_transposed)
        index, axis = int(column or row or 0), 1 if column else 0
        is_line = len(shape) == 2 and 1 <= index <= shape[axis]
        if is_line or (len(shape) == 1 and index <= 1):
            check_samples(shape[1 - axis] if is_line else shape[0], repr(source))
            if math.prod(shape) * 8 > MOST_BYTES:
                raise InputError(
                    f"{name!r} is too large; at most {MOST_BYTES // 2**20} MB are read"
                )
            array = np.asarray(arrays[name][()], dtype=float).squeeze()
            array = array.T if is_transposed else array
            return array.take(index - 1, axis) if is_line else array
    names = [n for name, a in arrays.items() for n in _names(name, _shape(a, is_transposed))]
    raise InputError(f"{no_such_channel(source, names)}{_OBJECTS}")


def _shape(array: Any, is_transposed: bool) -> list[int]:
    return [length for length in array.shape[:: -1 if is_transposed else 1] if length != 1]


def _names(name: str, shape: list[int]) -> list[str]:
    if len(shape) != 2:
        return [name] * (len(shape) == 1)
    form = "{}(:,{})" if shape[0] >= shape[1] else "{}({},:)"
    return [form.format(name, index + 1) for index in range(min(*shape, 100))]
