"""The declared controller, run on many gains and many records at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.controllers.composition import pids_in, with_options
from safe_tuner.controllers.pid_options import Options
from safe_tuner.identification.series import Array
from safe_tuner.rollout.controller import Controller, Loop
from safe_tuner.study.errors import InputError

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
            A run may have its own.
        late: The signals that the law gets one step after they were read.
        anti_windups: The kinds that a PID may have, if the logs leave that open.
        is_bent: Whether the controller is known not to be linear within the bounds.
    """

    controller: Controller
    observe: Callable[[Signals], Any]
    loop: Loop
    substeps: int
    batched: bool
    offset: Array
    late: tuple[str, ...] = ()
    anti_windups: tuple[str, ...] = ()
    is_bent: bool = False

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.loop.low, self.loop.high]).any())

    @property
    def is_straight(self) -> bool:
        """Whether its PIDs act as `linear` says, as long as the action is within its bounds."""
        for options in (pid._options for pid in pids_in(self.controller)):
            # With P on the measurement, the integral meets a clamp long before the action does.
            clamps = "clamp" in (options.anti_windup, *self.anti_windups) and self.bounded
            if options != options.linear() or (clamps and options.setpoint_weight != 1):
                return False
        return not self.is_bent

    def linear(self) -> Self:
        """Unbounded, and without the limits, zones and dead bands of its PIDs."""
        return replace(self.unbounded(), controller=with_options(self.controller, Options.linear))

    def for_draws(self, count: int) -> Self:
        """For (draws, candidates) of gains: the draws take turns among the `anti_windups`."""
        if not self.anti_windups:
            return self
        kinds = np.resize(self.anti_windups, count)[:, None]
        return replace(
            self, controller=with_options(self.controller, lambda o: replace(o, anti_windup=kinds))
        )

    def acting(self, params: Mapping[str, float]) -> tuple[float, ...]:
        """A PID's kp, ki and kd in seconds, and its derivative's filter. 0 for any other law."""
        pid = getattr(self.controller, "pid", self.controller)
        if type(pid) is not PID:
            return (0.0,) * 4
        typed = np.array([(pid._fixed | dict(params))[name] for name in pid._names])
        return pid._options.acting(typed, self.loop.dt)

    def unbounded(self) -> Self:
        endless = np.full_like(self.offset, np.inf)
        return replace(self, loop=Loop(self.loop.dt, -endless, endless), offset=0 * self.offset)

    def on_rows(self, dt: float) -> Self:
        """Unbounded, for a log with this time between its rows."""
        law = self.unbounded()
        substeps = self.substeps * round(dt / self.loop.dt)
        return replace(law, loop=replace(law.loop, dt=dt), substeps=substeps)

    def clipped(self, actions: Array) -> Array:
        """(a, n), or none at all."""
        low, high = self.loop.low[: len(actions), None], self.loop.high[: len(actions), None]
        return np.clip(actions, low, high)

    def start(self, gains: Gains, offsets: Array) -> Step:
        """Fresh controllers, one for each element of the gains, which all have one shape.

        `offsets` has the actions on its first axis, and then broadcasts to that shape.
        """
        low, high = ((bound - offsets.T).T for bound in (self.loop.low, self.loop.high))
        loop = Loop(self.loop.dt / self.substeps, low, high, offset=offsets)
        step = self._together(gains, loop) if self.batched else self._one_by_one(gains, loop)
        step = _delaying(step, self.late) if self.late else step
        return step if self.substeps == 1 else _interpolating(step, self.substeps)

    def replay(self, gains: Gains, signals: Signals, offsets: Array | None = None) -> Array:
        """The actions on given records: (rows,) gains, (rows, n) signals -> (rows, actions, n).

        `offsets` is (actions, rows), if the records have their own.
        """
        offsets = self.offset[:, None] if offsets is None else offsets
        columns = {name: np.ascontiguousarray(values.T) for name, values in signals.items()}
        for values in columns.values():
            values.flags.writeable = False  # A law that writes to its input must not be batched.
        length, rows = next(iter(columns.values())).shape
        actions, step = np.empty((length, len(self.offset), rows)), self.start(gains, offsets)
        for time, row in enumerate(zip(*columns.values(), strict=True)):
            for index, action in enumerate(step(dict(zip(columns, row, strict=True)))):
                actions[time, index] = action
        applied = (actions + offsets).T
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
        bounds = [bound.reshape(len(bound), -1) for bound in (loop.low, loop.high)]
        # Only our own controllers are known to take a bound for each element.
        ours = type(self.controller).__module__.startswith("safe_tuner.")
        if not (ours and any((bound != bound[:, :1]).any() for bound in bounds)):
            loop = replace(loop, low=bounds[0][:, 0], high=bounds[1][:, 0])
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
        ends = (
            np.broadcast_to(each, (count, *shape)).reshape(count, -1).T
            for each in (loop.low, loop.high, loop.offset)
        )
        policies = [
            self.controller.start(params, Loop(loop.dt, low, high, offset=offset))
            for params, low, high, offset in zip(_rows(gains, shape), *ends, strict=True)
        ]

        def step(signals: Signals) -> Sequence[Any]:
            rows = zip(policies, _rows(signals, shape), strict=True)
            actions = np.array([_act(policy, self.observe(row), count) for policy, row in rows])
            if actions.size != count * len(policies):
                given = actions.size // len(policies)
                raise ValueError(f"it gives {given} actions, and the log has {count}")
            return list(actions.reshape(len(policies), count).T.reshape(count, *shape))

        return step


def side_by_side(records: Sequence[Array]) -> Array:
    """On a new first axis. The shorter ones hold their last value."""
    times = np.arange(max(record.shape[-1] for record in records))
    return np.array([record[..., np.minimum(times, record.shape[-1] - 1)] for record in records])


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


def _delaying(step: Step, names: Sequence[str]) -> Step:
    previous: Signals = {}

    def late_step(signals: Signals) -> Sequence[Any]:
        nonlocal previous
        seen, previous = {**signals, **previous}, {n: signals[n] for n in names if n in signals}
        return step(seen)

    return late_step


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
