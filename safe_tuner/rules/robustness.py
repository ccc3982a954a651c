"""Robustness: a twin's loop must be stable with room to spare, and keep the declared margins."""

from collections.abc import Collection

import numpy as np
from scipy.spatial.distance import cdist

from safe_tuner.models.space import Array, Mask
from safe_tuner.models.twin_model import Draws
from safe_tuner.study.evidence import Evidence
from safe_tuner.study.setbacks import is_setback
from safe_tuner.study.trial import Prediction
from safe_tuner.study.twin import MODULUS_MARGIN, LogForecast, kind_of, margins_among
from safe_tuner.study.variables import AtLeast, Limit

# The interval of a margin: so many of the draws' sds, and a share for what the twin cannot model.
# For the phase margin the two add in quadrature: limits on it often bind, as the habits show.
_SDS, _SHARE = 3.0, 0.05
# Friction and rate limits pass for lag, and a curve counts at its steepest. So a rough plant's true
# margin tends to be better than the model's, and its interval reaches so much farther that way.
_BETTER_IF_ROUGH = 2.0
# The share of a limit that a trial keeps back, so that the next fit still certifies it.
_RESERVE = 0.025
# The modulus margin that every trial keeps: a peak sensitivity of 4.
_MODEST = 0.25


class Robustness:
    """Where the twin has no trial keep a declared limit, `unmet` is true.

    Gains must then be no worse than the start. But if it has said otherwise before, of the bases
    in `vouched`, and still expects them to keep it, it has only grown vague. Then `only` holds
    those, and no others are allowed.
    """

    def __init__(
        self, draws: Draws, limits: dict[str, Limit], bases: Array, vouched: Mask, trusted: bool
    ) -> None:
        self._draws = draws
        self._declared = {n: limit for n, limit in limits.items() if n in draws.forecast.metrics}
        self._modulus = trusted and bool(draws.at(bases[:1], MODULUS_MARGIN).size)
        self._bases = bases
        none = bool(self._declared) and bool(self.spare(bases).max() < 0)
        if none:
            vouched = vouched & (self.spare(bases, expected=True) >= 0)
        self.only = bases[vouched] if none and vouched.any() else None
        self.unmet = none and self.only is None

    def allows(self, points: Array, for_trial: bool) -> Mask:
        if self.only is not None:
            return is_among(points, self.only)
        allowed = np.ones(len(points), dtype=bool)
        for slack in self.slacks(points, for_trial) if len(points) else []:
            allowed &= slack >= 0
        return allowed

    def slacks(self, points: Array, for_trial: bool = True, expected: bool = False) -> list[Array]:
        """By how much each demand is met; if `expected`, once the twin's doubt is gone."""
        found = []
        if self._declared:
            needed = self.spare(self._bases[:1])[0] - 0.03 if self.unmet else _RESERVE * for_trial
            found.append(self.spare(points, expected) - needed - _SHARE * expected)
        if self._modulus:
            wanted = _MODEST if for_trial else 0.02
            at_start = self._lowest_modulus(self._bases[:1])[0]
            found.append(self._lowest_modulus(points) - min(wanted, at_start - 0.2 * abs(at_start)))
        return found

    def spare(self, points: Array, expected: bool = False) -> Array:
        """By what share the worst end of each interval, or its mean, keeps its limit at least."""
        sizes = {name: abs(limit.limit) or 1.0 for name, limit in self._declared.items()}
        spares = [each / sizes[name] for name, each in self.margins(points, expected).items()]
        return np.nan_to_num(spares, nan=-10.0).min(axis=0)

    def margins(self, points: Array, expected: bool = False) -> dict[str, Array]:
        """The same for each limit, and in its unit. It is NaN where a loop may be unstable."""
        found = {}
        for name, limit in self._declared.items():
            mean, low, high = self._interval(points, name)
            value = mean if expected else low if isinstance(limit, AtLeast) else high
            found[name] = limit.sign * (value - limit.limit)
        return found

    def predict(self, point: Array) -> dict[str, Prediction]:
        """Margins that some draw lacks, because its loop is unstable, are left out."""
        names = margins_among(self._draws.forecast.metrics)
        ends = {name: np.concatenate(self._interval(point, name)) for name in names}
        return {
            name: Prediction(*end.tolist()) for name, end in ends.items() if np.isfinite(end).all()
        }

    def _interval(self, points: Array, name: str) -> tuple[Array, Array, Array]:
        draws, forecast = self._draws.at(points, name), self._draws.forecast
        better = _BETTER_IF_ROUGH if isinstance(forecast, LogForecast) and forecast.is_rough else 1
        down, up = (better, 1) if kind_of(name) == "peak_sensitivity" else (1, better)
        if kind_of(name) != "phase_margin":  # The other two are factors.
            logs = np.log(np.maximum(draws, 1e-3))
            mean, factor = np.exp(logs.mean(axis=1)), np.exp(_SDS * logs.std(axis=1)) + _SHARE
            return mean, np.minimum(np.maximum(mean / factor**down, 1.0), mean), mean * factor**up
        mean = draws.mean(axis=1)
        half = np.hypot(_SDS * draws.std(axis=1), _SHARE * mean)
        return mean, np.maximum(mean - half, 0), np.minimum(mean + up * half, 180)

    def _lowest_modulus(self, points: Array) -> Array:
        draws = self._draws.at(points, MODULUS_MARGIN)
        return np.minimum(draws.min(axis=1), draws.mean(axis=1) - 2 * draws.std(axis=1))


def is_among(points: Array, others: Array) -> Mask:
    return (cdist(points, others) < 1e-6).any(axis=1)


def shown_to_keep(evidence: Evidence, names: Collection[str], borne_out: bool = False) -> Mask:
    """For each trial, whether the intervals that were predicted for it kept these limits.

    A later prediction for the same gains can take that back. To be `borne_out`, the twin must
    still have given margins once it had the trial's log, with no setback since.
    """
    limits, trials = evidence.definition.margins, evidence.trials
    if not limits.keys() >= set(names):
        return np.zeros(len(trials), dtype=bool)
    predicted = [trial for trial in trials if all(name in trial.predicted for name in names)]
    last = max((trial.number for trial in predicted), default=0)
    first = max((trial.number for trial in trials if is_setback(trial)), default=0)

    refuting = [
        t for t in predicted if any(limits[n].margin(t.predicted[n].mean) < 0 for n in names)
    ]
    shown = {
        trial.number
        for trial in predicted
        if all(min(map(limits[n].margin, trial.predicted[n])) >= 0 for n in names)
        and (first < trial.number < last or not borne_out)
        and not any(
            later.number > trial.number and evidence.definition.same(later.inputs, trial.inputs)
            for later in refuting
        )
    }
    return np.array([trial.number in shown for trial in trials], dtype=bool) & evidence.kept_limits
