"""A PID controller, in the forms in which machines run it."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from safe_tuner.controllers import presets
from safe_tuner.controllers.gains import (
    NamedGains,
    Setpoint,
    checked_setpoint,
    selectors,
    setpoint_input,
)
from safe_tuner.controllers.pid_options import Options
from safe_tuner.controllers.running_pid import RunningPID
from safe_tuner.rollout.controller import Loop
from safe_tuner.rollout.signals import Selector, checked_selector, controller_input
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError

_MAY_BE_GAINS = ("bias", "setpoint_weight", "derivative_weight")


class PID(NamedGains):
    """action = bias + feed-forward + scale (kp (b r - y) + ki integral(r - y) + kd rate(c r - y)).

    y is the signal and r the set-point. The times of filters are in seconds.

    Args:
        signal: A signal's name, a formula, or an index, path or function of the observation.
        setpoint: A number, or a signal's name, a formula, a path or a function of the observation.
        fixed: Gain -> value, for those that are not tuned.
        derivative_filter: The time constant of a low-pass filter on the rate.
        form: "parallel" has the gains kp, ki and kd. "standard" has gain, ti and td, with
            kp = gain, ki = gain / ti and kd = gain * td; a fixed ti of inf leaves out the integral.
            "series" has the same gains, with kp = gain (1 + td / ti).
        names: Gain -> your name for it, as in {"kp": "speed_gain"}.
        bias: The action at the operating point: a number, or the name of a further gain.
        feedforward: Gain -> the signal that it multiplies. The products are added to the action.
        scale: The action per unit of the PID's output. A negative one reverses its direction.
        setpoint_weight: b, as a number or the name of a further gain.
        derivative_weight: c, likewise. With 0 a step in the set-point gives no kick; 1 puts the
            derivative on the error.
        limits: (lowest, highest) of the output, within the bounds of the action.
        proportional_band: The first gain is `band`, in per cent: gain = 100 / band.
        repeats: The second gain is `repeats`, which is 1 / ti.
        time_unit: That of the gains: "second", "minute", "sample", or a number of seconds.
        factors: Three numbers, by which kp, ki and kd are multiplied.
        steps: Gain -> the step in which it can be typed, such as 1 for whole numbers.
        operating_point: Where y and r are measured from, if b is not 1: a number, or "first" for
            the first reading. With b = 0, "first" gives P on the measurement.
        initial_step: The set-point steps from the first reading as the controller starts, so the
            filters and the derivative answer to that.
        measurement_filter: The time constant of a low-pass filter on y.
        setpoint_filter: That of one on r.
        output_filter: That of one on the action, after its limits.
        derivative_ratio: So many times td are added to `derivative_filter`. It is often called 1/N.
        integration: By the "backward" or the "forward" Euler rule, or the "trapezoid".
        anti_windup: "conditional", "clamp", "clamp_with_p", "freeze", "skip", "back_calculation",
            "velocity" or "none". The default acts as "conditional": the integral never grows past
            what saturates the action. A learned twin takes the default as "not known".
        tracking_time: That of "back_calculation", in seconds; by default the integral time.
        integral_limits: (lowest, highest) of the integral term, in the action's unit.
        integral_zone: It integrates only while the error is at most this large.
        outside_zone: What the integral does beyond that: "reset" to 0, or "hold". With "full"
            it is reset, and the action goes to the end of its range.
        dead_band: An error of at most this size counts as 0 for P and I.
        wrap: The size of one turn, such as 360, if the error goes the short way round.
        slew_limit: The most by which the action changes in a second. Only the "velocity" kind of
            anti-windup takes what that cuts off out of the integral.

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
        proportional_band: bool = False,
        repeats: bool = False,
        time_unit: str | float = "second",
        factors: Sequence[float] = (1.0, 1.0, 1.0),
        steps: Mapping[str, float] | None = None,
        operating_point: float | str = 0.0,
        initial_step: bool = False,
        measurement_filter: float = 0.0,
        setpoint_filter: float = 0.0,
        output_filter: float = 0.0,
        derivative_ratio: float = 0.0,
        integration: str = "backward",
        anti_windup: str | None = None,
        tracking_time: float | None = None,
        integral_limits: Sequence[float] | None = None,
        integral_zone: float | None = None,
        outside_zone: str = "reset",
        dead_band: float = 0.0,
        wrap: float | None = None,
        slew_limit: float | None = None,
    ) -> None:
        self._options = options = Options.checked(locals())
        self._names = _renamed(options.gain_names, names)
        self._signal, self._setpoint = checked_selector(signal), checked_setpoint(setpoint)
        self._feedforward = {
            name: checked_selector(selector)
            for name, selector in checks.named(feedforward, "feedforward").items()
        }
        every = [*self._names, *self._feedforward, *_named_gains(options).values()]
        if twice := [name for name in every if every.count(name) > 1]:
            raise InputError(f"the PID has two gains named {twice[0]!r}")
        own = dict(zip(options.gain_names, self._names, strict=True))
        self._steps = {
            checks.known(name if name in every else own.get(name, name), every, "gain in steps:"): (
                checks.positive(step, f"the step of {name!r}")
            )
            for name, step in checks.named(steps, "steps").items()
        }
        integral_time = self._names[1:2] if options.has_integral_time else []
        super().__init__(every, fixed, may_be_infinite=integral_time)
        for name in self._divisors:
            if not self._fixed.get(name, 1.0) > 0:
                hint = "; inf leaves out the integral" * (name in integral_time)
                raise InputError(f"{name} must be above 0{hint}")

    @classmethod
    def preset(
        cls,
        name: str,
        signal: Selector = 0,
        setpoint: Setpoint = 0.0,
        fixed: Mapping[str, float] | None = None,
        **options: Any,
    ) -> Self:
        """The PID of a well-known target, with the gains under its names and in its units.

        Args:
            name: The target's, such as "arduino".
            signal: As for `PID`.
            setpoint: As for `PID`.
            fixed: Gain -> value, for those that are not tuned.
            **options: Any other argument of `PID`, where your settings are not the target's own.

        >>> PID.preset("klipper", "temperature", "target").parameters
        ('pid_Kp', 'pid_Ki', 'pid_Kd')
        """
        return cls(signal, setpoint, **presets.arguments(name, options | {"fixed": fixed}))

    @property
    def signals(self) -> tuple[Selector, ...]:
        """The names and selectors that it reads."""
        return selectors([self._signal, self._setpoint, *self._feedforward.values()])

    @property
    def timed(self) -> bool:
        """Whether it needs a period: for an integral, a derivative, a filter or a slew limit."""
        options = self._options
        filters = options.measurement_filter, options.setpoint_filter, options.output_filter
        has_state = any(filters) or options.slew_limit < math.inf
        return self._integrates or self._fixed.get(self._names[2]) != 0 or has_state

    def start(self, params: Mapping[str, float], loop: Loop) -> RunningPID:
        """A function from observation to action, with fresh state, for one episode.

        Args:
            params: The value of each tuned gain.
            loop: The loop that it runs in.
        """
        gains = self.gains(params)
        for name in self._divisors:
            if np.ndim(gains[name]) == 0 and gains[name] <= 0:
                raise FloatingPointError(f"{name} must be above 0; nothing was applied")
        tuned: Any = {option: gains[name] for option, name in _named_gains(self._options).items()}
        return RunningPID(
            replace(self._options, **tuned),
            [gains[name] for name in self._names],
            (controller_input(self._signal, loop), setpoint_input(self._setpoint, loop)),
            [(gains[name], controller_input(fed, loop)) for name, fed in self._feedforward.items()],
            loop,
        )

    def _with(self, options: Options) -> Self:
        """The same signals and names of gains. Nothing is checked, so the options may be arrays."""
        other = copy(self)
        other._options = options
        return other

    @property
    def _integrates(self) -> bool:
        without = math.inf if self._options.has_integral_time else 0
        return self._fixed.get(self._names[1]) != without

    @property
    def _divisors(self) -> list[str]:
        divides = self._options.proportional_band, self._options.has_integral_time
        return [name for name, does in zip(self._names, divides, strict=False) if does]


def _named_gains(options: Options) -> dict[str, str]:
    """Option -> the name of the further gain that gives it."""
    values = {option: getattr(options, option) for option in _MAY_BE_GAINS}
    return {option: value for option, value in values.items() if isinstance(value, str)}


def _renamed(gains: Sequence[str], names: Mapping[str, str] | None) -> list[str]:
    given = checks.named(names, "names")
    for gain, name in given.items():
        checks.known(gain, gains, "gain in names:")
        if not isinstance(name, str):
            raise InputError(f"names: {gain!r} needs a name, not {name!r}; a number goes in fixed")
    return [given.get(gain, gain) for gain in gains]
