"""Logs of any rate and length on the one clock on which the twin runs its loops."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from scipy.interpolate import CubicSpline

from safe_tuner.identification.recording import Timing
from safe_tuner.identification.series import Array
from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.selection import Params, Record

_MOST_STEPS, _MOST_STEPS_OF_ANY = 2400, 6000  # in a run of the reference's log, and of any log
_TOLERANCE = 0.02


@dataclass(frozen=True)
class Run:
    """One episode of a trial.

    Args:
        record: The trial.
        logged: Its rows, `every` steps of the clock apart.
        fine: The same with a row for each step. The check of the law fills in its actions.
        offset: (a,): what the machine added to the law's action: a bias, or its first integral.
        trouble: Why the law does not explain it, if that is so.
        blame: For that trouble: "gains" if others than the noted ones ran, or "unknown".
        manual: Whether the action was set by hand.
        timing: When its inputs step, if they do so between two rows.
        begins_with_a_step: Whether its inputs never move, so that its beginning is all its test.
    """

    record: Record
    logged: Episode
    fine: Episode
    offset: Array
    trouble: str = ""
    blame: Literal["", "gains", "unknown"] = ""
    manual: bool = False
    timing: Timing | None = None
    begins_with_a_step: bool = False

    @classmethod
    def of(cls, record: Record, episode: Episode, step: float, inputs: Collection[str]) -> Self:
        """`inputs` names the signals that may move in steps."""
        logged = episode.thinned(max(round(step / episode.dt), 1))
        every = max(round(logged.dt / step), 1)
        if abs(logged.dt / (every * step) - 1) > _TOLERANCE:
            times = np.arange(0, len(logged) - 1, every * step / logged.dt)
            logged = _sampled(logged, times, inputs, every * step)
        logged = replace(logged, dt=every * step)
        times = np.arange(len(logged) * every) / every
        fine = logged if every == 1 else _sampled(logged, times, inputs, step)
        is_still = not any(np.ptp(v) for name, v in episode.signals.items() if name in inputs)
        return cls(
            record, logged, fine, np.zeros(len(episode.actions)), begins_with_a_step=is_still
        )

    def at(self, gains: Params) -> Self:
        """As if it had run with these gains."""
        return replace(self, record=self.record._replace(params={**self.record.params, **gains}))

    @property
    def every(self) -> int:
        return len(self.fine) // len(self.logged)

    @property
    def is_coarse(self) -> bool:
        """Whether the controller is known to have taken steps that the rows do not show."""
        return self.every > 1 or self.logged.stride > 1


def step_of(episodes: Sequence[Episode], period: float | None) -> float:
    """The controller's period, or a multiple if there would be too many. The reference is first."""
    first, longest = episodes[0], max(each.dt * len(each) for each in episodes)
    every = min(round(first.dt / (period or first.dt)), _MOST_STEPS // len(first))
    step = first.dt / max(every, 1)
    return step * int(np.ceil(longest / step / _MOST_STEPS_OF_ANY))


def jumps(values: Array) -> Array:
    """Whether each row is followed by a step, with no motion just before or after that."""
    moves = np.diff(values, append=values[-1]) != 0
    return moves & ~np.append(False, moves[:-1]) & ~np.append(moves[1:], False)


def _sampled(episode: Episode, times: Array, inputs: Collection[str], dt: float) -> Episode:
    """At times in rows. A step comes as late as the rows allow."""
    rows = np.arange(len(episode))
    before = np.minimum((times + 1e-9).astype(int), rows[-1])

    def stepwise(values: Array) -> Array:
        return np.where(jumps(values)[before], values[before], np.interp(times, rows, values))

    signals = {
        name: stepwise(v) if name in inputs else CubicSpline(rows, v)(np.minimum(times, rows[-1]))
        for name, v in episode.signals.items()
    }
    actions = np.array(list(map(stepwise, episode.actions))).reshape(-1, len(times))
    rewards, mended = (v if v is None else v[before] for v in (episode.rewards, episode.mended))
    return Episode(dt, signals, actions, rewards, mended, episode.stride)
