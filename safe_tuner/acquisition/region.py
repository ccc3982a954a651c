"""Where the next trial may lie: in the safe set, in one context, and not too far in one step."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from safe_tuner.models.space import Array, Mask
from safe_tuner.models.twin_model import TwinProcess
from safe_tuner.rules.declined import Declined
from safe_tuner.rules.worth import Worth
from safe_tuner.safety.safe_set import SafeSet
from safe_tuner.study.trial import Values

_ANCHORS = 100
_EXPLORERS = ("ise", "uncertainty")


class Region:
    """`anchors` are its points at the measured gains, the most promising first.

    `origins` are the same. But a costly twin may certify gains beside measured ones that it does
    not certify, so without any anchors a search for those begins at all measured gains.
    `scales` holds the distance over which the limits change, and 0 for a context or a fixed gain.
    """

    def __init__(self, safe_set: SafeSet, context: Values, declined: Sequence[Values] = ()) -> None:
        self.safe_set, self.space, self.models = safe_set, safe_set.space, safe_set.models
        self.context, self.declined = context, Declined(self.models, declined)
        definition, objective = safe_set.definition, self.models.objective
        domains = definition.parameters.items()
        corners = [{name: getattr(d, end) for name, d in domains} for end in ("low", "high")]
        self.box = self.space.points([corner | definition.fixed | context for corner in corners])
        self._bounds = self._within_max_step()
        guides = self.models.limits.values() or [objective]
        shortest = np.min([model.gp.kernel.lengthscales for model in guides if model], axis=0)
        self.scales = np.minimum(shortest, 1.0) * (self.box[1] > self.box[0])

        self._worth: Worth | None = None
        starts = self.space.points([start | context for start in definition.starts_in(context)])
        # Moved into the box, a trial from outside would pass for a best that was never tried.
        inside = np.array([definition.allows(t.params) for t in self.models.trials], dtype=bool)
        measured = self.allowed(np.vstack([starts, self.models.points[inside]]))
        rows = {point.tobytes(): row for row, point in enumerate(measured.round(9))}
        anchors = measured[list(rows.values())]
        if objective:
            anchors = anchors[np.argsort(-objective.gp.mean(anchors).round(7), kind="stable")]
        # In a long study: the best few, and a share of the others that moves on with each trial.
        every = len(anchors) // _ANCHORS + 1
        some = np.vstack([anchors[:32], anchors[32 + len(self.models.trials) % every :: every]])
        some = some[self.contains(some)]
        self.anchors = some if len(some) else anchors[self.contains(anchors)]
        self._measured, self.origins = anchors, self.anchors
        if self.models.budget and not len(self.anchors):
            self.origins = anchors[:_ANCHORS]

    def narrow(self, candidates: Array) -> Array:
        """The candidates that are worth their risk. From now on the region holds only such."""
        self._worth = self.worth_of(candidates)
        return self._worth.candidates if self._worth else candidates

    def worth_of(self, candidates: Array) -> Worth | None:
        """None where the method explores, or the objective's prior is explicit."""
        definition, objective = self.safe_set.definition, self.models.objective
        optimises = definition.method.name not in _EXPLORERS and "worth" not in definition.waived
        if not (objective and objective.learned and optimises and len(candidates)):
            return None
        certified = self._measured[self.safe_set.certifies(self._measured)]
        return Worth(
            self.models, self.safe_set.stride, np.vstack([certified, self.origins]), candidates
        )

    def worth_knowing(self, targets: Array) -> Array:
        """The targets whose safety could matter."""
        targets = targets[~self.safe_set.keep_out.covers(targets)]
        return targets[self._worth.worth_knowing(targets)] if self._worth else targets

    def allowed(self, points: Array) -> Array:
        """The nearest points that can be applied."""
        return self.space.snap(np.minimum(np.maximum(points, self._bounds[0]), self._bounds[1]))

    def contains(self, points: Array) -> Mask:
        inside = self.permits(points)
        if self._worth:
            inside[inside] = self._worth.worth_trying(points[inside])
        return inside

    def permits(self, points: Array) -> Mask:
        """Whether a trial may go there, worth its risk or not."""
        inside = ((points >= self._bounds[0] - 1e-12) & (points <= self._bounds[1] + 1e-12)).all(1)
        inside &= ~self.declined.covers(points)
        inside[inside] = self.safe_set.certifies(points[inside], for_trial=True)
        if self.models.objective and isinstance(gp := self.models.objective.gp, TwinProcess):
            inside[inside] = ~gp.crashes(points[inside])
        return inside

    def even_sample(self, size: int) -> Array:
        """The same well-spread points of the box at every step."""
        low, high = self.space.to_shares(self.box)
        return self.space.from_shares(low + _lattice(size, len(low)) * (high - low))

    def _within_max_step(self) -> Array:
        """The corners of the box around the latest safe trial that `max_step` allows."""
        definition = self.safe_set.definition
        if not definition.safety.max_step:
            return self.box
        safe = (trial.params for trial in reversed(self.models.trials) if trial.status == "safe")
        latest = next(safe, definition.starts[0])
        corners = self.space.to_user(self.box)
        for name, step in definition.safety.max_step.items():
            column = self.space.names.index(name)
            # A continuous gain leaves room for its rounding.
            share = 1 - 1e-13 if self.space.is_cube or self.space.gaps[column] else 0.99
            ends = latest[name] + np.array([-step, step]) * share
            corners[:, column] = np.clip(ends, *corners[:, column])
        return np.clip(self.space.to_points(corners), *self.box)


@cache
def _lattice(size: int, dimensions: int) -> Array:
    """The additive low-discrepancy sequence on the generalised golden ratio."""
    if dimensions > 4:  # There the sequence's first points line up, and random ones are more even.
        return np.random.default_rng(0).random((size, dimensions))
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps: Array = ratio ** -np.arange(1, dimensions + 1, dtype=np.float64)
    return np.asarray((0.5 + np.outer(np.arange(size), steps)) % 1, np.float64)
