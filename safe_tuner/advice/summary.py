"""A study's outcome in figures, for `summary.json`, the terminal and the report."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from safe_tuner.acquisition.region import Region
from safe_tuner.advice.advisor import Advisor
from safe_tuner.study import review
from safe_tuner.study.errors import InputError, NothingCertified
from safe_tuner.study.trial import Trial, Values


def summarise(advisor: Advisor) -> dict[str, Any]:
    """With contexts, start and best are those of the latest trial's context."""
    definition, trials = advisor.definition, advisor.models.trials
    summary = review.overview(definition, trials) | {"start": None, "best": None, "safe_share": 0.0}
    if not trials:
        return summary
    context = trials[-1].context
    starts = definition.starts_in(context)
    start = next(
        (t for t in trials if t.params in starts and t.context == context and not t.failed), None
    )
    try:
        best = advisor.best(context)
    except (InputError, NothingCertified):
        best = None
    certified = advisor.safe_set.certifies(Region(advisor.safe_set, context).even_sample(4096))
    return summary | {
        "context": context,
        "start": start and describe_trial(advisor, start, context),
        "best": best and describe_trial(advisor, best, context),
        "safe_share": float(certified.mean()),
    }


def describe_trial(advisor: Advisor, trial: Trial, context: Values) -> dict[str, Any]:
    predicted = advisor.predict(trial.params, context)
    return {
        "trial": trial.number,
        "params": trial.params,
        "metrics": trial.metrics,
        "intervals": {name: [ends.low, ends.high] for name, ends in predicted.items()},
        "certified": advisor.safe_set.contains(trial.params, context),
    }


def accuracy(trials: Sequence[Trial], metric: str) -> dict[str, Any] | None:
    """How the readings of new gains compared with what was predicted before each was taken."""
    pairs = [
        (trial.metrics[metric], trial.predicted[metric])
        for trial in trials
        if trial.reason != "start" and not trial.failed and metric in trial.predicted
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
