"""What a learned twin is told about the loop."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_tuner.controllers.composition import pids_in
from safe_tuner.rollout.controller import Controller, Loop
from safe_tuner.rollout.formula import formula_of, signals_in
from safe_tuner.rollout.metric import Metric, OfSignal, listed, signals_of
from safe_tuner.rollout.metrics import Return
from safe_tuner.rollout.signals import Selector
from safe_tuner.twins.learned.angles import Angle
from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.law import Law, Signals

REDUCTIONS: dict[str, Callable[..., Any]] = {"mean": np.mean, "max": np.max, "min": np.min}
# A stored log keeps each metric's value on the whole log, under this prefix.
WHOLE = "whole log: "


@dataclass(frozen=True)
class Declaration:
    """The loop, as far as the user knows it.

    Args:
        controller: The law that the machine runs.
        metrics: Name -> function of a `Trajectory`.
        action_range: (lowest, highest) for each action, or one pair for all.
        actions: The log's columns that hold the action.
        inputs: Signals that the loop does not drive, such as set-points.
        columns: Each selector that the controller reads -> the log's column for it. Empty if the
            controller does not say what it reads.
        observation: The columns that make up the array which such a controller reads. If there
            are none, it reads a mapping of all signals.
        reductions: Metric -> how the episodes of a trial are joined; by default their mean.
        obstacle: Why no log of this loop could be of use, if that is so.
        period: The controller's, if the logger is slower.
        test: The trial whose set-point record is the reference test, if not the first.
    """

    controller: Controller
    metrics: Mapping[str, Metric]
    action_range: tuple[tuple[float, float], ...]
    actions: tuple[str, ...]
    inputs: tuple[str, ...]
    columns: Mapping[Selector, str]
    observation: tuple[str, ...] = ()
    reductions: Mapping[str, str] = field(default_factory=dict)
    obstacle: str = ""
    period: float | None = None
    test: int | None = None

    @property
    def is_simulated(self) -> bool:
        """Whether it is a rollout's, whose law is just as declared."""
        return bool(self.reductions)

    @property
    def angles(self) -> list[Angle]:
        """Each signal that has a set-point, those that are said to wrap first."""
        found = [
            Angle(metric.signal, metric.target, metric.wrap)
            for metric in self.metrics.values()
            if isinstance(metric, OfSignal) and (metric.wrap or metric.target != 0)
        ]
        for pid in pids_in(self.controller):
            signal, goal = self.columns.get(pid._signal, ""), pid._setpoint
            goal = goal if isinstance(goal, float) else self.columns.get(goal, "")
            found.append(Angle(signal, goal, pid._options.wrap))
        return sorted(found, key=lambda angle: (not angle.turn, not isinstance(angle.goal, str)))

    def targets(self, known: Collection[str]) -> list[str]:
        """The signals that a metric takes for its target, in a log with the `known` ones."""
        given = (listed(getattr(metric, "target", [])) for metric in self.metrics.values())
        return signals_in((t for targets in given for t in targets if isinstance(t, str)), known)

    def read(self, known: Collection[str]) -> list[str]:
        """The signals that the controller and the metrics say that they read."""
        names = [*signals_in(self.columns.values(), known), *self.observation]
        for metric in self.metrics.values():
            names += ["reward"] if isinstance(metric, Return) else signals_of(metric, known)
        return list(dict.fromkeys(names))

    def loop(self, dt: float, actions: int) -> Loop:
        low, high = np.broadcast_to(np.array(self.action_range)[:actions], (actions, 2)).T
        return Loop(dt, low, high)

    def law(self, episode: Episode, step: float, actions: int) -> Law:
        """On a clock with this step, for logs like this one."""
        # Built-in controllers take their period from the loop. Others may have it built in.
        batched = bool(getattr(self.controller, "batched", False))
        period = self.period or episode.dt / episode.stride
        substeps = 1 if batched else max(round(step / period), 1)
        loop = self.loop(step, actions)
        return Law(self.controller, self.observe, loop, substeps, batched, np.zeros(actions))

    def observe(self, signals: Signals) -> Any:
        if self.observation:
            return np.array(np.broadcast_arrays(*(signals[name] for name in self.observation)))
        if self.columns:
            return {selector: _value(name, signals) for selector, name in self.columns.items()}
        return signals

    def reduction(self, metric: str) -> Callable[..., Any]:
        return REDUCTIONS[self.reductions.get(metric, "mean")]


def _value(name: str, signals: Signals) -> Any:
    formula = None if name in signals else formula_of(name, ())
    return formula(signals) if formula else signals[name]
