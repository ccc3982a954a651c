"""The ways in which one PID differs from another."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from safe_tuner.study import checks
from safe_tuner.study.errors import InputError

FORMS = {
    "parallel": ("kp", "ki", "kd"),
    "standard": ("gain", "ti", "td"),
    "series": ("gain", "ti", "td"),
}
TIME_UNITS = {"second": 1.0, "minute": 60.0}
NO_LIMITS = (-math.inf, math.inf)


class AntiWindup(NamedTuple):
    """What a kind of anti-windup does, as numbers, so that a batch of loops can mix the kinds.

    Args:
        trims: The growth is cut to what saturates the action.
        drops: All growth is dropped while the action saturates.
        drops_first: The action is then worked out again without it.
        tracks: The action's excess over its range is taken out of the integral at once.
        tracks_slowly: Likewise, over the tracking time.
        clamps: The integral stays within the action's range.
        clamps_p: That counts the proportional term on the measurement in.
    """

    trims: Any = 0.0
    drops: Any = 0.0
    drops_first: Any = 0.0
    tracks: Any = 0.0
    tracks_slowly: Any = 0.0
    clamps: Any = 0.0
    clamps_p: Any = 0.0


ANTI_WINDUPS = {
    "conditional": AntiWindup(trims=1.0),
    "clamp": AntiWindup(clamps=1.0),
    "freeze": AntiWindup(drops=1.0),
    "none": AntiWindup(),
    "velocity": AntiWindup(tracks=1.0),
    "back_calculation": AntiWindup(tracks_slowly=1.0),
    "skip": AntiWindup(drops=1.0, drops_first=1.0),
    "clamp_with_p": AntiWindup(clamps=1.0, clamps_p=1.0),
}
INTEGRATIONS = ("backward", "forward", "trapezoid")


@dataclass(frozen=True)
class Options:
    """The arguments of `PID` of the same names.

    For a batch of different laws, a learned twin puts arrays in their place.
    """

    derivative_filter: Any = 0.0
    form: str = "parallel"
    bias: Any = 0.0
    scale: Any = 1.0
    setpoint_weight: Any = 1.0
    derivative_weight: Any = 0.0
    limits: Any = NO_LIMITS
    proportional_band: bool = False
    repeats: bool = False
    time_unit: float | str = "second"
    factors: Any = (1.0, 1.0, 1.0)
    operating_point: float | str = 0.0
    initial_step: Any = False
    measurement_filter: Any = 0.0
    setpoint_filter: Any = 0.0
    output_filter: Any = 0.0
    derivative_ratio: Any = 0.0
    integration: Any = "backward"
    anti_windup: Any = None
    tracking_time: Any = 0.0
    integral_limits: Any = NO_LIMITS
    integral_zone: Any = math.inf
    outside_zone: Any = "reset"
    dead_band: Any = 0.0
    wrap: float | None = None
    slew_limit: Any = math.inf

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Self:
        """None stands for the default."""
        chosen = {n: check(given[n], n) for n, check in _CHECKS.items() if given[n] is not None}
        options = cls(**chosen)
        if options.scale == 0:
            raise InputError("scale must not be 0")
        if options.form == "parallel" and (options.proportional_band or options.repeats):
            raise InputError("proportional_band and repeats need the form 'standard' or 'series'")
        if options.tracking_time and options.anti_windup != "back_calculation":
            raise InputError("tracking_time needs anti_windup='back_calculation'")
        return options

    def besides(self, others: "Options") -> dict[str, Any]:
        """Those that differ from the `others`."""
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in own.items() if value != getattr(others, name)}

    def linear(self) -> Self:
        """As the law acts on small signals, away from all its limits."""
        return replace(
            self,
            limits=NO_LIMITS,
            integral_limits=NO_LIMITS,
            integral_zone=math.inf,
            dead_band=0.0,
            slew_limit=math.inf,
        )

    @property
    def gain_names(self) -> tuple[str, str, str]:
        gain, integral, derivative = FORMS[self.form]
        return (
            "band" if self.proportional_band else gain,
            "repeats" if self.repeats else integral,
            derivative,
        )

    @property
    def has_integral_time(self) -> bool:
        return self.form != "parallel" and not self.repeats

    def acting(self, typed: Any, period: float) -> tuple[Any, Any, Any, Any]:
        """kp, ki and kd in the action's unit and in seconds, and the derivative's filter time."""
        first, second, third = typed
        unit: Any = {**TIME_UNITS, "sample": period}.get(self.time_unit, self.time_unit)  # type: ignore[arg-type]
        kp, ki, kd = 100 / first if self.proportional_band else first, second, third
        if self.form != "parallel":
            ki, kd = kp * second if self.repeats else kp / second, kp * third
        if self.form == "series":
            kp = kp + ki * third
        kp, ki, kd = (
            self.scale * factor * gain
            for factor, gain in zip(self.factors, (kp, ki / unit, kd * unit), strict=True)
        )
        smoothing = self.derivative_filter
        if np.any(self.derivative_ratio):
            time = third * unit if self.form == "series" else ratio(kd, kp)
            smoothing = smoothing + self.derivative_ratio * abs(time)
        return kp, ki, kd, smoothing


def ratio(above: Any, below: Any) -> Any:
    """0 where there is nothing below."""
    return above * (below != 0) / (below + (below == 0))


def _number_or_name(value: Any, what: str) -> float | str:
    return value if isinstance(value, str) else checks.number(value, what)


def _limits(limits: Any, what: str) -> tuple[float, float]:
    given = limits if isinstance(limits, list | tuple) else []
    ends = [checks.number(end, f"each of the {what}", finite=False) for end in given]
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"{what} must be (lowest, highest), not {limits!r}")
    return ends[0], ends[1]


def _factors(factors: Any, what: str) -> tuple[float, ...]:
    if not isinstance(factors, list | tuple) or len(factors) != 3:
        raise InputError(f"{what} must be three numbers, for P, I and D, not {factors!r}")
    return tuple(checks.number(factor, f"each of the {what}") for factor in factors)


def _one_of(*words: str, otherwise: Callable[[Any, str], Any] | None = None) -> Any:
    def check(value: Any, what: str) -> Any:
        if otherwise and not isinstance(value, str):
            return otherwise(value, what)
        return checks.known(value, words, what)

    return check


_time = partial(checks.positive, or_zero=True)
_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    "derivative_filter": _time,
    "form": _one_of(*FORMS),
    "bias": _number_or_name,
    "scale": checks.number,
    "setpoint_weight": _number_or_name,
    "derivative_weight": _number_or_name,
    "limits": _limits,
    "proportional_band": checks.flag,
    "repeats": checks.flag,
    "time_unit": _one_of(*TIME_UNITS, "sample", otherwise=checks.positive),
    "factors": _factors,
    "operating_point": _one_of("first", otherwise=checks.number),
    "initial_step": checks.flag,
    "measurement_filter": _time,
    "setpoint_filter": _time,
    "output_filter": _time,
    "derivative_ratio": _time,
    "integration": _one_of(*INTEGRATIONS),
    "anti_windup": _one_of(*ANTI_WINDUPS),
    "tracking_time": checks.positive,
    "integral_limits": _limits,
    "integral_zone": checks.positive,
    "outside_zone": _one_of("reset", "hold", "full"),
    "dead_band": _time,
    "wrap": checks.positive,
    "slew_limit": checks.positive,
}
