"""The best reading so far, and whether anything is left to gain, from the record alone."""

from collections.abc import Sequence

from safe_tuner.study.definition import Definition
from safe_tuner.study.evidence import Evidence
from safe_tuner.study.outcome import never_checked
from safe_tuner.study.trial import Trial

CONVERGED = "nothing seems left to gain"
CONFIRM = "confirm the best: no certified gains are likely to beat it"
HELD = "keep to the safest known gains"
_CONFIRMATIONS = 3
_QUIET_TRIALS = 12


def best_measured(definition: Definition, trials: Sequence[Trial]) -> Trial | None:
    """The best single reading that kept every limit. With noise, `Tuner.best` knows better.

    There is none among different experiments: the smallest step would win.
    """
    objective = definition.objective
    safe = [trial for trial in trials if trial.status == "safe" and objective in trial.metrics]
    if objective is None or len({trial.experiment for trial in safe}) > 1:
        return None
    safe = [t for t in safe if definition.allows(t.params) and not never_checked(definition, t)]
    return max(safe, key=lambda t: definition.direction * t.metrics[objective], default=None)


def converged(definition: Definition, trials: Sequence[Trial]) -> bool:
    """Whether the best keeps being confirmed, or neither it nor the safe set has moved."""
    proposed = [trial for trial in latest(definition, trials) if trial.reason != "added"]
    proposed = [trial for trial in proposed if trial.number > (definition.amended_after or 0)]
    last = proposed[-_CONFIRMATIONS:]
    if sum(t.why.startswith(CONFIRM) and t.status == "safe" for t in last) == _CONFIRMATIONS:
        return True
    recent = proposed[-_QUIET_TRIALS:]
    if any(trial.why.startswith(HELD) for trial in recent):
        return False
    shares = [trial.safe_share or 0.0 for trial in recent]
    if len(proposed) < 2 * _QUIET_TRIALS or max(shares) > 1.02 * shares[0]:
        return False
    # A safe set too small for the sample of the box to see may still be growing.
    if shares[0] == 0 and any(trial.information.get("ise", 1.0) > 0.01 for trial in recent):
        return False
    now = best_measured(definition, proposed)
    before = best_measured(definition, proposed[:-_QUIET_TRIALS])
    if definition.objective is None or now is None or before is None:
        return definition.objective is None
    first = next(trial for trial in proposed if best_measured(definition, [trial]))
    initial, earlier, newest = (t.metrics[definition.objective] for t in (first, before, now))
    noise, _ = Evidence(definition, trials).noise(definition.objective)
    return abs(newest - earlier) <= max(0.01 * abs(newest - initial), noise)


def latest(definition: Definition, trials: Sequence[Trial]) -> list[Trial]:
    """Those in the last one's context."""
    return [trial for trial in trials if definition.same(trials[-1].context, trial.context)]
