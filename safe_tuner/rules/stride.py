"""Stride: a trial stays near one that kept the limits, and the nearer the less margin it will have.

A learned prior believes that what was smooth stays smooth. Stability cliffs are not, and a metric
that is clipped flat gives no notice of where it will leave its floor.
"""

import numpy as np
from scipy.spatial.distance import cdist

from safe_tuner.models.builder import Models
from safe_tuner.models.gp import GaussianProcess
from safe_tuner.models.kernels import NamedKernel
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.space import Array, Mask
from safe_tuner.rules.back_off import recent_loss

# In the logarithms of the gains: near the floor of a clipped metric, and elsewhere.
_SHORT, _LONG = 0.15, 0.3
_NEAR_THE_FLOOR = 0.6  # of the widest margin
# A stride is multiplied by this power of the share of the widest margin that is left.
_POWER, _LEAST_MARGIN = 0.4, 0.2
_DOWNHILL = 0.7  # of the short stride
# What a crash divides a stride by. A twin's is shortened as if it were at least so long.
_BACK_OFF, _TWIN_BACK_OFF, _BACK_OFF_FROM = 8.0, 4.0, 0.7
# How many strides a certificate reaches where twins are trusted for every limit.
_TWIN_REACH = 3.0
# For `explained`: the least lengthscale in strides, and the doubt that a trial leaves behind.
_DOUBT_LENGTH, _DOUBT_LEFT = 2.0, 0.1


class Stride:
    """`limits` names those that rest on learned priors. Contexts play no part in a distance.

    `downhill` is the objective's process, if a long step needs that to improve: loops get worse on
    their way to a cliff. A twin that guides the objective sees the cliff itself.
    """

    def __init__(self, models: Models, limits: list[str]) -> None:
        kept, waived = np.array(models.evidence.kept_limits), models.evidence.definition.waived
        # A start whose noisy readings all broke a limit is still a place to step from.
        bases = models.points[kept] if kept.any() else models.points[:1]
        self._bases, spread = bases[:, : models.space.tuned], models.space.spread
        loss = recent_loss(models)
        short, long = (each * spread / (1 + (_BACK_OFF - 1) * loss) for each in (_SHORT, _LONG))
        # With no limit at all, it is the objective that must earn a long stride.
        names = limits or [models.evidence.definition.objective or ""]
        strides = np.full(len(bases), np.inf)
        for name in names:
            own: Array | float = long
            if name in models.earned:
                earned, shorter = models.earned[name], 1 + (_TWIN_BACK_OFF - 1) * loss
                longest = max(earned, _BACK_OFF_FROM * spread) / shorter
                own = np.clip(earned, _SHORT * spread / shorter, longest)
            elif model := models.limits.get(name):
                left = _margin_left(model, bases)
                if _is_clipped(model) and "flat readings" not in waived:
                    own = np.where(left > _NEAR_THE_FLOOR, short, long)
                own = own * np.clip(left, _LEAST_MARGIN, 1) ** _POWER
            strides = np.minimum(strides, own)
        # A neighbouring allowed value is the shortest step there is.
        self._notch = 1.05 * models.space.gaps.max()
        self._strides = np.maximum(strides, 10.0 if "stride" in waived else self._notch)
        is_proven = all(models.earned.get(name) for name in names) and not models.is_first_step
        self._reach = _TWIN_REACH if is_proven else 1.0
        objective, self.downhill = models.objective, None
        is_guided = models.evidence.definition.objective in models.earned
        if objective and objective.learned and not is_guided and "downhill" not in waived:
            self.downhill, self._heights = objective.gp, objective.gp.mean(bases)
        self._downhill_stride = short * _DOWNHILL
        self.longest = float(self._strides.max())

    def allows(self, points: Array, for_trial: bool) -> Mask:
        """With trusted twins, a certificate reaches farther than a trial may go."""
        distances = cdist(points[:, : self._bases.shape[1]], self._bases)
        allowed = (distances <= self._strides * (1 if for_trial else self._reach)).any(axis=1)
        if self.downhill:
            nearest, steps = distances.argmin(axis=1), distances.min(axis=1) - self._notch
            far = allowed & (steps > self._downhill_stride)
            allowed[far] = self.downhill.mean(points[far]) > self._heights[nearest[far]]
        return allowed

    def drawn_back(self, points: Array) -> Array:
        """The nearest points within a trial's stride."""
        gains = points[:, : self._bases.shape[1]]
        strides = cdist(gains, self._bases) / (0.99 * self._strides)
        bases, beyond = self._bases[strides.argmin(axis=1)], strides.min(axis=1, keepdims=True)
        drawn = bases + (gains - bases) / np.maximum(beyond, 1)
        return np.hstack([drawn, points[:, gains.shape[1] :]])

    def explained(self, points: Array, targets: Array) -> Array:
        """(m, k): the share of the doubt whether a twin holds at a target that a trial removes.

        That doubt is why there is a stride. It is taken for a process that only trials pin down.
        """
        count, size = self._bases.shape
        way = cdist(targets[:, :size], self._bases).min(axis=1)
        length = max(_DOUBT_LENGTH * self.longest, float(np.median(way)) if len(way) else 0.0)
        kernel = NamedKernel("matern52", np.full(size, length), 1.0)
        left = np.full(count, _DOUBT_LEFT)
        doubt = GaussianProcess(kernel, 0.0, self._bases, np.zeros(count), left)
        x, z = doubt.posterior(points[:, :size]), doubt.posterior(targets[:, :size])
        return doubt.covariance(x, z) ** 2 / np.outer(x.variance + _DOUBT_LEFT, z.variance)


def _margin_left(model: MetricModel, points: Array) -> Array:
    """As expected, in shares of the widest."""
    return model.warp.margin(model.gp.mean(points)) / model.warp.unit


def _is_clipped(model: MetricModel) -> bool:
    """Whether different gains share the best reading: exactly, or with the start within noise."""
    x, y = model.gp.x, model.gp.y
    noise = 3 * np.sqrt(np.median(model.gp.noise)) * (model.noise_sd(x[:1])[0] > 0)
    tolerance = noise * (y[0] >= y.max() - 2 * noise) + 1e-9
    return bool(np.ptp(x[y >= y.max() - tolerance], axis=0).max() > 0.01)
