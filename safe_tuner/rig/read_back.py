"""The gains that a machine says it has, against those that it was given."""

import json
import math
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

from safe_tuner.storage import readings
from safe_tuner.study.trial import Values

# Single precision and a display of four digits stay within this share, and no step does.
_ROUNDING = 1e-3
_ROS_TABLE = "ros__parameters"
_ENTRY = re.compile(r"""(\s*)("[^"]*"|'[^']*'|[^:]+?)\s*:(?:\s+(.*?))?\s*""")


def differing(asked: Values, found: Values) -> Values:
    """Those of `found` that are not what was asked."""
    return {
        name: value
        for name, value in found.items()
        if not math.isclose(value, asked[name], rel_tol=_ROUNDING)
    }


def gains_in(output: str, names: Collection[str]) -> Values:
    """From NAME=VALUE words, JSON, or YAML as `ros2 param dump` prints it. The last one counts."""
    found = {}
    for path, value in [*_in_words(output, names), *_in_yaml(output), *_in_json(output)]:
        name = path.rpartition(f"{_ROS_TABLE}.")[2]
        if name in names:
            with suppress(ValueError):
                found[name] = float(str(value))
    return found


def _in_words(output: str, names: Collection[str]) -> Iterator[tuple[str, str]]:
    for line in output.splitlines():
        for word in readings.split(re.sub(r"\s*=\s*", "=", line), names):
            name, _, value = word.rpartition("=")
            yield name, value.rstrip(",;")


def _in_yaml(output: str) -> Iterator[tuple[str, str | None]]:
    parents: list[tuple[int, str]] = []
    for entry in filter(None, (_ENTRY.fullmatch(line[:1000]) for line in output.splitlines())):
        depth = len(entry[1])
        parents = [*(each for each in parents if each[0] < depth), (depth, entry[2].strip("\"'"))]
        yield ".".join(key for _, key in parents), entry[3]


def _in_json(output: str) -> Iterator[tuple[str, Any]]:
    for text in (output, *output.splitlines()):
        if text.lstrip().startswith("{"):
            with suppress(ValueError, RecursionError):
                yield from _leaves(json.loads(text), "")


def _leaves(tree: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(tree, dict):
        for key, branch in tree.items():
            yield from _leaves(branch, f"{path}.{key}" if path else key)
    else:
        yield path, tree
