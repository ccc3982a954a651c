"""Candidates for a twin that is costly to ask: a few rounds of samples, closing in on the best."""

import numpy as np

from safe_tuner.acquisition.region import Region
from safe_tuner.models.kernels import squared_distances
from safe_tuner.models.space import Array

# Each round's spread, in strides.
_SPREADS = (0.8, 0.4, 0.25, 0.15, 0.08, 0.04)
_ELITES = 4


def sampled(region: Region, rng: np.random.Generator, budget: int) -> tuple[Array, Array]:
    """The points where a trial may go, and the others that were looked at."""
    stride, anchors = region.safe_set.stride, region.origins
    longest = stride.longest if stride else float(region.scales.max())
    count, tuned = budget // len(_SPREADS), region.scales > 0
    inside, outside, centres = anchors[:0], anchors[:0], anchors[:_ELITES]
    for spread in _SPREADS:
        moves = rng.standard_normal((count, len(tuned))) * tuned
        lengths = 1.3 * spread * longest * rng.uniform(0.1, 1, (count, 1))
        moves *= lengths / np.linalg.norm(moves, axis=1, keepdims=True)
        origins = centres[(rng.geometric(0.5, count) - 1) % len(centres)]
        # Half go on the way that they came, which is how a narrow ridge is followed.
        came = origins - anchors[squared_distances(origins, anchors).argmin(axis=1)]
        points = origins + moves + came * np.maximum(rng.uniform(-1, 1, (count, 1)), 0)
        # What lies beyond the stride is drawn back to it, where the best steps tend to end.
        nearest = anchors[squared_distances(points, anchors).argmin(axis=1)]
        beyond = np.linalg.norm(points - nearest, axis=1, keepdims=True) / (0.99 * longest)
        points = region.allowed(nearest + (points - nearest) / np.maximum(beyond, 1))
        allowed = region.contains(points)
        inside, outside = (
            np.vstack([inside, points[allowed]]),
            np.vstack([outside, points[~allowed]]),
        )
        known = np.vstack([anchors, inside])
        worth = region.worth_of(known)
        merits = worth.merits(known) if worth else rng.random(len(known))
        centres = known[np.argsort(-merits, kind="stable")[:_ELITES]]
    return np.vstack([inside, region.anchors[:8]]) if len(inside) else inside, outside
