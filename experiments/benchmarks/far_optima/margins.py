"""The true stability and margins of a loop for small signals, for many gains at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_tuner.experiments.benchmarks.far_optima.laws import Gains, Law
from safe_tuner.experiments.benchmarks.far_optima.machine import Matrices
from safe_tuner.models.space import Array

_FREQUENCIES = np.geomspace(1e-3, np.pi, 400)  # radians a sample


class SmallSignals:
    """A law around a plant whose action comes `delay` periods late."""

    def __init__(
        self, plant: Matrices, signals: Sequence[str], law: Law, delay: int, dt: float
    ) -> None:
        self._plant, self._signals, self._law = plant, signals, law
        a, b, c = plant
        self._delay, self._dt, self._z = delay, dt, np.exp(1j * _frequencies(a))
        z = self._z[:, None, None]
        response = c @ np.linalg.solve(z * np.eye(len(a)) - a, b[None]) / z**delay
        self._responses = dict(zip(signals, response.swapaxes(0, 1), strict=True))

    def radius(self, gains: Gains) -> Array:
        """Of the closed loop's largest pole: below 1 if it is stable."""
        a, b, c = self._plant
        waiting = self._delay * b.shape[1]
        unit = np.eye(len(a) + waiting + self._law.states)
        state, queue, own = np.split(unit, [len(a), len(a) + waiting])
        signals = dict(zip(self._signals, c @ state, strict=True))
        actions, after = self._law.step(gains, signals, own, self._dt)
        rows = np.stack(np.broadcast_arrays(*queue, *actions, *after), axis=1)
        applied, others = np.split(rows, [len(actions)], axis=1)
        closed = np.concatenate([a @ state + b @ applied, others], axis=1)
        return np.abs(np.linalg.eigvals(closed)).max(axis=-1)

    def margins(self, gains: Gains) -> dict[str, Array]:
        """The worst of all loops, each with the others closed. They presume stability."""
        paths = self._law.responses(gains, self._z, self._dt)

        def around(action: int, signals: Sequence[str]) -> Any:
            """That action's row of the return difference, with feedback from these signals."""
            row = np.eye(len(paths), dtype=complex)[action]
            for name in (name for name in signals if name in paths[action]):
                row = row - paths[action][name][..., None] * self._responses[name]
            return row

        rows = [around(action, self._signals) for action in range(len(paths))]
        whole = _determinant(rows)
        differences = np.array(
            [
                whole / _determinant([*rows[:action], around(action, kept), *rows[action + 1 :]])
                for action, kept in self._law.breaks()
            ]
        )
        return {
            "phase_margin": _phase_margin(differences - 1).min(axis=0),
            "peak_sensitivity": 1 / np.abs(differences).min(axis=(0, -1)),
        }


def _frequencies(a: Array) -> Array:
    """With more near each sharp resonance, where a peak could fall between two of the others."""
    poles = np.linalg.eigvals(a)
    rates = np.log(poles[poles.imag > 0])
    sharp = rates.imag[np.abs(rates.real) < 0.1 * rates.imag]
    return np.union1d(_FREQUENCIES, np.outer(sharp, np.linspace(0.8, 1.2, 200)))


def _determinant(rows: Sequence[Any]) -> Any:
    """By minors, which for three rows or fewer is far quicker than LAPACK."""
    first, *others = rows
    if not others:
        return first[..., 0]
    return sum(
        (-1) ** n * first[..., n] * _determinant([np.delete(row, n, -1) for row in others])
        for n in range(len(rows))
    )


def _phase_margin(loop: Any) -> Array:
    """At the crossover that has the least, or 180 degrees if there is none."""
    crosses = np.diff(np.abs(loop) > 1)
    before, after = loop[..., :-1][crosses], loop[..., 1:][crosses]
    turn = np.log(after / before)
    crossing = before * np.exp(-turn * np.log(np.abs(before)) / turn.real)
    margins = np.full(crosses.shape, 180.0)
    margins[crosses] = np.abs(np.angle(-crossing, deg=True))
    return margins.min(axis=-1)
