"""Ways to point at one number in an observation."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from safe_tuner.study import checks
from safe_tuner.study.errors import InputError

Selector = int | str | Callable[[Any], float]


def reader(selector: Selector) -> Callable[[Any], float]:
    """An index, a path such as "joints.speed[2]" into a Dict observation, or a function."""
    if callable(selector):
        return lambda source: checks.number(selector(source), "a signal", finite=False)
    path: list[int | str]
    if isinstance(selector, str):
        parts = re.findall(r"[^.\[\]]+", selector)
        path = [int(part) if re.fullmatch(r"-?\d+", part) else part for part in parts]
    else:
        path = [checks.whole(selector, "a signal's index", least=-(2**31))]

    def read(source: Any) -> float:
        value = source
        try:
            for key in path:
                value = value[key]
            return float(value if isinstance(value, float | int) else value.item())
        except (LookupError, TypeError, ValueError, AttributeError):
            has = f"keys {list(source)}" if isinstance(source, Mapping) else repr(source)
            raise InputError(f"signal {selector!r} is not one number in {has}") from None

    return read
