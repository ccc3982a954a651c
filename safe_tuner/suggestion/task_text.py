"""A study's declaration as a task file, with comments for the person who reads it next."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

_COMMENTS = {
    "minimize": "the integral of the absolute error (IAE)",
    "parameters": "the range of each gain",
    "start": "the gains that ran in the log",
    "constraints": "no trial may break these",
    "constraints.overshoot": "a share of the step",
    "constraints.action_noise": "in the action's unit",
    "constraints.peak_sensitivity": "worked out from the model of the plant",
    "safety": "how far a trial may go",
    "safety.first_step": "the most by which the first new gains differ, as a factor",
    "safety.aims": "trials move towards this, and then keep to it",
    "log": "the channels of your recordings",
    "log.max_duration": "seconds; of a longer log, give the window",
    "controller": "the law; what the logs show beyond it is allowed for",
    "metrics": "computed from each log",
    "twin": "the model that is learned from the logs",
    "twin.action_range": "where the actuator saturates",
    "twin.period": "the controller's, in seconds",
    "units": "for the report",
}
_OPENING = """\
# Written by `safe-tuner suggest`. The study in this folder was begun from it.
# To change a limit or a range, use `safe-tuner amend`: that keeps every trial.
# With a [rig] table, `safe-tuner run` sets the gains and records each trial for you.
"""


def task_text(document: Mapping[str, Any]) -> str:
    """Plain values come first, since TOML would count a later one to the last table."""
    tables = {key: table for key, table in document.items() if isinstance(table, Mapping)}
    lines = [_line(key, key, value) for key, value in document.items() if key not in tables]
    for name, table in tables.items():
        lines += ["", _commented(f"[{name}]", name)]
        lines += [_line(f"{name}.{key}", key, value) for key, value in table.items()]
    return "\n".join([_OPENING, *lines, ""])


def _line(path: str, key: str, value: Any) -> str:
    return _commented(f"{_key(key)} = {_value(value)}", path)


def _commented(text: str, path: str) -> str:
    return f"{text:38}  # {_COMMENTS[path]}" if path in _COMMENTS else text


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    # JSON's escapes are TOML's too, but TOML also forbids a bare DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
