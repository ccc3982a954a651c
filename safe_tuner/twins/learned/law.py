"""The declared controller, run on many gains and many records at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from safe_tuner.rollout.controller import Controller, Loop
from safe_tuner.study.errors import InputError
from safe_tuner.twins.learned.series import Array

Gains = Mapping[str, Array]
Signals = Mapping[str, Any]
# Signals in, and each action out: unclipped, and without the offset.
Step = Callable[[Signals], Sequence[Any]]


@dataclass(frozen=True)
class Law:
    """A controller on a log's clock.

    Args:
        controller: The law that the machine runs.
        observe: Makes the controller's observation of signals by name.
        loop: The log's period, and the bounds of the action.
        substeps: The controller's steps for each row. More than 1 for a thinned log, where the
            controller may have the machine's own period built in.
        batched: Whether the controller works on arrays of gains and signals.
        offset: What the machine adds to each action: a bias, or the integral that it began with.
    """

    controller: Controller
    observe: Callable[[Signals], Any]
    loop: Loop
    substeps: int
    batched: bool
    offset: Array

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.loop.low, self.loop.high]).any())

    def unbounded(self) -> Self:
        endless = np.full_like(self.offset, np.inf)
        return replace(self, loop=Loop(self.loop.dt, -endless, endless))

    def start(self, gains: Gains) -> Step:
        """Fresh controllers, one for each element of the gains, which all have one shape."""
        low, high = self.loop.low - self.offset, self.loop.high - self.offset
        loop = Loop(self.loop.dt / self.substeps, low, high)
        step = self._together(gains, loop) if self.batched else self._one_by_one(gains, loop)
        return step if self.substeps == 1 else _interpolating(step, self.substeps)

    def replay(self, gains: Gains, signals: Signals) -> Array:
        """The actions on given records: (rows,) gains, (rows, n) signals -> (rows, actions, n)."""
        columns = {name: np.ascontiguousarray(values.T) for name, values in signals.items()}
        for values in columns.values():
            values.flags.writeable = False  # A law that writes to its input must not be batched.
        length, rows = next(iter(columns.values())).shape
        actions, step = np.empty((length, len(self.offset), rows)), self.start(gains)
        for time, row in enumerate(zip(*columns.values(), strict=True)):
            for index, action in enumerate(step(dict(zip(columns, row, strict=True)))):
                actions[time, index] = action
        applied = actions.T + self.offset[:, None]
        return np.clip(applied, self.loop.low[:, None], self.loop.high[:, None])

    def batched_if_possible(self, params: Mapping[str, float], signals: Signals) -> Self:
        """A user's function is run on arrays if that gives what it gives on numbers."""
        if self.batched:
            return self
        factors = np.array([1.0, 0.7, 3.0])
        gains = {name: value * factors for name, value in params.items()}
        records = {name: np.array([v, v[::-1], np.roll(v, 3)]) for name, v in signals.items()}
        together = replace(self, batched=True)
        try:
            same = np.allclose(together.replay(gains, records), self.replay(gains, records), atol=0)
        except Exception:  # Code that was written for numbers fails on arrays in any way it likes.
            return self
        return together if same else self

    def _together(self, gains: Gains, loop: Loop) -> Step:
        policy, observe = self.controller.start(dict(gains), loop), self.observe  # type: ignore[arg-type]
        count, axes = len(self.offset), next(iter(gains.values())).ndim

        def step(signals: Signals) -> Sequence[Any]:
            actions = policy(observe(signals))
            if not isinstance(actions, list | tuple) and np.ndim(actions) <= axes:
                actions = [actions]
            if len(actions) != count:
                raise ValueError(f"it gives {len(actions)} actions, and the log has {count}")
            return actions

        return step

    def _one_by_one(self, gains: Gains, loop: Loop) -> Step:
        shape, count = next(iter(gains.values())).shape, len(self.offset)
        policies = [self.controller.start(params, loop) for params in _rows(gains, shape)]

        def step(signals: Signals) -> Sequence[Any]:
            rows = zip(policies, _rows(signals, shape), strict=True)
            actions = np.array([_act(policy, self.observe(row), count) for policy, row in rows])
            if actions.size != count * len(policies):
                given = actions.size // len(policies)
                raise ValueError(f"it gives {given} actions, and the log has {count}")
            return list(actions.reshape(len(policies), count).T.reshape(count, *shape))

        return step


def _act(policy: Callable[[Any], Any], observation: Any, count: int) -> Any:
    try:
        return policy(observation)
    except InputError:
        raise
    except (ArithmeticError, ValueError):  # Python's floats raise where arrays hold inf or NaN.
        return np.nan if count == 1 else [np.nan] * count


def _rows(columns: Signals, shape: tuple[int, ...]) -> list[dict[str, float]]:
    lists = [np.broadcast_to(values, shape).ravel().tolist() for values in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def _interpolating(step: Step, substeps: int) -> Step:
    previous: Signals = {}

    def coarse_step(signals: Signals) -> Sequence[Any]:
        nonlocal previous
        for part in range(1, substeps) if previous else ():
            step(
                {name: v + (signals[name] - v) * (part / substeps) for name, v in previous.items()}
            )
        previous = signals
        return step(signals)

    return coarse_step
