"""The trials as arrays, for one metric."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_tuner.models.space import Array, Mask
from safe_tuner.study import review
from safe_tuner.study.definition import Definition
from safe_tuner.study.trial import Trial


@dataclass(frozen=True)
class Readings:
    """One row a trial. NaN stands for a value that is unusable, or a noise that nobody declared."""

    points: Array
    values: Array
    declared_noise: Array
    failed: Mask
    repeat_noise: float
    repeat_freedom: int

    @classmethod
    def of(
        cls, definition: Definition, trials: Sequence[Trial], points: Array, metric: str
    ) -> "Readings":
        return cls(
            points,
            np.array([_usable(definition, trial, metric) for trial in trials], dtype=float),
            np.array([review.declared_noise(definition, t, metric) for t in trials], dtype=float),
            np.array([trial.failed for trial in trials], dtype=bool),
            *review.repeat_noise(trials, metric),
        )

    @property
    def noise(self) -> Array:
        """The best knowledge of each reading's standard deviation, before any fit."""
        missing = np.isnan(self.declared_noise)
        typical = self.repeat_noise
        if not self.repeat_freedom and not missing.all():
            typical = float(np.nanmedian(self.declared_noise))
        return np.where(missing, typical, self.declared_noise)

    def __getitem__(self, rows: Any) -> "Readings":
        arrays = (self.points, self.values, self.declared_noise, self.failed)
        points, values, noise, failed = (array[rows] for array in arrays)
        return Readings(points, values, noise, failed, self.repeat_noise, self.repeat_freedom)  # type: ignore[arg-type]


def _usable(definition: Definition, trial: Trial, metric: str) -> float | None:
    value = trial.reading(metric)
    if value is not None and trial.status == "aborted":
        # A rescued episode looks better than its gains are: only bad news is believed.
        limit = definition.constraints.get(metric)
        return value if limit and limit.margin(value) < 0 else None
    return value
