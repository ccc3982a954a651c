"""The one place that decides which gains are the best, and which are safe to fall back on."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from safe_tuner.acquisition.prospects import CLEARLY_BETTER
from safe_tuner.advice.unchecked import Unchecked
from safe_tuner.safety.safe_set import SafeSet
from safe_tuner.study import health
from safe_tuner.study.checks import describe
from safe_tuner.study.errors import InputError, NothingCertified, StudyStopped
from safe_tuner.study.outcome import broken_limits
from safe_tuner.study.trial import Best, Prediction, Trial, Values

_TOO_NEAR = "its gains miss an aim, or keep a limit by less than the noise of a reading"


class Recommendation:
    """For one context. Whoever hands its gains on must hand on their `caveats` too.

    A trial in `odd_logs` or `unconfirmed` may not have run the gains that it is recorded with.

    Attributes:
        stopped: Why the study has stopped, if it has.
        doubt: Words for a plant that may no longer be what the trials show.
    """

    def __init__(
        self,
        safe_set: SafeSet,
        context: Values,
        predict: Callable[[Values], dict[str, Prediction]],
        unchecked: Unchecked,
        doubt: str | None,
        odd_logs: Mapping[int, str],
        unconfirmed: Mapping[int, str],
    ) -> None:
        self._safe_set, self._context, self._predict = safe_set, context, predict
        self._evidence, self._definition = safe_set.models.evidence, safe_set.definition
        self._unchecked, self.doubt, self._odd_logs = unchecked, doubt, odd_logs
        self._unconfirmed = unconfirmed
        self.stopped = health.stop_reason(self._evidence, context)
        here = (t for t in self._evidence.trials if self._definition.same(context, t.context))
        self._mishaps = [trial for trial in here if trial.status != "safe"]

    def best(self) -> Best:
        """The eligible trial that the model, and not a single lucky reading, ranks highest."""
        if self.stopped:
            raise StudyStopped(f"no gains are recommended: {self.stopped}")
        if self._definition.objective is None:
            raise InputError("this study has no objective, so no trial is best; see safe_params()")
        if self._best is None:
            raise self._nothing_certified()
        return self._best.copy()

    def best_or_none(self) -> Best | None:
        return None if self.stopped or not self._best else self._best.copy()

    def fallback(self) -> Values:
        """The best gains, but the most cautious while they or the plant are in doubt."""
        best = None if self.doubt else self.best_or_none()
        return best.params if best and best.number not in self._unconfirmed else self.cautious()[0]

    def cautious(self) -> list[Values]:
        """Gains for a machine in an unknown state, the first choice first.

        Those are the starts. One whose margins break a limit gives way to the first sound trial.
        """
        starts = health.soundest_starts(self._evidence, self._context)
        if self.stopped and (
            not starts
            or health.belied_start(self._evidence)
            or health.unsafe_start(self._evidence, self._context)
        ):
            raise StudyStopped(f"no gains are known to be safe: {self.stopped}")
        sound = [start for start in starts if not self._breaks_a_margin(start)]
        ran = [] if sound else [t for t in self._eligible if t.number not in self._unconfirmed]
        first = [dict(trial.params) for trial in ran[:1]]
        found = sound + first + [start for start in starts if start not in sound + first]
        if not found:
            raise self._nothing_certified()
        return found

    def caveats(self, params: Values, what: str = "these gains") -> list[str]:
        """All that speaks against calling the gains safe, apart from `stopped` and `doubt`."""
        found = self.margin_caveats(params, what)
        if trial := self._mishap(params):
            news = "; ".join(broken_limits(self._definition, trial)) or f"it is {trial.status}"
            found.append(f"{what} went wrong in trial {trial.number}: {news}")
        elif not self._safe_set.contains(params, self._context):
            found.append(f"{what} kept the limits by too little to be certified")
        visits = [trial for trial in self._evidence.visits(params) if not trial.failed]
        if number := next((t.number for t in visits if t.number in self._unconfirmed), None):
            found.append(
                f"{what} may be mistyped: they were noted for trial {number}, and "
                f"{self._unconfirmed[number]}"
            )
        for name in self._definition.constraints:
            # The user has vouched for a start that never ran, but not against a later limit.
            is_due = visits or name in self._definition.limited_after
            if is_due and all(trial.reading(name) is None for trial in visits):
                found.append(f"the limit on {name} is not checked: {what} have no reading of it")
        return found

    def margin_caveats(self, params: Values, what: str) -> list[str]:
        found, intervals = [], self._margins(params)
        for name, limit in self._definition.margins.items():
            if name in self._unchecked.reasons:
                found.append(self._unchecked.words(name))
            elif name not in intervals:
                found.append(f"the loop of {what} may be unstable, so its {name} is unknown")
            if (ends := intervals.get(name)) and min(map(limit.margin, ends)) < 0:
                verdict = "not" if max(map(limit.margin, ends)) < 0 else "not known to be"
                found.append(
                    f"the {name} of {what} is between {ends.low:.3g} and {ends.high:.3g}, so it is "
                    f"{verdict} {limit}"
                )
        for latest in self._evidence.trials[-1:] if intervals else []:
            if latest.number in self._odd_logs and latest.reason != "added":
                found.append(
                    f"the model does not explain the latest log, that of trial {latest.number}. If "
                    f"the machine has changed, {what} may not keep the limits on "
                    f"{', '.join(self._definition.margins)}"
                )
        return found

    def caveats_of_best(self) -> list[str]:
        found = self.caveats(best.params, "the best gains") if (best := self.best_or_none()) else []
        if found and (robustness := self._safe_set.robustness) and robustness.unmet:
            margins = ", ".join(self._definition.margins)
            found.insert(0, f"no trial is known to keep the limits on {margins} yet")
        return found

    def passed_over(self) -> list[str]:
        """What keeps a clearly better trial from being the best, where margins have limits."""
        best = self.best_or_none()
        if not (best and self._definition.margins) or self._unchecked.reasons:
            return []

        def merit(trial: Trial) -> float:
            return self._definition.direction * self._reading(trial)

        here = (t for t in self._kept if self._definition.same(t.context, self._context))
        first = max((t for t in here if best.objective in t.metrics), key=merit, default=best)
        if merit(first) - merit(best) <= CLEARLY_BETTER * abs(merit(best)):
            return []
        reasons = self.margin_caveats(first.params, "its gains")
        if not reasons and first not in self._eligible:
            reasons = self.caveats(first.params, "its gains") or [_TOO_NEAR]
        return [f"trial {first.number} did better than the best, but {each}" for each in reasons]

    @cached_property
    def _kept(self) -> list[Trial]:
        kept = compress(self._evidence.trials, self._evidence.kept_limits)
        return [trial for trial in kept if self._definition.allows(trial.params)]

    @cached_property
    def _eligible(self) -> list[Trial]:
        """Of those that kept the limits, the first class that has any."""
        trials, robustness = self._kept, self._safe_set.robustness
        points = self._safe_set.space.points([trial.params | self._context for trial in trials])

        def mask(test: Callable[[Values], Any]) -> Any:
            return np.array([bool(test(trial.params)) for trial in trials], dtype=bool)

        starts = mask(lambda params: self._definition.is_start(params, self._context))
        certified, clean = self._safe_set.certifies(points), ~mask(self._mishap)
        clean &= np.array([trial.number not in self._odd_logs for trial in trials], dtype=bool)
        # The user has vouched for a start's readings, but nobody for its margins.
        assured = mask(lambda _: not self._definition.margins)
        if robustness and self._definition.margins and trials and not self._unchecked.reasons:
            assured = (spare := robustness.spare(points)) >= 0
            if robustness.unmet:  # The way to the limit counts more than the objective.
                certified &= spare >= spare[certified & clean].max(initial=-np.inf)
        elif self._unchecked.reasons and not self._unchecked.holds:
            certified &= starts
        refuted = starts.copy()
        refuted[starts] = [self._breaks_a_margin(t.params) for t in compress(trials, starts)]
        sound = clean & (certified & self._safe_set.clears_the_noise(points) | starts & assured)
        classes = [
            sound & self._safe_set.keeps_to_the_aims(points),
            sound,
            clean & (certified | starts & assured),
            clean & starts & ~refuted,
            clean & assured & refuted.any(),
            certified | starts,
        ]
        return list(compress(trials, next((each for each in classes if each.any()), [])))

    @cached_property
    def _best(self) -> Best | None:
        name, objective = self._definition.objective, self._safe_set.models.objective
        if name is None or objective is None:
            return None
        trials = [trial for trial in self._eligible if name in trial.metrics]
        if not trials:
            return None
        points = self._safe_set.space.points([trial.params | self._context for trial in trials])
        at = objective.gp.posterior(points)
        # An exact reading is the truth, and needs no model.
        here = [self._definition.same(trial.context, self._context) for trial in trials]
        exact = (objective.noise_sd(points) == 0) & here
        read = objective.warp.to_latent(np.array([self._reading(trial) for trial in trials]))
        best = trials[int(np.argmax(np.where(exact, read, at.mean - at.sd)))]
        fields: dict[str, Any] = vars(best.copy()) | {"predicted": self._predict(best.params)}
        return Best(**fields, objective=name)

    def _reading(self, trial: Trial) -> float:
        readings = self._evidence.carried.get(trial.number, trial.metrics)
        return readings[self._definition.objective or ""]

    def _mishap(self, params: Values) -> Trial | None:
        """The latest trial in which these gains broke a limit, failed or were aborted."""
        same = self._definition.same
        return next((t for t in reversed(self._mishaps) if same(params, t.params)), None)

    def _margins(self, params: Values) -> dict[str, Prediction]:
        """As the twin gives them, or else as it last did before a trial of these gains."""
        names, robustness = self._definition.margins, self._safe_set.robustness
        if not names:
            return {}
        if robustness and not names.keys() & self._unchecked.reasons:
            return robustness.predict(self._safe_set.space.points([params | self._context]))
        visits = self._evidence.visits(params, self._context)
        return {name: t.predicted[name] for t in visits for name in names if name in t.predicted}

    def _breaks_a_margin(self, params: Values) -> bool:
        """Whether it is expected to. A twin that has no margins just here fears instability."""
        ends, limits = self._margins(params), self._definition.margins.items()
        if self._safe_set.robustness and not self._unchecked.reasons and not ends:
            return bool(limits)
        return any(name in ends and limit.margin(ends[name].mean) < 0 for name, limit in limits)

    def _nothing_certified(self) -> NothingCertified:
        where = f" for {describe(self._context)}" if self._context else ""
        return NothingCertified(f"nothing is certified{where}: no trial is known to be safe yet")
