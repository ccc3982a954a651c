"""A controller that is slower than its logger holds its action from one step to the next."""

from dataclasses import replace

import numpy as np

from safe_tuner.identification.series import Array
from safe_tuner.study.errors import InputError
from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.reading import FEWEST_ROWS

HELD = "the period of a held action"  # in a stored log that has only the rows at its steps
_FEWEST_LEVELS = 8  # An action with fewer is a test signal or a relay, whatever its rhythm.


def at_its_steps(episode: Episode, period: float | None) -> Episode:
    """Only the rows at which the controller acted. Without a `period`, the action must show it."""
    changes = np.flatnonzero(np.diff(episode.actions).any(axis=0)) + 1
    spacing = period / episode.dt if period else _spacing(episode.actions, changes)
    if spacing <= 1.02:
        return episode
    if period and len(changes) > 1.1 * len(episode) / spacing + 1:
        raise InputError(
            f"the action changes more often than the controller's period of {period:.4g} s "
            f"allows: {len(changes)} times in {episode.dt * len(episode):.4g} s. Is period right?"
        )
    rows = _steps(changes, spacing, len(episode))
    if len(rows) < FEWEST_ROWS:
        raise InputError(
            f"the log holds {len(rows)} steps of the controller, and {FEWEST_ROWS} are needed"
        )
    rewards, mended = (v if v is None else v[rows] for v in (episode.rewards, episode.mended))
    return replace(
        episode,
        dt=period or episode.dt * (rows[-1] - rows[0]) / (len(rows) - 1),
        signals={name: values[rows] for name, values in episode.signals.items()},
        actions=episode.actions[:, rows],
        rewards=rewards,
        mended=mended,
    )


def _spacing(actions: Array, changes: Array) -> float:
    """The rows in a step, or 1 unless most changes follow each other at the shortest distance."""
    if len(changes) < FEWEST_ROWS or len(np.unique(actions)) < _FEWEST_LEVELS:
        return 1.0
    digit = np.diff(np.unique(actions)).min()
    if np.median(np.abs(np.diff(actions)).max(axis=0)[changes - 1]) < 1.5 * digit:
        return 1.0  # A ramp that is rounded has a rhythm too.
    gaps = np.diff(changes)
    shortest = np.quantile(gaps, 0.02, method="lower")
    single = gaps[gaps <= shortest + 1]
    return float(single.mean()) if shortest > 1 and 2 * len(single) > len(gaps) else 1.0


def _steps(changes: Array, spacing: float, length: int) -> Array:
    """Each change is a step, and those that left the action as it was lie evenly between."""
    seen = changes if len(changes) else np.zeros(1, int)
    counts = np.append(0, np.maximum(np.round(np.diff(seen) / spacing), 1).cumsum())
    steps = np.arange(-int(seen[0] / spacing), counts[-1] + (length - seen[-1]) / spacing)
    rows = np.interp(steps, counts, seen) + spacing * (steps - steps.clip(0, counts[-1]))
    return np.round(rows).astype(int).clip(0, length - 1)
