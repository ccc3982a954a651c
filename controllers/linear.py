"""Linear state feedback."""

from collections.abc import Mapping, Sequence
from typing import Any

from safe_tuner.controllers.gains import NamedGains
from safe_tuner.rollout.controller import Loop, Policy
from safe_tuner.rollout.signals import Selector, reader
from safe_tuner.study import checks

Terms = Mapping[str, Selector]


class LinearFeedback(NamedGains):
    """action = sum of gain * (signal - setpoint).

    Args:
        gains: Gain -> the signal that it multiplies. A list gives one mapping for each action.
        fixed: Gain -> value, for those that are not tuned.
        setpoint: Gain -> what is subtracted from its signal; 0 by default.
    """

    def __init__(
        self,
        gains: Terms | Sequence[Terms],
        fixed: Mapping[str, float] | None = None,
        setpoint: Mapping[str, float] | None = None,
    ) -> None:
        rows = [
            checks.named(r, "gains") for r in (gains if isinstance(gains, Sequence) else [gains])
        ]
        names = [name for row in rows for name in row]
        super().__init__(names, fixed)
        goals = {
            checks.known(name, names, "gain in setpoint:"): checks.number(value, "a setpoint")
            for name, value in checks.named(setpoint, "setpoint").items()
        }
        self._rows = [[(n, reader(row[n]), goals.get(n, 0.0)) for n in row] for row in rows]

    def start(self, params: Mapping[str, float], loop: Loop) -> Policy:
        gains = self.gains(params)

        def act(observation: Any) -> list[float]:
            return [
                sum([gains[name] * (read(observation) - goal) for name, read, goal in row])
                for row in self._rows
            ]

        return act


class FurutaPD(LinearFeedback):
    """V = kp_theta theta + kp_alpha alpha + kd_theta theta_dot + kd_alpha alpha_dot.

    >>> FurutaPD(fixed={"kp_theta": -2, "kp_alpha": 35}).parameters
    ('kd_theta', 'kd_alpha')
    """

    def __init__(self, fixed: Mapping[str, float] | None = None) -> None:
        super().__init__({"kp_theta": 0, "kp_alpha": 1, "kd_theta": 2, "kd_alpha": 3}, fixed)
