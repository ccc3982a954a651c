"""Any function as a controller."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any

from safe_tuner.rollout.controller import Loop, Policy
from safe_tuner.study.errors import InputError


class FunctionController:
    """`function(observation, params)` gives the action.

    An object that keeps state needs a `reset()` method: each episode gets a copy that was reset.
    With `parameters`, a missing or misspelt name is refused before the episode.
    """

    def __init__(
        self,
        function: Callable[[Any, Mapping[str, float]], Any],
        parameters: Sequence[str] | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"the controller must be a function, not {function!r}")
        self._function, self.parameters = function, parameters

    def start(self, params: Mapping[str, float], loop: Loop) -> Policy:
        function: Any = self._function
        if hasattr(function, "reset"):
            function = deepcopy(function)
            function.reset()
        return lambda observation: function(observation, params)
