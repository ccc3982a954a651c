"""The rules of integration and anti-windup by which one machine's PID differs from another's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.rollout.controller import Controller, Loop, Policy
from safe_tuner.twins.learned import description

# What the integral does while the action saturates: it stands still (conditional integration), stays
# within the action's range, goes on, or is set so that the action just saturates.
_ANTI_WINDUPS = ("rests", "clamped", "none", "tracks")
_LATE_SHARES = (1.0, 0.5)  # the forward Euler rule and the trapezoidal one


@dataclass(frozen=True)
class Variant:
    """A PID whose integral takes in the `late` share of each error only in the next step.

    That is the same PID with late * ki * dt less of kp. Without an `anti_windup` it keeps its own.
    """

    pid: PID
    late: float = 0.0
    anti_windup: str = ""

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.pid.parameters

    def start(self, params: Mapping[str, float], loop: Loop) -> Policy:
        arguments, gains = description.arguments_of(self.pid), self.pid.gains(params)
        del arguments["use"]
        names = list(arguments["names"].values())
        kp, ki, kd = (gains[name] for name in names)
        if arguments["form"] == "standard":
            ki, kd = kp / ki, kp * kd
        parallel = {"fixed": None, "form": "parallel"}
        parallel["names"] = dict(zip(("kp", "ki", "kd"), names, strict=True))  # type: ignore[assignment]
        gains |= dict(zip(names, (kp - self.late * ki * loop.dt, ki, kd), strict=True))
        if not self.anti_windup:
            return PID(**arguments | parallel).start(gains, loop)

        endless, (least, most) = np.full(1, np.inf), arguments["limits"]
        free = PID(**arguments | parallel | {"limits": None})
        running = free.start(gains, replace(loop, low=-endless, high=endless))
        low, high = np.maximum(loop.low[0], least), np.minimum(loop.high[0], most)

        def act(observation: Any) -> Any:
            before, wanted = running._integral, running(observation)
            if self.anti_windup == "clamped":
                whole = running._integral + running._bias
                excess = whole - np.minimum(np.maximum(whole, low), high)
                running._integral, wanted = running._integral - excess, wanted - excess
            action = np.minimum(np.maximum(wanted, low), high)
            if self.anti_windup == "rests":
                running._integral = np.where(action == wanted, running._integral, before)
            elif self.anti_windup == "tracks":
                running._integral = running._integral + (action - wanted) * (ki != 0)
            return action

        return act


def other_anti_windups(controller: Controller) -> list[Controller]:
    """Nothing for any controller other than the built-in PID."""
    return [
        replace(own, anti_windup=kind) for own in _as_variant(controller) for kind in _ANTI_WINDUPS
    ]


def other_integration_rules(controller: Controller) -> list[Controller]:
    return [replace(own, late=share) for own in _as_variant(controller) for share in _LATE_SHARES]


def _as_variant(controller: Controller) -> list[Variant]:
    if isinstance(controller, Variant):
        return [controller]
    return [Variant(controller)] if type(controller) is PID else []
