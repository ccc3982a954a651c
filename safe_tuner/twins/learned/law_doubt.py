"""A law that fits only roughly: its misfit, as doubt about the loop."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.identification.plants import Plants
from safe_tuner.identification.series import Array
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.law_check import Checked

# A misfit is about the relative error of the controller's response, in size or in radians. The
# draws' sd is this share of it, so that an interval of three sds holds it with room to spare.
_SD = 0.5
# A filter of the first order that stands in for another loses less phase than that may. So the dead
# time is longer by this share of its lag, and has as large an sd.
_SD_OF_LAG = 0.15


def stand_in_lag(declared: Law, checked: Checked) -> float:
    """In steps: that of the filters in the loop which were found, unless the law is exact."""
    said, found = declared.controller, checked.law.controller
    if checked.is_exact or not (isinstance(said, PID) and isinstance(found, PID)):
        return 0.0
    lags = [pid._options.measurement_filter + pid._options.output_filter for pid in (said, found)]
    return max(lags[1] - lags[0], 0.0) / checked.law.loop.dt


def loosened(plants: Plants, misfit: float, crossover: float, lag: float) -> Plants:
    """A loop is the same whether its controller or its plant errs, so the plants take the error.

    Args:
        plants: The draws.
        misfit: The law's, as a share of the action's spread.
        crossover: The loop's, in radians per step. With inf the phase is left alone.
        lag: See `stand_in_lag`.
    """
    if not (misfit or lag):
        return plants
    sds = _SD * misfit, np.hypot(_SD * misfit / crossover, _SD_OF_LAG * lag)
    for_gain, for_delay = np.array(sds)[:, None] * _spread(len(plants))
    for_delay += _SD_OF_LAG * lag
    return replace(
        plants,
        input_matrix=plants.input_matrix * np.exp(for_gain)[:, None, None],
        delays=np.maximum(plants.delays + for_delay[:, None], 0.0),
    )


def _spread(count: int) -> Array:
    """(2, count): the quantiles of a standard normal distribution, in two unrelated orders."""
    quantiles = [NormalDist().inv_cdf((index + 0.5) / count) for index in range(count)]
    rng = np.random.default_rng(0)
    return np.array([rng.permutation(quantiles) for _ in range(2)])
