"""A plant whose whole state is logged: x[t + 1] = A x[t] + B u[t] + c, by linear regression."""

from collections.abc import Sequence

import numpy as np

from safe_tuner.identification import series
from safe_tuner.identification.plants import Plants
from safe_tuner.identification.recording import Recording
from safe_tuner.identification.series import Array, rms

_EXACT = 0.03  # the share of a signal's increments that an all but exact fit leaves
_MOST_PREDICTABLE = 0.15  # the share of the residuals' variance that their past may explain
_MEMORIES = (0.5, 0.8, 0.9, 0.97)
_LEAST_EXCITATION = 1e-4


class StateFit:
    """Least squares for each signal's increments.

    Args:
        logs: On one clock, with one input sample a row. The first is the most telling.

    Attributes:
        excited: Whether the logs tell A from B; a single static gain does not, unless it saturates.
        exact: Whether next to nothing is left unexplained.
    """

    def __init__(self, logs: Sequence[Recording]) -> None:
        self._logs, states, rows = logs, len(logs[0].outputs), min(log.rows for log in logs)
        whole = [np.vstack([log.outputs, log.inputs]) for log in logs]
        records = np.array(  # (stretches, p + a, n)
            [
                each[:, end - rows : end]
                for each in whole
                for end in range(rows, len(each.T) + 1, rows)
            ]
        )
        centred = records - records.mean(axis=(0, 2))[:, None]
        self._scales = np.maximum(centred.std(axis=(0, 2)), 1e-300)
        scaled = centred[..., :-1] / self._scales[:, None]
        inputs = np.concatenate([scaled, np.ones_like(scaled[:, :1])], axis=1)
        increments = np.diff(records[:, :states])
        # Logs with wide swings are those that a linear model fits worst.
        sizes = rms(scaled[:, :states].reshape(len(scaled), -1))
        weights = (1 / np.maximum(sizes, sizes[0]))[:, None, None]
        inputs, increments = inputs * weights, increments * weights

        strengths = np.linalg.eigvalsh(_gram(inputs))
        self.excited = bool(strengths[0] > _LEAST_EXCITATION**2 * strengths[-1])
        self.exact, self._inputs = False, inputs
        if not self.excited:
            return
        self._rows = [_RowFit(inputs, increments[:, index]) for index in range(states)]
        self.exact = all(row.unexplained < _EXACT for row in self._rows)

    @property
    def whole_state(self) -> bool:
        """Whether what is left is noise, so that no state is hidden."""
        return self.exact or (
            self.excited
            and all(row.unexplained < _EXACT or row.is_noise(self._inputs) for row in self._rows)
        )

    def draw(self, count: int, rng: np.random.Generator, without: Sequence[int] = ()) -> Plants:
        """`without` leaves some logs out."""
        others = [log for index, log in enumerate(self._logs) if index not in without]
        if without and others and (rest := StateFit(others)).excited:
            return rest.draw(count, rng)
        slopes = np.stack([row.draw(count, rng)[:, :-1] for row in self._rows], axis=1)
        states, slopes = len(self._rows), slopes / self._scales
        identity, inputs = np.tile(np.eye(states), (count, 1, 1)), slopes[..., states:]
        delays = np.zeros((count, inputs.shape[-1]))
        return Plants(self._logs[0].dt, identity + slopes[..., :states], inputs, identity, delays)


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
