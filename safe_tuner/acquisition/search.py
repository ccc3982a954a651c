"""The search of a region for the point with the highest score.

An early safe set is far too small for uniform samples to hit. So candidates come from rays that
leave measured points and are bisected to the edge of the set; the best are then refined.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from safe_tuner.acquisition.region import Region
from safe_tuner.acquisition.survey import survey
from safe_tuner.models.kernels import squared_distances
from safe_tuner.models.space import Array, Mask

_RAYS = 192
_SAMPLE = 512
_MAPPABLE_PARAMETERS = 6
# Each round's elites, children per elite, and step. Few, wide rounds are the cheapest.
_ROUNDS = ((8, 24, 0.6), (3, 48, 0.15))
# In lengthscales past the edge. Targets right at the edge would lead to the nearest better gains.
_MAPPED_BEYOND, _TARGETS_BEYOND = (0.05, 1.0), (0.2, 0.7)
_CONTENDING = 0.3  # the share of the highest score below which refining cannot win

Length = float | Array


class Score(Protocol):
    """What measuring each point is worth: (m, d), (k, d) -> (m, k), or (m, 1) with no targets."""

    name: str
    reason: str

    def __call__(self, points: Array, targets: Array) -> Array: ...


@dataclass(frozen=True)
class Found:
    """Points with their scores and, for each, the target that gave the score."""

    points: Array
    values: Array
    targets: Array


class Search:
    """`certified` holds candidates for the trial, and `beyond` points that may turn out safe.

    `targets` holds those of the latter whose safety is worth learning.
    """

    def __init__(self, region: Region, rng: np.random.Generator) -> None:
        self.region, self.rng = region, rng
        method = region.safe_set.definition.method
        self._anchors = region.origins
        budget = region.models.budget
        self._continuous = not (method.lines or method.grid or budget)
        size = _SAMPLE if len(region.models.trials) <= 200 else _SAMPLE // 4
        sample = region.space.snap(region.even_sample(budget // 5 if budget else size))
        certified = region.safe_set.certifies(sample)
        self.safe_share = float(certified.mean())
        if method.grid:
            self.certified, targets = self._on_grid(method.grid)
        elif not len(self._anchors):
            self.certified = targets = self._anchors
        elif budget:
            self.certified, targets = survey(region, rng, budget)
        elif method.lines:
            self.certified, targets = self._on_lines(method.lines)
        else:
            # Under learned priors the box must not steer the trials.
            used = _SAMPLE if region.space.is_cube else 0
            self.certified, targets = self._on_rays(sample[:used], certified[:used])
        self.beyond = self.targets = region.hopeful(targets)
        if region.prospects:
            self.targets = region.prospects.targets(self.certified, self.beyond)

    def maximise(self, scores: list[Score]) -> list[Found]:
        """The best point found for each score."""
        targets = self._some(self.targets, 600)
        elites = [self._spread_out(_scored(score, self.certified, targets)) for score in scores]
        for count, brood, step in _ROUNDS if self._continuous else ():
            lead = max(found.values.max() for found in elites)
            least = min(lead, _CONTENDING * lead)
            rows = [row for row, found in enumerate(elites) if found.values.max() >= least]
            parents = [_best(elites[row], count, least) for row in rows]
            refined = self._refine([scores[row] for row in rows], parents, brood, step)
            for row, found in zip(rows, refined, strict=True):
                elites[row] = found
        return [_rows(found, [int(np.argmax(found.values))]) for found in elites]

    def _origins(self, count: int) -> Array:
        """The first third leave from the best few anchors; all do in a box too vast to map."""
        rows = self.rng.integers(len(self._anchors), size=count)
        vast = self.region.space.tuned > _MAPPABLE_PARAMETERS
        best = self.rng.geometric(0.5, size=count if vast else (count + 2) // 3) - 1
        if self.region.models.objective:
            rows[: len(best)] = np.minimum(best, len(self._anchors) - 1)
        return self._anchors[rows]

    def _directions(self, origins: Array) -> Array:
        """One lengthscale long. Chance alone finds no good direction among many parameters."""
        region, rng = self.region, self.rng
        count, size = origins.shape
        divisor = np.where(region.scales > 0, region.scales, np.inf)
        directions = _unit(rng.standard_normal((count, size)) * (region.scales > 0))
        outward = _unit((origins - self._anchors.mean(axis=0)) / divisor)
        directions += outward * rng.choice([0.0, 0.0, 1.0, 3.0], size=(count, 1))
        if region.models.objective:
            probes = self._anchors[0] + 0.02 * np.vstack([np.diag(region.scales), np.zeros(size)])
            heights = region.models.objective.gp.mean(probes)
            uphill = _unit(np.round(heights[None, :-1] - heights[-1], 9))
            directions[: count // 3] += uphill * rng.uniform(0, 4, size=(count // 3, 1))
        # Axes reach the neighbours of discrete values, and slide along the faces of the box.
        axes = rng.integers(region.space.tuned, size=len(directions[::8]))
        directions[::8] = np.eye(size)[axes] * rng.choice([-1.0, 1.0], size=(len(axes), 1))
        return _unit(directions) * region.scales

    def _edge(
        self, origins: Array, directions: Array, near: Length, far: Length, halvings: int
    ) -> tuple[Array, Mask]:
        """The farthest certified point on each ray, and whether there was one."""
        low, high = np.full(len(origins), near), np.full(len(origins), far)
        edge, found = origins.copy(), np.zeros(len(origins), dtype=bool)
        for _ in range(halvings):
            middle = np.sqrt(low * high)
            points = self.region.allowed(origins + middle[:, None] * directions)
            safe = self.region.contains(points)
            edge[safe] = points[safe]
            found |= safe
            low, high = np.where(safe, middle, low), np.where(safe, high, middle)
        return edge, found

    def _on_rays(self, sample: Array, certified: Mask) -> tuple[Array, Array]:
        region, rng = self.region, self.rng
        origins = self._origins(_RAYS)
        directions = self._directions(origins)
        edge, found = self._edge(origins, directions, 0.004, 4.0, 7)
        between = origins + rng.uniform(0.2, 0.9, size=(_RAYS, 1)) * (edge - origins)
        inner = region.allowed(np.vstack([between[::2], self._some(sample[certified], 32)]))
        safe = np.vstack([edge[found], inner[region.contains(inner)], region.anchors[:8]])
        nearest, farthest = np.log(_TARGETS_BEYOND if region.prospects else _MAPPED_BEYOND)
        beyond = edge + np.exp(rng.uniform(nearest, farthest, size=(_RAYS, 1))) * directions
        targets = np.vstack([beyond, self._some(sample[~certified], 48)])
        return (safe if found.any() else safe[:0]), np.clip(targets, *region.box)

    def _on_lines(self, count: int) -> tuple[Array, Array]:
        """LineBO (Kirschner et al.): x and z lie on random lines through the best point."""
        region = self.region
        best = np.tile(self._anchors[0], (count, 1))
        origins = np.tile(best if region.models.objective else self._origins(count), (2, 1))
        forward = _unit(self.rng.standard_normal((count, origins.shape[1])) * (region.scales > 0))
        directions = np.vstack([forward, -forward]) * region.scales
        walls = np.where(directions > 0, region.box[1], region.box[0]) - origins
        room = np.divide(walls, directions, out=np.full_like(walls, np.inf), where=directions != 0)
        spans = directions * room.min(axis=1, keepdims=True)
        edge, _ = self._edge(origins, spans, 1e-4, 1.0, 9)
        inner = origins + np.linspace(0, 1, 7)[1:, None, None] * (edge - origins)
        rest = origins + spans - edge
        outer = edge + np.geomspace(0.01, 1, 10)[:, None, None] * rest
        points = region.allowed(np.vstack([*inner, *outer, self._anchors[:1]]))
        safe = region.contains(points)
        return points[safe], points[~safe] if not safe.all() else points

    def _on_grid(self, size: int) -> tuple[Array, Array]:
        region = self.region
        axes = [
            np.unique(np.linspace(low, high, size))
            for low, high in region.space.to_shares(region.box).T
        ]
        shares = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        points = region.space.snap(region.space.from_shares(shares))
        safe = region.contains(points)
        return points[safe], points[~safe]

    def _some(self, points: Array, most: int) -> Array:
        if len(points) <= most:
            return points
        return points[self.rng.choice(len(points), most, replace=False)]

    def _spread_out(self, found: Found) -> Found:
        """The best few that are not each other's neighbours, so that several hills get climbed."""
        scaled = found.points / np.where(self.region.scales > 0, self.region.scales, 1.0)
        values, rows = found.values.round(9), []
        apart = 0.2 * np.minimum(1.0, scaled.std(axis=0).max())
        for _ in range(min(_ROUNDS[0][0], len(values))):
            rows.append(int(np.argmax(values)))
            values -= 1e3 * (squared_distances(scaled[rows[-1:]], scaled)[0] <= apart**2)
        return _rows(found, rows)

    def _refine(
        self, scores: list[Score], elites: list[Found], brood: int, step: float
    ) -> list[Found]:
        """One round of local search: each elite gives way to the best of its children."""
        points = np.vstack([found.points for found in elites])
        aims = np.vstack([found.targets for found in elites])
        children, targets = self._children(points, aims, brood, step)
        refined, offset = [], 0
        for score, old in zip(scores, elites, strict=True):
            count = len(old.points)
            own = slice(offset, offset + count * brood)
            offset = own.stop
            points = np.vstack([old.points, children[own]])
            # Every child is scored against every target, so half of them are enough.
            aims = np.vstack([old.targets, self.region.worth_knowing(targets[own][::2])])
            new = _scored(score, points, aims)
            families = np.c_[:count, np.arange(count, len(points)).reshape(count, brood)]
            winners = families[np.arange(count), new.values.round(9)[families].argmax(axis=1)]
            refined.append(_rows(new, winners.tolist()))
        return refined

    def _children(self, points: Array, aims: Array, brood: int, step: float) -> tuple[Array, Array]:
        """Certified points near each given one, with targets near its own."""
        region, rng = self.region, self.rng
        parents, aims, origins = (
            np.repeat(rows, brood, axis=0) for rows in (points, aims, self._origins_behind(points))
        )
        reach = np.linalg.norm(parents - origins, axis=1, keepdims=True)
        lead = np.maximum(np.linalg.norm(aims - parents, axis=1, keepdims=True), reach)
        shape = region.scales / region.scales.max() / np.sqrt(region.space.tuned)
        moves = step * shape * rng.standard_normal(parents.shape)
        moved = region.allowed(parents + moves * np.maximum(reach, 0.02 * region.scales.max()))
        # Two in three are pushed onto the edge of the safe set, where the best points tend to lie.
        push = np.where(np.arange(len(moved)) % 3, 1 + step, 1.0)
        edge, found = self._edge(origins, moved - origins, 1 / push, push, 3)
        children = np.where(found[:, None], edge, parents)
        targets = aims + children - parents + step * lead * shape * rng.standard_normal(aims.shape)
        return children, np.clip(targets, *region.box)

    def _origins_behind(self, points: Array) -> Array:
        """The nearest anchor that is far enough away to give a direction."""
        squared = squared_distances(points, self._anchors)
        enough = np.minimum((0.15 * self.region.scales.max()) ** 2, 0.5 * squared.max(axis=1))
        return self._anchors[np.where(squared >= enough[:, None], squared, np.inf).argmin(axis=1)]


def _scored(score: Score, points: Array, targets: Array) -> Found:
    values = score(points, targets if len(targets) else points[:1])
    aims = targets[values.argmax(axis=1)] if values.shape[1] > 1 else points
    return Found(points, values.max(axis=1), aims)


def _best(found: Found, most: int, least: float) -> Found:
    rows = np.argsort(-found.values.round(9), kind="stable")
    return _rows(found, rows[found.values[rows] >= least][:most].tolist())


def _rows(found: Found, rows: list[int]) -> Found:
    return Found(found.points[rows], found.values[rows], found.targets[rows])


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
