"""Stride: a trial stays near one that kept the limits, and the nearer the less margin that had.

A learned prior believes that what was smooth stays smooth. Stability cliffs are not, and a metric
that is clipped flat gives no notice of where it will leave its floor.
"""

import numpy as np
from scipy.spatial.distance import cdist

from safe_tuner.models.builder import Models
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.space import Array, Mask
from safe_tuner.rules.back_off import shortening

# In the logarithms of the gains: with a clipped metric, and with others.
_SHORT, _LONG = 0.14, 0.27
# A setback shortens a twin's stride as if it were at least this long.
_BACK_OFF_FROM = 0.7
# A stride is multiplied by this power of the share of the widest margin that is left.
_POWER, _LEAST_MARGIN = 0.6, 0.2
# How many strides a certificate reaches where twins are trusted for every limit.
_TWIN_REACH = 3.0


class Stride:
    """`limits` names those that rest on learned priors. Contexts play no part in a distance."""

    def __init__(self, models: Models, limits: list[str]) -> None:
        kept, waived = np.array(models.evidence.kept_limits), models.evidence.definition.waived
        # A start whose noisy readings all broke a limit is still a place to step from.
        bases = models.points[kept] if kept.any() else models.points[:1]
        self._bases = bases[:, : models.space.tuned]
        shorter = shortening(models)
        short, long = (each * models.space.spread / shorter for each in (_SHORT, _LONG))
        # With no limit at all, it is the objective that must earn a long stride.
        names = limits or [models.evidence.definition.objective or ""]
        strides = np.full(len(bases), np.inf)
        for name in names:
            if name in models.earned:
                earned = models.earned[name]
                own = np.clip(
                    earned, short, max(earned, _BACK_OFF_FROM * models.space.spread) / shorter
                )
            elif model := models.limits.get(name):
                left = model.warp.margin(model.gp.mean(bases)) / model.warp.unit
                clipped = _is_clipped(model) and "flat readings" not in waived
                own = (short if clipped else long) * np.clip(left, _LEAST_MARGIN, 1) ** _POWER
            else:
                own = long
            strides = np.minimum(strides, own)
        # A neighbouring allowed value is the shortest step there is.
        notch = 1.05 * models.space.gaps.max()
        strides, short = np.maximum(strides, notch), max(short, notch)
        self._strides = np.full(len(bases), 10.0) if "stride" in waived else strides
        self._short = np.minimum(self._strides, np.inf if "stride" in waived else short)
        self._reach = _TWIN_REACH if all(models.earned.get(name) for name in names) else 1.0
        self.longest = float(self._strides.max())

    def allows(self, points: Array, for_trial: bool) -> Mask:
        """With trusted twins, a certificate reaches farther than a trial may go."""
        return self._within(points, self._strides * (1 if for_trial else self._reach))

    def is_short(self, points: Array) -> Mask:
        return self._within(points, self._short)

    def _within(self, points: Array, radii: Array) -> Mask:
        return (cdist(points[:, : self._bases.shape[1]], self._bases) <= radii).any(axis=1)


def _is_clipped(model: MetricModel) -> bool:
    """Whether different gains share the best reading: exactly, or with the start within noise."""
    x, y = model.gp.x, model.gp.y
    noise = 3 * np.sqrt(np.median(model.gp.noise)) * (model.noise_sd(x[:1])[0] > 0)
    tolerance = noise * (y[0] >= y.max() - 2 * noise) + 1e-9
    return bool(np.ptp(x[y >= y.max() - tolerance], axis=0).max() > 0.01)
