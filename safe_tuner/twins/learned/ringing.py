"""A log that oscillates overrules a model that calls its gains well damped."""

import math
from dataclasses import dataclass

import numpy as np

from safe_tuner.identification import series
from safe_tuner.identification.series import Array
from safe_tuner.study.twin import MODULUS_MARGIN, kind_of
from safe_tuner.twins.learned.law import Gains
from safe_tuner.twins.learned.selection import Params, distance

_SWINGS = 6  # half periods
_SMALLEST_SWING = 0.02  # of the signal's range
_MOST_DAMPING = 0.1
_REACH = 0.4  # in the logarithms of the gains


@dataclass(frozen=True)
class Ringing:
    """Gains whose log oscillates with this damping ratio."""

    params: Params
    damping: float

    def overrule(self, gains: Gains, margins: dict[str, Array]) -> dict[str, Array]:
        """Near these gains, no margin is better than that of a second-order loop so damped."""
        nearness = np.exp(-((distance(gains, self.params) / _REACH) ** 4))
        modulus = 2 * self.damping + 0.01
        bounds = {
            MODULUS_MARGIN: (np.minimum, modulus),
            "gain_margin": (np.minimum, 1 / (1 - modulus)),
            "phase_margin": (np.minimum, math.degrees(modulus)),
            "peak_sensitivity": (np.maximum, 1 / modulus),
        }
        overruled = {}
        for name, values in margins.items():
            worse, bound = bounds[kind_of(name)]
            overruled[name] = values + nearness * (worse(values, bound) - values)
        return overruled


def damping_of(values: Array, whole_range: float) -> float | None:
    """That of a lasting, regular oscillation in a stretch with no new command, if there is one."""
    swings = values - np.median(values[len(values) // 2 :])
    threshold = max(_SMALLEST_SWING * whole_range, 4 * float(series.white_noise(values)))
    outside = np.flatnonzero(np.abs(swings) > threshold)
    turns = outside[1:][np.diff(np.sign(swings[outside])) != 0]
    if len(turns) <= _SWINGS or np.diff(turns).std() > 0.3 * np.diff(turns).mean():
        return None
    peaks = np.maximum.reduceat(np.abs(swings), turns)[:-1]
    damping = -np.polyfit(np.arange(len(peaks)), np.log(peaks), 1)[0] / np.pi
    return max(float(damping), 0.0) if damping < _MOST_DAMPING else None
