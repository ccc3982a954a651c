"""A log that arrives as a stream becomes a file for a while, so that any format can be read."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from safe_tuner.study.errors import InputError

MOST_BYTES = 100 * 2**20

LogSource = str | Path | IO[bytes]


@contextmanager
def as_file(log: LogSource, name: str = "") -> Iterator[Path]:
    """A file or a folder as it is. Messages call a stream or a pipe `name`."""
    if not isinstance(log, str | os.PathLike):
        with _spooled(log, str(name or "the log")) as path:
            yield path
    elif (path := Path(log)).is_fifo():
        with path.open("rb") as stream, _spooled(stream, name or str(path)) as spooled:
            yield spooled
    else:
        yield path


@contextmanager
def _spooled(stream: IO[bytes], name: str) -> Iterator[Path]:
    content = stream.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise InputError(
            f"{name} is too large; at most {MOST_BYTES // 2**20} MB are taken this way"
        )
    with tempfile.TemporaryDirectory() as folder:
        # Of the name only this is used: a MATLAB file of level 4 is known by nothing else.
        path = Path(folder).resolve() / ("log.mat" if re.search(r"(?i)\.mat$", name) else "log")
        path.write_bytes(content)
        caught: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                yield path
        except Exception as error:
            if error.args and isinstance(error.args[0], str):
                error.args = (error.args[0].replace(str(path), name), *error.args[1:])
            raise
        finally:
            for each in caught:
                warnings.warn(str(each.message).replace(str(path), name), each.category, 3)
