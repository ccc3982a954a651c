"""Which gains to try when no start is due."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from safe_tuner.acquisition.prospects import WORTH_A_TRIAL
from safe_tuner.acquisition.region import Region
from safe_tuner.acquisition.search import Search
from safe_tuner.advice.binding import binding
from safe_tuner.advice.choice import Choice, chosen, exploring, is_best_found
from safe_tuner.models.space import Array, Mask
from safe_tuner.safety.safe_set import SafeSet
from safe_tuner.study import health
from safe_tuner.study.checks import describe
from safe_tuner.study.errors import NothingCertified
from safe_tuner.study.evidence import readings
from safe_tuner.study.review import CONFIRM, EXPLORE, EXPLORED, EXPLORING, STUCK
from safe_tuner.study.trial import Trial, Values

_EXPLORE_ON = f"{EXPLORING}, since better gains seem to exist and are out of reach"


class Proposer:
    """`probe` holds the gains to step towards while the scale of one is still unknown.

    `best` gives the recommended gains, if there are any. With `has_logs` a learned twin guides.
    """

    def __init__(
        self,
        safe_set: SafeSet,
        probe: Values | None,
        best: Callable[[], Values | None],
        has_logs: bool,
    ) -> None:
        self.safe_set, self.space, self.models = safe_set, safe_set.space, safe_set.models
        self.definition, self.evidence = safe_set.definition, safe_set.models.evidence
        self._probe, self._best, self._has_logs = probe, best, has_logs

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
            points = region.allowed(start + np.geomspace(1, 0.2, 8)[:, None] * way, is_probe=True)
            points = points[~region.declined.covers(points)]
            for point in points[self.safe_set.certifies(points, for_trial=True)][:1]:
                params = self._rounded(point, context, region.permits)
                moved = [name for name, value in params.items() if value != origin[name]]
                why = f"probe {', '.join(moved)}, whose scale is not known yet"
                return replace(trial, params=params, reason="expand", why=why)
        if not len(search.certified):
            return None
        if choice := self._most_wanted(search):
            return self._trial(trial, choice, region)
        if choice := chosen(search):
            return self._trial(trial, choice, region)
        return self._settled(trial, search)

    def _most_wanted(self, search: Search) -> Choice | None:
        """Where the way is plain, a trial takes it without weighing what it would teach."""
        robustness, aims = self.safe_set.robustness, self.safe_set.aims
        is_unmet, is_far = robustness and robustness.unmet, aims and aims.are_far
        if not (is_unmet or is_far or self.models.is_first_step):
            return None
        point = search.certified[search.region.merits(search.certified).argmax()]
        if is_unmet:
            return Choice(point, "improve", "bring the margins within their limits")
        if aims and is_far and aims.is_progress(point):
            names = ", ".join(self.definition.safety.aims)
            return Choice(point, "improve", f"bring {names} to the aim")
        prospects = search.region.prospects
        if self.models.is_first_step and prospects and prospects.leads(point[None]) > WORTH_A_TRIAL:
            return Choice(point, "improve", "take the first step, to the best certified gains")
        return None

    def _trial(self, trial: Trial, choice: Choice, region: Region) -> Trial | None:
        params = self._rounded(choice.point, trial.context, region.contains)
        if not self.safe_set.contains(params, trial.context):
            return None
        return replace(
            trial,
            params=params,
            reason=choice.reason,
            information=choice.information,
            why=choice.why,
        )

    def _settled(self, trial: Trial, search: Search) -> Trial | None:
        """No trial would bring better gains nearer: explore, or else try the best once more."""
        region, is_found = search.region, is_best_found(search)
        if self.definition.explore:
            everywhere = Search(region.to_map(), search.rng)
            choice = exploring(everywhere, EXPLORE if is_found else _EXPLORE_ON)
            if choice and (found := self._trial(trial, choice, everywhere.region)):
                return found
        params, context = self._best(), trial.context
        if not (params and region.prospects) or np.ptp(search.certified, axis=0).max() < 1e-9:
            return None
        best = self.space.points([params | context])
        explored = [EXPLORED] if self.definition.explore else []
        why = "; ".join([CONFIRM if is_found else STUCK, *explored, *binding(region, best[0])[:1]])
        if region.is_open(best)[0] and self.safe_set.contains(params, context):
            return replace(trial, params=params, reason="improve", why=why)
        nearest = search.certified[region.prospects.leads(search.certified).argmax()]
        return self._trial(trial, Choice(nearest, "improve", why), region)

    def fall_back(self, trial: Trial) -> Trial:
        """A learned twin's doubt is mended by more logs, so then it stays at the best gains."""
        context, best = trial.context, self._has_logs and self._best()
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

    def _rounded(self, point: Array, context: Values, allows: Callable[[Array], Mask]) -> Values:
        """With the fewest digits that leave the point where a trial may go."""
        choices = [params | self.definition.fixed for params in self.space.roundings(point)]
        fits = allows(self.space.points([params | context for params in choices]))
        return choices[int(np.argmax(fits)) if fits.any() else -1]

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
