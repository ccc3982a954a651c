"""The map between named values in the user's units and the points that the models see."""

from collections.abc import Mapping, Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from safe_tuner.study.definition import Definition
from safe_tuner.study.trial import Values
from safe_tuner.study.variables import Domain, OneOf, Range

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

_MORE_DIGITS = (0, 1, 2, 4, 8)


class Space:
    """Here the box is the unit cube; `rules/factors.py` has the space of the learned priors.

    Parameters come first in a point, then contexts. "Axis" values are the user's, but in decades
    where a range is log-scaled. "Shares" run evenly along the axes, from 0 to 1.
    """

    def __init__(self, definition: Definition) -> None:
        self.names = list(definition.inputs)
        self.tuned = len(definition.parameters)
        self._domains = list(definition.inputs.values())
        self._log = np.array([domain.log for domain in self._domains])
        self._low = np.array([domain.low for domain in self._domains])
        self._high = np.array([domain.high for domain in self._domains])
        self._signs = np.sign(self._low[self._log])
        self.origin = self._axis(self._low)
        self.widths = self._axis(self._high) - self.origin
        self._discrete = [
            index
            for index, domain in enumerate(self._domains[: self.tuned])
            if isinstance(domain, OneOf) or domain.step
        ]
        self.corners = np.array([np.zeros(len(self.names)), np.ones(len(self.names))])
        self.gaps = np.zeros(len(self.names))  # between allowed values, where the models must know
        self.is_cube = True
        # Each of many gains matters less, so that lengths grow with their number.
        self.spread = max(1.0, self.tuned / 3) ** 0.5

    def points(self, inputs: Sequence[Values]) -> Array:
        rows = [[values[name] for name in self.names] for values in inputs]
        return self.to_points(np.array(rows, dtype=float).reshape(-1, len(self.names)))

    def to_points(self, values: Array) -> Array:
        return (self._axis(values) - self.origin) / self.widths

    def to_user(self, points: Array) -> Array:
        """Within the box, whose faces are met exactly."""
        inside = np.clip(self.unbounded(points), self._low, self._high)
        lowest, highest = points <= self.corners[0], points >= self.corners[1]
        return np.where(lowest, self._low, np.where(highest, self._high, inside))

    def to_shares(self, points: Array) -> Array:
        return points if self.is_cube else Space.to_points(self, self.unbounded(points))

    def from_shares(self, shares: Array) -> Array:
        return shares if self.is_cube else self.to_points(Space.unbounded(self, shares))

    def snap(self, points: Array) -> Array:
        """The nearest points that the parameters allow."""
        if not self._discrete:
            return points
        values = self.to_user(points)
        for index in self._discrete:
            values[:, index] = _nearest_allowed(self._domains[index], values[:, index])
        snapped = points.copy()
        snapped[:, self._discrete] = self.to_points(values)[:, self._discrete]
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

    def roundings(self, point: Array) -> list[Values]:
        """The parameters with ever more digits, and at last with all."""
        exact = self.params(point)
        if self.is_cube:
            return [exact]
        ends = self.unbounded(point + np.array([[-0.005], [0.005]]))
        places = -np.floor(np.log10(np.maximum(ends[1] - ends[0], 1e-300))).astype(int)
        rounded = [dict(exact) for _ in _MORE_DIGITS]
        for index, (name, value) in enumerate(exact.items()):
            domain = self._domains[index]
            if index not in self._discrete and domain.low < value < domain.high:
                for more, params in zip(_MORE_DIGITS, rounded, strict=True):
                    short = round(value, int(places[index]) + more) + 0.0
                    params[name] = min(max(short, domain.low), domain.high)
        return [*rounded, exact]

    def per_input(self, given: float | Mapping[str, float]) -> Array:
        """One number for each input, from a number or a mapping by name."""
        values = [given[name] for name in self.names] if isinstance(given, Mapping) else given
        return np.broadcast_to(np.asarray(values, dtype=float), len(self.names))

    def _axis(self, values: Array) -> Array:
        axis = values.copy()
        sizes = np.maximum(self._signs * values[..., self._log], 1e-300)
        axis[..., self._log] = self._signs * np.log10(sizes)
        return axis

    def unbounded(self, points: Array) -> Array:
        """As `to_user`, but beyond the box too."""
        values = self.origin + points * self.widths
        values[..., self._log] = self._signs * 10 ** (self._signs * values[..., self._log])
        return values


def _nearest_allowed(domain: Domain, values: Array) -> Array:
    if isinstance(domain, OneOf):
        allowed = np.array(domain.values)
        return allowed[np.searchsorted((allowed[1:] + allowed[:-1]) / 2, values)]
    step = domain.step or 1.0
    last = np.floor((domain.high - domain.low) / step + 1e-9)
    return domain.low + np.clip(np.round((values - domain.low) / step), 0, last) * step
