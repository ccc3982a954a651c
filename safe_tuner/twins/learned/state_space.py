"""A plant whose whole state is logged: x[t + 1] = A x[t] + B u[t] + c + what the episode added.

It needs no repetition, so it copes with random starts. Shapes are named as in `impulse.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_tuner.twins.learned import series
from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.impulse import Act
from safe_tuner.twins.learned.margins import contour
from safe_tuner.twins.learned.series import Array, rms

_EXACT = 0.03  # the share of a signal's increments that an all but exact fit leaves
_MOST_PREDICTABLE = 0.15  # the share of the residuals' variance that their past may explain
_MEMORIES = (0.5, 0.8, 0.9, 0.97)
_LEAST_EXCITATION = 1e-4


@dataclass(frozen=True)
class StateSpacePlant:
    """Draws of the plant, each with an episode that it reproduces at that episode's gains.

    Args:
        matrices: (s, p, p + a): A and B side by side.
        initial: (s, p): the first state.
        additions: (s, p, n - 1): all else that enters each step.
    """

    matrices: Array
    initial: Array
    additions: Array

    @property
    def contour(self) -> Array:
        return contour(self.additions.shape[-1] + 1)

    @cached_property
    def fraction(self) -> tuple[Array, Array, Array]:
        """As that of `ImpulsePlant`."""
        states = self.initial.shape[1]
        delay = np.exp(-self.contour)[:, None, None]
        delayed = delay * self.matrices[:, None]
        pencil, inputs = np.eye(states) - delayed[..., :states], delayed[..., states:]
        plant = np.moveaxis(np.linalg.solve(pencil, inputs), 1, -1)
        identity = np.eye(inputs.shape[-1])[None, :, :, None]
        return plant, identity * np.ones(len(delay)), np.linalg.det(pencil)

    def poles(self, gains: Array) -> Array:
        """(m, a, p) static gains -> the closed loops' (s, m, p) poles."""
        transition, inputs = np.split(self.matrices[:, None], [self.initial.shape[1]], axis=-1)
        return np.linalg.eigvals(transition + inputs @ gains)

    def run(self, act: Act, count: int, dtype: Any) -> tuple[Array, Array]:
        """As that of `ImpulsePlant`."""
        draws, states, width = self.matrices.shape
        matrices, additions = self.matrices.astype(dtype), self.additions.T[..., None].astype(dtype)
        rows = np.empty((len(additions) + 1, width, draws, count), dtype)
        rows[0, :states] = self.initial.T[..., None]
        for time, addition in enumerate(additions):
            row, following = rows[time], rows[time + 1, :states]
            act(time, row[:states], row[states:])
            np.matmul(matrices, row.swapaxes(0, 1), out=following.swapaxes(0, 1))
            following += addition
        act(len(additions), rows[-1, :states], rows[-1, states:])
        rows = np.moveaxis(rows, 0, -1)
        return rows[:states], rows[states:]


class StateFit:
    """Least squares for each signal's increments.

    Args:
        episodes: All that were logged, the reference first.
        names: The signals that may be the state.

    Attributes:
        excited: Whether the logs tell A from B; a single static gain does not, unless it saturates.
        exact: Whether next to nothing is left unexplained.
    """

    def __init__(self, episodes: Sequence[Episode], names: Sequence[str]) -> None:
        self._names = names
        records = np.array([self._record(episode) for episode in episodes])  # (logs, p + a, n)
        centred = records - records.mean(axis=(0, 2))[:, None]
        self._scales = np.maximum(centred.std(axis=(0, 2)), 1e-300)
        scaled = centred[..., :-1] / self._scales[:, None]
        inputs = np.concatenate([scaled, np.ones_like(scaled[:, :1])], axis=1)
        increments = np.diff(records[:, : len(names)])
        # Logs with wide swings are those that a linear model fits worst.
        sizes = rms(scaled[:, : len(names)].reshape(len(scaled), -1))
        weights = (1 / np.maximum(sizes, sizes[0]))[:, None, None]
        inputs, increments = inputs * weights, increments * weights

        strengths = np.linalg.eigvalsh(_gram(inputs))
        self.excited = bool(strengths[0] > _LEAST_EXCITATION**2 * strengths[-1])
        self.exact, self._inputs = False, inputs
        if not self.excited:
            return
        self._rows = [_RowFit(inputs, increments[:, index]) for index in range(len(names))]
        self.exact = all(row.unexplained < _EXACT for row in self._rows)

    @property
    def whole_state(self) -> bool:
        """Whether what is left is noise, so that no state is hidden."""
        return self.exact or (
            self.excited
            and all(row.unexplained < _EXACT or row.is_noise(self._inputs) for row in self._rows)
        )

    def plants(
        self, scenarios: Sequence[Sequence[Episode]], draws: int, rng: np.random.Generator
    ) -> list[StateSpacePlant]:
        """One for each episode of a trial. The draws take turns among the trials in `scenarios`."""
        states = len(self._names)
        slopes = np.stack([row.draw(draws, rng)[:, :-1] for row in self._rows], axis=1)
        matrices = np.eye(states, len(self._scales)) + slopes / self._scales
        plants = []
        for index in range(len(scenarios[0])):
            trials = [scenarios[draw % len(scenarios)] for draw in range(draws)]
            records = np.array([self._record(trial[index % len(trial)]) for trial in trials])
            additions = records[:, :states, 1:] - matrices @ records[..., :-1]
            plants.append(StateSpacePlant(matrices, records[:, :states, 0], additions))
        return plants

    def _record(self, episode: Episode) -> Array:
        return np.vstack([episode.stacked(self._names), episode.actions])


class _RowFit:
    """One signal's increments, (logs, n), on (logs, columns, n) inputs.

    Sensor noise enters an increment as a difference, and biases a plain fit. A leaky sum of both
    sides makes it white again (Steiglitz and McBride, 1965); its memory is chosen by the fit.
    """

    def __init__(self, inputs: Array, increments: Array) -> None:
        self._solve(inputs, increments)
        self.unexplained = self._size / max(float(rms(increments.ravel())), 1e-300)
        for memory in _MEMORIES:
            if _correlation(self._residuals) > -0.05:
                break
            leak = memory ** np.arange(increments.shape[-1])
            self._solve(series.convolve(leak, inputs), series.convolve(leak, increments))

    def is_noise(self, inputs: Array) -> bool:
        lags, length = range(1, 6), self._residuals.shape[-1]
        known = np.concatenate([inputs[:, :-1], self._residuals[:, None]], axis=1)
        past = np.concatenate([known[..., lags[-1] - lag : length - lag] for lag in lags], axis=1)
        now = self._residuals[:, lags[-1] :].ravel()
        columns = np.hstack(list(past)).T
        left = now - columns @ np.linalg.lstsq(columns, now, rcond=None)[0]
        by_chance = columns.shape[1] / len(now)
        return bool(1 - (left @ left) / (now @ now) < _MOST_PREDICTABLE + by_chance)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """(count, columns). Smooth or brief residuals count as few independent ones."""
        squares = self._residuals.ravel() ** 2 + 1e-300
        shares = squares / squares.sum()
        correlation = max(_correlation(self._residuals), 0.0)
        independent = (
            min(3 / (shares @ shares), len(shares)) * (1 - correlation) / (1 + correlation)
        )
        variance = squares.sum() / max(independent, 1.0)
        half = rng.standard_normal((-(-count // 2), len(self._gram)))
        normal = np.stack([half, -half], axis=1).reshape(-1, len(self._gram))[:count]
        return self._mean + normal @ np.linalg.cholesky(variance * np.linalg.inv(self._gram)).T

    def _solve(self, inputs: Array, increments: Array) -> None:
        self._gram = _gram(inputs)
        self._mean = np.linalg.solve(self._gram, np.einsum("lcn,ln->c", inputs, increments))
        self._residuals = increments - self._mean @ inputs
        self._size = float(rms(self._residuals.ravel()))


def _gram(inputs: Array) -> Array:
    return (inputs @ inputs.swapaxes(1, 2)).sum(axis=0)


def _correlation(residuals: Array) -> float:
    """Between neighbouring rows."""
    return float(
        np.vdot(residuals[:, 1:], residuals[:, :-1]) / (np.vdot(residuals, residuals) or 1)
    )
