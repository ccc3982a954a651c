"""The trials as arrays, for one metric."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from safe_tuner.models.space import Array, Mask
from safe_tuner.study.definition import Definition
from safe_tuner.study.evidence import Evidence, declared_noise
from safe_tuner.study.trial import Trial


@dataclass(frozen=True)
class Readings:
    """One row a trial. NaN stands for a value that is unusable, or a noise that nobody declared."""

    points: Array
    values: Array
    declared_noise: Array
    safe: Mask
    repeat_noise: float
    repeat_freedom: int

    @classmethod
    def of(cls, evidence: Evidence, points: Array, metric: str) -> "Readings":
        """A trial that ran to its end and does not tell this metric gives no row."""
        definition = evidence.definition
        told = np.array([t.failed or metric in t.metrics for t in evidence.trials], dtype=bool)
        trials = list(compress(evidence.compared, told))
        values = np.array([_usable(definition, trial, metric) for trial in trials], dtype=float)
        sd, freedom = evidence.noise(metric)
        if not freedom and len(known := values[~np.isnan(values)]):
            # Unknown noise is not none: until a fit knows better, it is much of what varies.
            limit = definition.constraints.get(metric)
            size = limit.margin(known[0]) if limit else known[0]
            sd = float(0.5 * np.abs(known - np.median(known)).mean() or 0.02 * abs(size))
        return cls(
            points[told],
            values,
            np.array([declared_noise(definition, trial, metric) for trial in trials], dtype=float),
            np.array([trial.status == "safe" for trial in trials], dtype=bool),
            sd,
            freedom,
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
        arrays = (self.points, self.values, self.declared_noise, self.safe)
        points, values, noise, safe = (array[rows] for array in arrays)
        return Readings(points, values, noise, safe, self.repeat_noise, self.repeat_freedom)  # type: ignore[arg-type]


def _usable(definition: Definition, trial: Trial, metric: str) -> float | None:
    value = trial.reading(metric)
    if value is not None and trial.status == "aborted":
        # A rescued episode looks better than its gains are: only bad news is believed.
        limit = definition.constraints.get(metric)
        return value if limit and limit.margin(value) < 0 else None
    return value
