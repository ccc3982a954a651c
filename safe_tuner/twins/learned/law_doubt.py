"""A law that fits only roughly: its misfit, as doubt about the loop."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from safe_tuner.identification.plants import Plants
from safe_tuner.identification.series import Array

# A misfit is about the relative error of the controller's response, in size or in radians. The
# draws' sd is this share of it, so that an interval of three sds holds it with room to spare.
_SD = 0.5


def loosened(plants: Plants, misfit: float, crossover: float) -> Plants:
    """A loop is the same whether its controller or its plant errs, so the plants take the error.

    Args:
        plants: The draws.
        misfit: The law's, as a share of the action's spread.
        crossover: The loop's, in radians per step. With inf the phase is left alone.
    """
    if not misfit:
        return plants
    for_gain, for_phase = _SD * misfit * _spread(len(plants))
    return replace(
        plants,
        input_matrix=plants.input_matrix * np.exp(for_gain)[:, None, None],
        delays=np.maximum(plants.delays + for_phase[:, None] / crossover, 0.0),
    )


def _spread(count: int) -> Array:
    """(2, count): the quantiles of a standard normal distribution, in two unrelated orders."""
    quantiles = [NormalDist().inv_cdf((index + 0.5) / count) for index in range(count)]
    rng = np.random.default_rng(0)
    return np.array([rng.permutation(quantiles) for _ in range(2)])
