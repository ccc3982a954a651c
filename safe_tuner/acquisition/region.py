"""Where the next trial may lie: the safe set, in one context, within the largest step."""

from functools import cache, cached_property

import numpy as np

from safe_tuner.models.learned import K
from safe_tuner.models.space import Array, Mask
from safe_tuner.models.gp import Posterior
from safe_tuner.safety.footholds import Footholds
from safe_tuner.safety.safe_set import SafeSet
from safe_tuner.study.trial import Values

# Lets a point stay certified through the rounding on its way to the user's units and back.
_SPARE = 1e-6


class Region:
    def __init__(self, safe_set: SafeSet, context: Values) -> None:
        self.safe_set, self.space, self.models = safe_set, safe_set.space, safe_set.models
        parameters = safe_set.definition.parameters
        corners = [
            {name: getattr(d, end) for name, d in parameters.items()} for end in ("low", "high")
        ]
        self.box = self.space.points([corner | context for corner in corners])
        self.starts = self.space.points(
            [s | context for s in safe_set.definition.starts_in(context)]
        )
        self._reach = self._within_step()
        objective, method = self.models.objective, safe_set.definition.method.name
        self.optimises = bool(objective and objective.learned) and method not in (
            "ise",
            "uncertainty",
        )
        guides = list(self.models.limits.values()) or [self.models.objective]
        shortest = np.min([m.gp.kernel.lengthscales for m in guides if m], axis=0)
        self.scales = np.minimum(shortest, 1.0) * (self.box[1] > self.box[0])

    def allowed(self, points: Array) -> Array:
        """The nearest points that can be applied."""
        return self.space.snap(np.clip(points, *self._reach))

    def certifies(self, points: Array) -> Mask:
        inside = ((points >= self._reach[0] - 1e-12) & (points <= self._reach[1] + 1e-12)).all(1)
        footholds, objective = self.safe_set.footholds, self.models.objective
        if footholds:
            inside &= footholds.within_stride(points, np.ones(len(points)))
        inside[inside] = self.safe_set.certifies(points[inside], _SPARE)
        if footholds and objective and self.optimises:
            inside[inside] = self._is_worth_the_risk(
                objective.gp.posterior(points[inside]), footholds
            )
        return inside

    def _is_worth_the_risk(self, at: Posterior, footholds: Footholds) -> Mask:
        """Long strides are for improvements, and a worsening that no limit shows is a warning.

        Loops perform ever worse on their way to a cliff. Where the margins shrink along with the
        objective, they can be trusted to show the edge; where they stay wide, they are blind to it.
        """
        shortfall = self.leading_score - at.mean
        near = footholds.within_stride(
            at.points,
            np.clip(
                (K["ln"] * self.models.objective.noise_variance(at) ** 0.5 - shortfall) / K["lead"],
                0,
                1,
            ),
        )
        from safe_tuner.models.kernels import squared_distances

        if not hasattr(self, "_good"):
            pts = np.clip(footholds.points, *self._reach)
            m = self.models.objective.gp.posterior(pts).mean
            self._good = pts[m >= m.max() - K["good"]]
        dist = np.sqrt(squared_distances(at.points, self._good).min(axis=1))
        tolerated = K["g0"] + np.minimum(
            K["gc"] * footholds.margin_used(at.points), K["cone"] * dist
        )
        tolerated = np.minimum(tolerated, K["guard2"] if self.safe_set.cliffs else K["guard"])
        return near & (shortfall - K["gsd"] * at.sd <= tolerated)

    @cached_property
    def leading_score(self) -> float:
        """The best latent objective that gains measured as safe promise in this context."""
        assert self.models.objective
        safe = np.array([trial.status == "safe" for trial in self.models.trials], dtype=bool)
        points = np.clip(self.models.points[safe], *self._reach)
        return float(self.models.objective.gp.posterior(points).mean.max(initial=-1e9))

    def even_sample(self, size: int) -> Array:
        """The same well-spread points of the box at every step."""
        return self.box[0] + _lattice(size, len(self.space.names)) * (self.box[1] - self.box[0])

    def _within_step(self) -> Array:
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
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    points = (0.5 + np.outer(np.arange(size), ratio ** -np.arange(1.0, dimensions + 1))) % 1
    # Past a few dimensions the sequence's first points line up; random ones are more even.
    return points if dimensions <= 4 else np.random.default_rng(0).random(points.shape)
