"""Aims: a tighter limit than the start keeps. Trials move towards it, and do not go back."""

import numpy as np

from safe_tuner.models.builder import Models
from safe_tuner.models.space import Array

# As a share of an aim: what counts as no nearer to it than another trial.
AS_NEAR = 0.1


class Aims:
    """They judge by expected values, since to miss an aim harms nothing.

    Attributes:
        nearest: The `spare` of the trial that comes nearest, and 0 once one has met them all.
    """

    def __init__(self, models: Models) -> None:
        definition = models.evidence.definition
        self._aims = [
            (models.limits[name], aim, definition.constraints[name].margin(aim))
            for name, aim in definition.safety.aims.items()
        ]
        kept = models.points[np.array(models.evidence.kept_limits, dtype=bool)]
        self.nearest = min(float(self.spare(kept).max()), 0.0) if len(kept) else -np.inf

    def spare(self, points: Array) -> Array:
        """By what share of itself the hardest aim is met; negative where it is missed."""
        spares = [
            (model.warp.margin(model.gp.mean(points)) - room) / (abs(aim) or room)
            for model, aim, room in self._aims
        ]
        return np.min(spares, axis=0)

    def slack(self, points: Array) -> Array:
        """Negative for gains that would be a step back."""
        return self.spare(points) - self.nearest + AS_NEAR
