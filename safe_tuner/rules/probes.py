"""The scale of a gain that is no guide to it: one that starts at 0, or may have either sign.

Such a gain leaves the start in ever longer steps until a metric feels it. A learned twin can take
those steps in place of the machine.
"""

import math
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from safe_tuner.models.space import Space
from safe_tuner.rules.factors import FactorSpace
from safe_tuner.study.definition import Definition
from safe_tuner.study.evidence import Evidence, declared_noise, pooled, readings
from safe_tuner.study.trial import Trial, Values
from safe_tuner.study.twin import Forecast
from safe_tuner.study.variables import Range

# The first probe, as a share of the start or, from 0, of the range; and the last, of the range.
_FIRST_OF_START, _FIRST_OF_RANGE, _LAST = 0.05, 1e-5, 0.05
# Effects are shares of a margin or of the objective: one that counts, and the most that is risked.
_FELT, _RISKED = 0.02, 0.3
# A probe's length on the scale that is assumed while it is under way.
_PROBE_LENGTH = 0.05
_MOST_PROBES = 7
_MOST_ONE_BY_ONE = 3


@dataclass(frozen=True)
class Scales:
    """The space for the models, and the gains to try next if a scale is still unknown."""

    space: Space
    probe: Values | None = None


def find_scales(evidence: Evidence, forecast: Forecast | None = None) -> Scales:
    """A `forecast` from logs that covers every metric feels the gains in place of trials."""
    definition = evidence.definition
    if all(name in definition.priors for name in definition.metrics):
        return Scales(Space(definition))
    start = {name: definition.starts[0][name] for name in definition.parameters}
    unguided = [
        name
        for name, domain in definition.parameters.items()
        if isinstance(domain, Range)
        and not domain.step
        and name not in definition.fixed
        and (start[name] == 0 or domain.low < 0 < domain.high)
        and abs(start[name]) < _LAST * (domain.high - domain.low)
        and "factors" not in definition.waived
    ]
    groups = [[name] for name in unguided] if len(unguided) <= _MOST_ONE_BY_ONE else [unguided]
    scales: Values = {}
    probe = None
    for names in groups:
        firsts = {name: _first_move(definition, name, start[name]) for name in names}
        foreseen = forecast and _foreseen_scale(definition, forecast, start, firsts)
        multiple, done = (foreseen, True) if foreseen else _scale(evidence, start, firsts)
        moves = {name: multiple * move for name, move in firsts.items()}
        scales |= {name: abs(move) / (1 if done else _PROBE_LENGTH) for name, move in moves.items()}
        if not done and probe is None:
            probe = start | {name: start[name] + move for name, move in moves.items()}
    return Scales(FactorSpace(definition, scales), probe)


def _first_move(definition: Definition, name: str, start: float) -> float:
    """Away from 0. From 0 it is a power of ten, so that wider ranges meet the same probes."""
    domain = definition.parameters[name]
    size = 10.0 ** math.floor(math.log10(_FIRST_OF_RANGE * (domain.high - domain.low)))
    return _FIRST_OF_START * start or math.copysign(size, domain.high + domain.low)


def _scale(evidence: Evidence, start: Values, firsts: Values) -> tuple[float, bool]:
    """In multiples of the first moves: the scale and True, or the next probe and False."""
    definition, visits = evidence.definition, evidence.visits(start)
    others = {name: value for name, value in start.items() if name not in firsts}
    widths = {n: definition.parameters[n].high - definition.parameters[n].low for n in firsts}
    last = min(_LAST * widths[name] / abs(move) for name, move in firsts.items())
    probes = [trial for trial in evidence.visits(others) if trial not in visits]
    multiple = 1.0
    for count, trial in enumerate(probes if visits else [], 1):
        tried = max(abs((trial.params[name] - start[name]) / move) for name, move in firsts.items())
        if trial.status != "safe":
            return tried, True
        least, most = _effect(evidence, visits, trial)
        multiple = tried * _growth(max(most, 1e-12))
        if least > _FELT or multiple > last or count == _MOST_PROBES:
            return min(tried / max(most, 1e-12) / 2, multiple / _PROBE_LENGTH / 4, 6 * last), True
    return multiple, False


def _foreseen_scale(
    definition: Definition, forecast: Forecast, start: Values, firsts: Values
) -> float | None:
    """In multiples of the first moves: where some metric, or the stability, has changed by half."""
    if not set(definition.metrics) <= set(forecast.metrics):
        return None
    widths = {n: definition.parameters[n].high - definition.parameters[n].low for n in firsts}
    widest = min(6 * _LAST * widths[name] / abs(move) for name, move in firsts.items())
    multiples = np.append(0, np.geomspace(1e-6, 1, 25) * widest)
    gains = {name: value + multiples * firsts.get(name, 0.0) for name, value in start.items()}
    effects = np.zeros(len(multiples))
    for name, draws in forecast.draws(gains, list(definition.metrics)).items():
        means, limit = draws.mean(axis=1), definition.constraints.get(name)
        size = abs(limit.margin(means[0]) if limit else means[0] / 2) or 1e-300
        effects = np.maximum(effects, np.nan_to_num(np.abs(means - means[0]) / size, nan=1.0))
    if effects[0]:
        return None
    return float(np.interp(0.5, np.maximum.accumulate(effects), multiples))


def _growth(effect: float) -> float:
    """For the next probe. A tiny effect may grow with the square of the step."""
    return min(max(math.sqrt(_RISKED / effect), min(_RISKED / effect, 6.0), 2.5), 30.0)


def _effect(evidence: Evidence, visits: list[Trial], probe: Trial) -> tuple[float, float]:
    """The least and the most that the probe did to any metric, given the noise."""
    definition, least, most = evidence.definition, 0.0, 0.0
    compared = {trial.number: trial for trial in evidence.compared}
    visits, probe = [compared[trial.number] for trial in visits], compared[probe.number]
    for metric in definition.metrics:
        before = readings([trial for trial in visits if trial.number < probe.number], metric)
        if before and metric in probe.metrics:
            limit, level = definition.constraints.get(metric), fmean(before)
            size = abs(limit.margin(level) if limit else level / 2) or 1e-300
            declared = declared_noise(definition, probe, metric)
            noise = 2 * (pooled([before])[0] if declared is None else declared)
            change = abs(probe.metrics[metric] - level)
            least, most = max(least, (change - noise) / size), max(most, (change + noise) / size)
    return least, most
