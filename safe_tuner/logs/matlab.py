"""Recordings in MATLAB files: vectors and columns of matrices, also within structures."""

import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.logs import clock
from safe_tuner.logs.layout import Layout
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
from safe_tuner.storage.text import MOST_NESTING
from safe_tuner.study.errors import InputError

MOST_BYTES = 256 * 2**20
_MOST_ARRAYS = 10_000
_COMPRESSED = 15  # miCOMPRESSED in the level 5 format
_ANY_ROOT = "*"
_NAMING_FIELDS = ("Name", "name", "label")
_OBJECTS = (
    ". MATLAB's objects (table, timetable, timeseries, Simulink's Dataset) cannot be read; "
    "save their arrays"
)


def channels(path: Path, layout: Layout) -> list[Listed]:
    """A vector in a structure that also holds its name, as from dSPACE or a scope, has that."""
    with _opened(path) as (arrays, texts, is_hdf5):
        found = []
        for name, array in arrays.items():
            beside = (texts.get(f"{name.rpartition('.')[0]}.{field}") for field in _NAMING_FIELDS)
            label = next(filter(None, beside), "")
            for each in _names(name, _shape(array, is_hdf5)):
                source = _ANY_ROOT + each[len(root) :] if (root := _only_root(arrays)) else each
                found.append(Listed(source, label or source.removeprefix(f"{_ANY_ROOT}.")))
        return found


def read(path: Path, layout: Layout) -> Recording:
    with _opened(path) as (arrays, _, is_hdf5):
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


@contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, Any], dict[str, str], bool]]:
    """The arrays and the texts by their full names, and whether the file is of version 7.3."""
    with ExitStack() as stack, naming_damage():
        with path.open("rb") as file:
            is_hdf5 = file.read(10) == b"MATLAB 7.3"
        if is_hdf5:
            file = stack.enter_context(optional("h5py", "matlab", "a version 7.3 file").File(path))
            found = _in_hdf5(file, file, "", 0)
        else:
            found = _in_level_5(_load(path), "", 0)
        arrays: dict[str, Any] = {}
        texts: dict[str, str] = {}
        for name, value in found:
            (texts if isinstance(value, str) else arrays)[name] = value
            if len(arrays) > _MOST_ARRAYS:
                raise InputError(f"it holds more than the {_MOST_ARRAYS} arrays supported")
        yield arrays, texts, is_hdf5


def _only_root(arrays: dict[str, Any]) -> str:
    """The name of the only variable, if so. Recorders often name it after the file."""
    roots = {re.split(r"[.(]", name)[0] for name in arrays}
    return roots.pop() if len(roots) == 1 else ""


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
    elif isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf"):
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
    if (root := _only_root(arrays)) and re.split(r"[.(]", name)[0] != root:
        name = root + name[1:] if name.startswith(_ANY_ROOT) else f"{root}.{name}"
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
    any_name = f". Write {_ANY_ROOT} for {root}, if that name changes from file to file" * bool(
        root
    )
    raise InputError(f"{no_such_channel(source, names)}{any_name}{_OBJECTS}")


def _shape(array: Any, is_transposed: bool) -> list[int]:
    return [length for length in array.shape[:: -1 if is_transposed else 1] if length != 1]


def _names(name: str, shape: list[int]) -> list[str]:
    if len(shape) != 2:
        return [name] * (len(shape) == 1)
    form = "{}(:,{})" if shape[0] >= shape[1] else "{}({},:)"
    return [form.format(name, index + 1) for index in range(min(*shape, 100))]
