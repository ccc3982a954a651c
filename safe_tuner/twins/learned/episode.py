"""One episode's log on an even clock, and the form in which a trial's episodes are stored."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from safe_tuner.identification.series import Array

MOST_STORED_ROWS = 2000
# Columns of a stored log that are no signals.
RESERVED = ("time", "action", "reward", "episode", "stride", "mended")
StoredLog = dict[str, Array]


@dataclass(frozen=True)
class Episode:
    """Row t holds what the controller read, the action that it gave, and the reward for that.

    A row stands for `stride` of the logger's samples. `mended` marks rows that were filled in.
    `actions` is empty if none was logged.
    """

    dt: float
    signals: dict[str, Array]
    actions: Array  # actions x rows
    rewards: Array | None = None
    mended: Array | None = None
    stride: int = 1

    def __len__(self) -> int:
        return self.actions.shape[1]

    def stacked(self, names: Sequence[str]) -> Array:
        return np.array([self.signals[name] for name in names])

    def holds(self, names: Sequence[str]) -> Array:
        """(stretches, 2): the first row of each in which those signals stand still, and its end."""
        return holds_of(self.stacked(names).reshape(-1, len(self)))

    def thinned(self, factor: int) -> Self:
        """Every `factor`-th row, after the same low-pass filter on every column."""
        if factor == 1:
            return self
        mended = self.mended
        return replace(
            self,
            dt=self.dt * factor,
            signals={name: _thin(values, factor) for name, values in self.signals.items()},
            actions=_thin(self.actions, factor),
            rewards=None if self.rewards is None else _thin(self.rewards, factor),
            mended=None if mended is None else _thin(mended.astype(float), factor) > 0.25,
            stride=self.stride * factor,
        )

    def fit_to_store(self) -> Self:
        """Powers of two, so that logs of different lengths can be brought to one clock."""
        return self.thinned(2 ** max(0, math.ceil(math.log2(len(self) / MOST_STORED_ROWS))))


def holds_of(values: Array) -> Array:
    """As `Episode.holds`, for one signal or for (signals, rows)."""
    moves = np.diff(np.atleast_2d(values)).any(axis=0)
    edges = np.concatenate([[0], np.flatnonzero(moves) + 1, [values.shape[-1]]])
    return np.column_stack([edges[:-1], edges[1:]])


def _thin(values: Array, factor: int) -> Array:
    """A cubic B-spline as the filter: it passes under 1 % of what would fold into the lower half
    of the new band, and has no negative weights, so it adds no overshoot to a step."""
    if not values.size:
        return values[..., ::factor]
    first, rows = values[..., :1], values.shape[-1]
    edges = [(0, 0)] * (values.ndim - 1) + [(2 * factor + 2, 2 * factor)]
    smooth = np.pad(values - first, edges, mode="edge")
    for _ in range(4):
        sums = smooth.cumsum(axis=-1)
        smooth = (sums[..., factor:] - sums[..., :-factor]) / factor
    # Clipped, so that rounding moves no signal that stands still, such as an action at its limit.
    extremes = (
        each(values, 4 * factor - 3)[..., ::factor] for each in (minimum_filter1d, maximum_filter1d)
    )
    return np.clip(smooth[..., :rows:factor] + first, *extremes)


def pack(episodes: Sequence[Episode]) -> StoredLog:
    """One table of floats, with the episodes below each other. Time starts at 0 in each."""
    tables = []
    for number, episode in enumerate(episodes):
        actions, rows = episode.actions, len(episode)
        table = {"time": episode.dt * np.arange(rows), **episode.signals}
        table["action"] = actions[0] if len(actions) == 1 else actions.T
        if episode.rewards is not None:
            table["reward"] = episode.rewards
        if episode.mended is not None:
            table["mended"] = episode.mended
        if len(episodes) > 1:
            table["episode"] = np.full(rows, number)
        if any(each.stride > 1 for each in episodes):
            table["stride"] = np.full(rows, episode.stride)
        tables.append(table)
    return {name: np.concatenate([t[name] for t in tables]).astype(float) for name in tables[0]}


def unpack(stored: Mapping[str, Array]) -> list[Episode]:
    rows = len(stored["time"])
    table = {name: np.asarray(v, float) for name, v in stored.items() if len(v) == rows}
    numbers = table.get("episode", np.zeros(rows))
    episodes = []
    for number in np.unique(numbers):
        part = {name: values[numbers == number] for name, values in table.items()}
        time = part["time"]
        episodes.append(
            Episode(
                float(time[-1] - time[0]) / (len(time) - 1),
                {name: values for name, values in part.items() if name not in RESERVED},
                np.atleast_2d(part["action"].T),
                part.get("reward"),
                part["mended"] > 0 if "mended" in part else None,
                int(part["stride"][0]) if "stride" in part else 1,
            )
        )
    return episodes
