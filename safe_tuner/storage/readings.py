"""A trial's result as a program prints it or a person types it: NAME=VALUE words, or JSON."""

import json
import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Values

MOST_CHARACTERS = 2**20
_FLAGS = ("failed", "aborted")
# A quote opens only at the start of a word or a value, so the name x' and Windows paths need none.
_QUOTED = r"""(?<![^\s=])(['"])(.*?)\1"""
YES_OR_NO = {"true": True, "yes": True, "false": False, "no": False}
_TRUTH = YES_OR_NO | {"1": True, "0": False}


@dataclass
class Result:
    """What is said of a trial. `log` is its recording, from which further metrics follow."""

    metrics: dict[str, Any] = field(default_factory=dict)
    failed: bool = False
    aborted: bool = False
    note: str = ""
    log: Path | None = None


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
    return {name: _number(name, text) for name, text in pairs(words, names).items()}


def from_words(words: Iterable[str], metrics: Collection[str]) -> Result:
    return _result(pairs(words, metrics), metrics, is_text=True)


def from_text(text: str, metrics: Collection[str]) -> Result:
    """One JSON object, or words. A line that is one known NAME=VALUE needs no quotes."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"the result is too long; at most {MOST_CHARACTERS} characters are read")
    text = text.strip("\ufeff \t\r\n")
    if not text.startswith("{"):
        return from_words([w for line in text.splitlines() for w in split(line, metrics)], metrics)
    try:
        return _result(json.loads(text, object_pairs_hook=_once_each), metrics, is_text=False)
    except InputError:
        raise
    except RecursionError:
        raise InputError("the metrics are nested too deeply; give one flat JSON object") from None
    except ValueError as error:
        raise InputError(f"the metrics are not valid JSON: {error}") from None


def split(line: str, names: Collection[str]) -> list[str]:
    name, _, value = line.strip().rpartition("=")
    if name in names and len(value.split()) == 1:
        return [f"{name}={value.strip()}"]
    words = (found[0] for found in re.finditer(rf"(?:{_QUOTED}|\S)+", line))
    return [re.sub(_QUOTED, r"\2", word) for word in words]


def truth(value: Any) -> bool | None:
    """None if it is neither yes nor no."""
    return _TRUTH.get(str(value).lower().removesuffix(".0"))


def _once_each(entries: list[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for name, value in entries:
        if name in found:
            raise InputError(f"{name!r} is given twice")
        found[name] = value
    return found


def _result(given: Mapping[str, Any], metrics: Collection[str], is_text: bool) -> Result:
    result = Result()
    for name, value in given.items():
        role = "" if name in metrics else name.lower()
        if role in _FLAGS:
            said = truth(value)
            if said is None:
                raise InputError(f"{name!r} must be true or false, not {value!r}")
            setattr(result, role, said or getattr(result, role))
        elif role == "note":
            result.note = str(value)
        elif role == "log" and isinstance(value, str) and not _is_number(value):
            result.log = Path(value)
        elif name in metrics and str(value).lower() in YES_OR_NO:
            result.metrics[name] = YES_OR_NO[str(value).lower()]
        elif is_text:
            result.metrics[name] = _number(name, value)
        else:  # MATLAB and most JSON libraries write NaN as null.
            result.metrics[name] = math.nan if value is None else value
    return result


def _is_number(text: str) -> bool:
    try:
        _number("", text)
    except InputError:
        return False
    return True


def _number(name: str, text: str) -> float:
    try:
        return float(text.replace("_", "?"))
    except ValueError:
        raise InputError(f"{name!r} must be a number with a decimal point, not {text!r}") from None
