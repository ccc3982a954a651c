"""What the finished trials show without any model: repeats, noise and wild readings."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from statistics import fmean, median

from safe_tuner.study.definition import Definition
from safe_tuner.study.outcome import never_checked
from safe_tuner.study.trial import Trial, Values
from safe_tuner.study.variables import Between, YesOrNo

# How many times farther from the others a reading must lie than they lie from each other.
_WILD = 10
_SLIGHT = 0.03


class Evidence:
    """`trials` lacks the readings in `wild`, which maps (trial number, metric) to the reading.

    Args:
        definition: The study's.
        trials: Its trusted ones.
        carried: Trial -> its readings on the reference test, where it ran another experiment.
        without: Trials that say nothing about their gains.
        misnoted: Trial -> how its log shows that other gains ran than the noted ones.

    Attributes:
        compared: `trials` with the carried readings. Models learn from these; limits are judged on
            what was measured.
        belied_starts: Those that only misnoted trials claim to have run, each with such a trial.
            They are no starts, unless there is no other.
    """

    def __init__(
        self,
        definition: Definition,
        trials: Sequence[Trial],
        carried: Mapping[int, Values] | None = None,
        without: Collection[int] = (),
        misnoted: Mapping[int, str] | None = None,
    ) -> None:
        self.as_told, self.carried, self._without = trials, carried or {}, without
        self.misnoted = misnoted or {}
        self.belied_starts = _belied_starts(definition, trials, self.misnoted)
        belied = [start for start, _ in self.belied_starts]
        if belied and (others := [start for start in definition.starts if start not in belied]):
            definition = replace(definition, starts=others)
        trials = [trial for trial in trials if trial.number not in without] if without else trials
        self.definition = definition = _without_refuted_starts(definition, trials)
        compared = [
            replace(t, metrics=self.carried[t.number]) if t.number in self.carried else t
            for t in trials
        ]
        groups = _repeated_rows(definition, trials)
        self.wild = {
            (trials[row].number, metric): trials[row].metrics[metric]
            for metric in (definition.metrics if definition.safety.self_checks else ())
            if metric not in definition.priors
            for row in _wild_rows(definition, compared, groups, metric)
        }
        self.trials = [self._tamed(trial) for trial in trials] if self.wild else trials
        self.compared = [self._tamed(trial) for trial in compared] if self.wild else compared
        self.repeats = [[self.trials[row] for row in rows] for rows in groups]
        self._noises: dict[str, tuple[float, int]] = {}

    def head(self, count: int) -> "Evidence":
        """That of the first `count` of `trials`."""
        told = [trial for trial in self.as_told if trial.number not in self._without]
        return Evidence(self.definition, told[:count], self.carried)

    @cached_property
    def measured(self) -> set[str]:
        """The metrics that have a reading."""
        names = self.definition.metrics
        return {name for name in names if any(t.reading(name) is not None for t in self.trials)}

    @cached_property
    def kept_limits(self) -> list[bool]:
        """For each trial, whether it is known to have kept every limit that can be measured."""
        limits = self.measured & self.definition.constraints.keys()
        return [
            t.status == "safe"
            and limits <= t.metrics.keys()
            and not never_checked(self.definition, t)
            for t in self.trials
        ]

    def noise(self, metric: str) -> tuple[float, int]:
        """The pooled standard deviation of repeated readings, and its degrees of freedom."""
        if metric not in self._noises:
            self._noises[metric] = pooled([_scatter(group, metric) for group in self.repeats])
        return self._noises[metric]

    def knows_noise(self, metric: str) -> bool:
        """It takes a declaration, two readings that all but agree, or three."""
        if any(declared_noise(self.definition, t, metric) is not None for t in self.trials):
            return True
        sd, freedom = self.noise(metric)
        return freedom >= (1 if self._noise_is_slight else 2) or (freedom == 1 and not sd)

    @cached_property
    def _noise_is_slight(self) -> bool:
        """Whether repeats agree, in every metric, to a trifle of its margin or of its value."""
        for metric in self.measured:
            limit, first = self.definition.constraints.get(metric), readings(self.trials, metric)
            size = sum(abs(limit.margin(v) if limit else v / 3) for v in first[:1])
            if self.noise(metric)[0] > _SLIGHT * size:
                return False
        return True

    def visits(self, params: Values, context: Values | None = None) -> list[Trial]:
        """The trials at these gains: in this context, or in any."""
        same = self.definition.same
        here = (trial for trial in self.trials if same(params, trial.params))
        found = (trial for trial in here if context is None or same(context, trial.context))
        return sorted(found, key=lambda trial: trial.number)  # One that was told late ran earlier.

    def _tamed(self, trial: Trial) -> Trial:
        kept = {k: v for k, v in trial.metrics.items() if (trial.number, k) not in self.wild}
        return trial if len(kept) == len(trial.metrics) else replace(trial, metrics=kept)


def wild_news(definition: Definition, trials: Sequence[Trial]) -> list[str]:
    """In words, the readings that are wild now and were not before the last trial."""
    wild = Evidence(definition, trials).wild
    named = Evidence(definition, trials[:-1]).wild if wild else {}
    return [
        f"{metric} = {value:.6g} in trial {number} lies so far from the other readings that it is "
        "taken for a fault of the sensor, and ignored until another trial confirms it"
        for (number, metric), value in wild.items()
        if (number, metric) not in named
    ]


def readings(trials: Sequence[Trial], metric: str) -> list[float]:
    """Of the trials that ran to their end."""
    return [t.metrics[metric] for t in trials if not t.failed and metric in t.metrics]


def declared_noise(definition: Definition, trial: Trial, metric: str) -> float | None:
    if isinstance(definition.constraints.get(metric), YesOrNo):
        return 0.0
    sd = trial.noise.get(metric, definition.noise.get(metric))
    return definition.noise_at(metric, trial.inputs) if callable(sd) else sd


def pooled(groups: Sequence[Sequence[float]]) -> tuple[float, int]:
    """The standard deviation within the groups, and its degrees of freedom."""
    errors = [v - (g[0] if len(set(g)) == 1 else fmean(g)) for g in groups for v in g]
    freedom = sum(len(group) - 1 for group in groups if group)
    return (math.hypot(*errors) / math.sqrt(freedom) if freedom else 0.0), freedom


def _belied_starts(
    definition: Definition, trials: Sequence[Trial], misnoted: Collection[int]
) -> list[tuple[Values, int]]:
    found = []
    for start in definition.starts if misnoted and definition.safety.self_checks else ():
        numbers = [trial.number for trial in trials if definition.same(start, trial.inputs)]
        if numbers and all(number in misnoted for number in numbers):
            found.append((start, numbers[0]))
    return found


def _without_refuted_starts(definition: Definition, trials: Sequence[Trial]) -> Definition:
    """A start that has never been safe is not tried again, while another one is sound."""
    if len(definition.starts) == 1 or not definition.safety.self_checks:
        return definition
    statuses = [
        [t.status for t in trials if definition.same(s, t.inputs)] for s in definition.starts
    ]
    pairs = list(zip(definition.starts, statuses, strict=True))
    sound = [start for start, seen in pairs if seen[-1:] == ["safe"]]

    def has_a_stand_in(start: Values) -> bool:
        tied = ({n: v for n, v in other.items() if n in definition.contexts} for other in sound)
        return any(context.items() <= start.items() for context in tied)

    kept = [s for s, seen in pairs if not (seen and "safe" not in seen and has_a_stand_in(s))]
    return replace(definition, starts=kept)


def _scatter(group: Sequence[Trial], metric: str) -> list[float]:
    """The readings of repeated gains, but for crashes: those are no noise."""
    safe = readings([trial for trial in group if trial.status == "safe"], metric)
    return [v for v in readings(group, metric) if not (safe and _stands_apart(v, safe))]


def _stands_apart(value: float, others: list[float], least: float = 0.0) -> bool:
    scale = max(max(others) - min(others), 0.1 * abs(median(others)), least)
    return 0 < _WILD * scale < min(abs(value - other) for other in others)


def _repeated_rows(definition: Definition, trials: Sequence[Trial]) -> list[list[int]]:
    """Groups of two or more trials with the same gains, context and experiment."""
    weights = {
        name: math.sqrt(2 + index) / (abs(definition.starts[0][name]) or domain.high - domain.low)
        for index, (name, domain) in enumerate(definition.parameters.items())
    }
    # Sorted along one oblique line, the same gains are neighbours.
    places = [sum(trial.params[name] * w for name, w in weights.items()) for trial in trials]
    order = sorted(range(len(trials)), key=places.__getitem__)
    runs = [order[:1]]
    for before, row in pairwise(order):
        if definition.same(trials[before].params, trials[row].params):
            runs[-1].append(row)
        else:
            runs.append([row])
    found: list[list[int]] = []
    for run in (run for run in runs if len(run) > 1):
        groups: list[list[int]] = []
        for row in sorted(run):
            context = trials[row].context
            alike = (g for g in groups if trials[g[0]].experiment == trials[row].experiment)
            alike = (g for g in alike if definition.same(trials[g[0]].context, context))
            if group := next(alike, None):
                group.append(row)
            else:
                groups.append([row])
        found += [group for group in groups if len(group) > 1]
    return sorted(found)


def _belies_its_prediction(trial: Trial, metric: str) -> bool:
    """Whether a safe trial's reading is off by half, and by its whole interval.

    A twin's misses are judged as such, and a repeated trial's as a change of the plant.
    """
    if trial.status != "safe" or trial.forecasts or trial.reason not in ("expand", "improve"):
        return False
    mean, low, high = trial.predicted.get(metric, (0.0, -math.inf, math.inf))
    is_new = bool(trial.information)
    return is_new and abs(trial.metrics[metric] - mean) > max(high - low, 0.5 * abs(mean))


def _wild_rows(
    definition: Definition, trials: Sequence[Trial], groups: list[list[int]], metric: str
) -> set[int]:
    """Readings too good to be true, far from their prediction, or contradicted by their repeats."""
    limit = definition.constraints.get(metric)
    values = {row: t.metrics[metric] for row, t in enumerate(trials) if readings([t], metric)}
    sign = limit.sign if limit else definition.direction
    wild: set[int] = set()
    best = max(values.values(), key=lambda value: sign * value, default=0.0)
    suspects = {row for row, value in values.items() if value == best}
    others = [
        v for row, v in values.items() if row not in suspects and trials[row].status == "safe"
    ]
    confirmed = any(len(suspects.intersection(rows)) > 1 for rows in groups)
    two_sided = isinstance(limit, Between)  # Then a far reading is bad news on either side.
    if others and not (confirmed or two_sided):
        widest = max(limit.margin(value) for value in others) if limit else 0.0
        wild = suspects if _stands_apart(best, others, widest) else wild
    if metric == definition.objective and not limit:
        repeats = {row: group for group in groups for row in group}
        for row, value in values.items():
            again = (values[r] for r in repeats.get(row, ()) if r != row and r in values)
            borne_out = any(abs(other - value) <= 0.25 * abs(value) for other in again)
            if not borne_out and _belies_its_prediction(trials[row], metric):
                wild.add(row)
    for group in groups:
        rows = [row for row in group if row in values and row not in wild]
        if len(rows) > 2:
            middle = median(values[row] for row in rows)
            odd = max(rows, key=lambda row: abs(values[row] - middle))
            # Bad news in the latest reading may be the first sign of a change.
            news = odd == rows[-1] and (two_sided or sign * (values[odd] - middle) < 0)
            if not news and _stands_apart(values[odd], [values[r] for r in rows if r != odd]):
                wild.add(odd)
    return wild
