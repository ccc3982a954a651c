"""A few tuned parameters on top of a trained stable-baselines3 policy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_tuner.controllers.gains import NamedGains
from safe_tuner.controllers.linear import LinearFeedback, Terms
from safe_tuner.rollout.controller import Controller, Loop, Policy
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError


class FrozenPolicy(NamedGains):
    """action = (1 - blend) (action_gain policy + action_bias + residual) + blend classical.

    `unchanged` holds the parameters that leave the policy as it was trained: the start.

    Args:
        model: A stable-baselines3 model with continuous actions, or the path of its `.zip`.
        normalization: A `VecNormalize`, or the path that it was saved to. It is never updated.
        gain, bias: Whether `action_gain` and `action_bias` are tuned.
        residual: Gain -> signal, as for `LinearFeedback`.
        classical: A controller whose gains are all fixed. With it, `blend` is tuned.

    Both kinds of file hold pickles, which can run code: load only those that you trust.
    """

    def __init__(
        self,
        model: Any,
        normalization: Any = None,
        *,
        gain: bool = True,
        bias: bool = True,
        residual: Terms | list[Terms] | None = None,
        classical: Controller | None = None,
    ) -> None:
        from safe_tuner.controllers.policy_files import load_normalization, load_policy

        self._policy = load_policy(model)
        self._normalize = load_normalization(normalization, self._policy.observation_space)
        self._residual = LinearFeedback(residual) if residual else None
        self._classical = classical
        if classical is not None and classical.parameters:
            raise InputError(f"fix the classical controller's gains: {list(classical.parameters)}")
        neutral = {"action_gain": 1.0, "action_bias": 0.0, "blend": 0.0}
        tuned = (checks.flag(gain, "gain"), checks.flag(bias, "bias"), classical is not None)
        fixed = {name: neutral[name] for name, free in zip(neutral, tuned, strict=True) if not free}
        for name in self._residual.parameters if self._residual else ():
            if name in neutral:
                raise InputError(f"the residual's gain {name!r} needs another name")
            neutral[name] = 0.0
        super().__init__(neutral, fixed)
        self.unchanged = {name: neutral[name] for name in self.parameters}

    def start(self, params: Mapping[str, float], loop: Loop) -> Policy:
        gains, residual = self.gains(params), None
        if self._residual:
            residual = self._residual.start({n: gains[n] for n in self._residual.parameters}, loop)
        classical = self._classical and self._classical.start({}, loop)

        def act(observation: Any) -> Any:
            proposed, _ = self._policy.predict(self._normalize(observation), deterministic=True)
            action = gains["action_gain"] * proposed.astype(float).ravel() + gains["action_bias"]
            if residual:
                action = action + residual(observation)
            if classical:
                other = np.clip(classical(observation), loop.low, loop.high)
                action = (1 - gains["blend"]) * action + gains["blend"] * other
            return action

        return act
