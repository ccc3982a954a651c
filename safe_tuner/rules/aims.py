"""Aims: a tighter limit than the start keeps. Trials move towards it, and do not go back."""

import numpy as np

from safe_tuner.models.builder import Models
from safe_tuner.models.space import Array

# As shares of an aim: what a step by a factor e must gain, and how far a model moves between fits.
_LEAST_PROGRESS, _TOLERANCE = 0.1, 0.02


class Aims:
    """They judge by expected values, since to miss an aim harms nothing.

    Attributes:
        nearest: The `spare` of the trial that comes nearest, and 0 once one has met them all.
        are_far: Whether no trial has met them, as expected or as measured.
    """

    def __init__(self, models: Models) -> None:
        definition, limits = models.evidence.definition, models.evidence.definition.constraints
        self._aims = [
            (models.limits[name], aim, limits[name].margin(aim))
            for name, aim in definition.safety.aims.items()
        ]
        self._tried = models.points
        kept = models.points[np.array(models.evidence.kept_limits, dtype=bool)]
        self.nearest = min(float(self.spare(kept).max()), 0.0) if len(kept) else -np.inf
        are_measured = any(
            all(
                name in trial.metrics
                and limits[name].margin(trial.metrics[name]) >= limits[name].margin(aim)
                for name, aim in definition.safety.aims.items()
            )
            for trial in models.trials
            if trial.status == "safe"
        )
        self.are_far = self.nearest < -_TOLERANCE and not are_measured

    def spare(self, points: Array) -> Array:
        """By what share of itself the hardest aim is met; negative where it is missed."""
        spares = [
            (model.warp.margin(model.gp.mean(points)) - room) / (abs(aim) or room)
            for model, aim, room in self._aims
        ]
        return np.min(spares, axis=0)

    def is_progress(self, point: Array) -> bool:
        """Whether it comes nearer by enough for the length of its step."""
        step = np.linalg.norm(self._tried - point, axis=1).min()
        return bool(self.spare(point[None])[0] > self.nearest + _LEAST_PROGRESS * step)

    def slack(self, points: Array) -> Array:
        """Negative for gains that would be a step back."""
        return self.spare(points) - self.nearest + _TOLERANCE
