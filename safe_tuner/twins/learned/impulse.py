"""A plant known by the impulse response P of the reference closed loop, which is always stable.

With y and u the changes from the reference episode, and K the feedback of its law,

    y = scatter + P * (u - K * y)

The episode itself holds the set-point response, the initial state and every disturbance that
repeats. Shapes name s draws, m candidates, p signals, a actions, n rows and k frequencies.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from safe_tuner.twins.learned import regression, series
from safe_tuner.twins.learned.feedback import frequency_response, respond
from safe_tuner.twins.learned.margins import contour
from safe_tuner.twins.learned.series import Array

# Reads the (p, s, m) signals of a row, and writes its (a, s, m) actions.
Act = Callable[[int, Array, Array], None]

_BLOCK = 24  # rows whose older past is one matrix product
# Records are faded by this factor before the FFT, so that its circular convolution is a causal one.
# Less would wrap around, and more would magnify single precision's rounding.
_FADE = 1e-4


@dataclass(frozen=True)
class ImpulsePlant:
    """Draws of the plant, for one episode.

    Args:
        signals: (p, n), as logged.
        actions: (a, n), as logged.
        taps: The reference law's feedback.
        heights: (s, p, a, hats): P at its knots.
        gain_errors: (s,): the share by which the plant's gain exceeds what P says.
        scatter: (s, p, n): how a repeat of the episode would differ from its log.
        settled: Whether P's tail is right for the law's integrators, if it has any.
    """

    signals: Array
    actions: Array
    taps: Array
    heights: Array
    gain_errors: Array
    scatter: Array
    settled: bool

    @cached_property
    def _response(self) -> Array:
        """(s, p, a, n). To first order, a gain error e adds e P (1 + K P)."""
        response = self.heights @ regression.hats_in_time(self.actions.shape[1])
        fed_back = respond(self.taps, response.swapaxes(1, 2))  # (s, pushed action, a, n)
        again = series.apply(response[:, None], fed_back).swapaxes(1, 2)
        response += self.gain_errors[:, None, None, None] * (response + again)
        response[..., 0] = 0  # An action cannot reach the reading that it answers.
        return response

    @property
    def contour(self) -> Array:
        return contour(self.actions.shape[1], self.settled)

    @cached_property
    def fraction(self) -> tuple[Array, Array, Array]:
        """The plant on the contour as numerator / denominator, (s, p, a, k) and (s, a, a, k), and
        the (s, k) factor that rids the denominator's determinant of unstable poles."""
        length = self.actions.shape[1]
        points = self.contour
        numerator = np.tensordot(self.heights, regression.hats_in_frequency(length, points), 1)
        around = np.einsum("apk,spbk->sabk", frequency_response(self.taps, points), numerator)
        numerator *= 1 + self.gain_errors[:, None, None, None]
        return numerator, np.eye(len(self.actions))[..., None] + around, np.ones((1, len(points)))

    def run(self, act: Act, count: int, dtype: Any) -> tuple[Array, Array]:
        """`count` loops on each draw, row by row: signals (p, s, m, n) and actions (a, s, m, n)."""
        draws, signals, actions, length = self._response.shape
        lags, lasting = self.taps.shape[-1] - 1, self.taps[..., -1].astype(dtype)
        weights = self._block_weights.astype(dtype, copy=False)
        taps = self.taps[..., -2::-1].swapaxes(1, 2).reshape(actions, -1).astype(dtype)
        scatter = self.scatter.swapaxes(1, 2)[..., None].astype(dtype)
        logged_signals = self.signals.T[..., None, None].astype(dtype)
        logged_actions = self.actions.T[..., None, None].astype(dtype)

        read = np.empty((length, signals, draws, count), dtype)
        given = np.empty((length, actions, draws, count), dtype)
        changes = np.zeros((lags - 1 + length, signals, draws, count), dtype)
        pushes = np.empty((draws, length * actions, count), dtype)
        fed_back, drift = np.zeros((2, actions, draws * count), dtype)
        integrates_twice = lasting.any()
        now = length * actions  # the weights' column for the block's first row
        for first in range(0, length, _BLOCK):
            rows, old = min(_BLOCK, length - first), first * actions
            free = weights[:, : rows * signals, now - old : now] @ pushes[:, :old]
            free = free.reshape(draws, rows, signals, count) + scatter[:, first : first + rows]
            for row in range(rows):
                time, new = first + row, row * actions
                recent = weights[:, row * signals : (row + 1) * signals, now : now + new]
                change = changes[time + lags - 1]
                np.add(free[:, row], recent @ pushes[:, old : old + new], out=change.swapaxes(0, 1))
                np.add(change, logged_signals[time], out=read[time])
                act(time, read[time], given[time])
                fed_back += taps @ changes[time : time + lags].reshape(lags * signals, -1)
                if integrates_twice:
                    drift += lasting @ change.reshape(signals, -1)
                    fed_back += drift
                push = pushes[:, old + new : old + new + actions].swapaxes(0, 1)
                np.subtract(given[time] - logged_actions[time], fed_back.reshape(push.shape), push)
        return np.moveaxis(read, 0, -1), np.moveaxis(given, 0, -1)

    def run_linear(self, taps: Array, added: Array, with_actions: bool) -> tuple[Array, Array]:
        """As `run`, for linear laws with one action, by one division in the frequency domain.

        Args:
            taps: (m, 1, p, lags): each law's feedback.
            added: (m, 1, n): what each adds to the action on the logged signals.
            with_actions: Whether the actions are worth working out; if not they are the log's.
        """
        length = self.actions.shape[1]
        size, fade, points, response, scatter, reference = self._spectra
        changed = frequency_response(taps[:, 0], points).swapaxes(0, 1) - reference[:, None]
        changed = changed.astype(np.complex64)[:, None]  # (p, 1, m, k)
        push = fft.rfft((added[:, 0] * fade).astype(np.float32), size) + changed[0] * scatter[0]
        around = 1 - changed[0] * response[0]
        for index in range(1, len(changed)):
            push += changed[index] * scatter[index]
            around -= changed[index] * response[index]
        push *= around.conj()  # NumPy's complex division is several times slower than this.
        push *= 1 / np.square(np.abs(around))
        changes = response * push
        changes += scatter

        def in_time(spectra: Array, logged: Array) -> Array:
            values = fft.irfft(spectra, size)[..., :length]
            values *= (1 / fade).astype(np.float32)
            values += logged[:, None, None].astype(np.float32)
            return values

        signals = in_time(changes, self.signals)
        if not with_actions:
            return signals, np.broadcast_to(self.actions[:, None, None], signals[:1].shape)
        for gain, change in zip(reference.astype(np.complex64), changes, strict=True):
            push += gain * change
        return signals, in_time(push[None], self.actions)

    @cached_property
    def _block_weights(self) -> Array:
        """(s, block * p, (n + block) * a): P at the lag from each past row to each of a block's."""
        draws, signals, _, length = self._response.shape
        lags = np.arange(_BLOCK)[:, None] + length - np.arange(length + _BLOCK)
        weights = self._response.astype(np.float32)[..., np.clip(lags, 0, length - 1)]
        return weights.transpose(0, 3, 1, 4, 2).reshape(draws, _BLOCK * signals, -1)

    @cached_property
    def _spectra(self) -> tuple[int, Array, Array, Array, Array, Array]:
        length = self.actions.shape[1]
        size, rate = fft.next_fast_len(length, real=True), -np.log(_FADE) / length
        fade = np.exp(-rate * np.arange(length))
        points = rate + 2j * np.pi * fft.rfftfreq(size)
        response, scatter = (
            fft.rfft(values * fade, size).swapaxes(0, 1)[:, :, None].astype(np.complex64)
            for values in (self._response[:, :, 0], self.scatter)
        )
        return size, fade, points, response, scatter, frequency_response(self.taps[0], points)
