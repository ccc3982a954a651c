"""Whether a study may go on: when its start must be measured, and when it must stop.

Nothing here fits a model, so a resumed study and `status` come to the same verdicts at once. Only
a start that its log belies takes a twin to find.
"""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise, takewhile
from statistics import fmean, stdev

from safe_tuner.study.checks import describe
from safe_tuner.study.drift import change_shown
from safe_tuner.study.evidence import Evidence, declared_noise, readings
from safe_tuner.study.outcome import in_words, never_checked
from safe_tuner.study.setbacks import is_out_of_line, is_setback, is_unforeseen
from safe_tuner.study.trial import Trial, Values

# Readings of the start that may go into learning the noise, in contexts that never repeat.
_MOST_REPEATS = 4


def stop_reason(evidence: Evidence, context: Values) -> str | None:
    """Why no further trial should run. It takes two readings in a row: one may be a glitch."""
    definition = evidence.definition
    if not definition.safety.self_checks:
        return None
    if belied := belied_start(evidence):
        return belied
    finding = unsafe_start(evidence, context)
    for group in evidence.repeats:
        if not finding and definition.same(context, group[-1].context):
            at_start = definition.is_start(group[0].params, group[0].context)
            if change := change_shown(evidence, group, 2, 1 if at_start else 2):
                where = "the start" if at_start else f"trial {group[0].number}, repeated,"
                finding = f"{where} ({describe(group[0].inputs)}) {change}", group
    if not finding:
        return None
    words, visits = finding
    return (
        f"{words}. Check the machine and the limits, then restart the study from gains that are "
        f"safe now. If the readings were wrong, withdraw trials {visits[-2].number} and "
        f"{visits[-1].number} and go on"
    )


def belied_start(evidence: Evidence) -> str | None:
    """Words for a start that was vouched for by a log of other gains, if there is no other."""
    for start, number in evidence.belied_starts:
        if start in evidence.definition.starts:
            return (
                f"the start ({describe(start)}) may never have run: {evidence.misnoted[number]} "
                "If the start is mistyped, begin a new study from the right gains, with these "
                f"logs. If it is right, withdraw trial {number} and go on"
            )
    return None


def unsafe_start(evidence: Evidence, context: Values) -> tuple[str, list[Trial]] | None:
    """How a start of this context has proved unsafe, and its trials."""
    same = evidence.definition.same
    for start in evidence.definition.starts_in(context):
        anywhere = evidence.visits(start)
        streak = list(takewhile(lambda trial: trial.status != "safe", reversed(anywhere)))
        # Mishaps in one context speak of that context; in several, they speak of all.
        everywhere = any(not same(streak[0].context, trial.context) for trial in streak)
        visits = anywhere if everywhere else evidence.visits(start, context)
        if mishap := _mishap(evidence, visits, 2):
            return f"the start ({describe(start | context)}) {mishap}", visits
    return None


def soundest_starts(evidence: Evidence, context: Values) -> list[Values]:
    """First those that never went wrong, and last those that did the last time."""

    def badness(start: Values) -> tuple[bool, bool]:
        mishaps = [trial.status != "safe" for trial in evidence.visits(start, context)]
        return any(mishaps[-1:]), any(mishaps)

    return sorted(evidence.definition.starts_in(context), key=badness)


def start_due(
    evidence: Evidence,
    context: Values,
    suspicious: tuple[Values, str] | None,
    learn_noise: bool = True,
    proven: bool = False,
) -> tuple[Values, str] | None:
    """The start that must be measured before anything new is tried, and why.

    `suspicious` is what `suspicion` gave. If old recordings have `proven` a twin, the study needs
    no start to go on from.
    """
    starts = evidence.definition.starts_in(context)
    for start in [] if proven else starts:
        visits = evidence.visits(start, context) or evidence.visits(start)
        if all(trial.failed or never_checked(evidence.definition, trial) for trial in visits):
            return start, "measure the start"
    if suspicious:
        return suspicious
    if learn_noise and starts and len(evidence.visits(starts[0])) < _MOST_REPEATS:
        for metric in evidence.definition.metrics:
            if not evidence.knows_noise(metric):
                return starts[0], f"repeat the start, to learn the noise of {metric}"
    return None


def repeat_due(evidence: Evidence, context: Values) -> Values | None:
    """The last trial's gains, if its objective was wild and a repeat can tell the truth."""
    for trial in evidence.trials[-1:]:
        wild = (trial.number, evidence.definition.objective) in evidence.wild
        here = evidence.definition.same(trial.context, context)
        if wild and here and trial.reason != "added" and len(evidence.visits(trial.params)) == 1:
            return trial.params
    return None


def suspicion(
    evidence: Evidence, context: Values, misfits: Collection[int] = (), foreseen: bool = False
) -> tuple[Values, str] | None:
    """The start that would show whether the plant has changed, if there are signs of that.

    `misfits` holds the numbers of added trials that the earlier ones contradict. If a model of the
    plant has `foreseen` the latest log, a reading beyond a limit is no such sign.
    """
    definition = evidence.definition
    starts = definition.starts_in(context)
    if not (starts and definition.safety.self_checks):
        return None
    for start in starts:
        visits = evidence.visits(start, context)
        latest = evidence.visits(start)[-1:]
        if (
            _mishap(evidence, visits, 1)
            or _mishap(evidence, latest, 1)
            or change_shown(evidence, visits, 1, 1)
        ):
            return start, "measure the start again: its last reading was out of line"
    since = unchecked(evidence)
    # To break a limit that was tightened afterwards is no sign of a change.
    recent = [t for t in since if t.failed or t.number > (definition.amended_after or 0)]
    recent = [t for t in recent if is_setback(t) or not foreseen]
    bad = [t.number for t in recent if is_out_of_line(t)]
    bunched = any(later - earlier < 3 for earlier, later in pairwise(bad))
    shifted = any(
        group[-1] in since and change_shown(evidence, group, 1, 1) for group in evidence.repeats
    )
    unforeseen = any(is_unforeseen(evidence, trial) for trial in recent)
    if unforeseen or bunched or shifted or len(misfits) > 1:
        return starts[0], "measure the start again, to see whether the plant has changed"
    return None


def unchecked(evidence: Evidence) -> list[Trial]:
    """The trials since a start was last measured; none if it never was."""
    is_start, trials = evidence.definition.is_start, evidence.trials
    since = list(takewhile(lambda t: not is_start(t.params, t.context), reversed(trials)))
    return since[::-1] if len(since) < len(trials) else []


def _mishap(evidence: Evidence, visits: Sequence[Trial], count: int) -> str | None:
    """How the last `count` readings of a start were unsafe, if they were."""
    last = visits[-count:]
    if len(last) < count or any(trial.status == "safe" for trial in last):
        return None
    if any(trial.failed for trial in last):
        return f"{'failed' if all(t.failed for t in last) else 'went wrong'} twice in a row"
    for metric, limit in evidence.definition.constraints.items():
        margins = [limit.margin(value) for value in readings(visits, metric)]
        if len(readings(last, metric)) < count or max(margins[-count:]) >= 0:
            continue
        declared = declared_noise(evidence.definition, last[-1], metric)
        streak = list(takewhile(lambda margin: margin < 0, reversed(margins)))
        if (
            count == 1
            or _clearly_negative(margins, declared)
            or _clearly_negative(streak, declared)
        ):
            value = in_words(limit, last[-1].metrics[metric])
            return f"breaks a limit: {metric} was {value}, and must be {limit}"
    return None


def _clearly_negative(margins: list[float], declared: float | None) -> bool:
    # Few repeats say little about the noise, so they must agree all the more.
    sd = stdev(margins) * (1 + 8 / (len(margins) - 1) ** 2) if declared is None else declared
    return fmean(margins) < -3 * sd / math.sqrt(len(margins))
