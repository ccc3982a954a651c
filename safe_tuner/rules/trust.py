"""Trust: a twin earns it, metric by metric, by what it predicted before each trial."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_tuner.models.builder import Models
from safe_tuner.study.evidence import declared_noise

# A trial nearer than this to an earlier one puts no twin to the test.
_REPEAT = 0.03
# A prediction may be off by this share of the step's effect, and by a trifle of the widest margin.
_TOLERANCE, _TRIFLE = 0.3, 0.05
# The most of a margin, or of a third of the objective, that a twin may put down to chance.
_MOST_CHANCE = 0.25
# How many times a step that was foreseen the next may be, and the longest. A twin that sees only
# metrics gets less: while a limit is flat, they cannot show that the machine will leave its floor
# sooner than the twin does.
_WITH_LOGS, _WITHOUT_LOGS = (8, 1.1), (4, 0.4)
_RECENT = 4
# The shares of the start's log that a model must explain: for any long first step, and for all.
LEAST_EXPLAINED, _WELL_EXPLAINED = 0.6, 0.9


@dataclass(frozen=True)
class Verdict:
    """One prediction. `step` is the distance to the nearest trial before it."""

    trial: int
    step: float
    predicted: float
    measured: float
    hit: bool


class Foreseen(NamedTuple):
    """A prediction of a trial's reading, both on the reference test.

    Args:
        mean: NaN if there was none.
        sd: Its doubt.
        chance: By how much the reading would differ in a repeat, as far as the twin knows.
        held_out: Whether it was made afterwards, from all other trials.
    """

    mean: float
    sd: float
    chance: float = 0.0
    held_out: bool = False


def verdicts(models: Models, foreseen: Mapping[int, Foreseen], metric: str) -> list[Verdict]:
    """By row. A hit is near against the change that the step made, the noise and the doubt."""
    evidence, found = models.evidence, []
    definition, trials = evidence.definition, evidence.compared
    limit = models.limits.get(metric)
    read = [row for row in foreseen if trials[row].reading(metric) is not None]
    read = [row for row in read if not trials[row].failed]
    for row, (mean, sd, chance, held_out) in foreseen.items():
        trial = trials[row]
        known = [other for other in read if other < row or (held_out and other > row)]
        if not known or np.isnan(mean) or not (trial.failed or row in read):
            continue
        steps = np.linalg.norm(models.points[known] - models.points[row], axis=1)
        alike = [trials[other].experiment == trial.experiment for other in known]
        if (steps[alike] < _REPEAT).any() and not held_out:
            continue
        value = trial.metrics.get(metric, np.nan)
        before = trials[known[steps.argmin()]].metrics[metric]
        change = max(abs(value - before), abs(mean - before))
        trifle = _TRIFLE * limit.warp.unit if limit else 0.005 * abs(before)
        noise = declared_noise(definition, trial, metric) or evidence.noise(metric)[0]
        noise = max(
            noise, min(chance, _MOST_CHANCE * (limit.warp.unit if limit else abs(before) / 3))
        )
        # Doubt excuses a miss only so far: a twin that knows nothing has earned nothing.
        excused = min(3 * sd, 0.5 * change + 6 * trifle)
        allowed = 3 * noise + excused + _TOLERANCE * change + trifle
        hit = not trial.failed and abs(value - mean) <= allowed
        found.append(Verdict(trial.number, float(steps.min()), mean, value, bool(hit)))
    return found


def is_trusted(record: Sequence[Verdict]) -> bool:
    """Its last prediction held, and so did at least half of the recent ones."""
    recent = [verdict.hit for verdict in record[-_RECENT:]]
    return bool(recent) and recent[-1] and 2 * sum(recent) >= len(recent)


def first_stride(factor: float, explained: float) -> float:
    """Before any prediction, a twin's only credit is how well it reproduces the start's log."""
    return float(np.interp(explained, [LEAST_EXPLAINED, _WELL_EXPLAINED], [0, np.log(factor)]))


def earned_stride(records: Sequence[Sequence[Verdict]], has_logs: bool, unit: float) -> float:
    """A step whose metrics were all foreseen earns a longer one; a miss halves it."""
    by_trial: dict[int, list[Verdict]] = {}
    for verdict in sorted((v for record in records for v in record), key=lambda v: v.trial):
        by_trial.setdefault(verdict.trial, []).append(verdict)
    stride, (growth, longest) = 0.0, _WITH_LOGS if has_logs else _WITHOUT_LOGS
    for judged in by_trial.values():
        step = judged[0].step
        if all(verdict.hit for verdict in judged):
            stride = max(stride, growth * step)
        else:
            stride = min(stride, step) / 2
    return min(stride, longest * unit)
