"""An engineer's limits for a loop, loosened only as far as its present gains need."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_tuner.study import checks
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Log, Values

OVERSHOOT, PEAK_SENSITIVITY, NOISE_RISE = 0.1, 2.0, 2.0
# What a repeat of the present gains may overshoot more: a factor, and a share of the step.
_REPEAT_FACTOR, _REPEAT_SHARE = 1.15, 0.03
_NOISE_ON_A_PEAK = 1.5  # standard deviations, by which the highest reading lies above the true peak
_HARMLESS_NOISE = 0.01  # of the action's motion in the log


@dataclass(frozen=True)
class Wishes:
    """`suggest` documents them."""

    overshoot: float
    peak_sensitivity: float
    noise_rise: float

    def __post_init__(self) -> None:
        checks.positive(self.overshoot, "the overshoot")
        for name, value in (
            ("peak sensitivity", self.peak_sensitivity),
            ("noise's rise", self.noise_rise),
        ):
            if not checks.number(value, f"the {name}") > 1:
                raise InputError(f"the {name} must be above 1, not {value:g}")

    def tables(
        self, present: Values, log: Log, noise: float
    ) -> tuple[dict[str, Any], dict[str, float]]:
        """The `[constraints]` for a start with these readings, and the aims.

        `noise` is the measurement's, as a share of the step.
        """
        by_noise = round(_NOISE_ON_A_PEAK * noise, 2)
        wanted = round(self.overshoot + by_noise, 6)
        needed = _two_digits(_REPEAT_FACTOR * present["overshoot"] + _REPEAT_SHARE + by_noise)
        limits = {
            "overshoot": max(wanted, needed),
            "peak_sensitivity": self.peak_sensitivity,
        }
        if "action_noise" in present:
            motion = np.ptp(np.quantile(log["action"], [0.01, 0.99]))
            allowed = max(self.noise_rise * present["action_noise"], _HARMLESS_NOISE * motion)
            limits["action_noise"] = _two_digits(allowed)
        aims = {"overshoot": wanted} if needed > wanted else {}
        return {name: {"at_most": limit} for name, limit in limits.items()}, aims


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")
