"""Limits and ranges as they are typed after `amend`."""

from dataclasses import replace

from safe_tuner.cli import words
from safe_tuner.study import checks
from safe_tuner.study.definition import Definition
from safe_tuner.study.errors import InputError
from safe_tuner.study.variables import (
    Always,
    AtLeast,
    AtMost,
    Between,
    Domain,
    Limit,
    Never,
    OneOf,
)


def limits(given: list[str], definition: Definition) -> dict[str, Limit]:
    """NAME=LOW:HIGH (an end that is left out stays), NAME=never or NAME=always."""
    found: dict[str, Limit] = {}
    for name, text in words.pairs(given).items():
        if text in ("never", "always"):
            found[name] = Never() if text == "never" else Always()
            continue
        ends = _ends(name, text, ":HIGH, LOW:, LOW:HIGH, never or always")
        old = (definition.constraints | definition.margins).get(name)
        sides = old.sides() if isinstance(old, AtMost | AtLeast | Between) else []
        kept = {side.sign: side.limit for side in sides}
        match [
            kept.get(sign) if end is None else end for sign, end in zip((1, -1), ends, strict=True)
        ]:
            case None, float(high):
                found[name] = AtMost(high)
            case float(low), None:
                found[name] = AtLeast(low)
            case float(low), float(high):
                found[name] = Between(low, high)
    return found


def ranges(given: list[str], definition: Definition) -> dict[str, Domain]:
    """NAME=LOW:HIGH, or with :STEP. What is left out stays, and so does the scale."""
    found: dict[str, Domain] = {}
    for name, text in words.pairs(given, definition.parameters).items():
        old = definition.parameters[checks.known(name, definition.parameters, "parameter")]
        if text.count(":") == 2 and not isinstance(old, OneOf):
            text, _, step = text.rpartition(":")
            old = replace(old, step=words.values([f"{name}={step}"], [name])[name])
            text = f"{old.low}:" if text == ":" else text
        low, high = _ends(name, text, "LOW:HIGH or LOW:HIGH:STEP")
        low, high = old.low if low is None else low, old.high if high is None else high
        if isinstance(old, OneOf):
            found[name] = replace(old, values=[v for v in old.values if low <= v <= high])
        else:
            found[name] = replace(old, low=low, high=high)
    return found


def _ends(name: str, text: str, forms: str) -> tuple[float | None, float | None]:
    if text.count(":") != 1 or text == ":":
        raise InputError(f"after {name}= give {forms}, not {text!r}")
    low, high = (
        words.values([f"{name}={end}"], [name])[name] if end else None for end in text.split(":")
    )
    return low, high
