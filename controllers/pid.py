"""A PID controller with anti-windup."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from safe_tuner.controllers.gains import (
    NamedGains,
    Setpoint,
    checked_setpoint,
    selectors,
    setpoint_input,
)
from safe_tuner.rollout.controller import Loop
from safe_tuner.rollout.signals import Selector, checked_selector, controller_input
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError

_FORMS = {"parallel": ("kp", "ki", "kd"), "standard": ("gain", "ti", "td")}


class PID(NamedGains):
    """action = bias + feed-forward + scale (kp (b r - y) + ki integral(r - y) + kd rate(c r - y)).

    y is the signal and r the set-point. The integral never grows past what saturates the action.

    Args:
        signal: A signal's name, or an index, path or function of the observation.
        setpoint: A number, or a signal's name, a path or a function of the observation.
        fixed: Gain -> value, for those that are not tuned.
        derivative_filter: The time constant of a low-pass filter on the rate, in seconds.
        form: "parallel" has the gains kp, ki and kd. "standard" has gain, ti and td, with
            kp = gain, ki = gain / ti and kd = gain * td; a fixed ti of inf leaves out the integral.
        names: Gain -> your name for it, as in {"kp": "speed_gain"}.
        bias: The action at the operating point: a number, or the name of a further gain.
        feedforward: Gain -> the signal that it multiplies. The products are added to the action.
        scale: The action per unit of the PID's output. A negative one reverses its direction.
        setpoint_weight: b, as a number or the name of a further gain.
        derivative_weight: c, likewise. With 0 a step in the set-point gives no kick; 1 puts the
            derivative on the error.
        limits: (lowest, highest) of the output, within the bounds of the action.

    >>> PID(signal=0, setpoint=1.0, fixed={"kd": 0}).parameters
    ('kp', 'ki')
    >>> PID("flow", "wanted", {"td": 0}, form="standard", names={"gain": "Kc"}).parameters
    ('Kc', 'ti')
    """

    batched = True

    def __init__(
        self,
        signal: Selector = 0,
        setpoint: Setpoint = 0.0,
        fixed: Mapping[str, float] | None = None,
        derivative_filter: float = 0.0,
        *,
        form: str = "parallel",
        names: Mapping[str, str] | None = None,
        bias: float | str = 0.0,
        feedforward: Mapping[str, Selector] | None = None,
        scale: float = 1.0,
        setpoint_weight: float | str = 1.0,
        derivative_weight: float | str = 0.0,
        limits: Sequence[float] | None = None,
    ) -> None:
        self._standard = checks.known(form, _FORMS, "form") == "standard"
        self._names = _renamed(_FORMS[form], names)
        self._signal, self._setpoint = checked_selector(signal), checked_setpoint(setpoint)
        self._feedforward = {
            name: checked_selector(selector)
            for name, selector in checks.named(feedforward, "feedforward").items()
        }
        self._options = (
            _number_or_name(bias, "bias"),
            _number_or_name(setpoint_weight, "setpoint_weight"),
            _number_or_name(derivative_weight, "derivative_weight"),
        )
        further = [option for option in self._options if isinstance(option, str)]
        every = [*self._names, *self._feedforward, *further]
        if twice := [name for name in every if every.count(name) > 1]:
            raise InputError(f"the PID has two gains named {twice[0]!r}")
        integral_time = self._names[1:2] if self._standard else []
        super().__init__(every, fixed, may_be_infinite=integral_time)
        for name in integral_time:
            if not self._fixed.get(name, 1.0) > 0:
                raise InputError(f"{name} must be above 0; inf leaves out the integral")
        self._filter = checks.positive(derivative_filter, "derivative_filter", or_zero=True)
        self._scale, self._limits = checks.number(scale, "scale"), _limits(limits)
        if self._scale == 0:
            raise InputError("scale must not be 0")

    @property
    def signals(self) -> tuple[Selector, ...]:
        """The names and selectors that it reads."""
        return selectors([self._signal, self._setpoint, *self._feedforward.values()])

    @property
    def timed(self) -> bool:
        """Whether it has an integral or a derivative, which depend on the period."""
        _, integral, derivative = (self._fixed.get(name) for name in self._names)
        return integral != (math.inf if self._standard else 0) or derivative != 0

    def start(self, params: Mapping[str, float], loop: Loop) -> "RunningPID":
        """A function from observation to action, with fresh state, for one episode.

        Args:
            params: The value of each tuned gain.
            loop: The loop that it runs in.
        """
        return RunningPID(self, self.gains(params), loop)


class RunningPID:
    """A PID's state in an episode. Every number in it may be an array, for a batch of loops."""

    def __init__(self, pid: PID, gains: Mapping[str, Any], loop: Loop) -> None:
        kp, ki, kd = (gains[name] for name in pid._names)
        if pid._standard:
            if np.ndim(ki) == 0 and ki <= 0:
                raise FloatingPointError(f"{pid._names[1]} must be above 0; nothing was applied")
            ki, kd = kp / ki, kp * kd
        self._kp, self._ki, self._kd = (pid._scale * gain for gain in (kp, ki, kd))
        self._bias, self._b, self._c = (
            gains[option] if isinstance(option, str) else option for option in pid._options
        )
        self._signal = controller_input(pid._signal, loop)
        self._setpoint = setpoint_input(pid._setpoint, loop)
        self._feedforward = [
            (gains[name], controller_input(selector, loop))
            for name, selector in pid._feedforward.items()
        ]
        self._dt, self._filter = loop.dt, pid._filter
        low, high = (
            end.astype(np.result_type(kp, np.float32)) if np.ndim(end) else float(end)
            for end in (loop.low[0], loop.high[0])
        )
        self._low = _clip(low, pid._limits[0], math.inf)
        self._high = _clip(high, -math.inf, pid._limits[1])
        if np.any(self._low > self._high):
            raise InputError(
                f"the PID's limits {pid._limits} lie outside the action's bounds "
                f"({np.min(low):g}, {np.max(high):g})"
            )
        self._unbounded = bool(np.all(self._low == -math.inf) and np.all(self._high == math.inf))
        self._integral: Any = 0.0  # in the action's unit
        self._rate: Any = 0.0
        self._kept = 1.0  # the share of the integral that outlasts a step
        self._last: tuple[Any, Any, list[Any]] | None = None
        self._wanted: tuple[Any, Any, Any, Any] = _clip(0.0, self._low, self._high), 0.0, 0.0, None
        self._direction = self._kp + self._ki * self._dt

    def __call__(self, observation: Any, command: Any = 0.0, blocked: Any = None) -> Any:
        """In a cascade, `command` adds to the set-point, and `blocked` is the inner loop's."""
        value, goal = self._signal(observation), _plus(self._setpoint(observation), command)
        fed = [read(observation) for _, read in self._feedforward]
        if self._last is not None:
            change = self._last[0] - value
            if not _is_zero(self._c):
                change = change + self._c * (goal - self._last[1])
            self._rate = self._rate + (change - self._rate * self._dt) / (self._filter + self._dt)
        self._last = value, goal, fed
        error = goal - value
        direct = _plus(self._kp * error + self._kd * self._rate, self._at_rest(goal, fed))
        growth = self._ki * error * self._dt
        if blocked is not None:
            growth = growth * (growth * blocked <= 0)
        integral = self._integral if self._kept == 1 else self._kept * self._integral
        self._wanted = direct, integral, growth, blocked
        if self._unbounded:
            self._integral = integral + growth
            return direct + self._integral
        least, most = _least(self._low - direct, integral), _most(self._high - direct, integral)
        self._integral = _clip(integral + growth, least, most)
        return _clip(direct + self._integral, self._low, self._high)

    @property
    def blocked(self) -> Any:
        """Positive if a higher set-point would only saturate it more, negative if a lower one."""
        direct, integral, growth, inner = self._wanted
        wanted = direct + integral + growth
        excess = wanted - _clip(wanted, self._low, self._high)
        if inner is not None:
            excess = excess + (excess == 0) * inner
        return excess * self._direction

    def take_over(self, previous: Self) -> None:
        """Go on with the action that holds the load: at zero error the change is bumpless.

        The proportional and derivative terms change at once, since they are the rescue.
        """
        self._integral, self._rate, self._last = previous._integral, previous._rate, previous._last
        if self._last is None or previous._ki == 0:
            return
        if self._ki == 0:  # Nothing would unwind it, so it fades over the old integral time.
            self._kept = abs(previous._kp) / (abs(previous._kp) + abs(previous._ki) * self._dt)
        else:
            _, goal, fed = self._last
            self._integral += previous._at_rest(goal, fed) - self._at_rest(goal, fed)

    def _at_rest(self, goal: Any, fed: list[Any]) -> Any:
        """The action at zero error, without the integral."""
        action = self._bias
        if not _is_zero(self._b - 1):
            action = action + self._kp * (self._b - 1) * goal
        for (gain, _), value in zip(self._feedforward, fed, strict=True):
            action = action + gain * value
        return action


# A twin runs thousands of these steps on arrays, so terms that do nothing are left out.
def _is_zero(value: Any) -> bool:
    return isinstance(value, float) and value == 0


def _plus(value: Any, more: Any) -> Any:
    return value if _is_zero(more) else value + more


def _least(one: Any, other: Any) -> Any:
    return (
        min(one, other)
        if isinstance(one, float) and isinstance(other, float)
        else np.minimum(one, other)
    )


def _most(one: Any, other: Any) -> Any:
    return (
        max(one, other)
        if isinstance(one, float) and isinstance(other, float)
        else np.maximum(one, other)
    )


def _clip(value: Any, low: Any, high: Any) -> Any:
    if isinstance(value, float) and isinstance(low, float) and isinstance(high, float):
        return low if value < low else high if value > high else value  # NumPy is slow on these
    return np.minimum(np.maximum(value, low), high)


def _renamed(gains: Sequence[str], names: Mapping[str, str] | None) -> list[str]:
    given = checks.named(names, "names")
    for gain, name in given.items():
        checks.known(gain, gains, "gain in names:")
        if not isinstance(name, str):
            raise InputError(f"names: {gain!r} needs a name, not {name!r}; a number goes in fixed")
    return [given.get(gain, gain) for gain in gains]


def _number_or_name(value: Any, what: str) -> float | str:
    return value if isinstance(value, str) else checks.number(value, what)


def _limits(limits: Any) -> tuple[float, float]:
    if limits is None:
        return -math.inf, math.inf
    given = limits if isinstance(limits, list | tuple) else []
    ends = [checks.number(end, "each of the limits", finite=False) for end in given]
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"limits must be (lowest, highest), not {limits!r}")
    return ends[0], ends[1]
