"""The loop's answer to a step in the load, which few machines let their user make."""

import numpy as np
from scipy import fft

from safe_tuner.identification.series import Array
from safe_tuner.study.twin import MODULUS_MARGIN
from safe_tuner.twins.learned.closed_loop import FADE, ClosedLoop
from safe_tuner.twins.learned.feedback import frequency_response
from safe_tuner.twins.learned.law import Gains
from safe_tuner.twins.learned.open_loop import OpenLoop

_SIZE, _BEFORE = 0.2, 0.05  # as shares of the action's motion in the log, and of its length


class LoadStep:
    """For small signals: y = G d / (1 + L) and u = -L d / (1 + L), as long as the `test` lasts."""

    def __init__(self, open_loop: OpenLoop, test: ClosedLoop) -> None:
        self._open_loop, self._signals = open_loop, test.machine.signals
        rows, motion = len(test.run.fine), np.ptp(np.quantile(test.run.fine.actions, [0.01, 0.99]))
        self.size = float(f"{_SIZE * motion:.1g}") or 1.0
        self.time = test.run.fine.dt * np.arange(rows)
        self._length, rate = fft.next_fast_len(rows, real=True), -np.log(FADE**2) / rows
        self._fade = np.exp(-rate * np.arange(rows))
        self._points = rate + 2j * np.pi * fft.rfftfreq(self._length)
        self._plant = open_loop.plants.response(self._points)[:, :, 0]  # (s, p, k)
        load = self.size * (np.arange(rows) >= _BEFORE * rows)
        self._load = fft.rfft(load * self._fade, self._length)

    def __call__(self, gains: Gains) -> dict[str, Array]:
        """(s, n) for each signal and the action; NaN for a draw whose loop is unstable."""
        law = frequency_response(self._open_loop.feedback.at(gains), self._points)[0, 0]  # (p, k)
        loop = -(law * self._plant).sum(axis=1)
        entering = self._load / (1 + loop)
        spectra = [*(self._plant.swapaxes(0, 1) * entering), -loop * entering]
        curves = fft.irfft(np.array(spectra), self._length)[..., : len(self.time)] / self._fade
        curves[:, self._open_loop.margins(gains, classical=False)[MODULUS_MARGIN][:, 0] <= 0] = (
            np.nan
        )
        return dict(zip([*self._signals, "action"], curves, strict=True))
