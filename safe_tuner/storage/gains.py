"""Gains in the forms that other programs read. Every digit is kept: these values are certified."""

import json
import math
import re
import shlex
from typing import Any

from safe_tuner.study.trial import Values

HEADER = "# Gains from safe-tuner"
EVERY_NODE = "/**"
_YAML_WORDS = ("y", "n", "yes", "no", "on", "off", "true", "false", "null")


def as_words(params: Values) -> list[str]:
    return [f"{name}={value!r}" for name, value in params.items()]


def as_shell(params: Values, trial: int) -> str:
    """For `eval`: sets `$trial`, and makes each NAME=VALUE one word of "$@"."""
    return f"{HEADER}\ntrial={trial}\nset -- {shlex.join(as_words(params))}\n"


def as_ros2(params: Values, trial: int | None, node: str = EVERY_NODE) -> str:
    """A ROS 2 parameter file, in which the dots of a name nest."""
    tree: dict[str, Any] = {}
    for name, value in params.items():
        parts = name.split(".") if all(name.split(".")) else [name]
        branch = tree
        for depth in range(len(parts) - 1):
            # A key cannot hold both a number and a table. ROS reads the dotted rest just as well.
            if ".".join(parts[: depth + 1]) in params:
                break
            branch = branch.setdefault(parts[depth], {})
        else:
            depth = len(parts) - 1
        branch[".".join(parts[depth:])] = value
    title = HEADER if trial is None else f"{HEADER}, trial {trial}"
    return "\n".join([title, *_yaml({node: {"ros__parameters": tree}}), ""])


def _yaml(tree: dict[str, Any]) -> list[str]:
    lines = []
    for name, value in tree.items():
        plain = re.fullmatch(r"[A-Za-z_/][\w/.*]*", name) and name.lower() not in _YAML_WORDS
        key = name if plain else json.dumps(name, ensure_ascii=False)
        if isinstance(value, dict):
            lines += [f"{key}:", *(f"  {line}" for line in _yaml(value))]
        else:
            lines.append(f"{key}: {_for_ros(value)}")
    return lines


def _for_ros(value: float) -> str:
    """`ros2 param load` prints each number and reads it again, so 1.0e-05 would come out as text.

    The next larger float prints with a point, and is the same gain to any machine.
    """
    return as_float(value if "." in repr(float(value)) else math.nextafter(value, math.inf))


def as_float(value: float) -> str:
    """YAML 1.1 takes 4 for an integer and 1e-05 for text: a float needs its point."""
    return re.sub(r"^(-?\d+)e", r"\1.0e", repr(float(value)))
