"""The families of models: G = B / A, after a dead time and a static curve on each input.

A is a product of sections. The first has one pole or two, anywhere: it may integrate or be
unstable. Each further one is a stable pair. With d = z - 1, the numerator is a free polynomial in d
times a power of 1 + d / 2, which stands for the zeros that sampling brings.
"""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from safe_tuner.identification.series import Array

LEAST_DAMPING = 0.003
_SHORTEST_TIME = 0.4  # of a pair, in samples: its frequency stays below Nyquist's
_FASTEST_DECAY = 8.0  # per sample
# The prior's standard deviations: of the logarithms of a pair's time and damping, and of a slope.
_TIME_SD, _DAMPING_SD, _SLOPE_SD = 2.0, 1.2, 0.7
_FIRST_SECTION_SD = 10.0

Section = tuple[complex, ...]


class Family(NamedTuple):
    """How many poles and zeros."""

    poles: int
    zeros: int


@dataclass(frozen=True)
class Model:
    """A family's parameters, other than those of the numerator, which enter linearly.

    Args:
        family: Its orders.
        inputs: How many there are.
        horizon: The longest log, in samples. Slower poles are all much the same.
        parameters: Those of the sections, each input's dead time, and the logarithms of the
            curve's slopes, if there is one.
        may_grow: Whether a pole may be unstable.
    """

    family: Family
    inputs: int
    horizon: float
    parameters: Array
    may_grow: bool = True

    @classmethod
    def of(cls, poles: Array, zeros: int, delays: Array, slopes: Array, horizon: float) -> Self:
        """From poles in s, per sample. The slowest or most unstable make the first section."""
        real = sorted(
            (complex(pole.real) for pole in poles if not pole.imag), key=lambda p: -p.real
        )
        pairs = [(pole, pole.conjugate()) for pole in poles if pole.imag > 0]
        first = [horizon * -real.pop(0).real] if len(poles) % 2 else []
        pairs += zip(real[::2], real[1::2], strict=True)
        pairs.sort(key=lambda pair: -pair[0].real if pair[0].real > 0 else abs(pair[0]))
        if not first:
            one, other = pairs.pop(0)
            first = [horizon * -(one + other).real, horizon**2 * (one * other).real]
        values = list(np.arcsinh(first))
        for one, other in pairs:
            time = max(abs(one * other), horizon**-2) ** -0.5
            damping = (abs(one.real) + abs(other.real)) * time / 2
            values += math.log(time), math.log(max(damping, LEAST_DAMPING))
        parameters = np.concatenate([values, delays, slopes.ravel()])
        return cls(Family(len(poles), zeros), len(delays), horizon, parameters).moved(0.0)

    def moved(self, step: Array | float) -> Self:
        return replace(self, parameters=np.clip(self.parameters + step, *self.bounds))

    def without_growth(self) -> Self:
        """With its unstable poles mirrored, and bounds that keep a fit from moving them back."""
        poles = -np.abs(self.poles.real) + 1j * self.poles.imag
        mirrored = self.of(poles, self.family.zeros, self.delays, self.log_slopes, self.horizon)
        return replace(mirrored, may_grow=False)

    @property
    def delays(self) -> Array:
        return self.parameters[self.family.poles : self.family.poles + self.inputs]

    @property
    def log_slopes(self) -> Array:
        """(a, pieces). There are no pieces without a curve."""
        return self.parameters[self.family.poles + self.inputs :].reshape(self.inputs, -1)

    @property
    def poles(self) -> Array:
        return np.array([pole for section in self.sections for pole in section])

    @cached_property
    def sections(self) -> list[Section]:
        """Their poles in s, the first section last."""
        return self.nudged(0, 0.0)

    def nudged(self, parameter: int, step: float) -> list[Section]:
        """The sections, with one parameter changed."""
        values = self.parameters[: self.family.poles].tolist()
        values[parameter] += step
        first = [math.sinh(v) / self.horizon**i for i, v in enumerate(values[: self._first], 1)]
        found: list[Section] = []
        for index in range(self._first, len(values), 2):
            rate, damping = math.exp(-values[index]), math.exp(values[index + 1])
            found.append(_roots(2 * damping * rate, rate**2))
        return [*found, _roots(*first) if len(first) == 2 else (complex(-first[0]),)]

    def section_of(self, parameter: int) -> int:
        """Its index in `sections`."""
        return -1 if parameter < self._first else (parameter - self._first) // 2

    @property
    def bounds(self) -> Array:
        """(2, parameters)."""
        size = len(self.parameters)
        return _bounds(self.family.poles, self.inputs, size, self.horizon, self.may_grow)

    def prior(self, pace: float) -> Array:
        """The means and the standard deviations. A pair is expected a little beyond the `pace`."""
        return _prior(self.family.poles, self.inputs, len(self.parameters), self.horizon, pace)

    @property
    def _first(self) -> int:
        return 2 - self.family.poles % 2


def _table(poles: int, size: int, first: list[Any], pair: list[Any], rest: list[Any]) -> Array:
    """Two numbers for each parameter. The last of the `rest` stands for every slope."""
    rows = first[: 2 - poles % 2] + pair * ((poles - 1) // 2) + rest + rest[-1:] * size
    return np.array(rows[:size]).T


@lru_cache(maxsize=64)
def _bounds(poles: int, inputs: int, size: int, horizon: float, may_grow: bool) -> Array:
    lowest = (-0.5 * horizon, -0.2 * horizon**2) if may_grow else (0.0, 0.0)
    first = [(lowest[0], _FASTEST_DECAY * horizon), (lowest[1], 6 * horizon**2)]
    pair = [(math.log(_SHORTEST_TIME), math.log(horizon)), (math.log(LEAST_DAMPING), 5.0)]
    rest = [(0.0, 0.4 * horizon)] * inputs + [(-5.0, 3.0)]
    return _table(poles, size, list(np.arcsinh(first)), pair, rest)


@lru_cache(maxsize=64)
def _prior(poles: int, inputs: int, size: int, horizon: float, pace: float) -> Array:
    pair = [(math.log(0.3 / pace), _TIME_SD), (0.0, _DAMPING_SD)]
    rest = [(0.0, horizon)] * inputs + [(0.0, _SLOPE_SD)]
    return _table(poles, size, [(0.0, _FIRST_SECTION_SD)] * 2, pair, rest)


def _roots(linear: float, constant: float) -> Section:
    """Of s^2 + linear s + constant, without cancellation."""
    larger = -(linear + math.copysign(1, linear) * cmath.sqrt(linear**2 - 4 * constant)) / 2
    return larger, larger.conjugate() if larger.imag else complex(constant / (larger.real or 1.0))


def section_at(section: Section, delta: Array, spacing: Array | float = 1.0) -> Array:
    """The section's polynomial in z - 1, for a clock with `spacing` samples to a step."""
    exp = cmath.exp if isinstance(spacing, float) else np.exp
    roots: list[Any] = [exp(pole * spacing) - 1 for pole in section]
    if len(roots) == 1:
        return delta - roots[0].real
    return (delta - (roots[0] + roots[1]).real) * delta + (roots[0] * roots[1]).real
