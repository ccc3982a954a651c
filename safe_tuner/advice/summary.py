"""A study's outcome in figures, for `summary.json`, the terminal and the report."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

import numpy as np

from safe_tuner.acquisition.region import Region
from safe_tuner.advice.advisor import Advisor
from safe_tuner.advice.unchecked import WAY_OUT
from safe_tuner.study import review
from safe_tuner.study.overview import overview
from safe_tuner.study.trial import Trial, Values

_REFERENCE_TEST = (
    "The trials ran different experiments, so the objective is estimated for the reference test, "
    "and each limited metric for the hardest experiment."
)


def summarise(advisor: Advisor, finished: Sequence[Trial]) -> dict[str, Any]:
    """With contexts, start and best are those of the latest trial's context.

    A stopped study has no best, and nothing in it is certified.
    """
    definition, trials = advisor.definition, advisor.models.trials
    summary = overview(definition, finished, advisor.evidence.as_told)
    summary |= {"start": None, "best": None, "safe_share": 0.0, "safe_spans": {}, "doubt": None}
    summary["reference_test"] = _REFERENCE_TEST if advisor.evidence.carried else None
    summary |= {"start_margins": None, "caveats": [], "passed_over": [], "binding": []}
    summary["unchecked_limits"] = advisor.unchecked.reasons
    summary["held"] = WAY_OUT if advisor.unchecked.holds else None
    if not trials:
        return summary
    context = trials[-1].context
    starts = (
        t for t in review.latest(definition, trials) if definition.is_start(t.params, context)
    )
    start = next((trial for trial in starts if not trial.failed), None)
    summary |= {"context": context, "start": start and describe_trial(advisor, start, context)}
    recommendation = advisor.recommendation(context)
    unassured = recommendation.margin_caveats(start.params, "the start") if start else []
    if unassured and not advisor.unchecked.reasons:
        summary["start_margins"] = f"Note that {'; '.join(unassured)}."
    if summary["stopped"]:
        return summary
    best, unchecked = recommendation.best_or_none(), advisor.unchecked
    caveats = recommendation.caveats_of_best() or list(map(unchecked.words, unchecked.reasons))
    certified = advisor.safe_set.assures(
        Region(advisor.safe_set, context).even_sample(2 * (advisor.models.budget or 2048))
    )
    robustness = advisor.safe_set.robustness
    centre = None if robustness and robustness.unmet else best or start
    return summary | {
        "best": best and describe_trial(advisor, best, context),
        "safe_share": float(certified.mean()),
        "safe_spans": _safe_spans(advisor, centre.params, context) if centre else {},
        "doubt": recommendation.doubt,
        "caveats": caveats,
        "passed_over": recommendation.passed_over(),
        "binding": advisor.binding(context),
    }


def certified_words(summary: dict[str, Any]) -> str:
    """The share of a wide box says nothing, so the way that each gain may go comes first."""
    spans = ", ".join(
        f"{n} {low:.4g} to {high:.4g}" for n, (low, high) in summary["safe_spans"].items()
    )
    share = f" In all, {summary['safe_share']:.0%} of the box." * (summary["safe_share"] >= 0.01)
    centre = "best" if summary["best"] else "start"
    return f"Certified, one gain at a time from the {centre}: {spans}.{share}"


def describe_trial(advisor: Advisor, trial: Trial, context: Values) -> dict[str, Any]:
    """An estimate pools what all trials say about these gains; an exact reading is its own."""
    predicted = advisor.predict(trial.params, context)
    point = advisor.space.points([trial.params | context])
    exact = {
        name: advisor.evidence.carried.get(trial.number, trial.metrics)[name]
        for name in predicted.keys() & trial.metrics.keys()
        if not advisor.model(name).noise_sd(point)[0] and trial.context == context
    }
    return {
        "trial": trial.number,
        "params": trial.params,
        "metrics": trial.metrics,
        "estimates": {name: ends.mean for name, ends in predicted.items()} | exact,
        "intervals": {name: [ends.low, ends.high] for name, ends in predicted.items()},
        "certified": advisor.safe_set.contains(trial.params, context)
        and not advisor.recommendation(context).margin_caveats(trial.params, ""),
    }


def _safe_spans(advisor: Advisor, params: Values, context: Values) -> dict[str, list[float]]:
    """How far each gain alone may move from these and stay certified."""
    space = advisor.space
    spans: dict[str, list[float]] = {}
    centre = space.points([params | context])[0]
    for axis, name in enumerate(params):
        if name in advisor.definition.fixed:
            continue
        spans[name] = []
        for corner in space.corners[:, axis]:
            points = np.tile(centre, (24, 1))
            points[:, axis] += np.geomspace(1e-3, 1, 24) * (corner - centre[axis])
            points = space.snap(points)
            count = int(np.cumprod(advisor.safe_set.certifies(points)).sum())
            spans[name].append(space.params(points[count - 1])[name] if count else params[name])
    return spans


def accuracy(trials: Sequence[Trial], metric: str) -> dict[str, Any] | None:
    """How the readings of new gains compared with what was predicted before each was taken."""
    pairs = [
        (trial.metrics[metric], trial.predicted[metric])
        for trial in trials
        if trial.reason != "start"
        and not trial.failed
        and metric in trial.predicted.keys() & trial.metrics.keys()
    ]
    if not pairs:
        return None
    errors = sorted(abs(value - predicted.mean) for value, predicted in pairs)
    return {
        "count": len(pairs),
        "inside": fmean(predicted.low <= value <= predicted.high for value, predicted in pairs),
        "median_error": errors[len(errors) // 2],
        "largest_error": errors[-1],
        "surprises": sum(metric in trial.surprises for trial in trials),
    }
