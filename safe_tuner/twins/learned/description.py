"""Controllers and metrics as JSON: their names in task files, and their arguments.

Code is never stored. It is described by its name alone, and has to be passed again.
"""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from safe_tuner.controllers import CONTROLLERS, PID, Cascade, FurutaPD, LinearFeedback, MultiLoop
from safe_tuner.controllers.pid_options import Options
from safe_tuner.rollout.metrics import METRICS
from safe_tuner.rollout.signals import Selector
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError

CODE = "code"
# "policy" is left out: rebuilding it would load a pickle that a study file names.
_CONTROLLERS = {name: CONTROLLERS[name] for name in ("pid", "linear", "multi_loop", "cascade")}
# Other options are left out unless given, so that a study that was stored without them is the same.
_ALWAYS_DESCRIBED = (
    "derivative_filter",
    "form",
    "scale",
    "limits",
    "bias",
    "setpoint_weight",
    "derivative_weight",
)
_ONLY_IF_SET = ("wrap", "skip_start")  # of a metric, likewise


class _HoldsCode(Exception):
    pass


def describe(thing: Any) -> dict[str, Any]:
    """A controller's or a metric's "use" and arguments."""
    try:
        return to_json(arguments_of(thing))
    except _HoldsCode:
        inner = getattr(thing, "_function", thing)
        return {"use": CODE, "name": getattr(inner, "__qualname__", type(inner).__qualname__)}


def rebuild_controller(described: Any) -> Any:
    kind, arguments = _parts(described, _CONTROLLERS, "the controller")
    if isinstance(arguments.get("loops"), list):
        arguments["loops"] = [rebuild_controller(part) for part in described["loops"]]
    return _built(kind, arguments, "the controller")


def rebuild_metric(name: str, described: Any) -> Any:
    return _built(*_parts(described, METRICS, f"the metric {name!r}"), f"the metric {name!r}")


def commands(controller: Any) -> list[Selector]:
    """What a built-in controller reads as set-points or feeds forward."""
    if isinstance(controller, MultiLoop | Cascade):
        return [selector for part in controller._parts for selector in commands(part)]
    found: list[Any] = []
    if isinstance(controller, PID):
        found = [controller._setpoint, *controller._feedforward.values()]
        found = [entry for entry in found if entry != controller._signal]
    elif isinstance(controller, LinearFeedback):
        found = [goal for row in controller._rows for _, _, goal in row]
    return [entry for entry in found if not isinstance(entry, float)]


def to_json(value: Any) -> Any:
    """JSON has no infinity, so it is written as {"number": "inf"}."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: to_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(entry) for entry in value]
    if isinstance(value, float) and math.isinf(value):
        return {"number": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise _HoldsCode


def from_json(value: Any) -> Any:
    if value in ({"number": "inf"}, {"number": "-inf"}):
        return float(value["number"])
    if isinstance(value, Mapping):
        return {key: from_json(entry) for key, entry in value.items()}
    return [from_json(entry) for entry in value] if isinstance(value, list) else value


def arguments_of(thing: Any) -> dict[str, Any]:
    # Exact types: a user's subclass is code.
    if type(thing) in (MultiLoop, Cascade):
        use = "cascade" if isinstance(thing, Cascade) else "multi_loop"
        return {"use": use, "loops": [arguments_of(part) for part in thing._parts]}
    if type(thing) in (LinearFeedback, FurutaPD):
        return {
            "use": "linear",
            "gains": [{name: signal for name, signal, _ in row} for row in thing._rows],
            "fixed": thing._fixed,
            "setpoint": {name: goal for row in thing._rows for name, _, goal in row if goal != 0},
        }
    if type(thing) is PID:
        options = thing._options
        return {
            "use": "pid",
            "signal": thing._signal,
            "setpoint": thing._setpoint,
            "fixed": thing._fixed,
            "names": dict(zip(options.gain_names, thing._names, strict=True)),
            "feedforward": thing._feedforward,
            **{name: getattr(options, name) for name in _ALWAYS_DESCRIBED},
            **options.besides(Options()),
            **({"steps": thing._steps} if thing._steps else {}),
        }
    for use, kind in METRICS.items():
        if type(thing) is kind:
            given = {each.name: getattr(thing, each.name) for each in fields(thing)}
            return {"use": use} | {n: v for n, v in given.items() if v or n not in _ONLY_IF_SET}
    raise _HoldsCode


def _parts(described: Any, kinds: Mapping[str, Any], what: str) -> tuple[Any, dict[str, Any]]:
    arguments = from_json(checks.named(described, what))
    use = arguments.pop("use", None)
    if use == CODE:
        raise InputError(
            f"{what} of this twin is your own code ({arguments.get('name')}), which is never "
            "stored; pass the twin again"
        )
    return kinds[checks.known(use, kinds, f"kind of {what}:")], arguments


def _built(kind: Any, arguments: Mapping[str, Any], what: str) -> Any:
    try:
        return kind(**arguments)
    except TypeError as error:
        raise InputError(f"{what} cannot be rebuilt: {error}") from None
