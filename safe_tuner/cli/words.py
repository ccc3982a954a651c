"""Read NAME=VALUE words, and write answers for people or for programs."""

import json
import math
from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Values


def pairs(words: Iterable[str], names: Iterable[str] = ()) -> dict[str, str]:
    """`names` are tried first, because a name may itself hold an equals sign."""
    found: dict[str, str] = {}
    longest_first = sorted(names, key=len, reverse=True)
    for word in words:
        name = next((n for n in longest_first if word.startswith(f"{n}=")), word.partition("=")[0])
        if name == word:
            raise InputError(f"expected NAME=VALUE, not {word!r}")
        if name in found:
            raise InputError(f"{name!r} is given twice")
        found[name] = word[len(name) + 1 :]
    return found


def values(words: Iterable[str], names: Iterable[str] = ()) -> Values:
    found = {}
    for name, text in pairs(words, names).items():
        try:
            found[name] = float(text.replace("_", "?"))
        except ValueError:
            raise InputError(
                f"{name!r} must be a number with a decimal point, not {text!r}"
            ) from None
    return found


def as_json(answer: Any, indent: int | None = None) -> str:
    """Strict JSON, which any language reads: what is not finite becomes null."""
    return json.dumps(_finite(answer), indent=indent, allow_nan=False)


def answer(options: Namespace, data: Any, *lines: str) -> None:
    print(as_json(data) if options.json else "\n".join(lines))


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def counts(overview: dict[str, Any]) -> str:
    return "{trials} trials: {violations} broke a limit, {failed} failed, {aborted} aborted".format(
        **overview
    )


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
