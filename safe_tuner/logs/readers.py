"""Which module reads a file."""

from pathlib import Path
from typing import Protocol

from safe_tuner.logs import bags, matlab, parquet, tables, ulog
from safe_tuner.logs.layout import Layout
from safe_tuner.logs.recording import Listed, Recording
from safe_tuner.storage import formats
from safe_tuner.study.errors import InputError


class Reader(Protocol):
    def channels(self, path: Path, layout: Layout) -> list[Listed]:
        """All that the file offers. The layout's own channels play no part."""

    def read(self, path: Path, layout: Layout) -> Recording:
        """The layout's channels."""


_READERS: dict[str, Reader] = {
    formats.TEXT: tables,
    formats.XLSX: tables,
    formats.PARQUET: parquet,
    formats.MATLAB: matlab,
    formats.ULOG: ulog,
    formats.FOLDER: bags,
    **dict.fromkeys(bags.SUFFIXES, bags),
}
# Those whose every sample comes with its time, so that no channel need give it.
STAMPED: tuple[Reader, ...] = (bags, ulog)


def reader_for(path: Path) -> Reader:
    kind = formats.kind_of(path)
    if kind == formats.TEXT and path.suffix.lower() == ".mat" and _is_binary(path):
        kind = formats.MATLAB  # Level 4 has no signature.
    if kind not in _READERS:
        raise InputError(
            f"it is {kind}; logs are read from CSV, TSV, xlsx, Parquet, MATLAB, ULog and MCAP "
            "files, ROS bags, and lines of name=value"
        )
    return _READERS[kind]


def _is_binary(path: Path) -> bool:
    with path.open("rb") as file:
        return b"\0\0" in file.read(20)
