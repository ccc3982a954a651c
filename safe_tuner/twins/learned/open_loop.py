"""The loop, broken at the actuator, for any gains on each draw of the plant."""

from collections.abc import Mapping, Sequence

import numpy as np

from safe_tuner.identification.plants import Plants
from safe_tuner.identification.series import Array
from safe_tuner.study.twin import MARGINS, MODULUS_MARGIN, of_loop
from safe_tuner.twins.learned import margins
from safe_tuner.twins.learned.closed_loop import CACHED_CANDIDATES, parts
from safe_tuner.twins.learned.feedback import Feedback, frequency_response
from safe_tuner.twins.learned.law import Gains
from safe_tuner.twins.learned.ringing import Ringing


class OpenLoop:
    """For small signals.

    Args:
        plants: Without a curve.
        feedback: The law's linear part.
        rows: The length of a log.
        ringing: The trials that oscillate though these plants do not.
        loops: If there are several: each one's name -> the feedback that is left without it.

    Attributes:
        names: The margins, which are the worst of all loops, and then each loop's own.
    """

    def __init__(
        self,
        plants: Plants,
        feedback: Feedback,
        rows: int,
        ringing: Sequence[Ringing] = (),
        loops: Mapping[str, Array] | None = None,
    ) -> None:
        self.plants, self.feedback, self.ringing = plants, feedback, ringing
        self._loops = loops or {}
        self.names = (*MARGINS, *(of_loop(m, loop) for loop in self._loops for m in MARGINS))
        self._contour = margins.Contour(rows, plants.poles)
        points = self._contour.points
        self._response = plants.response(points).astype(np.complex64)  # (s, p, a, k)
        # It rids 1 + L of the plant's poles, unstable ones included. Only its phase matters.
        denominator = (1 - plants.poles[..., None] * np.exp(-points)).prod(axis=1)
        self._denominator = (denominator / np.abs(denominator)).astype(np.complex64)

    def margins(self, gains: Gains, classical: bool) -> dict[str, Array]:
        """(s, m) each: the modulus margin, and all the others if they are `classical`."""
        taps, contour = self.feedback.at(gains), self._contour
        names = [MODULUS_MARGIN, *(self.names if classical else ())]
        values = {name: np.empty((len(self.plants), len(taps))) for name in names}
        for part in parts(np.arange(len(taps)), 2 * CACHED_CANDIDATES):
            gain, at_actuators = self._gain_and_differences(taps[part])
            peaks = [margins.peak_sensitivity(each[..., contour.axis]) for each in at_actuators]
            difference, peak = 1 + gain, np.max(peaks, axis=0)
            characteristic = (difference * self._denominator[:, None])[..., contour.closed]
            signs = np.where(margins.is_stable(characteristic), 1, -1)
            values[MODULUS_MARGIN][:, part] = np.nan_to_num(signs / peak, nan=-1.0)
            if classical:
                found = self._classical(self._each_gain(taps[part], gain))
                for name, margin in zip(self.names, found, strict=False):
                    values[name][:, part] = margin
        for trial in self.ringing:
            values = trial.overrule(gains, values)
        return values

    def bode(self, gains: Gains) -> tuple[Array, Array]:
        """Frequencies in radians per unit of time, and the (s, k) loop gain of the first gains."""
        seen = self._contour.closed[margins.DETOUR :]
        taps = self.feedback.at(gains)
        gain = self._each_gain(taps, self._gain(taps))[0][:, 0, seen]
        return self._contour.points[seen].imag / self.plants.period, gain.astype(complex)

    def crossover(self, params: Mapping[str, float]) -> float:
        """In radians per step, for a typical draw. Without one, where it is most sensitive."""
        frequencies, gain = self.bode({name: np.array([value]) for name, value in params.items()})
        above = np.median(np.abs(gain), axis=0) > 1
        at = np.flatnonzero(above)[-1] if above.any() else np.abs(1 + gain).mean(axis=0).argmin()
        return float(frequencies[at] * self.plants.period)

    def poles(self, gains: Gains) -> Array:
        """(s, m, x): those of the closed loops in z, for static gains and no dead time."""
        static, plants = np.nan_to_num(self.feedback.at(gains)[..., 0]), self.plants
        fed_back = plants.input_matrix[:, None] @ static @ plants.output_matrix[:, None]
        return np.linalg.eigvals(plants.transition[:, None] + fed_back)

    def _classical(self, gains: Sequence[Array]) -> list[Array]:
        """The worst of each margin, and then those of each loop."""
        on_axis = [gain[..., self._contour.axis] for gain in gains]
        each = [
            (*margins.gain_and_phase_margins(g), margins.peak_sensitivity(1 + g)) for g in on_axis
        ]
        gain, phase, peak = np.swapaxes(each, 0, 1)
        return [
            gain.min(axis=0),
            phase.min(axis=0),
            peak.max(axis=0),
            *(m for own in each for m in own),
        ]

    def _each_gain(self, taps: Array, whole: Array) -> list[Array]:
        """Each loop's L with the others closed: closing it multiplies det(I + L) by its 1 + L."""
        rests = (self._gain(taps * left[..., None]) for left in self._loops.values())
        return [(whole - rest) / (1 + rest) for rest in rests] or [whole]

    def _gain(self, taps: Array) -> Array:
        """(s, m, k): L. With several actions, det(I + L) - 1."""
        return self._single(taps) if taps.shape[1] == 1 else _determinant(self._matrix(taps)) - 1

    def _gain_and_differences(self, taps: Array) -> tuple[Array, list[Array]]:
        """Also 1 + L at each actuator, with the others closed.

        The determinant is like their product, and so is small even if each loop is sound.
        """
        if taps.shape[1] == 1:
            return (gain := self._single(taps)), [1 + gain]
        whole = _determinant(matrix := self._matrix(taps))
        return whole - 1, [whole / _minor(matrix, i, i) for i in range(len(matrix))]

    def _single(self, taps: Array) -> Array:
        law = self._law(taps)
        paths = (-law[:, 0, p] * self._response[:, None, p, 0] for p in range(law.shape[2]))
        return sum(paths, next(paths))

    def _matrix(self, taps: Array) -> Array:
        """(a, a, s, m, k): I + L."""
        matrix = -np.einsum("mapk,spbk->absmk", self._law(taps), self._response)
        matrix[np.diag_indices(len(matrix))] += 1
        return np.asarray(matrix)

    def _law(self, taps: Array) -> Array:
        """(m, a, p, k)."""
        return frequency_response(taps, self._contour.points).astype(np.complex64)


def _determinant(matrix: Array) -> Array:
    """Over the first two axes. Up to three rows, minors are far quicker than LAPACK."""
    if len(matrix) > 3:
        return np.asarray(np.linalg.det(np.moveaxis(matrix, (0, 1), (-2, -1))))
    if len(matrix) == 1:
        return np.asarray(matrix[0, 0])
    terms = ((-1) ** i * matrix[0, i] * _minor(matrix, 0, i) for i in range(len(matrix)))
    return np.asarray(sum(terms))


def _minor(matrix: Array, row: int, column: int) -> Array:
    rows, columns = (np.delete(np.arange(len(matrix)), index) for index in (row, column))
    return _determinant(matrix[np.ix_(rows, columns)])
