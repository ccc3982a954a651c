"""Which gains to try when no start is due."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from safe_tuner.acquisition.methods import METHODS
from safe_tuner.acquisition.region import Region
from safe_tuner.acquisition.search import Search
from safe_tuner.models.space import Array
from safe_tuner.safety.safe_set import SafeSet
from safe_tuner.study import health
from safe_tuner.study.checks import describe
from safe_tuner.study.errors import NothingCertified
from safe_tuner.study.evidence import readings
from safe_tuner.study.review import CONFIRM
from safe_tuner.study.trial import Trial, Values

_WHY = {"expand": "expand the safe set", "improve": "improve the objective"}


class Proposer:
    """`probe` holds the gains to step towards while the scale of one is still unknown.

    `best` may give gains to stay at, when there is nothing new to try.
    """

    def __init__(
        self, safe_set: SafeSet, probe: Values | None, best: Callable[[], Values | None]
    ) -> None:
        self.safe_set, self.space, self.models = safe_set, safe_set.space, safe_set.models
        self.definition, self.evidence = safe_set.definition, safe_set.models.evidence
        self._probe, self._best = probe, best

    def new(self, trial: Trial, search: Search) -> Trial | None:
        """The next step of a probe, the method's choice, or the best once more."""
        region, context = search.region, trial.context
        if (again := health.repeat_due(self.evidence, context)) and self.safe_set.contains(
            again, context
        ):
            why = "repeat the last trial: its objective was out of line"
            return replace(trial, params=dict(again), reason="improve", why=why)
        if self._probe and self.safe_set.stride:
            origin = self.definition.starts[0]
            start = self.space.points([origin | context])
            way = self.space.points([self._probe | context]) - start
            points = region.allowed(start + np.geomspace(1, 0.2, 8)[:, None] * way)
            points = points[~region.declined.covers(points)]
            for point in points[self.safe_set.certifies(points, for_trial=True)][:1]:
                params = self._rounded(point, region)
                moved = [name for name, value in params.items() if value != origin[name]]
                why = f"probe {', '.join(moved)}, whose scale is not known yet"
                return replace(trial, params=params, reason="expand", why=why)
        robustness = self.safe_set.robustness
        if robustness and robustness.unmet and len(search.certified):
            point = search.certified[robustness.spare(search.certified).argmax()]
            why = "bring the margins within their limits"
            return replace(trial, params=self._rounded(point, region), reason="improve", why=why)
        if len(search.safe):
            pick = METHODS[self.definition.method.name](search)
            params = self._rounded(pick.point, region)
            if self.safe_set.contains(params, context):
                why = _WHY[pick.reason]
                return replace(
                    trial, params=params, reason=pick.reason, information=pick.information, why=why
                )
        elif len(search.certified) and np.ptp(search.certified, axis=0).max() > 1e-9:
            choices = self._roundings(region.origins[0])
            tried = (
                visit.params for params in choices[::-1] for visit in self.evidence.visits(params)
            )
            params = self._best() or dict(next(tried, choices[-1]))
            if self.safe_set.contains(params, context):
                return replace(trial, params=params, reason="improve", why=CONFIRM)
        return None

    def fall_back(self, trial: Trial) -> Trial:
        context, best = trial.context, self._best()
        starts = self.definition.starts_in(context)
        where = f" for {describe(context)}" if context else ""
        if best and best not in starts:
            why = f"stay at the best gains: nothing else is certified{where}. {self._why_stuck()}"
            return replace(trial, params=best, reason="improve", why=why)
        if not starts:
            raise NothingCertified(
                f"nothing is certified{where}, and no start is given for it. Move there in smaller "
                "steps from a context that has trials, or add() a measurement of safe gains"
            )
        why = f"measure the start again: nothing else is certified{where}. {self._why_stuck()}"
        return replace(trial, params=starts[len(self.models.trials) % len(starts)], why=why)

    def _rounded(self, point: Array, region: Region) -> Values:
        """With the fewest digits that leave the point where a trial may go."""
        choices = self._roundings(point)
        fits = region.permits(self.space.points([params | region.context for params in choices]))
        return choices[int(np.argmax(fits)) if fits.any() else -1]

    def _roundings(self, point: Array) -> list[Values]:
        return [params | self.definition.fixed for params in self.space.roundings(point)]

    def _why_stuck(self) -> str:
        for metric, limit in self.definition.constraints.items():
            if {limit.margin(value) for value in readings(self.models.trials, metric)} == {0}:
                return (
                    f"{metric} lies exactly on its limit, which leaves no margin. Put the limit "
                    "between a good and a bad reading: for a count, at 0.5"
                )
        return (
            "Its margin is too small against the noise or the twin's doubt, or the nearest allowed "
            "values or measured contexts are too far away"
        )
