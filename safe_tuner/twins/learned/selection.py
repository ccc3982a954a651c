"""The trials whose logs are records of one experiment, on one clock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.episode import Episode, unpack
from safe_tuner.twins.learned.series import Array

_MOST_TRIALS = 20
_KEPT_FIRST = 6  # Early trials lie far apart, and say most about the plant.
_SHORTEST = 0.9  # of the reference's length
_CLOCK_TOLERANCE = 0.02


class Record(NamedTuple):
    """A finished trial, as a twin sees it. `log` is the stored log, or None."""

    number: int
    params: Mapping[str, float]
    context: Mapping[str, float]
    status: str
    log: Mapping[str, Array] | None


@dataclass(frozen=True)
class Logged:
    record: Record
    episodes: list[Episode]


def comparable(
    records: Sequence[Record], reference: int | None, context: Mapping[str, float] | None
) -> list[Logged]:
    """The reference first: the trial of that number, or else the latest safe one in the context.

    A trial that crashed or was rescued is no record of its gains. Another context is another plant.
    """
    usable = [r for r in records if r.log and r.status in ("safe", "violated")]
    if context is not None:
        if usable and not any(r.context == context for r in usable):
            raise Declined("no trial in this context has a log")
        usable = [r for r in usable if r.context == context]
    if not usable:
        raise Declined("no trial has a log yet")
    first = max(usable, key=lambda r: (r.number == reference, r.status == "safe", r.number))
    others = sorted((r for r in usable if r is not first), key=lambda r: r.number)
    others = [r for r in others if r.context == first.context]
    del others[_KEPT_FIRST : max(len(others) + 1 + _KEPT_FIRST - _MOST_TRIALS, _KEPT_FIRST)]

    trials = [Logged(record, unpack(record.log or {})) for record in [first, *others]]
    trials = [trial for trial in trials if _alike(trial.episodes, trials[0].episodes[0])]
    if not trials or trials[0].record is not first:
        raise Declined(f"the episodes of trial {first.number} differ in length")
    stride = max(episode.stride for trial in trials for episode in trial.episodes)
    thinned = [[each.thinned(stride // each.stride) for each in t.episodes] for t in trials]
    rows = min(len(episode) for episodes in thinned for episode in episodes)
    shared = [n for n in thinned[0][0].signals if all(n in each[0].signals for each in thinned)]
    return [
        Logged(
            trial.record,
            [replace(e, signals={n: e.signals[n] for n in shared}).head(rows) for e in episodes],
        )
        for trial, episodes in zip(trials, thinned, strict=True)
    ]


def _alike(episodes: Sequence[Episode], model: Episode) -> bool:
    return all(
        abs(each.dt / each.stride / (model.dt / model.stride) - 1) < _CLOCK_TOLERANCE
        and len(each) * each.dt >= _SHORTEST * len(model) * model.dt
        and len(each.actions) == len(model.actions)
        for each in episodes
    )
