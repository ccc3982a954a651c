"""Where to simulate next: around the machine's best gains, and on the way to better ones."""

import numpy as np

from safe_tuner.models.space import Array
from safe_tuner.study.trial import Values
from safe_tuner.twins.simulated.calibration import Calibrated, forecast
from safe_tuner.twins.simulated.samples import Batch, Samples

# In a trusted twin's longest strides: how far the best gains move before a batch is due, how far
# samples lie around them, and how far beside the way to the most promising gains.
_MOVED, _AROUND, _BESIDE = 0.4, 1.2, 0.6
_TRIALS_BETWEEN, _MOST_SCOUTING = 4, 6
_SHARE_AHEAD = 0.6
_POPULATION, _ELITES = 64, 8


def centre_of(samples: Samples) -> Values:
    situation = samples.situation
    starts = situation.definition.starts_in(situation.context) or situation.definition.starts
    gains = situation.reference.params if situation.reference else starts[0]
    return {name: gains[name] for name in situation.definition.parameters}


def is_due(samples: Samples) -> bool:
    """While it scouts; then whenever the machine's best gains have moved on, or are stuck."""
    situation, batches = samples.situation, samples.batches
    # A context that never returns could never earn the simulator any trust.
    if not samples.scales_known or (situation.context and not situation.trials):
        return False
    if not batches or _scouts(samples):
        return True
    points = samples.points([centre_of(samples), batches[0].centre, batches[-1].centre])
    moved = np.linalg.norm(points[1:] - points[0], axis=1).min() > _MOVED * samples.space.spread
    since = sum(trial.number > batches[-1].after for trial in situation.trials)
    return since >= (1 if moved else _TRIALS_BETWEEN)


def placed(samples: Samples, count: int) -> Batch:
    """A batch without results. Its first gains are at or next to the machine's best."""
    space, situation, batches = samples.space, samples.situation, samples.batches
    rng = np.random.default_rng([situation.definition.seed, 13, len(batches)])
    safe = centre_of(samples)
    origin = batches[-1].goal if batches and _scouts(samples) else safe
    centre = goal = samples.points([origin])[0]
    points = centre + _ball(rng, count, space.tuned) * _AROUND * space.spread
    if isinstance(twin := forecast(samples, ""), Calibrated):
        goal, ahead = _most_promising(twin, samples, centre, rng), max(int(_SHARE_AHEAD * count), 1)
        way = rng.uniform(0, 1.3, (ahead, 1)) * (goal - centre)
        points[-ahead:] = centre + way + _ball(rng, ahead, space.tuned) * _BESIDE * space.spread
        points = twin.on_the_twin(points)
    points[:1] = samples.points([safe]) + 0.02 * _ball(rng, 1, space.tuned)
    # What lies beyond a range is mirrored into it, or many samples would be the same.
    points = 2 * np.clip(points, *space.corners[:, : space.tuned]) - points
    padding = np.zeros(len(space.names) - space.tuned)
    *gains, ahead_at = (space.params(np.append(point, padding)) for point in [*points, goal])
    after = max((trial.number for trial in situation.trials), default=0)
    gains = gains if batches else [safe, *gains[1:]]
    return Batch(situation.context, gains, [], centre=origin, goal=ahead_at, after=after)


def _scouts(samples: Samples) -> bool:
    """The first batches run ahead of the machine, to the simulator's own optimum and limits.

    Samples from the gentle region around the start alone would promise that all is gentle.
    """
    batches = samples.batches
    if len(batches) >= _MOST_SCOUTING or batches[-1].after > batches[0].after:
        return False
    ends = samples.points([batches[-1].centre, batches[-1].goal])
    return len(batches) < 3 or np.linalg.norm(ends[1] - ends[0]) > _BESIDE * samples.space.spread


def _most_promising(
    twin: Calibrated, samples: Samples, centre: Array, rng: np.random.Generator
) -> Array:
    """Within a stride of the centre, by the cross-entropy method on two opposite draws."""
    space, definition = samples.space, samples.situation.definition
    best = centre
    if definition.objective not in twin.metrics:
        return centre
    for radius in np.geomspace(1, 0.2, 4 + space.tuned) * space.spread:
        moves = best + radius * _ball(rng, _POPULATION, space.tuned) - centre
        moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / space.spread, 1)
        points, costs = np.clip(centre + moves, *space.corners[:, : space.tuned]), 0.0
        for name, values in twin.at(points, twin.metrics, most=2).items():
            latent = twin.surrogates[name].scale.latent(values).mean(axis=1)
            costs += latent * (name == definition.objective)
            costs += 10 * np.maximum(latent, 0) * (name in definition.constraints)
        best = points[np.argsort(costs, kind="stable")[:_ELITES]].mean(axis=0)
    return best


def _ball(rng: np.random.Generator, count: int, size: int) -> Array:
    """Even in two dimensions; in more, not all at the rim, as even points would be."""
    directions = rng.standard_normal((count, size))
    radii = np.sqrt((rng.permutation(count) + rng.random(count)) / count)[:, None]
    return radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)
