"""Factors: a gain moves by factors of itself, whatever range was typed.

The learned priors see each gain on a logarithmic scale, which turns linear below a knee so that
zero can be reached and crossed. A distance of 1 is a factor e.
"""

import math
from collections.abc import Mapping

import numpy as np

from safe_tuner.models.space import Array, Space
from safe_tuner.study.definition import Definition
from safe_tuner.study.variables import Domain, OneOf

# The knee, as a share of the start: where the range ends at zero, and where it spans both signs.
_KNEE, _KNEE_WITH_BOTH_SIGNS = 0.03, 0.15
# The farthest that neighbouring allowed values lie apart: less than the shortest stride.
_NOTCH = 0.13
# The length of a context's range, and the least length of a very narrow range.
_RANGE_LENGTH = 3.0


class FactorSpace(Space):
    """`scales` holds, for gains that needed probing, the change that has a full effect.

    Each gain's scale is at least its `touchiness` times as fine as its logarithm.
    """

    def __init__(
        self, definition: Definition, scales: Mapping[str, float], touchiness: Array | float = 1.0
    ) -> None:
        super().__init__(definition)
        self.is_cube = False
        domains, start = definition.parameters, definition.starts[0]
        knees = [_knee(d, abs(start[name]), scales.get(name, 0.0)) for name, d in domains.items()]
        if "factors" in definition.waived:
            knees = [max(-d.low, d.high) for d in domains.values()]
        self._knees = np.array(knees)
        self._centre = _unfold(np.array([start[name] for name in domains]) / self._knees)
        ends = np.array([self._low, self._high])
        spans = np.diff(_unfold(ends[:, : self.tuned] / self._knees), axis=0)[0]
        # A range that is narrow against its distance from 0 says that small changes matter.
        self._stretches = np.maximum(_RANGE_LENGTH / spans - 2.2, touchiness)
        if "factors" in definition.waived:
            self._stretches = _RANGE_LENGTH / spans
        self._notches: dict[int, tuple[Array, Array]] = {}
        for index in self._discrete:
            self._space_out(index)
        self.corners = self.to_points(ends)

    def to_points(self, values: Array) -> Array:
        points = super().to_points(values) * _RANGE_LENGTH
        gains = values[..., : self.tuned]
        points[..., : self.tuned] = (_unfold(gains / self._knees) - self._centre) * self._stretches
        for index, (allowed, places) in self._notches.items():
            # Old trials may lie beyond the allowed values, by as many factors as they do.
            ends = np.clip(gains[..., index], allowed[0], allowed[-1])
            beyond = _unfold(gains[..., index] / self._knees[index]) - _unfold(
                ends / self._knees[index]
            )
            points[..., index] = np.interp(ends, allowed, places) + beyond
        return points

    def unbounded(self, points: Array) -> Array:
        contexts = np.where(np.arange(len(self.names)) < self.tuned, 0, points / _RANGE_LENGTH)
        values = super().unbounded(contexts)
        unfolded = points[..., : self.tuned] / self._stretches + self._centre
        values[..., : self.tuned] = _fold(unfolded) * self._knees
        for index, (allowed, places) in self._notches.items():
            ends = np.interp(points[..., index], places, allowed)
            beyond = points[..., index] - np.clip(points[..., index], places[0], places[-1])
            outside = _fold(_unfold(ends / self._knees[index]) + beyond) * self._knees[index]
            values[..., index] = np.where(beyond == 0, ends, outside)
        return values

    def _space_out(self, index: int) -> None:
        """Neighbouring allowed values must lie within one step of each other."""
        domain, knee, stretch = self._domains[index], self._knees[index], self._stretches[index]
        if isinstance(domain, OneOf):
            allowed = np.array(domain.values)
            gaps = np.minimum(np.diff(_unfold(allowed / knee)) * stretch, _NOTCH)
            self._notches[index] = allowed, np.append(0, np.cumsum(gaps))
            self.gaps[index] = np.median(gaps)
            return
        smallest = max(
            knee, min(abs(domain.low), abs(domain.high)) * (domain.low * domain.high > 0)
        )
        gap = (domain.step or 0.0) / smallest
        self._stretches[index] = stretch = min(stretch, _NOTCH / gap)
        self.gaps[index] = (
            gap * stretch / math.exp(max(abs(self._centre[index]) - 1, 0)) * smallest / knee
        )


def _knee(domain: Domain, start: float, scale: float) -> float:
    width, step = domain.high - domain.low, getattr(domain, "step", None) or 0.0
    if domain.low > 0 or domain.high < 0:
        knee = min(abs(domain.low), abs(domain.high))
    elif scale > start:
        knee = scale
    else:
        both_signs = domain.low < 0 < domain.high
        knee = start * (_KNEE_WITH_BOTH_SIGNS if both_signs else _KNEE) or width / _RANGE_LENGTH
    return max(knee, step / _NOTCH)


def _unfold(ratio: Array) -> Array:
    size = np.abs(ratio)
    return np.sign(ratio) * (np.minimum(size, 1) + np.log(np.maximum(size, 1)))


def _fold(unfolded: Array) -> Array:
    size = np.abs(unfolded)
    return np.sign(unfolded) * np.minimum(size, 1) * np.exp(np.clip(size - 1, 0, 700))
