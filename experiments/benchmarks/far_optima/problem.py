"""A machine, its law and its trial, with the true metrics of any gains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safe_tuner.experiments.benchmarks.far_optima.laws import Gains, Law, setpoint_of
from safe_tuner.experiments.benchmarks.far_optima.machine import Machine
from safe_tuner.experiments.benchmarks.far_optima.margins import SmallSignals
from safe_tuner.experiments.benchmarks.yardstick.loop import Log
from safe_tuner.models.space import Array
from safe_tuner.rollout import IAE, Overshoot, Sum
from safe_tuner.rollout.controller import Loop, inputs_of
from safe_tuner.rollout.formula import formula_of
from safe_tuner.rollout.metric import Metric
from safe_tuner.study.trial import Values
from safe_tuner.study.variables import AtLeast, AtMost, Range
from safe_tuner.twins import LearnedTwin
from safe_tuner.twins.learned.scoring import Batch, all_at_once

# As shares of a trial: when the set-points move, and when the load comes.
_IDLE, _LOAD_FROM = 0.05, 0.6


class Gain(NamedTuple):
    start: float
    range: Range


def up_to(high: float, start: float) -> Gain:
    return Gain(start, Range(0, high))


def decades(low: float, high: float, start: float) -> Gain:
    return Gain(start, Range(low, high, log=True))


def overshoot(signal: str, until: float = np.inf) -> Metric:
    return Overshoot(signal, setpoint_of(signal), window=(0, until) if until < np.inf else None)


@dataclass(frozen=True)
class Problem:
    """Each trial begins at rest, and is the same but for the noise. The cost is named "error".

    Args:
        machine: The physics.
        law: What the machine runs, which is also what the twin is told.
        gains: Each one's start and range.
        limits: Name -> a metric and the most that it may be.
        moves: Signal -> how far its set-point moves. The cost is the absolute error of these.
        noise: The standard deviation of each of the machine's signals, in their order.
        reach: The largest magnitude of each action.
        dt: The period of the controller and of the logger.
        rows: Of a trial.
        delay: The periods by which an action comes late.
        ramp: The seconds that a move takes, along an S-curve. With 0 it is a step.
        stagger: The seconds by which each set-point moves after the one before.
        load: The size of a step in the load, after 60 % of the trial.
        margins: Limits on the phase margin or the peak sensitivity.
    """

    machine: Machine
    law: Law
    gains: Mapping[str, Gain]
    limits: Mapping[str, tuple[Metric, float]]
    moves: Values
    noise: Sequence[float]
    reach: Sequence[float]
    dt: float
    rows: int = 300
    delay: int = 1
    ramp: float = 0.0
    stagger: float = 0.0
    load: float = 0.0
    margins: Mapping[str, AtLeast | AtMost] = field(default_factory=dict)

    @property
    def start(self) -> Values:
        return {name: gain.start for name, gain in self.gains.items()}

    @property
    def constraints(self) -> dict[str, AtLeast | AtMost]:
        return {**{name: AtMost(most) for name, (_, most) in self.limits.items()}, **self.margins}

    @property
    def metrics(self) -> dict[str, Metric]:
        first, *others = self.moves
        errors = [f"{name} - {setpoint_of(name)}" for name in self.moves]
        cost = Sum(errors) if others else IAE(first, setpoint_of(first))
        return {"error": cost, **{name: metric for name, (metric, _) in self.limits.items()}}

    def arguments(self) -> dict[str, Any]:
        """Those of `Tuner`."""
        action_range = [(-most, most) for most in self.reach]
        return {
            "parameters": {name: gain.range for name, gain in self.gains.items()},
            "start": self.start,
            "minimize": "error",
            "constraints": self.constraints,
            "twin": LearnedTwin(
                self.law.declared(), self.metrics, action_range, action=self._action_columns
            ),
        }

    def record(self, gains: Values, rng: np.random.Generator | None) -> Log:
        """One trial's log. Without `rng`, the sensors are perfect."""
        run = self._run(_as_batch(gains), rng)
        return {
            "time": self.dt * np.arange(self.rows),
            **{name: values.ravel() for name, values in run.signals.items()},
            **dict(zip(self._action_columns, run.actions[:, 0], strict=True)),
        }

    def score(self, gains: Values) -> Values:
        """The metrics with perfect sensors, both margins, and the largest pole's "radius"."""
        batch, loop = _as_batch(gains), self.small_signals
        trajectory = self._run(batch, None).trajectory((0,))
        linear = loop.margins(batch) | {"radius": loop.radius(batch)}
        found = {name: metric(trajectory) for name, metric in self.metrics.items()}
        return found | {name: float(values[0]) for name, values in linear.items()}

    def scores(self, gains: Gains) -> dict[str, Any]:
        """The same for many gains at once, with the margins only if one has a limit."""
        run, loop = self._run(gains, None), self.small_signals
        with np.errstate(invalid="ignore"):  # The rest before the move is a step of size 0.
            found = {name: all_at_once(metric, run) for name, metric in self.metrics.items()}
        return (
            found | (loop.margins(gains) if self.margins else {}) | {"radius": loop.radius(gains)}
        )

    def room(self, score: Mapping[str, Any]) -> dict[str, Any]:
        """What is left of each limit, as a share of it: negative where it is broken."""
        return {
            name: (score[name] / bound.limit - 1) * (1 if isinstance(bound, AtLeast) else -1)
            for name, bound in self.constraints.items()
        }

    @cached_property
    def small_signals(self) -> SmallSignals:
        """About the end of the move."""
        plant = self.machine.linearised(self.moves, self.dt)
        return SmallSignals(plant, self.machine.signals, self.law, self.delay, self.dt)

    @property
    def _action_columns(self) -> list[str]:
        count = len(self.reach)
        return ["action"] if count == 1 else [f"u{n}" for n in range(1, count + 1)]

    def _setpoints(self) -> dict[str, Array]:
        since = self.dt * (np.arange(self.rows) - round(_IDLE * self.rows) + 1)
        rest, found = dict(zip(self.machine.signals, self.machine.rest, strict=True)), {}
        for turn, (name, size) in enumerate(self.moves.items()):
            waited = self.dt * round(turn * self.stagger / self.dt)
            share = np.clip((since - waited) / max(self.ramp, self.dt), 0, 1)
            found[setpoint_of(name)] = rest[name] + size * share**2 * (3 - 2 * share)
        return found

    def _run(self, gains: Gains, rng: np.random.Generator | None) -> Batch:
        names, goals, reach = self.machine.signals, self._setpoints(), np.array(self.reach, float)
        copies, loop = len(next(iter(gains.values()))), Loop(self.dt, -reach, reach)
        batch: Any = gains
        controller = self.law.declared()
        policy, advance = controller.start(batch, loop), self.machine.start(copies, self.dt)
        formulas = {text: f for text in inputs_of(controller) if (f := formula_of(text, names))}
        readings = np.zeros((self.rows, len(names), copies))
        if rng:
            readings += rng.standard_normal(readings.shape) * np.array(self.noise)[:, None]
        actions = np.zeros((self.delay + self.rows, len(reach), copies))
        truth, most = self.machine.rest[:, None], reach[:, None]
        for row in range(self.rows):
            readings[row] += truth
            seen = dict(zip(names, readings[row], strict=True))
            seen |= {name: values[row] for name, values in goals.items()}
            seen |= {text: formula(seen) for text, formula in formulas.items()}
            actions[self.delay + row] = np.minimum(np.maximum(policy(seen), -most), most)
            truth = advance(actions[row], self.load * (row >= _LOAD_FROM * self.rows))
        signals = dict(zip(names, np.moveaxis(readings, 0, -1), strict=True))
        return Batch(signals | goals, np.moveaxis(actions[self.delay :], 0, -1), None, loop)


def _as_batch(gains: Values) -> Gains:
    return {name: np.array([value], float) for name, value in gains.items()}
