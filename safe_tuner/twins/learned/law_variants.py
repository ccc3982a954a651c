"""The rules of integration and anti-windup by which one machine's PID differs from another's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.rollout.controller import Loop, Policy
from safe_tuner.twins.learned import description

# While the action saturates, the integral grows no further than that needs (our own rule), stays
# within the action's range, stands still, goes on, or is set so that the action just saturates. One
# that "rests" drops its growth after the action is given, and one that "waits" before.
ANTI_WINDUPS = ("own", "clamped", "rests", "none", "tracks", "waits")
# The share of each error that the integral takes in only in the next step: the backward Euler rule,
# the forward one, and the trapezoidal one.
LATE_SHARES = (0.0, 1.0, 0.5)
# Of those that fit alike, the earlier is taken.
RULES = [(anti_windup, late) for late in LATE_SHARES for anti_windup in ANTI_WINDUPS]
RULE = "the variant's rule"


@dataclass(frozen=True)
class Variant:
    """A PID under one of the `RULES`.

    Without a `rule`, each loop of a batch has its own, in a further gain named `RULE`.
    """

    pid: PID
    rule: int | None = None

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.pid.parameters

    def start(self, params: Mapping[str, Any], loop: Loop) -> Policy:
        gains = dict(params)
        rules = np.asarray(gains.pop(RULE, self.rule)).astype(int)
        kinds, late = (np.array(column)[rules] for column in zip(*RULES, strict=True))
        pid, gains = self._in_parallel_form(gains)
        kp, ki, _ = pid._names
        # A late share is the same PID with that share of ki dt less of kp.
        gains[kp] = gains[kp] - (late * gains[ki] * loop.dt).astype(np.result_type(gains[kp]))
        endless = np.full(1, np.inf)
        free = pid.start(gains, replace(loop, low=-endless, high=endless))
        least, most = self.pid._limits
        low, high = (
            np.asarray(bound, np.result_type(gains[kp]))
            for bound in (np.maximum(loop.low[0], least), np.minimum(loop.high[0], most))
        )

        def integral(kind: str, before: Any, grown: Any, direct: Any) -> Any:
            if kind == "own":
                return _clip(
                    grown, np.minimum(low - direct, before), np.maximum(high - direct, before)
                )
            if kind in ("rests", "waits"):
                return np.where(_clip(direct + grown, low, high) == direct + grown, grown, before)
            if kind == "none":
                return grown
            beside = free._bias if kind == "clamped" else direct
            return np.where(integrates, _clip(grown, low - beside, high - beside), grown)

        integrates = gains[ki] != 0
        resting = kinds == "rests"
        first, *others = ((kind, kinds == kind) for kind in np.unique(kinds).tolist())

        def act(observation: Any) -> Any:
            before, wanted = free._integral, free(observation)
            grown, direct = free._integral, wanted - free._integral
            free._integral = integral(first[0], before, grown, direct)
            for kind, where in others:
                free._integral = np.where(
                    where, integral(kind, before, grown, direct), free._integral
                )
            return _clip(np.where(resting, wanted, direct + free._integral), low, high)

        return act

    def _in_parallel_form(self, params: Mapping[str, Any]) -> tuple[PID, dict[str, Any]]:
        """The same law with no limits and no fixed gains, and all of its gains."""
        arguments, gains = description.arguments_of(self.pid), self.pid.gains(params)
        names = dict(zip(("kp", "ki", "kd"), arguments["names"].values(), strict=True))
        if arguments["form"] == "standard":
            gain, integral_time, derivative_time = (gains[name] for name in names.values())
            gains |= {names["ki"]: gain / integral_time, names["kd"]: gain * derivative_time}
        arguments |= {"fixed": None, "form": "parallel", "names": names, "limits": None}
        del arguments["use"]
        return PID(**arguments), gains


def _clip(values: Any, low: Any, high: Any) -> Any:
    return np.minimum(np.maximum(values, low), high)
