"""Identify transfer functions with dead time, and draw plants that the logs leave possible."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from itertools import compress
from typing import Self

import numpy as np
from scipy.special import ndtri

from safe_tuner.identification.backlash import behind
from safe_tuner.identification.curve import PIECES, Curve
from safe_tuner.identification.family import Model
from safe_tuner.identification.least_squares import Fit, Problem
from safe_tuner.identification.noise import Noise
from safe_tuner.identification.plants import Plants
from safe_tuner.identification.realisation import realised
from safe_tuner.identification.recording import SAME_START, NotIdentifiable, Recording
from safe_tuner.identification.search import Fits, Ranked, best_of, search
from safe_tuner.identification.series import Array
from safe_tuner.identification.spectra import Cut, Spectra
from safe_tuner.identification.upsets import (
    answering_share,
    better_timing,
    least_predictable_rows,
    loads_between_signals,
    strongest_upsets,
)

# Gains in log-likelihood: for each free response that a log needs if it did not begin at rest, and
# for each piece of a curve. Backlash must gain as much as a whole curve.
_NOT_AT_REST, _CURVED = 3.0, 4.0
_NOT_SHOWN_AT_REST = 1.0  # in place of the first, if the outputs move at once: Akaike's price
_AT_ONCE = 0.2  # in units of one over the logs' pace
_LEAST_BEND = 0.15  # between the logarithms of a curve's slopes
_WIDTHS = np.geomspace(0.008, 0.33, 6)  # of backlash, as shares of the range of its input
_NEARBY = np.array([0.6, 0.77, 1, 1.3, 1.67])  # times the best so far
_HINT = 4.0  # in the cost, two standard deviations: worth a search of its own
_LESS_LEFT = 0.8  # of the misfit, for a curve or backlash to be kept
_SLIGHT_MISFIT = 0.01
_SLIGHT_SHIFT = 0.25  # samples
# The least cost that the inputs must explain, of each output that is fed back: five standard
# deviations. A plant that answers nothing would be stable under any gains.
_LEAST_ANSWER = 25.0
# A log is odd if it leaves this share unexplained, and so many times the others' coloured noise.
_ODD_MISFIT, _ODD_EXCESS = 0.1, 8.0
_NO_WEIGHT = 1e-6
# The doubt that no fit shows, about the gain and about the phase at the logs' pace, in radians: the
# least, and the further share of the misfit.
_LEAST_DOUBT, _DOUBT_FROM_MISFIT, _MOST_DOUBT = 0.01, 0.6, 0.15
_CURVE_DOUBT = 0.03  # in place of the least: straight pieces only approach a curve's slope
# Backlash leaves misfit all over a log, so a share of any coloured noise counts, up to a bound.
_SPREAD_SHARE, _MOST_SPREAD = 0.35, 0.05
_STANDS_A_CHANCE = 12.0  # in the score, above the best
_PLAIN_WORDS = 6.0  # the price of a parameter in a model that is to be read


class TransferFit:
    """The fits of all families to some logs.

    Args:
        logs: With the same outputs and inputs.
        period: The sample time of the plants that are drawn.

    Attributes:
        odd: The indices of logs that the others contradict. They are left out.
        misfit: The share of the outputs' motion that is the model's misfit, in a usual log.
    """

    _best: Fit

    def __init__(self, logs: Sequence[Recording], period: float) -> None:
        _check_motion(logs)
        self._logs, self._period = list(logs), period
        self._curve: Curve | None = None
        self._backlash: Array | None = None
        self._cuts = [Cut(at_rest=log.rest is not None) for log in logs]
        spectra = self._spectra()
        self._pace = spectra.pace
        self._begin(spectra)
        rows = loads_between_signals(self._best, self._problem)
        if not any(rows) and self._problem.is_implausible(self._best):
            rows = least_predictable_rows(self._best, self._problem)
        if any(rows):
            pairs = zip(self._cuts, rows, strict=True)
            self._cuts = [replace(cut, upsets=() if row is None else (row,)) for cut, row in pairs]
            self._begin(self._spectra())
        self._time_steps()
        self._find_upsets()
        # Before the search too, since more poles can hide a curve in the free responses.
        self._find_curve()
        self._search()
        retimed = self._time_steps()
        self._find_upsets()
        if retimed | self._time_upsets() | self._drop_a_straight_curve():
            self._search()
        self._find_motion_at_start()
        curved = self._find_curve()
        self.odd = self._odd_logs()
        self._weigh(self.odd, _NO_WEIGHT)
        if self.odd:
            self._find_curve()
        if curved or self.odd:
            self._search()
        if self._find_backlash():
            self._search()
            if self._drop_a_straight_curve():
                self._search()
        self._fits = self._polished()
        self._best = best_of(self._fits).fit
        answered, is_fed_back = self._best.answered, self._problem.spectra.feedbacks.any((0, 1, 3))
        if min([answered.sum(), *answered[is_fed_back]]) < _LEAST_ANSWER:
            raise NotIdentifiable(
                "the logs show too little of how the plant answers the action; record a larger "
                "step of the set-point, after a short time at rest"
            )
        if self._problem.is_implausible(self._best):
            raise NotIdentifiable(
                "the logs show how the controller answers a disturbance, and too little of how "
                "the plant answers the controller; record a larger step of the set-point"
            )
        misfits = self._noise.misfit(self._problem)
        answering = misfits * answering_share(self._best, self._problem, self._noise)
        misfits = np.maximum(answering, np.minimum(_SPREAD_SHARE * misfits, _MOST_SPREAD))
        self.misfit = float(np.median(np.delete(misfits, self.odd)))

    @property
    def began_at_rest(self) -> list[bool]:
        return [cut.at_rest and not cut.shares_start for cut in self._cuts]

    @property
    def is_rough(self) -> bool:
        """Whether it has a curve or backlash, or more than a slight misfit."""
        is_linear = self._curve is None and self._backlash is None
        return not is_linear or self.misfit > _SLIGHT_MISFIT

    def leads(self, others: Sequence[Recording] = ()) -> list[float]:
        """Of the steps in each of its logs, and in `others` of the same plant. See `Timing`."""
        if any(log.timing for log in others):
            fit, excess = copy(self), np.append(self._noise.excess, np.ones(len(others)))
            fit._logs, fit._noise = [*self._logs, *others], replace(self._noise, excess=excess)
            fit._recut([*self._cuts, *(Cut(log.rest is not None) for log in others)])
            fit._time_steps()
            others = fit._logs[len(self._logs) :]
        return [log.timing.lead if log.timing else 0.0 for log in (*self._logs, *others)]

    def draw(
        self, count: int, rng: np.random.Generator, without: Sequence[int] = (), plain: bool = False
    ) -> Plants:
        """Each family by its evidence, or only the `plain`est that will do.

        `without` leaves some logs out of the fit, though not out of the choice of families.
        """
        fits = [best_of(self._fits, _PLAIN_WORDS)] if plain else list(self._fits.values())
        scores = np.array([ranked.score() for ranked in fits])
        chances = np.cumsum(np.exp((scores.min() - scores) / 2))
        pairs = -(-count // 2)
        chosen = np.searchsorted(chances, (np.arange(pairs) + 0.5) / pairs * chances[-1])
        spectra, drawn = self._problem.spectra, []
        for index, seed in zip(
            rng.permutation(chosen), rng.integers(2**32, size=pairs), strict=True
        ):
            # Logs that disagree give other plants as they count more or less.
            shares = rng.exponential(size=len(self._logs)) + 0.1
            shares[list(without)] = 0
            weights = self._problem.weights * np.sqrt(shares / shares.mean())[:, None, None]
            for sign in (1, -1):
                shaken = Problem(spectra, weights, self._pace, np.random.default_rng(seed), sign)
                drawn.append(shaken.improve(shaken.fit(fits[index].fit.model), 4, tolerance=0.5))
        plants = Plants.joined([realised(fit, spectra) for fit in drawn[:count]])
        return self._doubted(replace(plants, backlash=self._backlash), rng)

    def _doubted(self, plants: Plants, rng: np.random.Generator) -> Plants:
        least = _LEAST_DOUBT if self._curve is None else _CURVE_DOUBT
        doubt = min(least + _DOUBT_FROM_MISFIT * self.misfit, _MOST_DOUBT)
        quantiles = ndtri((np.arange(len(plants)) + 0.5) / len(plants))
        gains = np.exp(doubt * rng.permutation(quantiles))[:, None, None]
        lateness = 0.5 * doubt * np.minimum(plants.delays + 1, 1 / self._pace)
        delays = np.maximum(plants.delays + lateness * rng.permutation(quantiles)[:, None], 0)
        return replace(plants, input_matrix=plants.input_matrix * gains, delays=delays)

    def _spectra(self) -> Spectra:
        logs = [
            replace(log, inputs=behind(log.inputs, self._backlash, log.rest)) for log in self._logs
        ]
        return Spectra(logs, self._period, self._cuts, self._curve)

    def _begin(self, spectra: Spectra) -> None:
        self._noise = Noise.guessed(spectra)
        self._problem = self._noise.problem(spectra, self._pace)
        self._fits = search(self._problem, {}, rough=True)
        self._best = best_of(self._fits).fit
        self._learn_noise()

    def _learn_noise(self) -> None:
        """The noise and the best model, each in turn, until they agree."""
        for _ in range(5):
            self._noise = Noise.left_by(self._best, self._problem)
            self._problem = self._noise.problem(self._problem.spectra, self._pace)
            before = self._problem.fit(self._best.model)
            self._best = self._problem.improve(before, tolerance=0.5)
            if before.cost - self._best.cost < 2:
                break

    def _recut(self, cuts: list[Cut], model: Model | None = None) -> None:
        """Go on with other spectra, and with the noise that the best model leaves in them."""
        self._cuts = cuts
        spectra = self._spectra()
        self._problem = Noise.guessed(spectra, self._noise.excess).problem(spectra, self._pace)
        self._best = self._problem.fit(model or self._best.model)
        self._learn_noise()

    def _search(self) -> None:
        earlier = {family: ranked.fit.model for family, ranked in self._fits.items()}
        best = self._best.model
        earlier = {
            family: Model.of(m.poles, family.zeros, m.delays, best.log_slopes, m.horizon)
            for family, m in (earlier | {best.family: best}).items()
        }
        self._fits = search(self._problem, earlier)
        self._best = best_of(self._fits).fit
        self._learn_noise()

    def _polished(self) -> Fits:
        """Those that stand a chance, under the last spectra and noise."""
        worst, problem = best_of(self._fits).score() + _STANDS_A_CHANCE, self._problem
        models = {f: each.fit.model for f, each in self._fits.items() if each.score() < worst}
        models[self._best.model.family] = self._best.model

        def ranked(model: Model) -> Ranked:
            return Ranked.of(problem.improve(problem.fit(model), 8, 0.3), problem)

        fits = {family: ranked(model) for family, model in models.items()}
        if min(self._best.numerators.shape[:2]) == 1:
            return fits
        # With several inputs each output gets a copy of each pole, and no law may reach them all.
        # So a slight growth, which only stands in for misfit, would make every loop unstable.
        held = {family: ranked(each.fit.model.without_growth()) for family, each in fits.items()}
        return held if best_of(held).score() < best_of(fits).score() + _STANDS_A_CHANCE else fits

    def _find_upsets(self) -> None:
        """Also skips the rows that answer what came before a log, now that the delay is known."""
        rows = strongest_upsets(self._best, self._problem, self._noise)
        cuts = []
        for log, cut, row in zip(self._logs, self._cuts, rows, strict=True):
            delay = self._best.model.delays.max() * self._period / log.dt
            skipped = min(int(1.1 * delay), log.rows // 4)
            # A row beside a known upset is that upset, placed better.
            apart = [old for old in cut.upsets if row is None or abs(old - row) > 0.03 * log.rows]
            upsets = (*apart, *([] if row is None else [row]))
            moved = skipped > cut.skipped + 1
            cuts.append(replace(cut, skipped=skipped if moved else cut.skipped, upsets=upsets))
        if cuts != self._cuts:
            self._recut(cuts)

    def _time_steps(self) -> bool:
        """Whether any has moved much. A quick loop gives much of its push before the next row."""
        moved = False
        for _ in range(3 * any(log.timing for log in self._logs)):
            leads, most = np.array(self.leads()), [log.every - 1 for log in self._logs]
            shifts = np.clip(leads + self._problem.step_shifts(self._best), 0, most) - leads
            if np.abs(shifts).max() < _SLIGHT_SHIFT:
                break
            self._logs, moved = list(map(Recording.earlier, self._logs, shifts.tolist())), True
            self._recut(self._cuts)
        return moved

    def _time_upsets(self) -> bool:
        """Whether any has moved."""
        shifts = better_timing(self._best, self._problem)
        if shifts.any():
            self._recut([cut.moved(rows) for cut, rows in zip(self._cuts, shifts, strict=True)])
        return bool(shifts.any())

    def _find_motion_at_start(self) -> None:
        """One log that fits badly would make the others look wrong too, so it waits meanwhile."""
        if not any(self.began_at_rest):
            return
        logs, suspects = list(self._logs), self._odd_logs()
        self._weigh(suspects, _NO_WEIGHT)
        if self._share_a_start():
            self._drop_curve()  # It may have stood in for that motion, and is looked for again.
            self._search()
        if self._free_starts():
            self._search()
        if suspects:
            self._logs = logs
            self._recut(self._cuts)

    def _share_a_start(self) -> bool:
        """Whether logs that begin alike fit clearly better from one unknown state. They then do.

        How they differ still shows the plant. A state for each would hide that too.
        """
        spectra = self._problem.spectra
        firsts = np.array([log.outputs[:, 0] for log in self._logs]) / spectra.output_scales
        near = SAME_START + 5 * np.sqrt(spectra.white[..., 0])
        alike = (np.abs(firsts - np.median(firsts, axis=0)) < near).all(axis=1) & self.began_at_rest
        if alike.sum() < 2:
            return False
        moves = self._moves_at_once(alike)
        if not moves and self._noise.misfit(self._problem)[alike].max() < _SLIGHT_MISFIT:
            return False
        pairs = zip(self._cuts, alike.tolist(), strict=True)
        fits = (
            self._settled(self._cuts),
            self._settled([replace(c, shares_start=s) for c, s in pairs]),
        )
        if moves:  # At rest, a zero and too short a dead time have stood in for that motion.
            fits[1]._fits = {}
            fits[1]._search()
        at_rest, shared = (each._noise.surprise(each._best, each._problem).sum() for each in fits)
        before, after = (each._noise.misfit(each._problem)[alike].max() for each in fits)
        gain = (at_rest - shared) / (self._best.model.family.poles + 1)
        is_clear = gain > _NOT_AT_REST and before > max(2 * after, _SLIGHT_MISFIT)
        if not (is_clear or (moves and gain > _NOT_SHOWN_AT_REST)):
            return False
        self._become(fits[1])
        return True

    def _moves_at_once(self, among: Array) -> bool:
        """Whether the outputs leave their first level so soon that nothing shows them at rest."""
        spectra, changes = self._problem.spectra, []
        for log, white in compress(zip(self._logs, spectra.white, strict=True), among):
            row = min(max(int(_AT_ONCE * self._period / (self._pace * log.dt)), 1), log.rows - 1)
            change = (log.outputs[:, row] - log.outputs[:, 0]) / spectra.output_scales
            changes.append(change / np.sqrt(2 * white[:, 0]))
        return bool(np.abs(np.sum(changes, axis=0)).max() > 4 * np.sqrt(len(changes)))

    def _become(self, other: Self) -> None:
        vars(self).update(vars(other))

    def _settled(self, cuts: list[Cut]) -> Self:
        """A copy that goes on from the present noise. The first guess would drown small effects."""
        other = copy(self)
        other._cuts = cuts
        other._problem = self._noise.problem(other._spectra(), self._pace)
        other._best = other._problem.improve(other._problem.fit(self._best.model))
        for _ in range(3):  # The noise goes on falling after the model has come to rest.
            other._learn_noise()
        return other

    def _free_starts(self) -> bool:
        """Whether some log fits clearly better with its first state left free. It then is."""
        misfits = self._noise.misfit(self._problem)
        doubtful = (misfits > _SLIGHT_MISFIT) & [cut.at_rest for cut in self._cuts]
        if not doubtful.any():
            return False
        kept, cuts = copy(self), self._cuts
        at_rest = self._noise.surprise(self._best, self._problem)
        delay = self._best.model.delays.max() * self._period
        self._recut(
            [
                replace(cut, upsets=(*cut.upsets, 0.0, delay / log.dt)) if cut.at_rest else cut
                for log, cut in zip(self._logs, cuts, strict=True)
            ]
        )
        gains = at_rest - self._noise.surprise(self._best, self._problem)
        moving = doubtful & (gains > _NOT_AT_REST * 2 * (self._best.model.family.poles + 1))
        moving &= self._noise.misfit(self._problem) < misfits / 2
        if moving.any():
            pairs = zip(cuts, moving, strict=True)
            self._recut([Cut(False, cut.skipped, cut.upsets) if out else cut for cut, out in pairs])
        else:
            self._become(kept)
        return bool(moving.any())

    def _odd_logs(self) -> list[int]:
        misfits = self._noise.misfit(self._problem)
        return np.flatnonzero((self._noise.excess > _ODD_EXCESS) & (misfits > _ODD_MISFIT)).tolist()

    def _weigh(self, indices: Sequence[int], weight: float) -> None:
        for index in indices:
            self._logs[index] = replace(self._logs[index], weight=weight)
        if indices:
            self._recut(self._cuts)

    @property
    def _bends(self) -> bool:
        return bool(np.ptp(self._best.model.log_slopes, axis=1).max() > _LEAST_BEND)

    def _drop_a_straight_curve(self) -> bool:
        """Whether it had only stood in for poles and zeros that have been found since."""
        if not self._curve or self._bends:
            return False
        self._drop_curve()
        return True

    def _drop_curve(self) -> None:
        if self._curve:
            model, self._curve = self._best.model, None
            straight = model.parameters[: -model.log_slopes.size]
            self._recut(self._cuts, replace(model, parameters=straight))

    def _find_curve(self) -> bool:
        """Whether a new static curve explains clearly more. It is kept if so."""
        counts = np.array([log.weight > _NO_WEIGHT for log in self._logs])
        misfit = self._noise.misfit(self._problem)[counts].mean()
        if misfit < _SLIGHT_MISFIT or self._curve:
            return False
        kept, model = copy(self), self._best.model
        straight = self._noise.surprise(self._best, self._problem)[counts].sum()
        odd = [index for index in self._odd_logs() if counts[index]]
        self._curve = Curve.over([log.inputs for log in compress(self._logs, counts)])
        flat = np.append(model.parameters, np.zeros(model.inputs * PIECES))
        self._recut(self._cuts, replace(model, parameters=flat))
        gain = straight - self._noise.surprise(self._best, self._problem)[counts].sum()
        less_left = self._noise.misfit(self._problem)[counts].mean() < _LESS_LEFT * misfit
        # A curve that is bent to suit an odd log must explain it.
        less_left &= (self._noise.excess[odd] < 10 * _ODD_EXCESS).all()
        if not (less_left and self._bends and gain > _CURVED * model.inputs * PIECES):
            self._become(kept)
        return self._curve is not None

    def _find_backlash(self) -> bool:
        """Whether it explains clearly more, on any input. It is kept if so."""
        counts = np.array([log.weight > _NO_WEIGHT for log in self._logs])

        def left_by(fit: Self) -> tuple[float, float]:
            surprise = fit._noise.surprise(fit._best, fit._problem)
            return fit._noise.misfit(fit._problem)[counts].mean(), surprise[counts].sum()

        def is_clearly_better(other: Self) -> bool:
            (misfit, surprise), (its_misfit, its_surprise) = left_by(self), left_by(other)
            return its_misfit < _LESS_LEFT * misfit and surprise - its_surprise > _CURVED * PIECES

        for index, span in enumerate(self._problem.spectra.input_scales.tolist()):
            width, other = self._with_backlash(index, span * _WIDTHS)
            if other._best.cost < self._best.cost:
                for factors in (_NEARBY, _NEARBY**0.25):
                    width, other = other._with_backlash(index, width * factors)
                is_hinted = other._best.cost < self._best.cost - _HINT
                other._recut(other._cuts)
                # The curve, poles and zeros that stood in for it may now be in its way.
                if is_hinted and not is_clearly_better(other):
                    other._drop_curve()
                    other._search()
                if is_clearly_better(other):
                    self._become(other)
        # A curve may have stood in for backlash, or been hidden by it.
        if self._backlash is not None and not self._drop_a_straight_curve():
            self._find_curve()
        return self._backlash is not None

    def _with_backlash(self, index: int, widths: Array) -> tuple[float, Self]:
        """The width that fits best on that input under the present noise, and a copy with it."""
        known = np.zeros(self._best.model.inputs) if self._backlash is None else self._backlash
        tried = []
        for width in widths.tolist():
            other = copy(self)
            other._backlash = np.where(np.arange(len(known)) == index, width, known)
            other._problem = self._noise.problem(other._spectra(), self._pace)
            other._best = other._problem.improve(other._problem.fit(self._best.model), 4, 1.0)
            tried.append((width, other))
        return min(tried, key=lambda pair: pair[1]._best.cost)


def _check_motion(logs: Sequence[Recording]) -> None:
    for what, parts in (
        ("action", [log.inputs for log in logs]),
        ("signal", [log.outputs for log in logs]),
    ):
        if not np.max([np.ptp(part, axis=1) for part in parts], axis=0).all():
            raise NotIdentifiable(f"the {what} never moves in the logs")
