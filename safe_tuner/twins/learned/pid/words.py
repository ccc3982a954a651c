"""What was found of a PID, in words, and as the arguments that would declare it."""

from collections.abc import Sequence
from typing import Any

from safe_tuner.controllers import PID
from safe_tuner.controllers.pid_options import Options
from safe_tuner.twins.learned.pid.units import FORM

# Those that change what the typed gains mean. They may also come of gains that were noted wrongly.
UNITS = (*FORM, "time_unit", "factors", "scale")
_ANTI_WINDUPS = {
    "conditional": "grows no further than what saturates the action",
    "clamp": "is clamped to the action's range",
    "clamp_with_p": "is clamped to the action's range, together with P on the measurement",
    "freeze": "stands still while the action saturates",
    "skip": "takes no step that would saturate the action",
    "back_calculation": "is drawn back while the action saturates",
    "velocity": "is set so that the action just saturates, as in the velocity form",
    "none": "goes on while the action saturates",
}
_OUTSIDE = {
    "reset": "the integral is emptied",
    "hold": "the integral stands still",
    "full": "the integral is emptied, and the action is at an end of its range",
}
_WORDS = {
    "derivative_filter": "the derivative has a filter of {:.3g} s",
    "measurement_filter": "the measurement has a filter of {:.3g} s",
    "setpoint_filter": "the set-point has a filter of {:.3g} s",
    "output_filter": "the action has a filter of {:.3g} s",
    "derivative_ratio": "the derivative's filter is {:.3g} times the derivative time",
    "setpoint_weight": "P sees {:.3g} times the set-point",
    "derivative_weight": "D sees {:.3g} times the set-point",
    "operating_point": "P is measured from the first reading",
    "integration": "it integrates by the {} rule",
    "tracking_time": "its tracking time is {:.3g} s",
    "integral_limits": "the integral stays between {0[0]:.3g} and {0[1]:.3g}",
    "integral_zone": "it integrates only while the error is within {:.3g}",
    "bias": "the action has a bias of {:.3g}, apart from the integral",
    "dead_band": "an error within {:.3g} counts as 0",
    "slew_limit": "the action changes by at most {:.3g} in a second",
    "factors": "P, I and D act {0[0]:.3g}, {0[1]:.3g} and {0[2]:.3g} times as typed",
}


def findings(declared: PID, found: PID, only: Sequence[str] | None = None) -> dict[str, str]:
    """The arguments of `PID` -> their meaning. Its limits have become the action's range."""
    options = found._options
    changes = options.besides(declared._options)
    changes = {n: v for n, v in changes.items() if n != "limits" and (only is None or n in only)}
    rows = {}
    if form := {name: changes.pop(name) for name in FORM if name in changes}:
        names = dict(zip(options.gain_names, found._names, strict=True))
        rows[_arguments(form | {"names": names})] = _form(options, found._names)
    for name, value in changes.items():
        rows[_arguments({name: value})] = _meaning(name, value, declared._options)
    return rows


def open_anti_windup(kinds: Sequence[str]) -> str:
    return (
        f"the anti-windup is not known yet: it may be {', '.join(kinds[:-1])} or {kinds[-1]}, and "
        "a trial that saturates must be safe under each"
    )


def _arguments(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}".replace("'", '"') for name, value in options.items())


def _form(options: Options, names: Sequence[str]) -> str:
    first, second, third = names
    if options.form == "parallel":
        return "each gain acts by itself"
    parts = [f"{first} is a proportional band"] * options.proportional_band
    parts.append(f"{second} and {third} are multiplied by the gain")
    if not options.repeats:
        parts[-1] = f"{second} is a time that divides the gain, and {third} one that multiplies it"
    return "; ".join(parts) + ", in series form" * (options.form == "series")


def _meaning(name: str, value: Any, declared: Options) -> str:
    if name == "anti_windup":
        return f"the integral {_ANTI_WINDUPS[value]}"
    if name == "outside_zone":
        return f"beyond that zone {_OUTSIDE[value]}"
    if name == "scale":
        factor = value / declared.scale
        size = [f"{abs(factor):.3g} times as declared"] * (abs(factor) != 1)
        return "the gains act " + ", ".join(size + ["with the opposite sign"] * (factor < 0))
    if name == "time_unit":
        if isinstance(value, str):
            return f"the gains count time in {value}s"
        if abs(value / 60 - 1) < 0.02:
            return "the gains count time in about minutes"
        return (
            f"the gains count time in units of {value:.3g} s, as if it took its period for "
            f"{1 / value:.3g} times the true one"
        )
    if name == "factors" and value[0] and abs(60 * value[1] / value[0] - 1) < 0.02:
        return _WORDS[name].format(value) + ", so the integral's gain is per minute"
    if name == "initial_step":
        return f"it {'takes' if value else 'does not take'} its first error for a step"
    if name.endswith("filter") and not value:
        return _WORDS[name].partition(" has ")[0] + " has no filter of a fixed time"
    return _WORDS[name].format(value)
