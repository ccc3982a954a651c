"""Draws of a plant, as linear systems after backlash, a static curve and a dead time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from safe_tuner.identification.curve import Curve
from safe_tuner.identification.series import Array

# Reads the (p, s, m) outputs of a row, and writes its (a, s, m) inputs.
Act = Callable[[int, Array, Array], None]


class Conditions(NamedTuple):
    """All that a run depends on, besides its inputs. The last axis is 1, or one for each run.

    Args:
        state: (s, x, m): at the first row.
        earlier: (lags, a, s, m): the inputs that are still on their way, oldest first, after the
            curve.
        pushes: (n, s, x, m): what else is added to the state in each step.
        offsets: (n, s, p, m): what is added to each output, noise included.
    """

    state: Array
    earlier: Array
    pushes: Array
    offsets: Array


@dataclass(frozen=True)
class Plants:
    """x[t + 1] = A x[t] + B curve(backlash(u))[t - delay], and y = C x.

    Args:
        period: The time between two samples.
        transition: (s, x, x): A.
        input_matrix: (s, x, a): B.
        output_matrix: (s, p, x): C.
        delays: (s, a), in samples. Between samples the input is interpolated.
        curve: Its pieces, if the plant has one.
        slopes: (s, a, pieces): those of the curve.
        backlash: (a,): the width of each input's play, if any has one.
    """

    period: float
    transition: Array
    input_matrix: Array
    output_matrix: Array
    delays: Array
    curve: Curve | None = None
    slopes: Array | None = None
    backlash: Array | None = None

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The draws of all. Those of lower order get states that nothing reaches."""
        states = max(part.transition.shape[1] for part in parts)

        def stacked(name: str, *axes: int) -> Array:
            arrays = [vars(part)[name] for part in parts]
            grown = (
                [(0, states - a.shape[i] if i in axes else 0) for i in range(a.ndim)]
                for a in arrays
            )
            return np.concatenate(list(map(np.pad, arrays, grown)))

        return replace(
            parts[0],
            transition=stacked("transition", 1, 2),
            input_matrix=stacked("input_matrix", 1),
            output_matrix=stacked("output_matrix", 2),
            delays=stacked("delays"),
            slopes=stacked("slopes") if parts[0].curve else None,
        )

    def __len__(self) -> int:
        return len(self.transition)

    def __getitem__(self, draws: Array) -> Self:
        arrays = ("transition", "input_matrix", "output_matrix", "delays", "slopes")
        return replace(self, **{n: v[draws] for n in arrays if (v := vars(self)[n]) is not None})

    @cached_property
    def poles(self) -> Array:
        """(s, x), in z."""
        return np.linalg.eigvals(self.transition).astype(complex)

    @property
    def is_linear(self) -> bool:
        return self.curve is None and self.backlash is None

    @property
    def lags(self) -> int:
        """How many earlier inputs can still be on their way."""
        return int(self.delays.max()) + 1

    def curved(self, inputs: Array) -> Array:
        """(a, s or 1, ...) inputs behind the backlash -> what reaches the linear part."""
        if self.curve is None or self.slopes is None:
            return inputs
        slopes = self.slopes.T.reshape(self.slopes.T.shape + (1,) * (inputs.ndim - 2))
        return (self.curve.pieces(inputs) * slopes.astype(inputs.dtype)).sum(axis=0)

    def linearised(self, usual: Array, resting: Array) -> Self:
        """With the curve's steepest slope at any of the (a, n) `resting` inputs.

        A loop that rests in a dead band does not stay there, so it is never less than the mean
        slope over the (a, n) `usual` inputs.
        """
        if self.curve is None or self.slopes is None:
            return self
        mean, steepest = (
            pick(np.take_along_axis(self.slopes, self.curve.piece_of(inputs)[None], 2), axis=2)
            for pick, inputs in ((np.mean, usual), (np.max, resting))
        )
        steeper = self.input_matrix * np.maximum(mean, steepest)[:, None]
        return replace(self, input_matrix=steeper, curve=None, slopes=None)

    def resolvent(self, points: Array) -> Array:
        """C (z I - A)^-1 at z = exp(points): (s, k, p, x)."""
        pencil = np.exp(points)[:, None, None] * np.eye(self.transition.shape[1])
        pencil = (pencil - self.transition[:, None]).swapaxes(2, 3)
        return np.linalg.solve(pencil, self.output_matrix.swapaxes(1, 2)[:, None]).swapaxes(2, 3)

    def response(self, points: Array, resolvent: Array | None = None) -> Array:
        """Of the linear part with its dead time, at z = exp(points): (s, p, a, k)."""
        whole, part = np.divmod(self.delays[:, None, :, None], 1)
        lateness = np.exp(-whole * points) * (1 + part * np.expm1(-points))
        resolvent = self.resolvent(points) if resolvent is None else resolvent
        return np.moveaxis(resolvent @ self.input_matrix[:, None], 1, -1) * lateness

    def arriving(self, inputs: Array) -> Array:
        """(lags + n, a, s, m) curved inputs -> the (n, s, a, m) that arrive in each step."""
        whole, part = np.divmod(self.delays, 1)
        rows = np.arange(self.lags, len(inputs))[:, None, None] - whole.astype(int)
        draw, index = np.indices(whole.shape)
        newer, older = inputs[rows, index, draw], inputs[rows - 1, index, draw]
        return newer + part[..., None] * (older - newer)

    def run(
        self, conditions: Conditions, act: Act, count: int, dtype: Any = np.float64
    ) -> tuple[Array, Array, Array]:
        """`count` loops on each draw: outputs (p, s, m, n), inputs (a, s, m, n), the last state."""
        (draws, states, inputs), lags = self.input_matrix.shape, self.lags
        whole, part = np.divmod(self.delays, 1)
        newer = self.input_matrix * (1 - part[:, None])
        # The change of the state, since single precision would round a slow pole to 1.
        change = self.transition - np.eye(states)
        step = np.concatenate([change, newer, self.input_matrix - newer], axis=2).astype(dtype)
        reading = self.output_matrix.astype(dtype)
        pushes, offsets = conditions.pushes.astype(dtype), conditions.offsets.astype(dtype)
        rows = len(offsets)

        outputs = np.empty((rows, draws, reading.shape[1], count), dtype)
        given = np.empty((lags + rows, inputs, draws, count), dtype)
        is_bent = not self.is_linear
        curved = np.empty_like(given) if is_bent else given
        half = None if self.backlash is None else self.backlash[:, None, None].astype(dtype) / 2
        place = given[lags]  # The play is centred on the first input.
        curved[:lags] = conditions.earlier
        table = curved.reshape(-1, count)
        draw, index = np.indices(whole.shape)
        places = ((lags - whole.astype(int)) * inputs + index) * draws + draw
        vector = np.empty((draws, states + 2 * inputs, count), dtype)
        state, now, before = np.split(vector, [states, states + inputs], axis=1)
        state[:], now[:] = conditions.state, table[places - inputs * draws]
        for time, output in enumerate(outputs):
            np.matmul(reading, state, out=output)
            output += offsets[time]
            act(time, output.swapaxes(0, 1), asked := given[lags + time])
            if is_bent:
                place = asked if half is None else place.clip(asked - half, asked + half)
                curved[lags + time] = self.curved(place)
            before[:] = now
            now[:] = table[time * inputs * draws :].take(places, axis=0)
            moved = step @ vector
            moved += pushes[time]
            state += moved
        return outputs.transpose(2, 1, 3, 0), np.moveaxis(given[lags:], 0, -1), state
