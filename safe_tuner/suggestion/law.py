"""The controller of a log: its table for a task file, its present gains, and their ranges."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from safe_tuner.controllers import PID
from safe_tuner.controllers.composition import steps_of
from safe_tuner.rollout import IAE
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError, SafetyWarning
from safe_tuner.study.trial import Log, Values
from safe_tuner.suggestion import behaviour
from safe_tuner.tasks.pid_table import pid_of
from safe_tuner.twins import LearnedTwin
from safe_tuner.twins.learned.pid.unknown_gains import ReadGains

_SLIGHT = 0.03  # of the action's motion
_RANGE = 30  # the factor by which a gain may rise or fall in a whole study
_MOST_DOUBT = 0.1  # of the proportional gain, as it is read
_NEARLY_EXACT = 0.02  # of the action's spread
_CLEARLY_OTHER = 1.4  # the factor between two readings of a gain
_WAYS_OUT = (
    "If you know the gains, give --gains, with --preset for a known controller. If the logger is "
    "slower than the controller, give --controller-period"
)
_UNITS = {"kp": "action/error", "ki": "action/error per s", "kd": "action/error times s"}


@dataclass(frozen=True)
class Controller:
    """`table` is the task's `[controller]`. `gains` holds those that are tuned."""

    table: dict[str, Any]
    gains: Values
    ranges: dict[str, dict[str, Any]]
    units: dict[str, str]


def controller_of(
    log: Log,
    setpoint: str | float,
    preset: str | None,
    given: Mapping[str, float] | None,
    twin_options: Mapping[str, Any],
) -> Controller:
    """Gains that are not `given` are read from the action. A derivative of 0 is not tuned."""
    table: dict[str, Any] = {"use": "pid", "signal": "measurement", "setpoint": setpoint}
    table |= {"preset": preset} if preset else {}
    pid = pid_of(table)
    (proportional, integral, derivative), has_times = pid._names, pid._options.has_integral_time
    no_integral = math.inf if has_times else 0.0
    absent = {integral: no_integral, derivative: 0.0}
    if given:
        gains = _given(pid, given)
        if "action" in log:
            _check_against_the_action(gains, log, table, twin_options, absent)
    else:
        gains, caveat = _from_the_action(log, table, twin_options, absent)
        if caveat:
            warnings.warn(f"{caveat}. {_WAYS_OUT}", SafetyWarning, stacklevel=3)
    gains = absent | gains
    if not (gains[proportional] or (gains[integral] and not has_times)):
        raise InputError(f"{proportional} and {integral} are both 0, so nothing controls this loop")

    steps = steps_of(pid)
    gains = {
        n: round(gains[n] / steps[n]) * steps[n] if n in steps else gains[n] for n in pid._names
    }
    fixed = {n: v for n, v in gains.items() if math.isinf(v) or (not v and n != integral)}
    tuned = {name: value for name, value in gains.items() if name not in fixed}
    # An integral that is new may get as quick as ten rows.
    quickest = gains[proportional] / (10 * float(log["time"][1]))
    ranges = {name: _range(value, quickest, steps.get(name)) for name, value in tuned.items()}
    units = {name: f"as in {preset}" if preset else _UNITS[name] for name in tuned}
    return Controller(table | ({"fixed": fixed} if fixed else {}), tuned, ranges, units)


def _given(pid: PID, given: Mapping[str, float]) -> Values:
    """Letter case does not matter. No near name is offered: a reset time is no integral gain."""
    names = {name.lower(): name for name in pid.parameters}
    gains = {
        names.get(name.lower(), name): value
        for name, value in checks.named(given, "the gains").items()
    }
    if gains.keys() - set(pid.parameters) or pid._names[0] not in gains:
        raise InputError(
            f"this controller's gains are {', '.join(pid.parameters)}, and {', '.join(given)} "
            "were given. For a controller of another form, give its preset"
        )
    is_finite = not pid._options.has_integral_time
    return {
        n: checks.number(value, f"the gain {n}", finite=is_finite) for n, value in gains.items()
    }


def _from_the_action(
    log: Log, table: Mapping[str, Any], twin_options: Mapping[str, Any], absent: Values
) -> tuple[Values, str]:
    """With a caveat, unless they are exact."""

    def read(fixed: Values) -> ReadGains:
        metrics = {"error": IAE("measurement", table["setpoint"])}
        return LearnedTwin(pid_of({**table, "fixed": fixed}), metrics, **twin_options)._read_gains(
            log
        )

    pid = pid_of(table)
    try:
        found = read({})
    except InputError as error:
        raise InputError(
            f"the present gains cannot be read: {error}. Check the columns, and leave out any part "
            f"in manual with --window. {_WAYS_OUT}"
        ) from None
    spurious = {n: absent[n] for n in _stand_ins(pid, found.gains, log, bool(found.caveat))}
    if spurious:
        with suppress(InputError):  # It names the very terms that are taken out.
            found = read(spurious)
    if found.caveat and (doubt := _doubt(pid, found._replace(gains=found.gains | spurious), log)):
        raise InputError(
            f"the present gains cannot be read: {doubt}. {_WAYS_OUT}. Or record a step that does "
            "not saturate, at the controller's own rate"
        )
    return found.gains | spurious, found.caveat.partition(". Check")[0]


def _doubt(pid: PID, found: ReadGains, log: Log) -> str:
    """Why an estimate of the proportional gain would be a guess. Empty if it would not."""
    name, kp = pid._names[0], _acting(pid, found.gains, log)[0]
    if not kp:
        return f"the log does not show whether {name} is small or 0"
    if (share := found.doubts.get(name, 0.0)) > _MOST_DOUBT:
        return f"the log leaves {name} open by {share:.0%}"
    # In one step, filters and a weight on the set-point can make up for quite other gains.
    goal = log.get("setpoint", pid._setpoint) + np.zeros(len(log["time"]))
    plain, misfit = behaviour.plain_gain(goal, log["measurement"], log["action"])
    if misfit < _NEARLY_EXACT and _differ(plain, kp):
        return f"two laws fit the action, with proportional gains of {plain:.2g} and {kp:.2g}"
    return ""


def _acting(pid: PID, gains: Values, log: Log) -> list[float]:
    """kp, ki and kd in parallel form."""
    typed = np.array([pid.gains(gains)[name] for name in pid._names])
    with np.errstate(all="ignore"):
        return [float(gain) for gain in pid._options.acting(typed, float(log["time"][1]))[:3]]


def _differ(one: float, other: float) -> bool:
    return one != other and not (other and 1 / _CLEARLY_OTHER < one / other < _CLEARLY_OTHER)


def _check_against_the_action(
    given: Values,
    log: Log,
    table: Mapping[str, Any],
    twin_options: Mapping[str, Any],
    absent: Values,
) -> None:
    """Another law could be bent to fit a term that is missing or wrong, and it would be false.

    Where P or I acts otherwise than given, the study warns of that.
    """
    pid = pid_of(table)
    derivative = pid._names[2]
    if absent.keys() <= given.keys() and not given[derivative]:
        return
    try:
        shown, caveat = _from_the_action(log, table, twin_options, absent)
    except InputError:
        return
    for name in (n for n in absent if n not in given and shown[n] != absent[n]):
        raise InputError(
            f"{name} was not given, and the log shows about {shown[name]:g}. Give it too, or "
            f"{name}={absent[name]:g} if the controller has no such term"
        )
    said, found = (_acting(pid, each, log) for each in (absent | given, shown))
    if not caveat and found[2] and list(map(_differ, said, found)) == [False, False, True]:
        raise InputError(
            f"{derivative} was given as {given[derivative]:g}, and the log shows "
            f"{shown[derivative]:g}. Check it and the unit of the time (--time-unit), or give the "
            "controller's --preset"
        )


def _stand_ins(pid: PID, gains: Values, log: Log, are_estimates: bool) -> list[str]:
    """The I or D term, if it works against P, or is too slight to tell from what the fit misses."""
    dt, reading = float(log["time"][1]), log["measurement"]
    kp, ki, kd = _acting(pid, gains, log)
    error = log.get("setpoint", pid._setpoint) - reading
    rate = uniform_filter1d(np.diff(reading), 5) / dt
    terms = zip(pid._names[1:], (ki, kd), (np.ptp(error.cumsum()) * dt, np.ptp(rate)), strict=True)
    least = _SLIGHT * np.ptp(log["action"]) * are_estimates
    return [n for n, gain, size in terms if gain and (gain * kp < 0 or abs(gain) * size < least)]


def _range(value: float, from_zero: float, step: float | None) -> dict[str, Any]:
    if step:
        return {"low": 0, "high": _RANGE * (value or step)}
    ends = (value / _RANGE, value * _RANGE) if value else (0.0, from_zero)
    low, high = sorted(float(f"{end:.2g}") for end in ends)
    return {"low": low, "high": high} | ({"log": True} if value else {})
