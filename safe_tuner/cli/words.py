"""Read NAME=VALUE words, and write answers for people or for programs."""

import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from safe_tuner.storage.readings import pairs, values
from safe_tuner.storage.text import as_json

__all__ = ["aligned", "answer", "as_json", "counts", "pairs", "values"]

STANDARD_INPUT = Path("-")


def answer(options: Namespace, data: Any, *lines: str) -> None:
    print(as_json(data) if options.json else "\n".join(lines))


@contextmanager
def log_file(given: Path | None) -> Iterator[Path | None]:
    """What comes on standard input, or through a pipe, is a file for the while."""
    if given is None:
        yield None
        return
    from safe_tuner.logs.spooling import as_file  # Late: it brings NumPy.

    with as_file(*log_source(given)) as path:
        yield path


def log_source(given: Path) -> tuple[Path | IO[bytes], str]:
    """With the name of a stream."""
    return (sys.stdin.buffer, "standard input") if given == STANDARD_INPUT else (given, "")


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def counts(overview: dict[str, Any]) -> str:
    return "{trials} trials: {violations} broke a limit, {failed} failed, {aborted} aborted".format(
        **overview
    )
