"""Metrics of one logged episode, and of thousands of predicted ones at once."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_tuner.identification.series import Array
from safe_tuner.rollout import metrics as kinds
from safe_tuner.rollout import step_response
from safe_tuner.rollout.controller import Loop
from safe_tuner.rollout.metric import Metric, OfSignal, formulas_of, listed
from safe_tuner.rollout.signals import action_names
from safe_tuner.rollout.trajectory import Target, Trajectory, steps_between
from safe_tuner.twins.learned.episode import Episode


@dataclass(frozen=True)
class Batch:
    """Logs with time on the last axis. The leading axes broadcast; the actions' are complete.

    A log of n rows is a `Trajectory` of n - 1 steps: the first row holds its initial values, and
    the last row's action has no effect on record.
    """

    signals: Mapping[str, Array]
    actions: Array  # actions x ... x rows
    rewards: Array | None  # one for each step
    loop: Loop

    @classmethod
    def of(cls, episode: Episode, loop: Loop) -> "Batch":
        rewards = None if episode.rewards is None else episode.rewards[:-1]
        return cls(episode.signals, episode.actions, rewards, replace(loop, dt=episode.dt))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.actions.shape[1:-1]

    def trajectory(self, index: tuple[int, ...] = ()) -> Trajectory:
        """One of the logs. Rewards that were not logged are NaN."""
        rows = {n: (v[index] if v.ndim > 1 else v).astype(float) for n, v in self.signals.items()}
        actions = np.moveaxis(self.actions, 0, -1)[index][:-1].astype(float)
        return Trajectory(
            {name: values[1:] for name, values in rows.items()},
            {name: float(values[0]) for name, values in rows.items()},
            [],
            actions,
            np.full(len(actions), np.nan) if self.rewards is None else self.rewards[index],
            self.loop,
        )

    def steps(self, name: str) -> Array:
        """As `Trajectory` gives a signal."""
        if name in self.signals:
            return self.signals[name][..., 1:]
        if name == "action" and len(self.actions) > 1:
            return np.abs(self.actions[..., :-1]).sum(axis=0)
        return self.actions[max(action_names(len(self.actions)).index(name) - 1, 0), ..., :-1]

    def offsets(self, name: str, target: Target) -> Array:
        values = self.steps(name)
        if isinstance(target, str):
            return values - self.steps(target).astype(values.dtype)
        return values - target if target else values

    def errors(self, name: str, target: Target) -> Array:
        return np.abs(self.offsets(name, target))

    def window(self, start: float, end: float) -> "Batch":
        first, last = steps_between(start, end, self.loop.dt, self.actions.shape[-1] - 1)
        return replace(
            self,
            signals={name: values[..., first : last + 1] for name, values in self.signals.items()},
            actions=self.actions[..., first : last + 1],
            rewards=None if self.rewards is None else self.rewards[..., first:last],
        )


def one_by_one(metric: Metric, batch: Batch, wanted: Array) -> Array:
    """Any metric, on the logs where `wanted` is true."""
    values = np.full(batch.shape, np.nan)
    for index in zip(*np.nonzero(wanted), strict=True):
        try:
            values[index] = metric(batch.trajectory(index))
        except (ArithmeticError, ValueError, IndexError):  # It cannot judge so odd a response.
            continue
    return values


def all_at_once(metric: Any, batch: Batch) -> Array | None:
    """The built-in metrics that have an array form. None for any other."""
    form = _FORMS.get(type(metric))
    if form is None:
        return None
    for text, formula in formulas_of(metric, batch.signals).items():
        batch = replace(batch, signals={**batch.signals, text: formula(batch.signals)})
    values = form(metric, batch if metric.window is None else batch.window(*metric.window))
    return np.broadcast_to(values, batch.shape)


def _mean_square(values: Array) -> Array:
    return np.einsum("...t,...t->...", values, values) / values.shape[-1]


def _itae(metric: kinds.ITAE, batch: Batch) -> Array:
    errors = batch.errors(metric.signal, metric.target)
    steps = np.arange(1, errors.shape[-1] + 1, dtype=errors.dtype)
    return np.einsum("...t,t->...", errors, steps) * batch.loop.dt**2


def _travel(metric: kinds.Travel, batch: Batch) -> Array:
    names = action_names(len(batch.actions))[1:] if metric.signal == "action" else [metric.signal]
    return np.sum([np.abs(np.diff(batch.steps(name))).sum(axis=-1) for name in names], axis=0)


def _settling_time(metric: step_response.SettlingTime, batch: Batch) -> Array:
    outside = batch.errors(metric.signal, metric.target) > metric.band
    steps = np.arange(1, outside.shape[-1] + 1, dtype=np.int32)
    return (outside * steps).max(axis=-1) * batch.loop.dt


def _steady_state_error(metric: step_response.SteadyStateError, batch: Batch) -> Array:
    offsets = batch.offsets(metric.signal, metric.target)
    return np.abs(offsets[..., -max(round(metric.last * offsets.shape[-1]), 1) :].mean(axis=-1))


def _steps(metric: OfSignal, batch: Batch) -> Iterator[tuple[Array, Array]]:
    """For each step in the target: the signal from where it begins, and the step's size."""
    values, target = batch.signals[metric.signal], metric.target
    goals = batch.signals[target] if isinstance(target, str) else np.full(values.shape[-1], target)
    # A step lasts to the last row of each stretch in which the target holds still.
    still = np.diff(goals) == 0
    ends = np.flatnonzero(still & ~np.append(still[1:], False)) + 1
    skips = isinstance(metric, step_response.Overshoot) and metric.skip_start
    first = int(skips and len(ends) > 1 and still[0])
    for begin, end in zip(np.append(0, ends[:-1] + 1)[first:], ends[first:], strict=True):
        yield values[..., begin : end + 1], float(goals[end]) - values[..., begin]


def _worst_step(metric: OfSignal, batch: Batch, judge: Callable[[Array, Array], Array]) -> Array:
    steps = list(_steps(metric, batch))
    sizes = np.abs([size for _, size in steps])
    counts = sizes >= step_response._SMALLEST_STEP * sizes.max(axis=0)
    return np.where(counts, [judge(*step) for step in steps], 0).max(axis=0, initial=0)


def _overshoot(values: Array, size: Array) -> Array:
    return (np.where(size > 0, values.max(-1), values.min(-1)) - values[..., 0]) / size - 1


def _rise_time(metric: step_response.RiseTime, batch: Batch) -> Array:
    def crossing(shares: Array, level: float) -> Array:
        at = (shares >= level).argmax(axis=-1, keepdims=True)
        after, before = (np.take_along_axis(shares, at - back, -1) for back in (0, 1))
        return np.where(at > 0, at - (after - level) / (after - before), 0)[..., 0]

    def rows(values: Array, size: Array) -> Array:
        shares = (values - values[..., :1]) / size[..., None]
        rise = crossing(shares, metric.high) - crossing(shares, metric.low)
        return np.where(shares.max(axis=-1) < metric.high, shares.shape[-1] - 1, rise)

    return _worst_step(metric, batch, rows) * batch.loop.dt


_FORMS: dict[type, Callable[[Any, Any], Any]] = {
    kinds.Return: lambda _, b: b.rewards.sum(axis=-1),
    kinds.Peak: lambda m, b: b.errors(m.signal, m.target).max(axis=-1),
    kinds.Lowest: lambda m, b: b.steps(m.signal).min(axis=-1),
    kinds.Sum: lambda m, b: sum(b.errors(name, m.target).sum(-1) for name in listed(m.signal)),
    kinds.RMS: lambda m, b: np.sqrt(_mean_square(b.offsets(m.signal, m.target))),
    kinds.IAE: lambda m, b: b.errors(m.signal, m.target).sum(axis=-1) * b.loop.dt,
    kinds.ITAE: _itae,
    kinds.Effort: lambda m, b: (np.abs(b.actions[..., :-1]) ** m.power).sum(axis=-1).sum(axis=0),
    kinds.Travel: _travel,
    kinds.Noise: lambda m, b: kinds.jitter(b.steps(m.signal)),
    step_response.Overshoot: lambda m, b: _worst_step(m, b, _overshoot),
    step_response.RiseTime: _rise_time,
    step_response.SettlingTime: _settling_time,
    step_response.SteadyStateError: _steady_state_error,
}
