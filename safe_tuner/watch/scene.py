"""What a picture of the safe set shows, as plain data in the user's units."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from safe_tuner.advice.advisor import Advisor
from safe_tuner.models.space import Array
from safe_tuner.study.health import stop_reason
from safe_tuner.study.trial import Trial, Values
from safe_tuner.watch.curves import bounds, yes_or_no

_MOST_SLICES = 6


def best_of(advisor: Advisor, context: Values) -> Values | None:
    """The recommended gains. A stopped study has none."""
    best = advisor.recommendation(context).best_or_none()
    return best.params if best else None


def outdated(advisor: Advisor, finished: Sequence[Trial]) -> list[Trial]:
    """The trials from before the last restart."""
    trusted = {trial.number for trial in advisor.models.trials}
    newest = max(trusted, default=math.inf)
    return [trial for trial in finished if trial.number not in trusted and trial.number < newest]


def scene_of(
    advisor: Advisor,
    best: Values | None,
    proposal: Trial | None,
    older: Sequence[Trial],
    labels: Mapping[str, str],
    true_margins: Any,
) -> dict[str, Any]:
    """One parameter gives bands, two a map, and more give slices through the best trial."""
    definition, space, trials = advisor.definition, advisor.space, advisor.models.trials
    context = (proposal or trials[-1]).context
    stopped = bool(stop_reason(advisor.evidence, context))
    here = [trial for trial in trials if definition.same(context, trial.context)]
    older = [trial for trial in older if definition.same(context, trial.context)]
    starts = definition.starts_in(context)
    centre = space.points([(best or next(iter(starts), trials[-1].params)) | context])[0]
    scene: dict[str, Any] = {
        "labels": {n: labels.get(n, n) for n in [*definition.parameters, *definition.metrics]},
        "log": [name for name, domain in definition.parameters.items() if domain.log],
        "context": context,
        "count": len(here),
        "trials": [(trial.params, "no longer trusted", trial.metrics) for trial in older]
        + [(trial.params, trial.status, trial.metrics) for trial in here],
        "stopped": stopped,
        "marks": {"start": starts, "best": [best], "next": [proposal and proposal.params]},
    }
    window = np.array([[0.0], [1.0]]) + 0 * centre
    if definition.amended_after is not None:  # The truth was for the first box and limits.
        true_margins = None
    if true_margins is None:
        window = _window(advisor, [*older, *trials, *filter(None, [proposal])])
    free = [axis for axis, name in enumerate(definition.parameters) if name not in definition.fixed]
    free = free or list(range(space.tuned))
    if len(free) == 1:
        # A trial with the other gains elsewhere does not lie on these curves.
        held = {
            name: value for name, value in definition.fixed.items() if name != space.names[free[0]]
        }
        scene["trials"] = [row for row in scene["trials"] if definition.same(held, row[0])]
        return scene | {"context": context | held} | _bands(advisor, centre, window, free[0])
    pairs = list(combinations(free, 2))
    if len(pairs) > _MOST_SLICES:
        pairs = list(zip(free[::2], [*free, free[0]][1::2], strict=False))[:_MOST_SLICES]
    size = 90 if len(pairs) == 1 and len(trials) < 300 else 45
    size = (
        round(2.5 * (advisor.models.budget / len(pairs)) ** 0.5) if advisor.models.budget else size
    )
    slices = [_slice(advisor, centre, window, pair, size) for pair in pairs]
    return scene | {"slices": slices, "true_margins": true_margins}


def _window(advisor: Advisor, trials: Sequence[Trial]) -> Array:
    """The shares of each range to show: all, unless the trials would be a speck in it."""
    space, points = advisor.space, advisor.space.points([trial.inputs for trial in trials])
    ends = np.array([points.min(axis=0) - 0.7, points.max(axis=0) + 0.7])
    near = space.to_shares(np.clip(ends, *space.corners))
    return np.where(near[1] - near[0] < 0.5, near, [[0.0], [1.0]])


def _across(advisor: Advisor, window: Array, size: int) -> Array:
    """Column i runs through the window along input i."""
    return advisor.space.from_shares(np.linspace(window[0], window[1], size))


def _bands(advisor: Advisor, centre: Array, window: Array, axis: int) -> dict[str, Any]:
    points = np.tile(centre, (400, 1))
    points[:, axis] = _across(advisor, window, 400)[:, axis]
    definition, safe_set = advisor.definition, advisor.safe_set
    models = {name: advisor.model(name) for name in definition.metrics}
    bands = {name: list(m.interval(points, safe_set.beta(m))) for name, m in models.items()}
    for side, (metric, _) in definition.sides.items():
        if side != metric:  # The lower side has its own model.
            model = advisor.models.limits[side]
            low = model.interval(points, safe_set.beta(model))[1]
            bands[metric][1] = np.minimum(low, bands[metric][0])
    return {
        "name": advisor.space.names[axis],
        "x": advisor.space.to_user(points)[:, axis],
        "certified": safe_set.assures(points),
        "bands": bands,
        "yes_or_no": yes_or_no(definition),
        "limits": {name: bounds(limit) for name, limit in definition.constraints.items()},
    }


def _slice(
    advisor: Advisor, centre: Array, window: Array, pair: tuple[int, int], size: int
) -> dict[str, Any]:
    points = np.tile(centre, (size, size, 1))
    points[..., pair[0]], points[..., pair[1]] = np.meshgrid(
        *_across(advisor, window, size).T[list(pair)]
    )
    values = advisor.space.to_user(points)
    return {
        "names": [advisor.space.names[axis] for axis in pair],
        "x": values[0, :, pair[0]],
        "y": values[:, 0, pair[1]],
        "certified": advisor.safe_set.assures(points.reshape(size**2, -1)).reshape(size, size),
    }
