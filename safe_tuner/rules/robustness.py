"""Robustness: a twin's loop must be stable with room to spare, and keep the declared margins."""

import numpy as np

from safe_tuner.models.kernels import squared_distances
from safe_tuner.models.space import Array, Mask
from safe_tuner.models.twin_model import Draws
from safe_tuner.study.trial import Prediction, Trial
from safe_tuner.study.twin import MARGINS, MODULUS_MARGIN, LogForecast
from safe_tuner.study.variables import AtLeast, Limit

# The interval of a margin: so many of the draws' sds, and a share for what the twin cannot model.
# For the phase margin the two add in quadrature: limits on it often bind, as the habits show.
_SDS, _SHARE = 3.0, 0.05
# Backlash and rate limits pass for lag, and a curve counts at its steepest. So a rough plant's true
# margin tends to be better than the model's, and its interval reaches so much farther that way.
_BETTER_IF_ROUGH = 2.0
# The share of a limit that a trial keeps back, so that the next fit still certifies it.
_RESERVE = 0.025
# The modulus margin that every trial keeps: a peak sensitivity of 4.
_MODEST = 0.25


class Robustness:
    """Where the twin has no trial keep a declared limit, `unmet` is true.

    Gains must then be no worse than the start. But if it has said otherwise before, of the bases
    in `vouched`, it is the twin that has grown vague, and only those are allowed.
    """

    def __init__(
        self, draws: Draws, limits: dict[str, Limit], bases: Array, vouched: Mask, trusted: bool
    ) -> None:
        self._draws = draws
        self._declared = {n: limit for n, limit in limits.items() if n in draws.forecast.metrics}
        self._modulus = trusted and bool(draws.at(bases[:1], MODULUS_MARGIN).size)
        self._bases = bases
        none = bool(self._declared) and bool(self.spare(bases).max() < 0)
        self._only = bases[vouched] if none and vouched.any() else None
        self.unmet = none and self._only is None

    def allows(self, points: Array, for_trial: bool) -> Mask:
        allowed = np.ones(len(points), dtype=bool)
        if self._only is not None:
            return squared_distances(points, self._only).min(axis=1) < 1e-12
        if self._declared and len(points):
            needed = self.spare(self._bases[:1])[0] - 0.03 if self.unmet else _RESERVE * for_trial
            allowed &= self.spare(points) >= needed
        if self._modulus and len(points):
            wanted = _MODEST if for_trial else 0.02
            at_start = self._lowest_modulus(self._bases[:1])[0]
            allowed &= self._lowest_modulus(points) >= min(wanted, at_start - 0.2 * abs(at_start))
        return allowed

    def keeps_limits(self, points: Array) -> Mask:
        return self.spare(points) >= 0 if self._declared else np.ones(len(points), dtype=bool)

    def spare(self, points: Array) -> Array:
        """By what share the worst end of each interval keeps its limit, at the least."""
        spares = []
        for name, limit in self._declared.items():
            _, low, high = self._interval(points, name)
            margin = limit.sign * ((low if isinstance(limit, AtLeast) else high) - limit.limit)
            spares.append(np.nan_to_num(margin / (abs(limit.limit) or 1.0), nan=-10.0))
        return np.min(spares, axis=0)

    def predict(self, point: Array) -> dict[str, Prediction]:
        """Margins that some draw lacks, because its loop is unstable, are left out."""
        names = [name for name in MARGINS if name in self._draws.forecast.metrics]
        ends = {name: np.concatenate(self._interval(point, name)) for name in names}
        return {
            name: Prediction(*end.tolist()) for name, end in ends.items() if np.isfinite(end).all()
        }

    def _interval(self, points: Array, name: str) -> tuple[Array, Array, Array]:
        draws, forecast = self._draws.at(points, name), self._draws.forecast
        better = _BETTER_IF_ROUGH if isinstance(forecast, LogForecast) and forecast.is_rough else 1
        down, up = (better, 1) if name == "peak_sensitivity" else (1, better)
        if name != "phase_margin":  # The other two are factors.
            logs = np.log(np.maximum(draws, 1e-3))
            mean, factor = np.exp(logs.mean(axis=1)), np.exp(_SDS * logs.std(axis=1)) + _SHARE
            return mean, np.minimum(np.maximum(mean / factor**down, 1.0), mean), mean * factor**up
        mean = draws.mean(axis=1)
        half = np.hypot(_SDS * draws.std(axis=1), _SHARE * mean)
        return mean, np.maximum(mean - half, 0), np.minimum(mean + up * half, 180)

    def _lowest_modulus(self, points: Array) -> Array:
        draws = self._draws.at(points, MODULUS_MARGIN)
        return np.minimum(draws.min(axis=1), draws.mean(axis=1) - 2 * draws.std(axis=1))


def was_vouched_for(trial: Trial, limits: dict[str, Limit]) -> bool:
    """Whether the intervals that were predicted for it kept the limits."""
    return all(
        name in trial.predicted and min(map(limit.margin, trial.predicted[name][1:])) >= 0
        for name, limit in limits.items()
    )
