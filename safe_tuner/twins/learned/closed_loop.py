"""Candidate controllers closed around the draws of a plant. Shapes are named as in `impulse.py`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.feedback import Feedback, frequency_response
from safe_tuner.twins.learned.impulse import ImpulsePlant
from safe_tuner.twins.learned.law import Gains, Law
from safe_tuner.twins.learned.scoring import Batch
from safe_tuner.twins.learned.series import Array
from safe_tuner.twins.learned.state_space import StateSpacePlant

_MOST_VALUES = 30_000_000  # in one run through time, to bound its memory
CACHED_CANDIDATES = 24  # in the frequency domain, so that the arrays stay in the processor's cache


@dataclass(frozen=True)
class ClosedLoop:
    """One episode of the reference trial, to be run again with other gains.

    Args:
        plant: Its draws.
        signals: The names of the plant's outputs.
        inputs: The other signals, which are replayed as logged.
        episode: The log.
        law: The controller.
        feedback: Its linear part.
        mismatch: (a, n): what the logged action differs by from the law's.
        draws: The number of the plant's draws.
    """

    plant: ImpulsePlant | StateSpacePlant
    signals: Sequence[str]
    inputs: Sequence[str]
    episode: Episode
    law: Law
    feedback: Feedback
    mismatch: Array
    draws: int

    def simulate(self, gains: Gains, with_actions: bool = True) -> Iterator[tuple[Array, Batch]]:
        """The (s, m) responses, some candidates at a time, with their indices."""
        pending = np.arange(len(next(iter(gains.values()))))
        plant, loop = self.plant, self.law.loop
        if isinstance(plant, ImpulsePlant) and self._is_linear and len(pending):
            taps, added = self.feedback.at(gains)
            saturating = []
            for part in parts(pending, CACHED_CANDIDATES):
                signals, actions = plant.run_linear(
                    taps[part], added[part], with_actions or self.law.bounded
                )
                if self.law.bounded:
                    beyond = (actions.min(-1) < loop.low[0]) | (actions.max(-1) > loop.high[0])
                    saturating.append(part[beyond.any(axis=(0, 1))])
                if not saturating or len(saturating[-1]) < len(part):
                    yield part, self._batch(signals, actions)  # The saturating ones come again.
            pending = np.concatenate([pending[:0], *saturating])
        width = self.draws * len(self.episode) * 2 * (len(self.signals) + len(loop.low))
        for part in parts(pending, max(2 * _MOST_VALUES // width, 1)):
            yield part, self._batch(*self._run({name: v[part] for name, v in gains.items()}))

    def loop_gain(self, taps: Array) -> tuple[Array, Array, Array]:
        """On the Nyquist contour, (s, m, k): the return difference's numerator and denominator, and
        a function whose zeros are the closed loop's poles.

        With one action the first is the second times 1 + L. With several, times det(I + L).
        """
        numerator, denominator, factor = (part.astype(np.complex64) for part in self.plant.fraction)
        points = self.plant.contour
        law = frequency_response(taps, points).astype(np.complex64)  # (m, a, p, k)
        if law.shape[1] == 1:
            bottom = denominator[:, 0]
            closed = bottom - law[:, 0, 0] * numerator[:, 0]
            for index in range(1, law.shape[2]):
                closed -= law[:, 0, index] * numerator[:, index]
        else:
            matrices = denominator[:, None] - np.einsum("mapk,spbk->smabk", law, numerator)
            closed, bottom = _determinant(matrices), _determinant(denominator[:, None])
        return closed, bottom, closed * factor[:, None]

    @property
    def _is_linear(self) -> bool:
        actions, loop = self.episode.actions, self.law.loop
        inside = len(actions) == 1 and loop.low[0] < actions.min() and actions.max() < loop.high[0]
        return bool(inside and self.feedback.linear and self._dtype is np.float32)

    @property
    def _dtype(self) -> type:
        """Single precision, unless the motion is tiny beside its operating point."""
        values = np.vstack([self.episode.stacked(self.signals), self.episode.actions])
        sizes = np.abs(values).max(axis=1)
        fine = (sizes <= 1e3 * np.ptp(values, axis=1)) & (sizes < 1e12) & (sizes > 1e-12)
        return np.float32 if fine.all() else np.float64

    def _run(self, gains: Gains) -> tuple[Array, Array]:
        count, dtype, law = len(next(iter(gains.values()))), self._dtype, self.law
        step = law.start({n: np.tile(v.astype(dtype), (self.draws, 1)) for n, v in gains.items()})
        inputs = {name: self.episode.signals[name].tolist() for name in self.inputs}
        additions = (law.offset[:, None] + self.mismatch).T.tolist()
        low, high = law.loop.low.tolist(), law.loop.high.tolist()
        bounded = law.bounded

        def act(time: int, signals: Array, actions: Array) -> None:
            row = {name: values[time] for name, values in inputs.items()}
            row.update(zip(self.signals, signals, strict=True))
            for index, wanted in enumerate(step(row)):
                action = np.add(wanted, additions[time][index], out=actions[index])
                if bounded:
                    action.clip(low[index], high[index], out=action)

        return self.plant.run(act, count, dtype)

    def _batch(self, signals: Array, actions: Array) -> Batch:
        logged = {name: self.episode.signals[name] for name in self.inputs}
        driven = dict(zip(self.signals, signals, strict=True))
        return Batch(logged | driven, actions, None, self.law.loop)


def parts(indices: Array, most: int) -> list[Array]:
    return np.array_split(indices, -(-len(indices) // most)) if len(indices) else []


def _determinant(matrices: Array) -> Array:
    """Of (..., a, a, k)."""
    if matrices.shape[-2] == 2:
        (a, b), (c, d) = np.moveaxis(matrices, (-3, -2), (0, 1))
        return a * d - b * c
    return np.linalg.det(np.moveaxis(matrices, -1, -3))
