"""Checks of what users pass in. Each refusal names the thing and its value."""

import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from safe_tuner.study.errors import InputError


def number(value: Any, what: str, *, finite: bool = True) -> float:
    """`value` as a float. NumPy scalars and one-element arrays and tensors count."""
    plain = value
    if hasattr(value, "item") and math.prod(getattr(value, "shape", ())) == 1:
        plain = value.item()
    if isinstance(plain, bool) or not isinstance(plain, numbers.Real):
        raise InputError(f"{what} must be a number, not {value!r}")
    try:
        result = float(plain)
    except OverflowError:
        raise InputError(f"{what} is too large for a float") from None
    if finite and not math.isfinite(result):
        raise InputError(f"{what} must be finite, not {result}")
    return result


def positive(value: Any, what: str, *, or_zero: bool = False) -> float:
    result = number(value, what)
    if result < 0 or (result == 0 and not or_zero):
        raise InputError(f"{what} must be {'0 or more' if or_zero else 'above 0'}, not {result:g}")
    return result


def whole(value: Any, what: str, least: int = 0) -> int:
    if number(value, what) != int(value) or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def probability(value: Any, what: str, above: float = 0.0) -> float:
    result = number(value, what)
    if not above < result < 1:
        raise InputError(f"{what} must lie between {above:g} and 1, not {result:g}")
    return result


def flag(value: Any, what: str) -> bool:
    if value not in (True, False):
        raise InputError(f"{what} must be true or false, not {value!r}")
    return bool(value)


def named(value: Any, what: str) -> dict[str, Any]:
    """A copy of a mapping whose keys are names. None counts as empty."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must map names to values, not {value!r}")
    for name in value:
        if not (isinstance(name, str) and name and name == name.strip() and name.isprintable()):
            raise InputError(f"{what}: {name!r} is not a name (text with no space at its ends)")
    return dict(value)


def near(name: Any, names: Iterable[str]) -> str | None:
    """The name that `name` is most likely a misspelling of."""
    by_lower = {other.lower(): other for other in names}
    scrambled = [other for other in by_lower if sorted(other) == sorted(str(name).lower())]
    matches = scrambled or get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    return by_lower[matches[0]] if matches else None


def known(name: Any, names: Collection[str], kind: str) -> str:
    if isinstance(name, str) and name in names:
        return name
    guess = near(name, names)
    hint = f"did you mean {guess!r}? " if guess else ""
    raise InputError(f"unknown {kind} {name!r}; {hint}known: {', '.join(names) or 'none'}")


def exactly(given: Collection[str], names: Collection[str], kind: str) -> None:
    """Refuse unknown and missing names."""
    unused = [name for name in names if name not in given]
    for name in given:
        if name not in names and (guess := near(name, unused)):
            raise InputError(f"unknown {kind} {name!r}; did you mean {guess!r}?")
        known(name, names, kind)
    if unused:
        raise InputError(f"missing {kind} {unused[0]!r}")


def describe(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in values.items())
