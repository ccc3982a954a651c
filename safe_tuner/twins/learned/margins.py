"""Stability and robustness from a loop's frequency response, for many loops at once.

The loop is broken at the actuator, and its gain is L = top / bottom. Frequencies are in radians
per sample, on the last axis. The definitions are those of Astrom and Murray, "Feedback Systems".
"""

from functools import lru_cache

import numpy as np

from safe_tuner.twins.learned.series import Array

# What a loop reads whose phase never reaches -180 degrees, or whose gain never passes 1.
LARGEST_GAIN_MARGIN, LARGEST_PHASE_MARGIN = 100.0, 180.0
DETOUR = 5  # The contour's first points lie on an arc around the integrator's pole.


@lru_cache(maxsize=8)
def contour(length: int, settled: bool = True) -> Array:
    """The upper half of the Nyquist contour, as log z, for a log of `length` samples.

    Unless it is known how the loop has `settled`, it keeps away from motion slower than the log.
    """
    resolved = 4.0 / length
    slowest = 0.005 / length if settled else resolved
    arc = slowest * np.exp(0.5j * np.pi * np.arange(DETOUR) / DETOUR)
    coarse = np.geomspace(slowest, resolved, 32 * settled, endpoint=False)
    fine = np.geomspace(resolved, np.pi, round(np.log(np.pi / resolved) / 0.03))
    return np.concatenate([arc, 1j * coarse, 1j * fine])


def is_stable(characteristic: Array) -> Array:
    """Nyquist's criterion, for a function that is 1 at infinity and has no unstable pole.

    It has no unstable zero if it does not wind around 0 along the contour.
    """
    values = characteristic.reshape(-1, characteristic.shape[-1])
    # The two ends lie on the real axis, and count as being on their neighbours' side of it.
    above = values.imag > 0
    above[:, 0], above[:, -1] = above[:, 1], above[:, -2]
    rows, at = _changes(above)
    before, after = values[rows, at], values[rows, at + 1]
    left = _between(before, after, before.imag, after.imag).real < 0
    turns = np.bincount(rows, left * np.sign(before.imag - after.imag), len(values))
    stable = (turns == 0) & (values[:, 0].real > 0) & (values[:, -1].real > 0)
    return stable.reshape(characteristic.shape[:-1])


def peak_sensitivity(bottom: Array, closed: Array) -> Array:
    """The largest |1 / (1 + L)|, where `closed` is bottom + top."""
    squares = np.square(np.abs(closed[..., DETOUR:]) / np.abs(bottom[..., DETOUR:]))
    at, last = squares.argmin(axis=-1, keepdims=True), squares.shape[-1] - 1
    before, least, after = (
        np.take_along_axis(squares, (at + shift).clip(0, last), -1)[..., 0] for shift in (-1, 0, 1)
    )
    # A sharp peak falls between samples. There the squared distance from -1 is a parabola.
    inside = (at[..., 0] > 0) & (at[..., 0] < last)
    dip = np.square(after - before) / np.maximum(8 * (before - 2 * least + after), 1e-30)
    return np.maximum(least - inside * dip, least / 2) ** -0.5


def gain_and_phase_margins(top: Array, bottom: Array) -> tuple[Array, Array]:
    """The factor by which a stable loop's gain may rise, and its phase margin in degrees."""
    shape = top.shape[:-1]
    gain = (top * (1 / bottom))[..., DETOUR:].reshape(-1, top.shape[-1] - DETOUR)

    rows, at = _changes(gain.imag > 0)
    before, after = gain[rows, at], gain[rows, at + 1]
    # The Nyquist curve turns around 0, so its logarithm is what runs straight between samples.
    turn = np.log(after / before)
    crossing = np.abs(before) * np.exp(-turn.real * np.angle(-before) / turn.imag)
    on_the_left = _between(before, after, before.imag, after.imag).real < 0
    nearest = np.where(gain[:, -1].real > -1, -gain[:, -1].real, 0).astype(float)
    np.maximum.at(nearest, rows, np.where(on_the_left & (crossing < 1), crossing, 0))
    gain_margin = 1 / np.maximum(nearest, 1 / LARGEST_GAIN_MARGIN)

    rows, at = _changes(np.abs(gain) > 1)
    before, after = gain[rows, at], gain[rows, at + 1]
    turn = np.log(after / before)
    crossing = before * np.exp(-turn * np.log(np.abs(before)) / turn.real)
    phase_margin = np.full(len(gain), LARGEST_PHASE_MARGIN)
    np.fmin.at(phase_margin, rows, np.abs(np.angle(-crossing, deg=True)))
    return gain_margin.reshape(shape), phase_margin.reshape(shape)


def _changes(sides: Array) -> tuple[Array, Array]:
    """The rows and columns after which a (rows, k) flag changes."""
    changed = sides[:, 1:] != sides[:, :-1]
    rows, columns = np.divmod(np.flatnonzero(changed), changed.shape[1])
    return rows, columns


def _between(before: Array, after: Array, first: Array, second: Array) -> Array:
    """The point on the way where a quantity, which goes from `first` to `second`, is 0."""
    return before + (after - before) * (first / (first - second))
