"""MES that ignores all limits: a yardstick for simulations, never for a machine."""

from typing import Any

from safe_tuner.tuning.tuner import Tuner


def unconstrained_mes(arguments: dict[str, Any]) -> Tuner:
    """A study with no constraints, in which the whole box counts as safe."""
    objective = arguments.get("maximize") or arguments["minimize"]
    own = {part: {objective: arguments[part][objective]} for part in ("priors", "noise")}
    changed: dict[str, Any] = arguments | own | {"constraints": {}}
    return Tuner(**changed)
