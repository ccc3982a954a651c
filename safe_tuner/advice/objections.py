"""Why gains are not certified."""

from safe_tuner.advice.advisor import Advisor
from safe_tuner.study.trial import Values


def objections(advisor: Advisor, params: Values, context: Values) -> dict[str, str]:
    """A limit's name, or "" for a rule that no limit makes -> the reason. Empty if certified."""
    safe_set, definition = advisor.safe_set, advisor.definition
    if stopped := advisor.recommendation(context).stopped:
        return {"": f"the study has stopped: {stopped}"}
    if safe_set.contains(params, context):
        return {}
    if advisor.unchecked.holds:
        return {name: f"the limit on {name} is not checked" for name in advisor.unchecked.reasons}
    found, predicted = {}, advisor.predict(params, context)
    for name, limit in (definition.constraints | definition.margins).items():
        if name not in predicted:
            if name in definition.margins and advisor.models.trials:
                found[name] = f"the loop may be unstable, so its {name} is unknown"
        elif limit.margin((ends := predicted[name]).mean) < 0:
            found[name] = f"{name} is expected to be {ends.mean:.3g}, and must be {limit}"
        elif limit.margin(worst := min(ends, key=limit.margin)) < 0:
            found[name] = f"{name} could be {worst:.3g}, and must be {limit}"
    point = advisor.space.points([params | context])
    if not definition.same(definition.fixed, params):
        found[""] = "a gain that is fixed has another value"
    elif safe_set.keep_out.covers(point)[0]:
        found[""] = "a trial near these gains went wrong"
    elif safe_set.stride and not safe_set.stride.allows(point, for_trial=False)[0]:
        found[""] = "these gains are too far from any that have run"
    return found or {"": "the trials so far do not show that these gains keep every limit"}
