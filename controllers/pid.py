"""A PID controller with anti-windup."""

from collections.abc import Mapping
from typing import Any

from safe_tuner.controllers.gains import NamedGains
from safe_tuner.rollout.controller import Loop, Policy
from safe_tuner.rollout.signals import Selector, reader
from safe_tuner.study import checks


class PID(NamedGains):
    """action = kp e + ki * integral of e - kd * rate of the signal, with e = setpoint - signal.

    The derivative acts on the signal, so a step in the set-point gives no kick, and is smoothed
    over `derivative_filter` seconds. The integral never grows past what saturates the action.

    >>> PID(signal=0, setpoint=1.0, fixed={"kd": 0}).parameters
    ('kp', 'ki')
    """

    def __init__(
        self,
        signal: Selector = 0,
        setpoint: float = 0.0,
        fixed: Mapping[str, float] | None = None,
        derivative_filter: float = 0.0,
    ) -> None:
        super().__init__(("kp", "ki", "kd"), fixed)
        self._read = reader(signal)
        self._setpoint = checks.number(setpoint, "setpoint")
        self._filter = checks.positive(derivative_filter, "derivative_filter", or_zero=True)

    def start(self, params: Mapping[str, float], loop: Loop) -> Policy:
        gains, low, high = self.gains(params), float(loop.low[0]), float(loop.high[0])
        integral, rate = 0.0, 0.0
        previous: float | None = None

        def act(observation: Any) -> float:
            nonlocal integral, rate, previous
            value = self._read(observation)
            if previous is not None:
                rate += (value - previous - rate * loop.dt) / (self._filter + loop.dt)
            previous, error = value, self._setpoint - value
            direct = gains["kp"] * error - gains["kd"] * rate
            grown = integral + gains["ki"] * error * loop.dt
            integral = min(max(grown, min(integral, low - direct)), max(integral, high - direct))
            return min(max(direct + integral, low), high)

        return act
