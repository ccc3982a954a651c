"""Reserve: a trial approaches a limit, and never aims at it."""

import numpy as np

from safe_tuner.models.gp import Posterior
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.space import Array
from safe_tuner.models.twin_model import TwinProcess

_SCALAR, _WITH_A_TWIN = 0.05, 0.01
_NOISE_SDS = 3.0


def reserve(model: MetricModel, at: Posterior) -> Array:
    """The latent margin that a trial keeps back. Noise keeps trials off the limit by itself."""
    wanted = _WITH_A_TWIN if isinstance(model.gp, TwinProcess) else _SCALAR
    return np.maximum(wanted - 0.5 * np.sqrt(model.noise_variance(at)), 0)


def noise_distance(model: MetricModel, at: Posterior) -> Array:
    """The latent margin at which noise no longer carries a reading over the limit.

    No more is asked than the first gains have, since a study could not leave those otherwise.
    """
    if not (model.learned and len(model.gp.x)):
        return np.zeros(len(at.mean))
    on_limit, first = model.warp.slope(np.zeros(1)), model.gp.x[:1]
    wanted = _NOISE_SDS * model.noise_sd(at.points) * on_limit
    return np.minimum(wanted, 0.8 * max(model.gp.mean(first)[0], 0.0))
