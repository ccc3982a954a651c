"""The rules of integration and anti-windup by which one machine's PID differs from another's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.rollout.controller import Controller, Loop, Policy
from safe_tuner.twins.learned import description


class _Variant:
    """A PID whose integral takes in a share of each error only in the next step.

    That is the same PID with share * ki * dt less of kp. If it `rests`, the integral stands still
    while the action saturates (conditional integration).
    """

    def __init__(self, pid: PID, arguments: dict[str, Any], share: float, rests: bool) -> None:
        self._pid, self._share, self._rests, self.parameters = pid, share, rests, pid.parameters
        self._names, self._standard = arguments["names"].values(), arguments["form"] == "standard"
        names = dict(zip(("kp", "ki", "kd"), self._names, strict=True))
        self._limits = arguments["limits"]
        changes = {"fixed": None, "form": "parallel", "names": names}
        self._parallel = PID(**arguments | changes | ({"limits": None} if rests else {}))

    def start(self, params: Mapping[str, float], loop: Loop) -> Policy:
        gains = self._pid.gains(params)
        kp, ki, kd = (gains[name] for name in self._names)
        if self._standard:
            ki, kd = kp / ki, kp * kd
        late = gains | dict(
            zip(self._names, (kp - self._share * ki * loop.dt, ki, kd), strict=True)
        )
        if not self._rests:
            return self._parallel.start(late, loop)
        low, high = (
            max(float(loop.low[0]), self._limits[0]),
            min(float(loop.high[0]), self._limits[1]),
        )
        endless = np.full(1, np.inf)
        free = self._parallel.start(late, replace(loop, low=-endless, high=endless))

        def act(observation: Any) -> Any:
            before, wanted = free._integral, free(observation)
            action = np.minimum(np.maximum(wanted, low), high)
            free._integral = np.where(action == wanted, free._integral, before)
            return action

        return act


def other_rules(controller: Controller, saturates: bool) -> list[Controller]:
    """The built-in PID under the forward Euler and the trapezoidal rule, and with a resting
    integral where that could show. Nothing for any other controller.
    """
    if type(controller) is not PID:
        return []
    arguments = description.arguments_of(controller)
    del arguments["use"]
    kinds = [(1.0, False), (0.5, False)] + [(1.0, True), (0.0, True), (0.5, True)] * saturates
    return [_Variant(controller, arguments, *kind) for kind in kinds]
