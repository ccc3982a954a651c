"""The words of the tuner's warnings about proposals, results and the best."""

import re
from collections.abc import Iterator, Sequence

from safe_tuner.advice.advisor import Advisor
from safe_tuner.advice.recommendation import Recommendation
from safe_tuner.storage.record import Record
from safe_tuner.study.checks import describe
from safe_tuner.study.definition import Definition
from safe_tuner.study.evidence import wild_news
from safe_tuner.study.outcome import bad_news
from safe_tuner.study.trial import Trial, Values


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
    yield from of_troubles(advisor, named)


def of_troubles(advisor: Advisor, named: set[str]) -> Iterator[str]:
    """Odd logs, twins that stand down, and limits that hold the study up.

    `named` holds the troubles that were warned of already, and gains the new ones.
    """
    held = [advisor.unchecked.way_out()] if advisor.unchecked.holds else []
    # Numbers in the words change from trial to trial; the cause does not.
    causes = {re.sub(r"[\d.]+", "", words): words for words in _after_the_twins(advisor, held)}
    yield from (words for cause, words in causes.items() if cause not in named)
    named.update(causes)


def _after_the_twins(advisor: Advisor, others: list[str]) -> list[str]:
    """The twins' troubles, and then other warnings, which do not repeat why one stands down."""
    guidance = advisor.guidance
    troubles = guidance.troubles() if guidance and guidance.situation.trials else []
    for reason in advisor.unchecked.reasons.values():
        for twin in (words.removesuffix(f": {reason}") for words in troubles):
            if twin not in troubles:
                others = [words.replace(reason.rstrip("."), twin) for words in others]
    return troubles + others


def of_result(definition: Definition, record: Record, trial: Trial, mended: list[str]) -> str:
    """Empty if all is well. `mended` says what was wrong with the trial's log."""
    news = bad_news(definition, trial) + mended
    if trial.predicted and trial.number > record.restarted_after:
        news += wild_news(definition, record.trusted)
    return f"trial {trial.number} ({describe(trial.params)}): {'; '.join(news)}" if news else ""


def of_best(advisor: Advisor, context: Values) -> Iterator[str]:
    recommendation = advisor.recommendation(context)
    yield from filter(None, [recommendation.doubt])
    # A log that belies its gains may be the best trial's, so this is said every time.
    yield from _after_the_twins(advisor, recommendation.caveats_of_best())
    yield from recommendation.passed_over()


def of_fallback(recommendation: Recommendation, params: Values, is_start: bool) -> Iterator[str]:
    if doubt := recommendation.stopped or recommendation.doubt:
        whose = "the start's" if is_start else "those of the first sound trial"
        yield f"these gains are {whose}, because {doubt}"
    yield from recommendation.caveats(params)
