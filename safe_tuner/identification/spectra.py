"""The logs in the frequency domain, where a filter is a product and dead time a phase.

For any stretch of a log, Y = G U + T exactly, where T holds the difference between the first and
the last state (Pintelon and Schoukens, "System Identification: A Frequency Domain Approach"). So a
log may begin anywhere, and the plant may be unstable. Operating points fall into the frequency 0,
which is left out. Time counts in samples of the model, and frequencies are radians per sample.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import uniform_filter1d

from safe_tuner.identification.curve import Curve
from safe_tuner.identification.recording import Recording
from safe_tuner.identification.series import Array

# No log counts as more exact than this share of its output's range.
RESOLUTION = 1e-3
_FEWEST_BINS, _MOST_BINS = 48, 400
_BANDS_BEYOND = 6
_LEAD = 0.1  # of a log's length


@dataclass(frozen=True)
class Cut:
    """Which stretch of a log is used.

    Args:
        at_rest: Whether rows of rest are put before it, which says that it began at rest.
        skipped: The first rows, which answer inputs from before the log.
        upsets: The rows of the log at which the state may jump, as after a step in the load.
        shares_start: Whether that rest ends in a jump, which is the same in all such logs.
    """

    at_rest: bool = False
    skipped: int = 0
    upsets: tuple[float, ...] = ()
    shares_start: bool = False

    def moved(self, rows: float) -> "Cut":
        return replace(self, upsets=tuple(row + rows for row in self.upsets))


class Spectra:
    """Outputs and inputs in units of their ranges, up to the frequency where only noise is left.

    Attributes:
        outputs: (l, p, k).
        used: (l, 1, k): false where a log has fewer frequencies than another.
        frequencies: (l, 1, k), or (1, 1, k) if all logs have the same.
        spacings: Likewise: the samples of the model in a row of the log.
        lengths: (l,): the rows of each stretch.
        origins: (l,): the log's row at which each begins. It is negative after rows of rest.
        white: (l, p, 1): the power of the sensor's noise, as far as the spectrum shows it.
        signal: (l, p, k): the smoothed power of the outputs, less that noise.
        beyond: z - 1 in a few bands above the frequencies that are used.
        unanswered: (p, a, bands): each input's energy there, over each output's noise.
    """

    def __init__(
        self, logs: Sequence[Recording], period: float, cuts: Sequence[Cut], curve: Curve | None
    ) -> None:
        self.logs, self.period, self.cuts, self.curve = logs, period, cuts, curve
        self.output_scales = np.max([np.ptp(log.outputs, axis=1) for log in logs], axis=0)
        self.input_scales = np.ptp(np.hstack([log.inputs for log in logs]), axis=1)
        pairs = list(zip(logs, cuts, strict=True))
        self.origins = np.array(
            [-int(_LEAD * log.rows + 4) if cut.at_rest else cut.skipped for log, cut in pairs]
        )
        self.lengths = np.array([log.rows for log in logs]) - self.origins
        spacings = np.array([log.dt / period for log in logs])
        self.horizon = float((self.lengths * spacings).max())

        whole = [
            _transform(_stretch(log.outputs, origin, log.rows, log.outputs[:, 0]))
            / self.output_scales[:, None]
            for log, origin in zip(logs, self.origins, strict=True)
        ]
        powers = [uniform_filter1d(np.abs(each) ** 2, 7, mode="nearest") for each in whole]
        top_halves = [np.median(power[:, power.shape[1] // 2 :], axis=1) for power in powers]
        self.white = np.maximum(top_halves, RESOLUTION**2)[..., None]
        steps = 2 * np.pi / (self.lengths * spacings)
        self.counts = _bins_with_signal(powers, self.white, steps)
        bins = np.arange(1, self.counts.max() + 1)
        self.used = bins <= self.counts[:, None, None]
        self.outputs = self._side_by_side(whole)
        self.signal = np.maximum(self._side_by_side(powers) - self.white, 0) * self.used

        alike = slice(1 if np.ptp(steps) + np.ptp(spacings) < 1e-9 else None)
        self.spacings = spacings[alike, None, None]
        self.frequencies = steps[alike, None, None] * np.minimum(
            bins, self.counts[alike, None, None]
        )
        # z - 1, on the model's clock and on the log's.
        self.delta = np.expm1(1j * self.frequencies)
        self.row_delta = np.expm1(1j * self.frequencies * self.spacings)
        self.on_one_clock = bool(np.abs(spacings - 1).max() < 1e-6)
        self.beyond, self.unanswered = self._beyond(steps)
        self.all_deltas = np.append(self.beyond, self.delta)
        self.earlier = np.expm1(-1j * self.frequencies)  # 1 / z - 1
        self._delayed: dict[tuple[int, int], Array] = {}
        self.upsets = self._pulses([cut.upsets for cut in cuts])
        self.shared_start = self._pulses([(0.0,) * cut.shares_start for cut in cuts])
        # The level of rest is a single noisy reading, so it is left free.
        self.levels = [
            at / self.row_delta for at in self._pulses([(1.0,) * c.at_rest for c in cuts])
        ]

    @property
    def pace(self) -> float:
        """The frequency below which the outputs' rates have half of their power."""
        frequencies = np.broadcast_to(self.frequencies, self.signal.shape).ravel()
        order = np.argsort(frequencies, kind="stable")
        clear = self.signal * (self.signal > 3 * self.white)
        power = np.cumsum((clear.ravel() * frequencies**2)[order])
        return float(frequencies[order][np.searchsorted(power, power[-1] / 2)])

    @cached_property
    def feedbacks(self) -> Array:
        """(l, a, p, k), in the units of the spectra. It is 0 for an open loop."""
        shape = len(self.input_scales), *self.outputs.shape[1:]
        frequencies = np.broadcast_to(self.frequencies, self.used.shape)[:, 0] / self.period
        found = [
            log.feedback(own) if log.feedback else np.zeros(shape)
            for log, own in zip(self.logs, frequencies, strict=True)
        ]
        return np.array(found) * (self.output_scales / self.input_scales[:, None])[..., None]

    def with_upsets_moved(self, rows: float) -> "Spectra":
        moved = copy(self)
        moved.cuts = [cut.moved(rows) for cut in self.cuts]
        moved.upsets = self._pulses([cut.upsets for cut in moved.cuts])
        return moved

    def with_steps_earlier(self) -> "Spectra":
        """By one sample."""
        moved = copy(self)
        moved.logs, moved._delayed = [log.earlier(1.0) for log in self.logs], {}
        return moved

    def _pulses(self, rows: Sequence[Sequence[float]]) -> list[Array]:
        """For the first of each log's `rows`, for the second, and so on."""
        return [self._at_rows(each) for each in zip_longest(*rows)]

    def _at_rows(self, rows: Sequence[float | None]) -> Array:
        """(l, 1, k): a unit pulse in the given row of each log, or nothing."""
        places = np.array([row or 0.0 for row in rows]) - self.origins
        phases = self.frequencies * self.spacings * places[:, None, None]
        return np.exp(-1j * phases) * np.array([row is not None for row in rows])[:, None, None]

    def delayed(self, index: int, samples: int) -> Array:
        """(pieces, l, 1, k): an input, piece by piece of the curve, so many samples late."""
        if (index, samples) not in self._delayed:
            found, left = [], []
            for log, cut, origin in zip(self.logs, self.cuts, self.origins, strict=True):
                spacing = log.dt / log.every / self.period
                shift = int(samples / spacing + 1e-6)
                before = log.rest if cut.at_rest and log.rest is not None else log.inputs[:, 0]
                begin, end = origin * log.every - shift, log.rows * log.every - shift
                values = _stretch(log.inputs, begin, end, before)
                values = self.curve.pieces(values)[:, index] if self.curve else values[[index]]
                found.append(_transform(values) / np.sqrt(log.every))
                left.append(samples - shift * spacing)
            phases = np.exp(-1j * self.frequencies * np.array(left)[:, None, None])
            spectrum = self._side_by_side(found) * phases / self.input_scales[index]
            self._delayed[index, samples] = spectrum.swapaxes(0, 1)[:, :, None]
        return self._delayed[index, samples]

    def _beyond(self, steps: Array) -> tuple[Array, Array]:
        edges = np.geomspace(min((self.counts * steps).min(), 3.0), np.pi, _BANDS_BEYOND + 1)
        energies = np.zeros((len(self.output_scales), len(self.input_scales), _BANDS_BEYOND))
        for log, count, step, white in zip(self.logs, self.counts, steps, self.white, strict=True):
            powers = np.abs(_transform(log.inputs) / self.input_scales[:, None]) ** 2 / log.every
            bins = np.arange(count, (log.rows - 1) // 2)
            bands = np.histogram(step * (bins + 1), edges)[0].cumsum()
            sums = np.pad(powers[:, bins].cumsum(axis=1), ((0, 0), (1, 0)))[:, bands]
            energies += log.weight * np.diff(sums, prepend=0) / white[..., None]
        return np.expm1(1j * np.sqrt(edges[:-1] * edges[1:])), energies

    def _side_by_side(self, spectra: Sequence[Array]) -> Array:
        table = np.zeros((len(spectra), len(spectra[0]), self.counts.max()), spectra[0].dtype)
        for row, spectrum, count in zip(table, spectra, self.counts, strict=True):
            row[:, :count] = spectrum[:, :count]
        return table


def _stretch(values: Array, begin: int, end: int, before: Array) -> Array:
    """The columns from `begin` to `end`, with `before` in place of those that precede the log."""
    lead = np.repeat(before[:, None], max(min(end, 0) - begin, 0), axis=1)
    return np.hstack([lead, values[:, max(begin, 0) : max(end, 0)]])


def _transform(values: Array) -> Array:
    """White noise gets the power of its variance.

    The line between the two ends is taken out, which T makes up for. Otherwise the jump from the
    last row to the first would hide the noise at every frequency.
    """
    rows = values.shape[1]
    ramp = (values[:, -1:] - values[:, :1]) * (np.arange(rows) / rows)
    return rfft(values - ramp)[:, 1 : (rows + 1) // 2] / np.sqrt(rows)


def _bins_with_signal(powers: Sequence[Array], white: Array, steps: Array) -> Array:
    """Twice as many as hold clear signal in any log, so that the rest shows the noise."""
    clear = (
        np.nonzero(p > 5 * noise)[1].max(initial=0) + 1
        for p, noise in zip(powers, white, strict=True)
    )
    highest = 2 * (np.fromiter(clear, float) * steps).max()
    counts = np.clip(np.round(highest / steps), _FEWEST_BINS, _MOST_BINS).astype(int)
    return np.minimum(counts, [power.shape[1] for power in powers])
