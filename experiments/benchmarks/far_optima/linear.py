"""A linear machine, written as its differential equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import expm

from safe_tuner.experiments.benchmarks.far_optima.machine import Advance, Matrices
from safe_tuner.models.space import Array
from safe_tuner.rollout.formula import Formula
from safe_tuner.study.trial import Values


@dataclass(frozen=True)
class Linear:
    """All values are measured from the operating point.

    Args:
        rates: Each state -> its rate of change, as a formula of the states, the actions and "load".
        signals: The states and `outputs` that are measured.
        outputs: Name -> a formula of the states.
        actions: Their names in the formulas.
    """

    rates: Mapping[str, str]
    signals: Sequence[str]
    outputs: Mapping[str, str] = field(default_factory=dict)
    actions: Sequence[str] = ("u",)

    @property
    def rest(self) -> Array:
        return np.zeros(len(self.signals))

    def start(self, copies: int, dt: float) -> Advance:
        (a, b, c), loaded = self._sampled(dt)
        state = np.zeros((len(a), copies))

        def advance(actions: Array, load: float) -> Array:
            state[:] = a @ state + b @ actions + load * loaded
            return c @ state

        return advance

    def linearised(self, moves: Values, dt: float) -> Matrices:
        return self._sampled(dt)[0]

    def _sampled(self, dt: float) -> tuple[Matrices, Array]:
        """Exact for inputs that are held over a period. The second is the load's column."""
        states, names = len(self.rates), [*self.rates, *self.actions, "load"]
        slopes = np.zeros((len(names), len(names)))
        slopes[:states] = _weights(list(self.rates.values()), names)
        moved = expm(slopes * dt)[:states]
        c = _weights([self.outputs.get(name, name) for name in self.signals], names[:states])
        return Matrices(moved[:, :states], moved[:, states:-1], c), moved[:, -1:]


def _weights(texts: Sequence[str], names: Sequence[str]) -> Array:
    formulas = [Formula.parse(text, names) for text in texts]
    return np.array([[formula.weights.get(name, 0.0) for name in names] for formula in formulas])
