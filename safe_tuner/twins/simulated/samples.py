"""The results that a twin has from elsewhere than the machine, as a study keeps them."""

from dataclasses import asdict, dataclass, field
from itertools import count
from typing import Any

import numpy as np

from safe_tuner.models.space import Array
from safe_tuner.rules.probes import find_scales
from safe_tuner.study.evidence import Evidence
from safe_tuner.study.trial import Values
from safe_tuner.study.twin import Situation

# Modelled like a metric: 1 for a crash, else 0. No metric's name can end in a space.
CRASH = "crash "


@dataclass(frozen=True)
class Batch:
    """`results` holds, for each of the `gains` and each variant, the metrics and `CRASH`.

    `fits` holds the surrogates' settings, if they were fitted anew. A simulator's batch was placed
    on the way from `centre` to `goal`, after trial `after`, and left `left` of its budget.
    """

    context: Values
    gains: list[Values]
    results: list[list[Values]]
    fits: dict[str, dict[str, Any]] = field(default_factory=dict)
    centre: Values = field(default_factory=dict)
    goal: Values = field(default_factory=dict)
    after: int = 0
    left: int = 0


class Samples:
    """One twin's `batches` in a situation's context. `name` is the twin's in that study."""

    def __init__(self, twin: object, situation: Situation) -> None:
        self.situation, definition = situation, situation.definition
        self.name = next(name for name, other in definition.twins.items() if other is twin)
        self.evidence = Evidence(definition, situation.trials)
        scales = find_scales(self.evidence)
        self.space, self.scales_known = scales.space, scales.probe is None
        self.batches: list[Batch] = []
        for self._stored in count():
            if (document := situation.store.document(self._next_name)) is None:
                break
            if definition.same(document["context"], situation.context):
                self.batches.append(Batch(**document))

    def __len__(self) -> int:
        return sum(len(batch.gains) for batch in self.batches)

    @property
    def fits(self) -> dict[str, dict[str, Any]]:
        return next((batch.fits for batch in reversed(self.batches) if batch.fits), {})

    def keep(self, batch: Batch) -> None:
        self.situation.store.keep(self._next_name, asdict(batch))
        self._stored += 1
        self.batches.append(batch)

    def points(self, gains: list[Values]) -> Array:
        """(n, tuned), in the logarithmic coordinates of the tuner's own models."""
        inputs = [params | self.situation.context for params in gains]
        return self.space.points(inputs)[:, : self.space.tuned]

    def table(self, *more: Batch) -> tuple[Array, dict[str, Array]]:
        """The points, and (n, variants) values of each metric that has any, NaN where missing."""
        batches = [*self.batches, *more]
        results = [variants for batch in batches for variants in batch.results]
        columns = {
            name: np.array([[each.get(name, np.nan) for each in variants] for variants in results])
            for name in (*self.situation.definition.metrics, CRASH)
        }
        if not columns[CRASH].any():
            del columns[CRASH]
        points = self.points([gains for batch in batches for gains in batch.gains])
        return points, {name: v for name, v in columns.items() if np.isfinite(v).any()}

    @property
    def _next_name(self) -> str:
        return f"{self.name}: batch {self._stored}"
