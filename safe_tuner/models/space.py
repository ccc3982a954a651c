"""The map between named values in the user's units and points of the unit cube."""

from collections.abc import Mapping, Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from safe_tuner.study.definition import Definition
from safe_tuner.study.trial import Values
from safe_tuner.study.variables import Domain, OneOf, Range

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]


class Space:
    """Parameters come first in a point, then contexts.

    "Axis" values are the user's, but in decades where a range is log-scaled.
    """

    def __init__(self, definition: Definition) -> None:
        self.names = list(definition.inputs)
        self.tuned = len(definition.parameters)
        self._domains = list(definition.inputs.values())
        self._log = np.array([domain.log for domain in self._domains])
        self._low = np.array([domain.low for domain in self._domains])
        self._high = np.array([domain.high for domain in self._domains])
        self.origin = self._axis(self._low)
        self.widths = self._axis(self._high) - self.origin
        self._discrete = [
            index
            for index, domain in enumerate(self._domains[: self.tuned])
            if isinstance(domain, OneOf) or domain.step
        ]
        self.gaps = np.zeros(len(self.names))  # the widest between allowed values
        for index in self._discrete:
            domain = self._domains[index]
            lowest = [domain.low, domain.low + (getattr(domain, "step", None) or 0.0)]
            values = np.array(domain.values if isinstance(domain, OneOf) else lowest)
            self.gaps[index] = np.diff(np.log10(values) if domain.log else values).max()
        self.gaps /= self.widths

    def points(self, inputs: Sequence[Values]) -> Array:
        rows = [[values[name] for name in self.names] for values in inputs]
        return self.to_unit(np.array(rows, dtype=float).reshape(-1, len(self.names)))

    def to_unit(self, values: Array) -> Array:
        return (self._axis(values) - self.origin) / self.widths

    def to_user(self, points: Array) -> Array:
        values = self.origin + points * self.widths
        values[..., self._log] = 10 ** values[..., self._log]
        inside = np.clip(values, self._low, self._high)
        return np.where(points <= 0, self._low, np.where(points >= 1, self._high, inside))

    def snap(self, points: Array) -> Array:
        """The nearest points that the parameters allow."""
        if not self._discrete:
            return points
        values = self.to_user(points)
        for index in self._discrete:
            values[:, index] = _nearest_allowed(self._domains[index], values[:, index])
        snapped = points.copy()
        snapped[:, self._discrete] = self.to_unit(values)[:, self._discrete]
        return snapped

    def params(self, point: Array) -> Values:
        """The parameters of one point, as a person would write them: 0.3, not 0.1 + 2 * 0.1."""
        values = self.to_user(point).tolist()
        for index in self._discrete:
            domain = self._domains[index]
            values[index] = float(_nearest_allowed(domain, np.array([values[index]]))[0])
            if isinstance(domain, Range) and domain.step:
                steps = round((values[index] - domain.low) / domain.step)
                exact = Decimal(repr(domain.low)) + steps * Decimal(repr(domain.step))
                values[index] = min(float(exact), domain.high)
        return dict(zip(self.names[: self.tuned], values, strict=False))

    def relative_sizes(self, points: Array) -> Array:
        """Each gain's magnitude in parts of its range, where the range keeps clear of zero."""
        one_signed = (np.sign(self._low) * np.sign(self._high) > 0) & ~self._log
        return np.where(one_signed, np.abs(self.origin / self.widths + points), np.inf)

    def per_input(self, given: float | Mapping[str, float]) -> Array:
        """One number for each input, from a number or a mapping by name."""
        values = [given[name] for name in self.names] if isinstance(given, Mapping) else given
        return np.broadcast_to(np.asarray(values, dtype=float), len(self.names))

    def _axis(self, values: Array) -> Array:
        axis = values.copy()
        axis[..., self._log] = np.log10(values[..., self._log])
        return axis


def _nearest_allowed(domain: Domain, values: Array) -> Array:
    if isinstance(domain, OneOf):
        allowed = np.array(domain.values)
        return allowed[np.searchsorted((allowed[1:] + allowed[:-1]) / 2, values)]
    step = domain.step or 1.0
    last = np.floor((domain.high - domain.low) / step + 1e-9)
    return domain.low + np.clip(np.round((values - domain.low) / step), 0, last) * step
