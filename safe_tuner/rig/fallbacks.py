"""The gains that a rig goes back to, and what must be said of them."""

from dataclasses import dataclass, replace
from typing import Self

from safe_tuner.study import health
from safe_tuner.study.evidence import Evidence
from safe_tuner.study.trial import Trial, Values
from safe_tuner.tuning.tuner import Tuner


@dataclass(frozen=True)
class Fallback:
    """Only gains without `caveats` are called safe. The best gains are seldom cautious ones."""

    params: Values
    caveats: tuple[str, ...] = ()
    is_cautious: bool = True

    def doubted(self, why: str) -> Self:
        return replace(self, caveats=(why, *self.caveats))


def recommended(tuner: Tuner, context: Values, cautious: bool = False) -> list[Fallback]:
    """The first choice first. For a machine in an unknown state, be `cautious`."""
    # Before the first trial, a warning that nothing is checked yet would say nothing new.
    usual = [] if cautious or not tuner._record.trusted else [tuner.safe_params(context)]
    recommendation = tuner._current(context).recommendation(context)
    careful = recommendation.cautious()
    found = usual + [params for params in careful if params not in usual]
    doubt = [recommendation.stopped] if recommendation.stopped else []
    return [Fallback(p, (*doubt, *recommendation.caveats(p)), p in careful) for p in found]


def starts_alone(tuner: Tuner, context: Values) -> list[Fallback]:
    """For a study that recommends nothing. It takes no model."""
    starts = health.soundest_starts(Evidence(tuner._definition, tuner._record.trusted), context)
    unchecked = (f"the limit on {name} is not checked" for name in tuner._definition.margins)
    caveats = ("the study vouches for no gains", *unchecked)
    return [Fallback(start, caveats) for start in starts]


def during(trial: Trial, fallbacks: list[Fallback]) -> list[Fallback]:
    """Should the trial go wrong, its own gains are the last to go back to."""
    own = [each for each in fallbacks if each.params == trial.params]
    others = [each for each in fallbacks if each not in own]
    return others + [each.doubted(f"trial {trial.number} did not end well on them") for each in own]
