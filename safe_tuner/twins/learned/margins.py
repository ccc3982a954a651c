"""Stability and robustness from a loop's frequency response, for many loops at once.

The loop is broken at the actuator, and its gain is L. Frequencies are in radians
per sample, on the last axis. The definitions are those of Astrom and Murray, "Feedback Systems".
"""

import numpy as np

from safe_tuner.identification.series import Array

# What a loop reads whose phase never reaches -180 degrees, or whose gain never passes 1.
LARGEST_GAIN_MARGIN, LARGEST_PHASE_MARGIN = 100.0, 180.0
DETOUR = 5  # The contour's first points lie on an arc around the integrator's pole.
_SPACING = 0.03  # between the logarithms of neighbouring frequencies
_SHARP = 0.15  # A pole with less damping gets frequencies of its own.


class Contour:
    """The upper half of the Nyquist contour, for a log of some `length` and `poles` in z.

    Attributes:
        points: As log z.
        axis: Those that are frequencies.
        closed: Those that go around all motion that grows by a third within a log. No log can tell
            whether slower motion grows.
    """

    def __init__(self, length: int, poles: Array) -> None:
        radius, resolved = 0.3 / length, 4.0 / length
        arc = radius * np.exp(0.5j * np.pi * np.arange(DETOUR) / DETOUR)
        slow = np.geomspace(0.005 / length, radius, 10, endpoint=False)
        coarse = np.geomspace(radius, resolved, 14, endpoint=False)
        fine = np.geomspace(resolved, np.pi, round(np.log(np.pi / resolved) / _SPACING))
        fine = np.union1d(fine, _around_resonances(poles, resolved))
        self.points = np.concatenate([arc, 1j * slow, 1j * coarse, 1j * fine])
        self.axis = slice(DETOUR, None)
        self.closed = np.r_[:DETOUR, DETOUR + len(slow) : len(self.points)]


def _around_resonances(poles: Array, lowest: float) -> Array:
    """Frequencies between which no pole turns the phase by more than some 12 degrees."""
    found = [np.zeros(0)]
    for pole in np.log(poles[poles.imag > 0]):
        if (width := max(abs(pole.real), 1e-3 * pole.imag)) < _SHARP * pole.imag:
            own = pole.imag + width * np.tan(np.linspace(-1.4, 1.4, 19))
            # On a grid of powers of two, so that the draws share most of their frequencies.
            grid = 2.0 ** np.floor(np.log2(np.gradient(own) / 1.5))
            found.append(np.round(own / grid) * grid)
    frequencies = np.concatenate(found)
    return frequencies[(frequencies > lowest) & (frequencies < np.pi)]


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


def peak_sensitivity(difference: Array) -> Array:
    """The largest |1 / (1 + L)|. A sharp peak falls between two samples, on their chord."""
    at, last = np.abs(difference).argmin(axis=-1, keepdims=True), difference.shape[-1] - 1
    near = np.take_along_axis(difference, at, -1)
    chords = np.take_along_axis(difference, (at + np.array([-1, 1])).clip(0, last), -1) - near
    shares = -(near * chords.conj()).real / (np.abs(chords) ** 2 + 1e-30)
    return 1 / np.maximum(np.abs(near + shares.clip(0, 1) * chords).min(axis=-1), 1e-6)


def gain_and_phase_margins(loop_gain: Array) -> tuple[Array, Array]:
    """The factor by which a stable loop's gain may rise or fall, and its phase margin (degrees)."""
    shape, gain = loop_gain.shape[:-1], loop_gain.reshape(-1, loop_gain.shape[-1])

    rows, at = _changes(gain.imag > 0)
    before, after = gain[rows, at], gain[rows, at + 1]
    # The Nyquist curve turns around 0, so its logarithm is what runs straight between samples.
    turn = np.log(after / before)
    crossing = np.abs(before) * np.exp(-turn.real * np.angle(-before) / turn.imag)
    on_the_left = _between(before, after, before.imag, after.imag).real < 0
    # The curve also meets the real axis at its two ends, unless it comes from infinity.
    ends = -gain[:, [0, -1]].real.astype(float)
    ends[:, 0] *= np.abs(gain[:, 0]) < 1.1 * np.abs(gain[:, 1])
    nearest = np.where(ends > 0, np.minimum(ends, 1 / np.maximum(ends, 1)), 0).max(axis=1)
    np.fmax.at(nearest, rows, np.where(on_the_left, np.minimum(crossing, 1 / crossing), 0))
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
