"""Errors split by time scale, so that a fit can weigh each scale by its own noise.

Rounding spoils the short scales, and an integral that winds up otherwise spoils the long ones. The
split is Haar's: the difference between the means of two neighbouring blocks of rows.
"""

import numpy as np

from safe_tuner.identification.series import Array, rms

_ROUNDING = 1e-6
_FEWEST = 8  # blocks that make a scale with a noise of its own
# No scale counts as more exact than this share of the action's spread, or of the whole error.
_LEAST, _LEAST_OF_ERROR = 1e-5, 0.01


class Scales:
    """Those of one log.

    Args:
        usable: Its rows that count. Each stretch of them may have a level of its own.
        spread: The action's.
        shortest: The rows in the shortest block.
    """

    def __init__(self, usable: Array, spread: float, shortest: int) -> None:
        stretches = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
        blocks = [
            (first, width)
            for width in shortest * 2 ** np.arange(int(np.log2(len(usable))))
            for begin, end in stretches.tolist()
            if end - begin >= 2 * width
            for first in {*range(begin, end - 2 * width + 1, 2 * width), end - 2 * width}
        ]
        self._firsts, self._widths = np.array(blocks, int).reshape(-1, 2).T
        longest = self._widths[max(len(blocks) - _FEWEST, 0) :].min(initial=len(usable))
        _, self._scales = np.unique(np.minimum(self._widths, longest), return_inverse=True)
        self._spread = spread

    def __len__(self) -> int:
        return len(self._firsts)

    def __call__(self, values: Array) -> Array:
        """(..., rows) -> (..., blocks), as shares of the spread. White noise keeps its size."""
        sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
        np.cumsum(values - values[..., :1], axis=-1, out=sums[..., 1:])
        begin, middle, end = (sums[..., self._firsts + n * self._widths] for n in range(3))
        blocks = (end - 2 * middle + begin) / np.sqrt(2 * self._widths)
        # What moves only outside the usable rows leaves rounding, which a fit would magnify.
        is_seen = np.abs(blocks).max(axis=-1, initial=0) > _ROUNDING * np.ptp(values, axis=-1)
        return blocks * is_seen[..., None] / self._spread

    def noise(self, errors: Array) -> Array:
        """For each block, the size of the errors at its scale."""
        squares = np.bincount(self._scales, errors**2) / np.bincount(self._scales)
        return np.sqrt(squares + _LEAST**2 + (_LEAST_OF_ERROR * rms(errors)) ** 2)[self._scales]
