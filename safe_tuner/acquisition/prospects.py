"""What a learned objective says about where a trial is worth its risk.

Loops perform ever worse on their way to a cliff, often before any limit shows it. Shortfalls are
latent: 0 is the best that is known, and 1 is about as bad as the start.
"""

import numpy as np
from scipy.special import ndtr

from safe_tuner.models.kernels import squared_distances
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.space import Array, Mask
from safe_tuner.safety.footholds import Footholds

_GOOD = 0.2  # the shortfall of gains that count as good
_STEEPEST = 6.0  # the further shortfall that is tolerated per range of distance from them
_WORST, _WORST_AFTER_A_CLIFF = 1.15, 0.25
_BOLD_GAIN = 0.1  # the predicted improvement that earns the long stride
_LEAST_WORTH = 0.3


class Prospects:
    def __init__(
        self, objective: MetricModel, anchors: Array, footholds: Footholds, cliffs: int
    ) -> None:
        self._objective, self._footholds = objective, footholds
        scores = objective.gp.mean(anchors)
        self._leading = scores.max()
        self._good = anchors[scores >= self._leading - _GOOD]
        self._worst = _WORST_AFTER_A_CLIFF if cliffs else _WORST

    def worth_the_risk(self, points: Array) -> Mask:
        """Long strides are only for improvements, and no trial goes down a steep slope."""
        at = self._objective.gp.posterior(points)
        shortfall = self._leading - at.mean
        # Improvements smaller than the noise cannot be told from none, and get the benefit of it.
        gain = np.sqrt(self._objective.noise_variance(at)) - shortfall
        near = self._footholds.within_stride(points, np.clip(gain / _BOLD_GAIN, 0, 1))
        excess = shortfall - 0.5 * at.sd
        if (poor := near & (excess > 0.75 * _GOOD)).any():
            distances = np.sqrt(squared_distances(points[poor], self._good).min(axis=1))
            tolerated = np.minimum(0.75 * _GOOD + _STEEPEST * distances, self._worst)
            wary = self._footholds.within_wary_stride(points[poor])
            near[poor] = wary & (excess[poor] <= tolerated)
        return near

    def worth_knowing(self, targets: Array) -> Array:
        """From 0 to 1: the safety of gains that cannot beat the best matters less."""
        at = self._objective.gp.posterior(targets)
        return np.clip(2 * ndtr((at.mean - self._leading) / at.sd), _LEAST_WORTH, 1)
