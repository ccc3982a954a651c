"""The twins' forecasts, and the evidence once different experiments are made comparable."""

from itertools import compress
from operator import and_

from safe_tuner.study.definition import LEARNED, Definition
from safe_tuner.study.evidence import Evidence
from safe_tuner.study.review import best_measured
from safe_tuner.study.trial import Trial, Values
from safe_tuner.study.twin import LogForecast, Rerun, Situation, Store

SHORT_LOG = 0.75  # of the usual duration


def situation_of(evidence: Evidence, context: Values, store: Store) -> Situation:
    """Different experiments cannot be ranked yet, so among those the latest safe trial leads."""
    definition = evidence.definition
    here = [definition.same(context, trial.context) for trial in evidence.trials]
    safe = list(compress(evidence.trials, map(and_, here, evidence.kept_limits)))
    reference = best_measured(definition, safe) or next(reversed(safe), None)
    return Situation(definition, list(compress(evidence.trials, here)), context, reference, store)


class Consultation:
    """What the twins say of one context, before any model is built.

    Attributes:
        forecasts: By twin.
        logs: That of the learned twin, if there is one.
        reruns: Its own.
        unconfirmed: Trial -> how its gains act otherwise than declared, while that may be a typo.
        evidence: With each reading carried to the reference test, and without the trials whose
            logs are no record of their gains.
    """

    def __init__(self, told: Evidence, context: Values, store: Store) -> None:
        self.situation = situation = situation_of(told, context, store)
        definition = told.definition
        self.forecasts = {name: twin.forecast(situation) for name, twin in definition.twins.items()}
        learned = self.forecasts.get(LEARNED)
        self.logs = learned if isinstance(learned, LogForecast) else None
        self.reruns: dict[int, dict[str, Rerun]] = self.logs.reruns() if self.logs else {}
        without = {trial.number for trial in situation.trials if self._says_nothing(trial)}
        compared = {
            trial.number: carried(definition, trial.metrics, self.reruns[trial.number])
            for trial in situation.trials
            if trial.number in self.reruns
        }
        self.unconfirmed = self._unconfirmed()
        # Gains that were asked for were typed in as they stand, and can be again.
        added = (trial.number for trial in situation.trials if trial.reason == "added")
        misnoted: dict[int, str] = {}
        if self.logs:
            misnoted = {n: self.logs.left_out[n] for n in added if n in self.logs.misnoted}
        self.evidence = told
        if without or compared or misnoted:
            self.evidence = Evidence(definition, told.as_told, compared, without, misnoted)

    def _unconfirmed(self) -> dict[int, str]:
        """Other units take a trial that was asked for, or the start's log and one more."""
        if not self.logs:
            return {}
        found, situation = dict(self.logs.acting_otherwise), self.situation
        trials = [trial for trial in situation.trials if trial.number in found]
        starts = {situation.definition.is_start(t.params, situation.context) for t in trials}
        return {} if len(starts) > 1 or any(t.reason != "added" for t in trials) else found

    def _says_nothing(self, trial: Trial) -> bool:
        """Bad news is kept, and so is a trial that was asked for: it would be asked for again."""
        if not self.logs or trial.number in self.logs.manual:
            return bool(self.logs) and not trial.failed
        if trial.status != "safe":
            return False
        if trial.number in self.logs.left_out and trial.reason == "added":
            return True
        # A reading that nothing carries to the reference test must not look better than it is.
        uncarried = trial.experiment and trial.number not in self.reruns
        return bool(uncarried and (self.reruns or self._is_short(trial)))

    def _is_short(self, trial: Trial) -> bool:
        store = self.situation.store
        first = next(filter(None, (store.log(other.number) for other in self.situation.trials)))
        return max((store.log(trial.number) or first)["time"]) < SHORT_LOG * max(first["time"])


def carried(definition: Definition, values: Values, reruns: dict[str, Rerun]) -> Values:
    """Readings of a trial's own experiment, as the forecast's standard would have given them."""
    return {
        name: reruns[name].carried(value, by_factor=name not in definition.constraints)
        if name in reruns
        else value
        for name, value in values.items()
    }
