"""Where the next trial may lie: in the safe set, in one context, and not too far in one step."""

from functools import cache

import numpy as np

from safe_tuner.acquisition.prospects import Prospects
from safe_tuner.models.space import Array, Mask
from safe_tuner.safety.safe_set import SafeSet
from safe_tuner.study.trial import Values

# Lets a point stay certified through the rounding on its way to the user's units and back.
_SPARE = 1e-6
_ANCHORS = 100
_EXPLORERS = ("ise", "uncertainty")


class Region:
    """`anchors` are its points at the measured gains, the most promising first.

    `scales` holds the distance over which the limits change, and 0 for a context.
    """

    def __init__(self, safe_set: SafeSet, context: Values) -> None:
        self.safe_set, self.space, self.models = safe_set, safe_set.space, safe_set.models
        definition, objective = safe_set.definition, self.models.objective
        domains = definition.parameters.items()
        corners = [{name: getattr(d, end) for name, d in domains} for end in ("low", "high")]
        self.box = self.space.points([corner | context for corner in corners])
        self._bounds = self._within_max_step()
        guides = self.models.limits.values() or [objective]
        shortest = np.min([model.gp.kernel.lengthscales for model in guides if model], axis=0)
        self.scales = np.minimum(shortest, 1.0) * (self.box[1] > self.box[0])

        self.prospects: Prospects | None = None
        starts = self.space.points([start | context for start in definition.starts_in(context)])
        measured = self.allowed(np.vstack([starts, self.models.points]))
        anchors = measured[list({p.tobytes(): row for row, p in enumerate(measured)}.values())]
        if objective:
            anchors = anchors[np.argsort(-objective.gp.mean(anchors).round(7), kind="stable")]
        # In a long study: the best few, and a share of the others that moves on with each trial.
        every = len(anchors) // _ANCHORS + 1
        some = np.vstack([anchors[:32], anchors[32 + len(self.models.trials) % every :: every]])
        some = some[self.contains(some)]
        anchors = some if len(some) else anchors[self.contains(anchors)]
        footholds, optimises = safe_set.footholds, definition.method.name not in _EXPLORERS
        if objective and objective.learned and footholds and optimises and len(anchors):
            self.prospects = Prospects(objective, anchors, footholds, safe_set.cliffs)
            anchors = anchors[self.prospects.worth_the_risk(anchors)]
        self.anchors = anchors

    def allowed(self, points: Array) -> Array:
        """The nearest points that can be applied."""
        return self.space.snap(np.minimum(np.maximum(points, self._bounds[0]), self._bounds[1]))

    def contains(self, points: Array) -> Mask:
        """The cheap tests come first, and each later one sees only the points that are left."""
        inside = ((points >= self._bounds[0] - 1e-12) & (points <= self._bounds[1] + 1e-12)).all(1)
        if self.safe_set.footholds:
            inside &= self.safe_set.footholds.within_stride(points)
        inside[inside] = self.safe_set.certifies(points[inside], _SPARE, in_reach=True)
        if self.prospects:
            inside[inside] = self.prospects.worth_the_risk(points[inside])
        return inside

    def even_sample(self, size: int) -> Array:
        """The same well-spread points of the box at every step."""
        return self.box[0] + _lattice(size, len(self.space.names)) * (self.box[1] - self.box[0])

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
            ends = latest[name] + np.array([-step, step]) * (1 - 1e-13)
            corners[:, column] = np.clip(ends, *corners[:, column])
        return np.clip(self.space.to_unit(corners), *self.box)


@cache
def _lattice(size: int, dimensions: int) -> Array:
    """The additive low-discrepancy sequence on the generalised golden ratio."""
    if dimensions > 4:  # There the sequence's first points line up, and random ones are more even.
        return np.random.default_rng(0).random((size, dimensions))
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.outer(np.arange(size), ratio ** -np.arange(1.0, dimensions + 1))) % 1
