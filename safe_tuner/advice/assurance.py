"""What nothing has checked about the recommended gains, for whoever signs them off."""

from safe_tuner.advice.advisor import Advisor
from safe_tuner.study.definition import LEARNED
from safe_tuner.study.trial import Trial
from safe_tuner.study.twin import MARGINS


def not_checked(advisor: Advisor, best: Trial) -> list[str]:
    """Whole sentences, beyond the recommendation's caveats."""
    definition, guidance = advisor.definition, advisor.guidance
    found = []
    if not any(name in best.predicted for name in MARGINS):
        found.append("The stability margins are not known: no model of the loop gives them.")
    elif not definition.margins:
        found.append("The stability margins have no limit.")
    for name, aim in definition.safety.aims.items():
        limit = definition.constraints[name]
        if name in best.predicted and limit.margin(best.predicted[name].mean) < limit.margin(aim):
            found.append(f"The aim for {name}, {aim:g}, is not reached.")
    if guidance and guidance.logs:
        found += [f"{words[0].upper()}{words[1:]}." for words in guidance.logs.remarks]
        if untrusted := [
            m for m in guidance.untrusted() if m in guidance.draws[LEARNED].forecast.metrics
        ]:
            found.append(f"The model is not yet confirmed by a trial for {', '.join(untrusted)}.")
    if len(advisor.evidence.visits(best.params, best.context)) == 1:
        found.append("These gains have run only once.")
    return [*found, "Nothing is known of larger steps, other loads or other operating points."]
