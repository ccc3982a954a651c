"""Small functions of a trajectory. None scores an episode well for having been cut short."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from safe_tuner.rollout.stability import decay_rate
from safe_tuner.rollout.trajectory import Trajectory
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError

Metric = Callable[[Trajectory], float]


@dataclass(frozen=True)
class Return:
    """The sum of rewards. A missing step earns the worst reward seen, and never more than 0."""

    worst: ClassVar[str] = "min"

    def __call__(self, trajectory: Trajectory) -> float:
        rewards = trajectory.rewards
        return float(rewards.sum() + trajectory.missing * rewards.min(initial=0.0))


@dataclass(frozen=True)
class _OfSignal:
    signal: str
    target: float = 0.0
    worst: ClassVar[str] = "max"

    def __post_init__(self) -> None:
        checks.number(self.target, f"the target of {self.signal!r}")


class Peak(_OfSignal):
    """The largest |signal - target|."""

    def __call__(self, trajectory: Trajectory) -> float:
        return float(trajectory.errors(self.signal, self.target).max())


class RMS(_OfSignal):
    """The root mean square of signal - target."""

    def __call__(self, trajectory: Trajectory) -> float:
        return float(np.sqrt(np.mean(trajectory.errors(self.signal, self.target) ** 2)))


class Overshoot(_OfSignal):
    """How far the signal passes the target, as a share of the step from its initial value."""

    def __call__(self, trajectory: Trajectory) -> float:
        values = trajectory[self.signal]
        step = self.target - trajectory.initial.get(self.signal, 0.0)
        if step == 0:
            raise InputError(
                f"{self.signal!r} starts at its target, so it has no overshoot; use Peak"
            )
        passed = float(np.maximum(((values - self.target) / step).max(), 0.0))
        return max(passed, 1.0) if trajectory.missing else passed


@dataclass(frozen=True)
class SettlingTime(_OfSignal):
    """The time after which |signal - target| stays within `band`; the horizon if it never does."""

    band: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive(self.band, f"the band of {self.signal!r}")

    def __call__(self, trajectory: Trajectory) -> float:
        errors = trajectory.errors(self.signal, self.target)
        outside = np.flatnonzero(~(errors <= self.band))
        steps = len(errors) if trajectory.missing else outside.max(initial=-1) + 1
        return float(steps * trajectory.dt)


@dataclass(frozen=True)
class Lowest:
    """The smallest value of a signal, such as a clearance."""

    signal: str
    worst: ClassVar[str] = "min"

    def __call__(self, trajectory: Trajectory) -> float:
        return float(trajectory[self.signal].min())


@dataclass(frozen=True)
class Sum:
    """The sum of |signal - target| over all steps, and over the signals if there are several."""

    signal: str | Sequence[str]
    target: float = 0.0
    worst: ClassVar[str] = "max"

    def __call__(self, trajectory: Trajectory) -> float:
        return float(sum(trajectory.errors(name, self.target).sum() for name in _list(self.signal)))


@dataclass(frozen=True)
class Effort:
    """The sum of |action| ** power. A missing step costs the actuator's full range."""

    power: float = 2.0
    worst: ClassVar[str] = "max"

    def __post_init__(self) -> None:
        checks.positive(self.power, "the power of Effort")

    def __call__(self, trajectory: Trajectory) -> float:
        sizes, loop = np.abs(trajectory.actions), trajectory.loop
        bounds = np.maximum(np.abs(loop.low), np.abs(loop.high))
        fullest = np.where(np.isfinite(bounds), bounds, sizes.max(axis=0))
        return float((sizes**self.power).sum() + trajectory.missing * (fullest**self.power).sum())


@dataclass(frozen=True)
class DecayRate:
    """The stability margin of `decay_rate`, in 1/s: positive while the closed loop is stable.

    With a `ceiling` the value is ceiling * tanh(rate / ceiling). As a constraint it needs one: very
    fast loops would otherwise set the model's scale, and make sound margins look like none.
    """

    signal: str | Sequence[str]
    target: float | Sequence[float] | None = None
    ceiling: float | None = None
    worst: ClassVar[str] = "min"

    def __post_init__(self) -> None:
        if self.ceiling is not None:
            checks.positive(self.ceiling, "the ceiling of DecayRate")

    def __call__(self, trajectory: Trajectory) -> float:
        signals = np.column_stack([trajectory[name] for name in _list(self.signal)])
        if not np.isfinite(signals).all() or (trajectory.missing and len(signals) < 20):
            return float("nan")
        actions, loop = trajectory.actions, trajectory.loop
        saturated = ((actions <= loop.low) | (actions >= loop.high)).any(axis=1)
        rate = decay_rate(signals, trajectory.dt, setpoint=self.target, saturated=saturated)
        if trajectory.missing:
            rate = min(rate, -1 / (len(signals) * trajectory.dt))
        return self.ceiling * float(np.tanh(rate / self.ceiling)) if self.ceiling else rate


def _list(signals: str | Sequence[str]) -> Sequence[str]:
    return [signals] if isinstance(signals, str) else signals


METRICS: dict[str, Callable[..., Metric]] = {
    "return": Return,
    "peak": Peak,
    "lowest": Lowest,
    "sum": Sum,
    "rms": RMS,
    "effort": Effort,
    "overshoot": Overshoot,
    "settling_time": SettlingTime,
    "decay_rate": DecayRate,
}
