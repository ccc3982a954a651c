"""Small functions of a trajectory. None scores an episode well for having been cut short."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from safe_tuner.rollout.controller import Array
from safe_tuner.rollout.metric import UNKNOWN, Metric, OfSignal, Windowed, check_target, listed
from safe_tuner.rollout.signals import action_names
from safe_tuner.rollout.stability import FEWEST_SAMPLES, decay_rate
from safe_tuner.rollout.step_response import Overshoot, RiseTime, SettlingTime, SteadyStateError
from safe_tuner.rollout.trajectory import Target, Trajectory
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError

# The mean square of the smallest 90 % of standard normal values.
_QUIET_SHARE, _QUIET_VARIANCE = 0.9, 0.623


@dataclass(frozen=True)
class Return(Windowed):
    """The sum of rewards. A missing step earns the worst reward seen, and never more than 0.

    Args:
        window: (start, end) in seconds; by default the whole episode.
    """

    worst: ClassVar[str] = "min"

    def _of(self, trajectory: Trajectory) -> float:
        rewards = trajectory.rewards
        return float(rewards.sum() + trajectory.missing * rewards.min(initial=0.0))


class Peak(OfSignal):
    """The largest |signal - target|.

    Args:
        signal: A signal's name.
        target: A number, or a signal's name.
        window: (start, end) in seconds; by default the whole episode.
        wrap: The size of one turn, such as 360, if the signal is an angle that wraps.
    """

    def _of(self, trajectory: Trajectory) -> float:
        return float(trajectory.errors(self.signal, self.target).max())


class RMS(OfSignal):
    """The root mean square of signal - target.

    Args:
        signal: A signal's name.
        target: A number, or a signal's name.
        window: (start, end) in seconds; by default the whole episode.
        wrap: The size of one turn, such as 360, if the signal is an angle that wraps.
    """

    def _of(self, trajectory: Trajectory) -> float:
        return float(np.sqrt(np.mean(trajectory.errors(self.signal, self.target) ** 2)))


class IAE(OfSignal):
    """The integral of |signal - target| over time.

    Args:
        signal: A signal's name.
        target: A number, or a signal's name.
        window: (start, end) in seconds; by default the whole episode.
        wrap: The size of one turn, such as 360, if the signal is an angle that wraps.
    """

    timed: ClassVar[bool] = True

    def _of(self, trajectory: Trajectory) -> float:
        return float(trajectory.errors(self.signal, self.target).sum() * trajectory.dt)


class ITAE(OfSignal):
    """The integral of time * |signal - target| over time.

    Args:
        signal: A signal's name.
        target: A number, or a signal's name.
        window: (start, end) in seconds; by default the whole episode. Time counts from its start.
        wrap: The size of one turn, such as 360, if the signal is an angle that wraps.
    """

    timed: ClassVar[bool] = True

    def _of(self, trajectory: Trajectory) -> float:
        errors = trajectory.errors(self.signal, self.target)
        time = trajectory.dt * np.arange(1, len(errors) + 1)
        return float(time @ errors * trajectory.dt)


@dataclass(frozen=True)
class Lowest(Windowed):
    """The smallest value of a signal, such as a clearance.

    Args:
        signal: A signal's name.
        window: (start, end) in seconds; by default the whole episode.
    """

    signal: str
    worst: ClassVar[str] = "min"

    def _of(self, trajectory: Trajectory) -> float:
        return float(trajectory[self.signal].min())


@dataclass(frozen=True)
class Sum(Windowed):
    """The sum of |signal - target| over all steps.

    Args:
        signal: A signal's name, or several, whose sums are added.
        target: A number, or a signal's name.
        window: (start, end) in seconds; by default the whole episode.
    """

    signal: str | Sequence[str]
    target: Target = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_target(self.target, self.signal)

    def _of(self, trajectory: Trajectory) -> float:
        errors = (trajectory.errors(name, self.target) for name in listed(self.signal))
        return float(sum(series.sum() for series in errors))


@dataclass(frozen=True)
class Effort(Windowed):
    """The sum of |action| ** power. A missing step costs the actuator's full range.

    Args:
        power: The exponent.
        window: (start, end) in seconds; by default the whole episode.
    """

    power: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive(self.power, "the power of Effort")

    def _of(self, trajectory: Trajectory) -> float:
        sizes, loop = np.abs(trajectory.actions), trajectory.loop
        bounds = np.maximum(np.abs(loop.low), np.abs(loop.high))
        fullest = np.where(np.isfinite(bounds), bounds, sizes.max(axis=0))
        return float((sizes**self.power).sum() + trajectory.missing * (fullest**self.power).sum())


@dataclass(frozen=True)
class Travel(Windowed):
    """The actuator's travel: the sum of |change| from step to step, or total variation.

    A missing step costs the actuator's full range, or the signal's largest magnitude seen.

    Args:
        signal: By default every action; or a signal's name, such as "action[1]".
        window: (start, end) in seconds; by default the whole episode.
    """

    signal: str = "action"

    def _of(self, trajectory: Trajectory) -> float:
        loop = trajectory.loop
        ranges = dict(zip(action_names(len(loop.low))[1:], loop.high - loop.low, strict=True))
        every_action = self.signal == "action" and self.signal not in trajectory.signals
        travel = 0.0
        for name in ranges if every_action else [self.signal]:
            values, full = trajectory[name], ranges.get(name, np.inf)
            widest = full if np.isfinite(full) else max(np.ptp(values), np.abs(values).max())
            travel += np.abs(np.diff(values)).sum() + trajectory.missing * widest
        return float(travel)


@dataclass(frozen=True)
class Noise(Windowed):
    """The standard deviation of a signal's jitter from step to step, without its slower motion.

    Unlike `Travel`, it does not grow with the size of a step or the length of the episode.

    Args:
        signal: By default the action.
        window: (start, end) in seconds; by default the whole episode.
    """

    signal: str = "action"

    def _of(self, trajectory: Trajectory) -> float:
        values = trajectory[self.signal]
        return float(jitter(values)) if len(values) >= FEWEST_SAMPLES else UNKNOWN


def jitter(values: Array) -> Array:
    """By second differences along the last axis, without the largest, which answer a step."""
    bends = np.square(np.diff(values, 2))
    kept = int(_QUIET_SHARE * bends.shape[-1])
    return np.sqrt(np.partition(bends, kept)[..., :kept].mean(axis=-1) / (6 * _QUIET_VARIANCE))


@dataclass(frozen=True)
class DecayRate(Windowed):
    """The stability margin of `decay_rate`, in 1/s: positive while the closed loop is stable.

    It is unknown where the record cannot tell, which is no failure of the trial.

    Args:
        signal: A signal's name, or several.
        target: Where they should end: a number or a signal's name, or one for each signal.
        ceiling: With it the value is ceiling * tanh(rate / ceiling). A constraint needs one: very
            fast loops would otherwise set the model's scale, and make sound margins look like none.
        window: (start, end) in seconds; by default the whole episode.
    """

    signal: str | Sequence[str]
    target: Target | Sequence[Target] | None = None
    ceiling: float | None = None
    worst: ClassVar[str] = "min"
    timed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ceiling is not None:
            checks.positive(self.ceiling, "the ceiling of DecayRate")
        targets = [] if self.target is None else listed(self.target)
        for target in targets:
            check_target(target, self.signal)
        if self.target is not None and len(targets) not in (1, len(listed(self.signal))):
            raise InputError(f"DecayRate needs one target, or one a signal, not {self.target!r}")

    def _of(self, trajectory: Trajectory) -> float:
        signals, setpoint = self._record(trajectory)
        if not np.isfinite(signals).all():
            return math.nan
        actions, loop, rate = trajectory.actions, trajectory.loop, UNKNOWN
        if len(signals) >= FEWEST_SAMPLES and np.ptp(signals, axis=0).any():
            saturated = ((actions <= loop.low) | (actions >= loop.high)).any(axis=1)
            rate = decay_rate(signals, trajectory.dt, setpoint=setpoint, saturated=saturated)
        if trajectory.failure or (trajectory.missing and not trajectory.truncated):
            # What was cut short by a crash grew at least once over in the time that it had.
            rate = float(np.fmin(rate, -1 / (len(signals) * trajectory.dt)))
        if rate is UNKNOWN or not self.ceiling:
            return rate
        return self.ceiling * math.tanh(rate / self.ceiling)

    def _record(self, trajectory: Trajectory) -> tuple[Array, float | None]:
        """Steps x signals, less their targets, and where those should end."""
        names = listed(self.signal)
        if self.target is None:
            return np.column_stack([trajectory[name] for name in names]), None
        targets = listed(self.target) * (len(names) // len(listed(self.target)))
        pairs = zip(names, targets, strict=True)
        return np.column_stack([trajectory.offsets(*pair) for pair in pairs]), 0.0


# The names that task files use.
METRICS: dict[str, Callable[..., Metric]] = {
    "return": Return,
    "peak": Peak,
    "lowest": Lowest,
    "sum": Sum,
    "rms": RMS,
    "iae": IAE,
    "itae": ITAE,
    "effort": Effort,
    "travel": Travel,
    "noise": Noise,
    "overshoot": Overshoot,
    "rise_time": RiseTime,
    "settling_time": SettlingTime,
    "steady_state_error": SteadyStateError,
    "decay_rate": DecayRate,
}
