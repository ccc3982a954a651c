"""Declared limits that nothing can check just now. They hold the study to gains that kept them."""

from dataclasses import dataclass, field

from safe_tuner.advice.guidance import Guidance
from safe_tuner.study.evidence import Evidence

NOT_CHECKED = "is not checked"
WAY_OUT = "No new gains are tried until that is mended, or `amend` drops the limit"


@dataclass(frozen=True)
class Unchecked:
    """`reasons` says why, by limit.

    `holds` is false while there is a way to check them that needs no word from the user: the
    start's first trial, or the one short step that a twin is waiting for.
    """

    reasons: dict[str, str] = field(default_factory=dict)
    holds: bool = False

    def words(self, name: str) -> str:
        return f"the limit on {name} {NOT_CHECKED}: {self.reasons[name].rstrip('.')}"

    def way_out(self) -> str:
        causes = "; ".join(map(self.words, self.reasons))
        return f"{causes}. {WAY_OUT}"


def unchecked_limits(evidence: Evidence, guidance: Guidance | None) -> Unchecked:
    definition = evidence.definition
    if not guidance:
        margins = dict.fromkeys(definition.margins, "no trial has a log yet")
    else:
        margins = guidance.missing_margins()
    ran = any(not trial.failed for trial in evidence.trials)
    # An explicit prior or a Lipschitz bound says what a metric is without a reading.
    vouched = definition.priors.keys() | definition.safety.lipschitz.keys()
    unread = [n for n in definition.constraints if ran and n not in evidence.measured | vouched]
    reasons = margins | dict.fromkeys(unread, "no trial has a reading of it")
    holds = unread or (margins and ran and guidance and not guidance.waits)
    return Unchecked(reasons, bool(holds))
