"""The words of the tuner's warnings about proposals, results and the best."""

import re
from collections.abc import Iterator, Sequence
from itertools import compress

from safe_tuner.advice.advisor import Advisor
from safe_tuner.advice.summary import unassured_margins
from safe_tuner.storage.record import Record
from safe_tuner.study.checks import describe
from safe_tuner.study.definition import Definition
from safe_tuner.study.evidence import wild_news
from safe_tuner.study.outcome import bad_news
from safe_tuner.study.trial import Trial, Values

_CLEARLY_BETTER = 0.1


def never_told(trial: Trial) -> str:
    return (
        f"trial {trial.number} ({describe(trial.params)}) was asked before and "
        "never told. If it may have crashed the machine, tell it as failed instead"
    )


def of_proposal(
    advisor: Advisor, trial: Trial, earlier: Sequence[Trial], named: set[str]
) -> Iterator[str]:
    # With noise, a few repeats of the start may be all that it takes.
    lasting = trial.context or sum(other.why == trial.why for other in earlier[-3:]) == 2
    if lasting and "nothing else is certified" in trial.why:
        yield f"trial {trial.number}: {trial.why}"
    yield from of_twins(advisor, named)


def of_twins(advisor: Advisor, named: set[str]) -> Iterator[str]:
    """`named` holds the troubles that were warned of already, and gains the new ones."""
    if advisor.guidance and advisor.models.trials:
        # Numbers in the words change from trial to trial; the cause does not.
        troubles = {re.sub(r"[\d.]+", "", words): words for words in advisor.guidance.troubles()}
        for cause in troubles.keys() - named:
            yield troubles[cause]
        named.update(troubles)


def of_result(definition: Definition, record: Record, trial: Trial, mended: list[str]) -> str:
    """Empty if all is well. `mended` says what was wrong with the trial's log."""
    news = bad_news(definition, trial) + mended
    if trial.predicted and trial.number > record.restarted_after:
        news += wild_news(definition, record.trusted)
    return f"trial {trial.number} ({describe(trial.params)}): {'; '.join(news)}" if news else ""


def of_best(advisor: Advisor, context: Values) -> Iterator[str]:
    if doubt := advisor.doubt(context):
        yield doubt
    # A log that belies its gains may be the best trial's, so this is said every time.
    yield from of_twins(advisor, set())
    if (robustness := advisor.safe_set.robustness) and robustness.unmet:
        margins = ", ".join(advisor.definition.margins)
        yield f"no trial is known to keep the limits on {margins} yet"
        return
    intervals = {name: ends[1:] for name, ends in advisor.best(context).predicted.items()}
    yield from unassured_margins(advisor.definition, intervals, "the best gains")
    if advisor.definition.margins and (passed := _passed_over(advisor, context)):
        intervals = {n: ends[1:] for n, ends in advisor.predict(passed.params, context).items()}
        for words in unassured_margins(advisor.definition, intervals, "its gains"):
            yield f"trial {passed.number} did better than the best, but {words}"


def _passed_over(advisor: Advisor, context: Values) -> Trial | None:
    """The trial that read best, if that is clearly better than the one that is recommended."""
    definition, best = advisor.definition, advisor.best(context)

    def merit(trial: Trial) -> float:
        readings = advisor.evidence.carried.get(trial.number, trial.metrics)
        return definition.direction * readings[best.objective]

    kept = compress(advisor.models.trials, advisor.evidence.kept_limits)
    here = (t for t in kept if best.objective in t.metrics and definition.same(t.context, context))
    first = max(here, key=merit, default=best)
    return first if merit(first) - merit(best) > _CLEARLY_BETTER * abs(merit(best)) else None
