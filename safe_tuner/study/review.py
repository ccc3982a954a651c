"""The best reading so far, and whether anything is left to gain, from the record alone."""

from collections.abc import Sequence

from safe_tuner.study.definition import Definition
from safe_tuner.study.evidence import Evidence
from safe_tuner.study.outcome import never_checked
from safe_tuner.study.trial import Trial

CONVERGED = "nothing seems left to gain"
CONFIRM = "confirm the best: no certified gains are likely to beat it"
EXPLORING = "explore the safe set"
EXPLORE = f"{EXPLORING}, now that the best is found"
EXPLORED = "nothing is left to explore"
STUCK = "stay at the best gains: better ones may exist, but no certified trial leads there"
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
    """Whether the last few proposals all found that no gains are likely to be clearly better.

    Other studies than those that seek the best never say so. They have converged once neither the
    best nor the safe set moves.
    """
    if _last_were(definition, trials, CONFIRM, EXPLORE):
        return True
    return not definition.seeks_the_best and _is_quiet(definition, trials)


def is_settled(definition: Definition, trials: Sequence[Trial]) -> bool:
    """Whether the best gains have stopped moving, be they the best there are or not."""
    return _last_were(definition, trials, STUCK, CONFIRM, EXPLORE)


def is_done(definition: Definition, trials: Sequence[Trial]) -> bool:
    """Whether further trials would do nothing but repeat the best."""
    if not definition.seeks_the_best:
        return converged(definition, trials)
    if not _last_were(definition, trials, STUCK, CONFIRM):
        return False
    # A confirmation from before `explore` was switched on says nothing of what is left to map.
    return not definition.explore or EXPLORED in _proposed(definition, trials)[-1].why


def _last_were(definition: Definition, trials: Sequence[Trial], *whys: str) -> bool:
    last = _proposed(definition, trials)[-_CONFIRMATIONS:]
    return sum(t.why.startswith(whys) and t.status == "safe" for t in last) == _CONFIRMATIONS


def _proposed(definition: Definition, trials: Sequence[Trial]) -> list[Trial]:
    proposed = [trial for trial in latest(definition, trials) if trial.reason != "added"]
    return [trial for trial in proposed if trial.number > (definition.amended_after or 0)]


def _is_quiet(definition: Definition, trials: Sequence[Trial]) -> bool:
    proposed = _proposed(definition, trials)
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
