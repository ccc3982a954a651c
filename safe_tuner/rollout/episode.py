"""One episode as it runs: it chooses actions, records steps and obeys the watchdog."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_tuner.rollout.controller import Array, Controller, Loop
from safe_tuner.rollout.trajectory import Trajectory
from safe_tuner.rollout.watchdog import Gains, Watchdog
from safe_tuner.study.errors import InputError


@dataclass(frozen=True)
class Plan:
    """What all episodes of a rollout have in common."""

    controller: Controller
    loop: Loop
    steps: int
    readers: Mapping[str, Callable[[Any], float]]
    info_readers: Mapping[str, Callable[[Any], float]]
    watchdog: Watchdog | None
    termination_is_failure: bool


class Episode:
    def __init__(
        self, plan: Plan, params: Gains, safe_gains: Gains | None, observation: Any, info: Any
    ) -> None:
        self._plan, self._safe_gains, self._observation = plan, safe_gains, observation
        self._policy = plan.controller.start(params, plan.loop)
        self._initial = {name: read(observation) for name, read in plan.readers.items()}
        for name, read in plan.info_readers.items():
            try:
                self._initial[name] = read(info)
            except InputError:  # Many environments fill `info` only from the first step on.
                continue
        self._rows: list[tuple[dict[str, float], Any, Array, float]] = []
        self._terminated = self._truncated = self._stopped = False
        self._tripped = ""

    @property
    def over(self) -> bool:
        return self._terminated or self._truncated or self._stopped

    def act(self) -> Array:
        loop = self._plan.loop
        action = np.asarray(self._policy(self._observation), dtype=float).reshape(-1)
        if len(action) != len(loop.low):
            raise InputError(f"the controller gave {len(action)} actions, not {len(loop.low)}")
        self._action = np.minimum(np.maximum(action, loop.low), loop.high)
        if not np.isfinite(self._action).all():
            raise FloatingPointError(f"the controller gave the action {action}; it was not applied")
        return self._action

    def record(
        self, observation: Any, reward: float, terminated: bool, truncated: bool, info: Any
    ) -> None:
        plan = self._plan
        signals = {name: read(observation) for name, read in plan.readers.items()}
        signals |= {name: read(info) for name, read in plan.info_readers.items()}
        # Some environments reuse their observation's memory.
        kept = observation.copy() if isinstance(observation, np.ndarray) else deepcopy(observation)
        self._rows.append((signals, kept, self._action, float(reward)))
        self._observation, self._terminated = observation, bool(terminated)
        self._truncated = not terminated and (bool(truncated) or len(self._rows) >= plan.steps)
        if plan.watchdog and not self._tripped and (tripped := plan.watchdog.check(signals)):
            self._tripped = f"watchdog at step {len(self._rows)}: {tripped}"
            if self._safe_gains is None:
                self._stopped = True
            else:
                self._policy = plan.controller.start(self._safe_gains, plan.loop)

    def trajectory(self) -> Trajectory:
        signals, observations, actions, rewards = zip(*self._rows, strict=True)
        cut_short = self._stopped or (self._terminated and self._plan.termination_is_failure)
        return Trajectory(
            {name: np.array([row[name] for row in signals]) for name in signals[0]},
            self._initial,
            list(observations),
            np.array(actions),
            np.array(rewards),
            self._plan.loop,
            self._terminated,
            self._truncated,
            self._plan.steps - len(rewards) if cut_short else 0,
            self._tripped,
        )
