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
from safe_tuner.tasks.pid_table import pid_of
from safe_tuner.twins import LearnedTwin

_SLIGHT = 0.03  # of the action's motion
_RANGE = 30  # the factor by which a gain may rise or fall in a whole study
_WAYS_OUT = (
    "If you know them, give --gains; if the logger is slower than the controller, give "
    "--controller-period"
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
    if given:
        names = {name.lower(): name for name in pid.parameters}
        spelt = {names.get(name.lower(), name): value for name, value in given.items()}
        for name, value in spelt.items():
            what = f"the gain {checks.known(name, pid.parameters, 'gain')}"
            spelt[name] = checks.number(value, what, finite=not has_times)
        checks.known(proportional, spelt, "gain, which --gains must give:")
        gains = {proportional: 0.0, integral: no_integral, derivative: 0.0} | spelt
    else:
        gains, caveats = _read(log, table, twin_options)
        absent = {integral: no_integral, derivative: 0.0}
        if spurious := {n: absent[n] for n in _stand_ins(pid, gains, log, bool(caveats))}:
            with suppress(InputError):  # It names the very terms that are taken out.
                gains, caveats = _read(log, table | {"fixed": spurious}, twin_options)
            gains |= spurious
        gains = absent | gains
        for caveat in caveats:
            warnings.warn(caveat, SafetyWarning, stacklevel=3)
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


def _read(
    log: Log, table: Mapping[str, Any], twin_options: Mapping[str, Any]
) -> tuple[Values, list[str]]:
    """With what must be said of them."""
    metrics = {"error": IAE("measurement", table["setpoint"])}
    twin = LearnedTwin(pid_of(table), metrics, **twin_options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            gains = twin.gains(log)
        except InputError as error:
            raise InputError(f"the present gains cannot be read: {error}. {_WAYS_OUT}") from None
    return gains, [f"{str(each.message).partition('. Check')[0]}. {_WAYS_OUT}" for each in caught]


def _stand_ins(pid: PID, gains: Values, log: Log, are_estimates: bool) -> list[str]:
    """The I or D term, if it works against P, or is too slight to tell from what the fit misses."""
    dt, reading = float(log["time"][1]), log["measurement"]
    with np.errstate(all="ignore"):
        kp, ki, kd, _ = pid._options.acting(np.array([pid.gains(gains)[n] for n in pid._names]), dt)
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
