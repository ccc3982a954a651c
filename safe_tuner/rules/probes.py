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
from safe_tuner.rules.first_move import touchiness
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
# Noise could hide an effect, so each probe is then only a little longer than the last.
_MOST_PROBES, _MOST_NOISY_PROBES = 7, 16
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
    space = FactorSpace(definition, scales)
    if not probe and (touchy := touchiness(evidence, space)).max() > 1:
        space = FactorSpace(definition, scales, touchy)
    return Scales(space, probe)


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
    multiple, unfelt, felt = 1.0, list(visits), list[Trial]()
    for count, trial in enumerate(probes if visits else [], 1):
        tried = max(abs((trial.params[name] - start[name]) / move) for name, move in firsts.items())
        if trial.status != "safe":
            return tried, True
        least, most = _effect(evidence, unfelt, [*felt, trial])
        is_noisy, most = most - least > 2 * _FELT, max(most, 1e-12)
        multiple = tried * (min(_growth(most), max(1 / most, 1.2)) if is_noisy else _growth(most))
        # Among so many noisy readings one will stray, and a scale that is too small would stay.
        if least > _FELT and is_noisy and not felt:
            multiple, felt = tried, [trial]
            continue
        enough = _MOST_NOISY_PROBES if is_noisy else _MOST_PROBES
        if least > _FELT or multiple > last or count >= enough:
            return min(tried / most / 2, multiple / _PROBE_LENGTH / 4, 6 * last), True
        unfelt, felt = unfelt + [*felt, trial] * is_noisy, []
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


def _effect(evidence: Evidence, visits: list[Trial], probes: list[Trial]) -> tuple[float, float]:
    """The least and the most that a probe, or it and its repeat, did to any metric."""
    definition, least, most = evidence.definition, 0.0, 0.0
    compared = {trial.number: trial for trial in evidence.compared}
    visits = [compared[trial.number] for trial in visits if trial.number < probes[-1].number]
    probes = [compared[trial.number] for trial in probes]
    for metric in definition.metrics:
        before, after = readings(visits, metric), readings(probes, metric)
        if before and after:
            limit, level = definition.constraints.get(metric), fmean(before)
            size = abs(limit.margin(level) if limit else level / 2) or 1e-300
            declared = declared_noise(definition, probes[-1], metric)
            sd, freedom = pooled([before, after]) if declared is None else (declared, math.inf)
            # A few repeats often agree better than the noise lets them.
            sure = 2 * sd * (1 + 2 / max(freedom, 1))
            change = abs(fmean(after) - level)
            least, most = max(least, (change - sure) / size), max(most, (change + 2 * sd) / size)
    return least, most
