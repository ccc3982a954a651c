"""Where the next trial may lie: in the safe set, in one context, and not too far in one step."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from safe_tuner.acquisition.prospects import Prospects
from safe_tuner.models.space import Array, Mask
from safe_tuner.models.twin_model import TwinProcess
from safe_tuner.rules.declined import Declined
from safe_tuner.rules.first_move import first_moves
from safe_tuner.safety.safe_set import SafeSet
from safe_tuner.study.trial import Values

_ANCHORS = 100
_ROUNDING = 0.002  # by how much a first move may grow, to have few digits
# No trial that seeks the best goes where the objective is expected to be worse by this share.
_MUCH_WORSE = 0.12
# A limit or an aim that no trial has met is passed by this share, so that the next fit agrees.
# Until then a share of it counts so many times as much as a share of the objective.
_WELL_MET, _FIRST = 0.05, 20.0


class Region:
    """`anchors` are its points at the measured gains, the most promising first.

    `origins` are where a search begins: the anchors, and certified gains that are not worth a
    repeat or too near a limit for one. A costly twin may certify gains beside measured ones that
    it does not certify, so if it certifies none of those they are all origins.
    `prospects` says which gains could beat the best; it is None where the region `maps` them all.
    `scales` holds the distance over which the limits change, and 0 for a context or a fixed gain.
    """

    def __init__(
        self,
        safe_set: SafeSet,
        context: Values,
        declined: Sequence[Values] = (),
        maps: bool = False,
    ) -> None:
        self.safe_set, self.space, self.models = safe_set, safe_set.space, safe_set.models
        self.context, self.declined = context, Declined(self.models, declined)
        self._unwanted = declined
        definition, objective = safe_set.definition, self.models.objective
        domains = definition.parameters.items()
        corners = [{name: getattr(d, end) for name, d in domains} for end in ("low", "high")]
        self.box = self.space.points([corner | definition.fixed | context for corner in corners])
        self._bounds, self._moves = self._within_max_step(), first_moves(self.models)
        guides = self.models.limits.values() or [objective]
        shortest = np.min([model.gp.kernel.lengthscales for model in guides if model], axis=0)
        self.scales = np.minimum(shortest, 1.0) * (self.box[1] > self.box[0])

        self.prospects: Prospects | None = None
        starts = self.space.points([start | context for start in definition.starts_in(context)])
        # Moved into the box, a trial from outside would pass for a best that was never tried.
        inside = np.array([definition.allows(t.params) for t in self.models.trials], dtype=bool)
        tried = self.in_box(np.vstack([starts, self.models.points[inside]]))
        measured = self.allowed(tried)
        rows = {point.tobytes(): row for row, point in enumerate(measured.round(9))}
        anchors = measured[list(rows.values())]
        if objective:
            anchors = anchors[np.argsort(-objective.gp.mean(anchors).round(7), kind="stable")]
        # In a long study: the best few, and a share of the others that moves on with each trial.
        every = len(anchors) // _ANCHORS + 1
        some = np.vstack([anchors[:32], anchors[32 + len(self.models.trials) % every :: every]])
        some = some[self.contains(some)]
        self.anchors = some if len(some) else anchors[self.contains(anchors)]
        self.origins = self.anchors
        if self.models.budget and not len(self.anchors):
            self.origins = anchors[:_ANCHORS]
        if definition.seeks_the_best and len(self.origins) and not maps:
            self.prospects = self._prospects(tried)
            # `max_step` can put the best trial out of reach.
            self._least_lead = self.prospects.leads(self.origins).max() - _MUCH_WORSE
            self.anchors = self.anchors[self.contains(self.anchors)]

    def _prospects(self, tried: Array) -> Prospects:
        measured = np.vstack([tried[self.safe_set.certifies(tried)], self.origins])
        # Gains too near a limit to be recommended are not the ones to beat.
        clear = self.safe_set.clears_the_noise(measured) & self.safe_set.keeps_to_the_aims(measured)
        return Prospects(self.models, measured[clear] if clear.any() else measured)

    def to_map(self) -> "Region":
        """The same, with every point of interest whether it could beat the best or not."""
        return Region(self.safe_set, self.context, self._unwanted, maps=True)

    def hopeful(self, targets: Array) -> Array:
        """Those that no mishap rules out, and where the twin expects the stability margins kept."""
        targets = targets[~self.safe_set.keep_out.covers(targets)]
        targets = targets[self.safe_set.keeps_to_the_aims(targets)]
        if self.safe_set.robustness and len(targets):
            slacks = self.safe_set.robustness.slacks(targets, expected=True)
            targets = targets[np.min([np.ones(len(targets)), *slacks], axis=0) >= 0]
        return targets

    def worth_knowing(self, targets: Array) -> Array:
        """The targets whose safety could matter."""
        targets = self.hopeful(targets)
        return targets[self.prospects.is_target(targets)] if self.prospects else targets

    def merits(self, points: Array) -> Array:
        """What a trial is wanted for: first the margins' limits, then the aims, then the best."""
        robustness, aims = self.safe_set.robustness, self.safe_set.aims
        spare = np.full(len(points), np.inf)
        if robustness and robustness.unmet:
            spare = robustness.spare(points)
        elif aims and aims.are_far:
            spare = aims.spare(points)
        heights = self.prospects.heights(points) if self.prospects else 0.0
        return heights + _FIRST * np.minimum(spare - _WELL_MET, 0)

    def in_box(self, points: Array) -> Array:
        return self.space.snap(np.clip(points, *self.box))

    def allowed(self, points: Array, is_probe: bool = False) -> Array:
        """The nearest points that can be applied. A probe sets its own first move."""
        if not is_probe:
            points = np.minimum(np.maximum(points, self._moves[0]), self._moves[1])
        return self.space.snap(np.minimum(np.maximum(points, self._bounds[0]), self._bounds[1]))

    def contains(self, points: Array) -> Mask:
        """Whether a method may choose them."""
        inside: Mask = np.abs(np.clip(points, *self._moves) - points).max(axis=1) < _ROUNDING
        inside[inside] = self.permits(points[inside])
        inside[inside] = self.safe_set.keeps_to_the_aims(points[inside])
        if self.prospects:
            inside[inside] = self.safe_set.clears_the_noise(points[inside])
            stride, aims = self.safe_set.stride, self.safe_set.aims
            if stride and stride.downhill and not (aims and aims.are_far):
                inside[inside] = self.prospects.leads(points[inside]) > self._least_lead
        return inside

    def permits(self, points: Array) -> Mask:
        """Whether any trial may go there."""
        inside = self.is_open(points)
        inside[inside] = self.safe_set.certifies(points[inside], for_trial=True)
        if self.models.objective and isinstance(gp := self.models.objective.gp, TwinProcess):
            inside[inside] = ~gp.crashes(points[inside])
        return inside

    def is_open(self, points: Array) -> Mask:
        """Whether the user lets a trial go there: within `max_step`, and not declined."""
        inside = ((points >= self._bounds[0] - 1e-12) & (points <= self._bounds[1] + 1e-12)).all(1)
        return inside & ~self.declined.covers(points)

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
