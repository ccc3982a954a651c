"""What a learned twin is told about the loop."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_tuner.rollout.controller import Controller, Loop
from safe_tuner.rollout.metric import Metric, listed
from safe_tuner.rollout.signals import Selector
from safe_tuner.twins.learned.law import Signals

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
    def targets(self) -> list[str]:
        """The signals that a metric takes for its target."""
        given = (listed(getattr(metric, "target", [])) for metric in self.metrics.values())
        return [target for targets in given for target in targets if isinstance(target, str)]

    def loop(self, dt: float, actions: int) -> Loop:
        low, high = np.broadcast_to(np.array(self.action_range)[:actions], (actions, 2)).T
        return Loop(dt, low, high)

    def observe(self, signals: Signals) -> Any:
        if self.observation:
            return np.array(np.broadcast_arrays(*(signals[name] for name in self.observation)))
        if self.columns:
            return {selector: signals[name] for selector, name in self.columns.items()}
        return signals

    def reduction(self, metric: str) -> Callable[..., Any]:
        return REDUCTIONS[self.reductions.get(metric, "mean")]
