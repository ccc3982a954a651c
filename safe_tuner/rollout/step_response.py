"""Metrics of the response to a step in the set-point."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from safe_tuner.rollout.controller import Array
from safe_tuner.rollout.metric import OfSignal
from safe_tuner.rollout.trajectory import Target, Trajectory
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError

# Of the largest step. Less is taken for noise on a signal that rests at its set-point.
_SMALLEST_STEP = 0.1


@dataclass(frozen=True)
class Overshoot(OfSignal):
    """How far the signal passes the target, as a share of the step. Of several steps, the most.

    Args:
        signal: A signal's name.
        target: A number, or the name of a signal that moves in steps.
        window: (start, end) in seconds; by default the whole episode.
        wrap: The size of one turn, such as 360, if the signal is an angle that wraps.
        skip_start: If the target steps, the way to its first value is not counted as a step.
    """

    skip_start: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag(self.skip_start, "skip_start")

    def _of(self, trajectory: Trajectory) -> float:
        responses = _responses(trajectory, self.signal, self.target, self.skip_start)
        passed = float(np.max([1.0, *(response.max() for response in responses)]) - 1)
        return max(passed, 1.0) if trajectory.missing else passed


@dataclass(frozen=True)
class RiseTime(OfSignal):
    """The time from one share of the step to another; all the time there was if it falls short.

    Args:
        signal: A signal's name.
        target: A number, or the name of a signal that moves in steps. The slowest rise counts.
        low: The share of the step at which the rise begins.
        high: The share at which it ends.
        window: (start, end) in seconds; by default the whole episode.
        wrap: The size of one turn, such as 360, if the signal is an angle that wraps.
    """

    low: float = 0.1
    high: float = 0.9
    timed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        low = checks.positive(self.low, "the low of RiseTime", or_zero=True)
        if not low < checks.number(self.high, "the high of RiseTime") <= 1:
            raise InputError(f"RiseTime needs low < high <= 1, not {self.low} and {self.high}")

    def _of(self, trajectory: Trajectory) -> float:
        if trajectory.missing:
            return (len(trajectory.actions) + trajectory.missing) * trajectory.dt
        responses = _responses(trajectory, self.signal, self.target)
        return float(np.max([self._steps(response) for response in responses]) * trajectory.dt)

    def _steps(self, response: Array) -> float:
        if np.isnan(response).any():
            return math.nan
        if response.max() < self.high:
            return len(response) - 1
        return _crossing(response, self.high) - _crossing(response, self.low)


@dataclass(frozen=True)
class SettlingTime(OfSignal):
    """The time after which |signal - target| stays within `band`; the horizon if it never does.

    Args:
        signal: A signal's name.
        target: A number, or a signal's name.
        band: In the signal's unit.
        window: (start, end) in seconds; by default the whole episode. Time counts from its start.
        wrap: The size of one turn, such as 360, if the signal is an angle that wraps.
    """

    band: float = 0.02
    timed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive(self.band, f"the band of {self.signal!r}")

    def _of(self, trajectory: Trajectory) -> float:
        errors = trajectory.errors(self.signal, self.target)
        outside = np.flatnonzero(~(errors <= self.band))
        steps = len(errors) if trajectory.missing else outside.max(initial=-1) + 1
        return float(steps * trajectory.dt)


@dataclass(frozen=True)
class SteadyStateError(OfSignal):
    """|mean of signal - target| at the end of the episode, in the signal's unit.

    Args:
        signal: A signal's name.
        target: A number, or a signal's name.
        last: The share of the episode, or of the window, over which the mean is taken.
        window: (start, end) in seconds; by default the whole episode.
        wrap: The size of one turn, such as 360, if the signal is an angle that wraps.
    """

    last: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.positive(self.last, "the last of SteadyStateError") > 1:
            raise InputError(f"the last of SteadyStateError is a share up to 1, not {self.last}")

    def _of(self, trajectory: Trajectory) -> float:
        offsets = trajectory.offsets(self.signal, self.target)
        if trajectory.missing:
            return float(np.abs(offsets).max())
        return float(abs(offsets[-max(round(self.last * len(offsets)), 1) :].mean()))


def _responses(
    trajectory: Trajectory, signal: str, target: Target, skip_start: bool = False
) -> list[Array]:
    """The response to each step, scaled to go from 0 to 1.

    A step begins where the target begins to move, and lasts as long as it then holds still.
    """
    values = trajectory[signal]
    if isinstance(target, str):
        values = np.append(trajectory.initial.get(signal, values[0]), values)
        goals = np.append(trajectory.initial.get(target, trajectory[target][0]), trajectory[target])
        still = np.concatenate([[False], np.diff(goals) == 0, [False]])
        holds = np.flatnonzero(np.diff(still)).reshape(-1, 2)  # the first and last entry of each
    else:
        values = np.append(trajectory.initial.get(signal, 0.0), values)
        goals, holds = np.full(len(values), float(target)), np.array([[0, len(values) - 1]])
    # The signal answers a new target one step late, so each step begins an entry after a hold.
    begins = np.append(0, holds[:-1, 1] + 1)[: len(holds)]
    if skip_start and len(holds) > 1 and not holds[0, 0]:
        begins, holds = begins[1:], holds[1:]
    sizes = goals[holds[:, 1]] - values[begins]
    if not sizes.any():
        if trajectory.missing:
            return []
        raise InputError(
            f"{signal!r} starts at its target, so it has no overshoot or rise time; use Peak"
            if len(holds)
            else f"{target!r} never holds still, so there is no step response; use Peak or IAE"
        )
    return [
        (values[begin : end + 1] - values[begin]) / size
        for begin, end, size in zip(begins, holds[:, 1], sizes, strict=True)
        if not abs(size) < _SMALLEST_STEP * np.abs(sizes).max()
    ]


def _crossing(response: Array, level: float) -> float:
    """When the response first reaches a level, in steps, between samples."""
    after = int(np.argmax(response >= level))
    if not after:
        return 0.0
    return after - (response[after] - level) / (response[after] - response[after - 1])
