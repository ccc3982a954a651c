"""How a log began, and what disturbed it, according to each draw of the plant.

A Kalman filter follows the log. With its corrections put back in, the plant repeats that log
exactly, even where it is unstable. So the log can be run again under other inputs, and its start
and its disturbance can be exchanged for those of another.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from safe_tuner.identification.backlash import behind
from safe_tuner.identification.plants import Conditions, Plants
from safe_tuner.identification.series import Array

# The filter's bandwidth, in radians for the length of a log. The start is thus read from about the
# first tenth of it, and a later step in the load does not count as part of the start.
_BANDWIDTH = 20.0
_EARLIER_PIECES = 3  # in which the inputs from before the log are guessed
_FADING = 60.0
_RIDGE = 1e-5
_LOGS_AT_ONCE = 12


class Start(NamedTuple):
    """`state` (s, x) and `earlier` (lags, a, s) as in `Conditions`, and the steady parts of the
    `push` (s, x) and of the `offset` (s, p): the operating point."""

    state: Array
    earlier: Array
    push: Array
    offset: Array


class Disturbance(NamedTuple):
    """Loads, noise and misfit: (n, s, x) `pushes` and (n, s, p) `offsets`."""

    pushes: Array
    offsets: Array


def conditions(
    starts: Sequence[Start], disturbances: Sequence[Disturbance], rows: int, chance: float = 1.0
) -> Conditions:
    """The draws take turns among the starts, and among the disturbances, which may be none.

    `chance` is a factor on the part of the loads that does not repeat from log to log.
    """
    draws = np.arange(len(starts[0].state))
    state, earlier, push, offset = (np.array(part) for part in zip(*starts, strict=True))
    own = draws % len(starts), draws
    earlier = np.moveaxis(earlier[own[0], ..., draws], 0, -1)
    pushes, offsets = np.tile(push[own], (rows, 1, 1)), np.tile(offset[own], (rows, 1, 1))
    if disturbances:
        loads, noises = (
            np.array([values[np.minimum(np.arange(rows), len(values) - 1)] for values in part])
            for part in zip(*disturbances, strict=True)
        )
        repeating, turns = _repeating(loads), draws % len(disturbances)
        pushes += repeating + chance * (loads[turns, :, draws].swapaxes(0, 1) - repeating)
        offsets += noises[turns, :, draws].swapaxes(0, 1)
    return Conditions(*(part[..., None] for part in (state[own], earlier, pushes, offsets)))


def _repeating(loads: Array) -> Array:
    """The mean of (l, n, s, x) loads, less what chance would leave in it (James and Stein)."""
    mean = loads.mean(axis=0)
    by_chance = ((loads - mean) ** 2).mean(axis=0).sum(axis=(0, 2)) / max(len(loads) - 1, 1)
    return mean * np.maximum(1 - by_chance / ((mean**2).sum(axis=(0, 2)) + 1e-300), 0)[:, None]


class Observer:
    """The plants with a drifting load on each input and, if there are several, on each output.

    Args:
        plants: The draws.
        scales: (p,): each output's range.
        rows: The length of a usual log.
    """

    def __init__(self, plants: Plants, scales: Array, rows: int) -> None:
        self._plants, self._scales = plants, scales
        (draws, states, inputs), outputs = plants.input_matrix.shape, len(scales)
        loads, drifts = slice(states, states + inputs), slice(states + inputs, None)
        size = states + inputs + outputs * (outputs > 1)
        self._states, self._loads = states, loads
        self._transition = np.tile(np.eye(size), (draws, 1, 1))
        self._transition[:, :states, :states] = plants.transition
        self._transition[:, :states, loads] = plants.input_matrix
        self._reading = np.zeros((draws, outputs, size))
        self._reading[..., :states] = plants.output_matrix / scales[:, None]
        self._reading[..., drifts] = np.eye(outputs)[:, : size - loads.stop]

        bandwidth = min(_BANDWIDTH / rows, 0.5)
        answers = np.abs(plants.response(np.array([1j * bandwidth]))[..., 0]) / scales[:, None]
        steps = np.full((draws, size), bandwidth)
        steps[:, loads] /= answers.max(axis=1) + 1e-100
        steps[:, :states] = 1e-4 * np.abs(plants.input_matrix * steps[:, None, loads]).max(axis=2)
        self._gain = _kalman_gain(self._transition, self._reading, steps**2)

    def explain(self, logs: Sequence[tuple[Array, Array]]) -> list[tuple[Start, Disturbance]]:
        """Each log is its (p, n) outputs and its (a, n) inputs, on the plants' clock."""
        parts = (logs[at : at + _LOGS_AT_ONCE] for at in range(0, len(logs), _LOGS_AT_ONCE))
        return [found for part in parts for found in self._explain(part)]

    def _explain(self, logs: Sequence[tuple[Array, Array]]) -> list[tuple[Start, Disturbance]]:
        """One pass of the filter has a column for each log, and one for each unknown of a start."""
        plants, lags, size = self._plants, self._plants.lags, self._transition.shape[1]
        draws, states, inputs = plants.input_matrix.shape
        rows, guesses = max(outputs.shape[1] for outputs, _ in logs), self._earlier_guesses()
        unknowns = size + guesses.shape[-1]
        given = np.zeros((lags + rows, inputs, draws, len(logs) + unknowns))
        seen = np.zeros((rows, 1, len(self._scales), len(logs) + unknowns))
        given[:lags, ..., len(logs) + size :] = guesses
        levels = []
        for index, (outputs, applied) in enumerate(logs):
            curved = plants.curved(behind(applied, plants.backlash)[:, None]) + np.zeros((draws, 1))
            levels.append(curved[..., 0])
            moved = np.moveaxis(curved - curved[..., :1], -1, 0)
            given[lags : lags + len(moved), ..., index] = moved
            seen[: len(moved), 0, :, index] = (outputs.T - outputs[:, 0]) / self._scales

        estimates = np.empty((rows + 1, draws, size, given.shape[-1]))
        estimates[0], estimates[1:] = 0, self._gain @ seen
        estimates[0, ..., len(logs) : len(logs) + size] = np.eye(size)
        estimates[1:, :, :states] += plants.input_matrix @ plants.arriving(given)
        corrected = self._transition - self._gain @ self._reading
        for now, following in pairwise(estimates):
            following += corrected @ now
        errors = seen - self._reading @ estimates[:-1]  # (n, s, p, columns)

        found = []
        for index, (outputs, _) in enumerate(logs):
            own = errors[: outputs.shape[1]]
            effects = own[..., len(logs) :]
            # Later rows hold ever more of the loads, and of the model's misfit.
            weights = 1 / (1 + _FADING * np.arange(len(own)) / len(own))[:, None, None]
            values = _least_squares(effects * weights[..., None], -own[..., index] * weights)
            innovations = own[..., index] + np.einsum("nspu,su->nsp", effects, values)
            earlier = levels[index] + np.einsum("lasu,su->las", guesses, values[:, size:])
            push, offset = self._steady(values[None, :, :size])
            push = push[0] - (plants.input_matrix @ levels[index].T[..., None])[..., 0]
            start = Start(values[:, :states], earlier, push, offset[0] + outputs[:, 0])
            found.append((start, self._disturbance(innovations)))
        return found

    def _disturbance(self, innovations: Array) -> Disturbance:
        corrections = np.einsum("sxp,nsp->nsx", self._gain, innovations)
        pushes, offsets = self._steady(corrections.cumsum(axis=0) - corrections)
        pushes += corrections[..., : self._states]
        return Disturbance(pushes, offsets + innovations * self._scales)

    def _steady(self, estimates: Array) -> tuple[Array, Array]:
        """(n, s, all states) -> what their loads and drifts add to the state and the outputs."""
        further = estimates[..., self._states :]
        pushes = np.einsum("sxa,nsa->nsx", self._plants.input_matrix, estimates[..., self._loads])
        offsets = np.einsum("spd,nsd->nsp", self._reading[..., self._states :], further)
        return pushes, offsets * self._scales

    def _earlier_guesses(self) -> Array:
        """(lags, a, s, unknowns): pieces of each input's dead time."""
        plants = self._plants
        ages = np.arange(plants.lags)[::-1, None, None] / (plants.delays.T + 1)
        pieces = np.floor(ages * _EARLIER_PIECES)[..., None] >= np.arange(_EARLIER_PIECES)
        apart = pieces[..., None, :] * np.eye(len(plants.delays.T))[:, None, :, None]
        return apart.reshape(*pieces.shape[:3], -1)


def _least_squares(effects: Array, targets: Array) -> Array:
    """(n, s, p, u), (n, s, p) -> (s, u). What has no effect of its own stays 0."""
    columns = effects.transpose(1, 3, 0, 2).reshape(effects.shape[1], effects.shape[3], -1)
    gram = columns @ columns.swapaxes(1, 2)
    sizes = np.sqrt(gram.diagonal(0, 1, 2) + 1e-200)
    pulls = columns @ targets.swapaxes(0, 1).reshape(len(columns), -1, 1)
    gram = gram / (sizes[..., None] * sizes[:, None]) + _RIDGE * np.eye(sizes.shape[1])
    return np.linalg.solve(gram, pulls / sizes[..., None])[..., 0] / sizes


def _kalman_gain(transition: Array, reading: Array, variances: Array) -> Array:
    """For sensor noise of 1, by the doubling algorithm (Anderson and Moore, "Optimal Filtering").

    Each round doubles the time for which the filter has run.
    """
    identity = np.eye(transition.shape[1])
    step, seen = transition.swapaxes(1, 2), reading.swapaxes(1, 2) @ reading
    covariance = variances[..., None] * identity
    for _ in range(10):
        inverse = np.linalg.inv(identity + seen @ covariance)
        covariance = covariance + step.swapaxes(1, 2) @ covariance @ inverse @ step
        seen = seen + step @ inverse @ seen @ step.swapaxes(1, 2)
        step = step @ inverse @ step
    shared = covariance @ reading.swapaxes(1, 2)
    return transition @ shared @ np.linalg.inv(reading @ shared + np.eye(reading.shape[1]))
