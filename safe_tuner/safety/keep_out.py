"""Balls around failures and violations, in which nothing is certified whatever the model says."""

import numpy as np

from safe_tuner.models.builder import Models
from safe_tuner.models.kernels import squared_distances
from safe_tuner.models.space import Array, Mask
from safe_tuner.study.definition import Definition

# In units of the ranges.
_SMALLEST_RADIUS, _LARGEST_RADIUS = 0.005, 0.15


class KeepOut:
    """A cliff may lie anywhere between a mishap and the nearest safe trial known before it."""

    def __init__(self, definition: Definition, models: Models) -> None:
        trials, points = models.trials, models.points
        safe = np.array([trial.status == "safe" for trial in trials], dtype=bool)
        added = np.array([trial.reason == "added" for trial in trials], dtype=bool)
        rows, radii = [], []
        for row in np.flatnonzero(~safe).tolist():
            severity = _severity(definition, models, row)
            if not severity or trials[row].params in definition.starts_in(trials[row].context):
                continue
            known = safe & (added | (np.arange(len(trials)) < row))
            gap = np.linalg.norm(points[known] - points[row], axis=1).min(initial=np.inf)
            rows.append(row)
            radii.append(max(_SMALLEST_RADIUS, severity * min(0.9 * gap, _LARGEST_RADIUS)))
        self._centres, self._radii = points[rows], np.array(radii)

    def covers(self, points: Array) -> Mask:
        if not len(self._radii):
            return np.zeros(len(points), dtype=bool)
        return (squared_distances(points, self._centres) - self._radii**2).min(axis=1) < 0


def _severity(definition: Definition, models: Models, row: int) -> float:
    """1 for a failure or a crash, less for a slight excess, 0 for one that noise explains."""
    trial = models.trials[row]
    if trial.failed:
        return 1.0
    if not definition.safety.self_checks:
        return 0.0
    severity = 0.0
    for metric, model in models.limits.items():
        excess = -definition.constraints[metric].margin(trial.metrics[metric])
        excess -= 3 * model.noise_sd(models.points[[row]])[0]
        severity = max(severity, excess / (0.2 * model.prior_sd * model.warp.unit))
    return min(severity, 1.0)
