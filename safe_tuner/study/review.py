"""What the record alone says about a study: its noise, its health and its progress.

Nothing here needs a model, so a resumed study and `status` come to the same verdicts at once.
"""

import math
from collections import Counter
from collections.abc import Sequence
from statistics import fmean, median, stdev
from typing import Any

from safe_tuner.study.checks import describe
from safe_tuner.study.definition import Definition
from safe_tuner.study.outcome import broken_limits
from safe_tuner.study.trial import Trial, Values

CONVERGED = "the safe set has stopped growing and nothing seems left to gain"
_NOISY_REPEATS = 3
_QUIET_TRIALS = 12
_CAUTION_TRIALS = 15


def repeat_noise(trials: Sequence[Trial], metric: str) -> tuple[float, int]:
    """The pooled standard deviation of repeated readings, and its degrees of freedom."""
    groups: dict[tuple[float, ...], list[float]] = {}
    for trial in trials:
        if not trial.failed:
            key = (*trial.params.values(), *trial.context.values())
            groups.setdefault(key, []).append(trial.metrics[metric])
    errors: list[float] = []
    repeats = [values for values in groups.values() if len(values) > 1]
    for values in repeats:
        centre = values[0] if len(set(values)) == 1 else fmean(values)
        correction = math.sqrt(len(values) / (len(values) - 1))
        errors += [abs(value - centre) * correction for value in _without_glitches(values)]
    freedom = sum(len(values) - 1 for values in repeats)
    return (math.hypot(*errors) / math.sqrt(len(errors)) if errors else 0.0), freedom


def _without_glitches(values: list[float]) -> list[float]:
    centre = median(values)
    spread = median(abs(value - centre) for value in values)
    return [v for v in values if abs(v - centre) <= 100 * spread] if len(values) > 3 else values


def declared_noise(definition: Definition, trial: Trial, metric: str) -> float | None:
    sd = trial.noise.get(metric, definition.noise.get(metric))
    return None if callable(sd) else sd


def start_due(
    definition: Definition, trials: Sequence[Trial], context: Values
) -> tuple[Values, str] | None:
    """The start that must be measured before anything new is tried, and why."""
    starts = definition.starts_in(context)
    for start in starts:
        visits = _visits(trials, start, context)
        seen_elsewhere = any(t.params == start and not t.failed for t in trials)
        if (not visits and not seen_elsewhere) or (visits and all(t.failed for t in visits)):
            return start, "measure the start"
        if visits and definition.safety.self_checks and _doubt(definition, trials, visits, 1):
            return start, "measure the start again: its last reading was out of line"
    if not starts:
        return None
    for metric in definition.metrics:
        if all(declared_noise(definition, trial, metric) is None for trial in trials):
            sd, freedom = repeat_noise(trials, metric)
            if freedom < (_NOISY_REPEATS - 1 if sd else 1):
                return starts[0], f"repeat the start, to learn the noise of {metric}"
    recent = trials[-3:]
    unchecked = not any(trial.params in starts for trial in recent)
    if definition.safety.self_checks and unchecked and sum(map(_is_setback, recent)) >= 2:
        return starts[0], "measure the start again, to see whether the plant has changed"
    return None


def stop_reason(definition: Definition, trials: Sequence[Trial], context: Values) -> str | None:
    """Why no further trial should run. It takes two readings in a row: one may be a glitch."""
    if not definition.safety.self_checks:
        return None
    for start in definition.starts_in(context):
        visits = _visits(trials, start, context)
        if doubt := _doubt(definition, trials, visits, 2):
            return (
                f"the start ({describe(start | context)}) {doubt}. Check the machine and the "
                "limits, then begin a new study from gains that are safe now. If the readings "
                f"were wrong, withdraw trials {visits[-2].number} and {visits[-1].number} and go on"
            )
    return None


def caution(definition: Definition, trials: Sequence[Trial]) -> float:
    """The factor on beta. Each setback raises it, and trials that go as predicted wear it off."""
    if not definition.safety.self_checks:
        return 1.0
    ages = [age for age, trial in enumerate(reversed(trials)) if _is_setback(trial)]
    return 1.0 + min(1.0, sum(0.3 * 0.5 ** (age / _CAUTION_TRIALS) for age in ages))


def cliffs_met(trials: Sequence[Trial]) -> int:
    """How many of the tuner's own proposals failed, or broke a limit by more than it foresaw."""
    proposed = (trial for trial in trials if trial.reason in ("expand", "improve"))
    return sum(trial.status != "safe" and _is_setback(trial) for trial in proposed)


def best_measured(definition: Definition, trials: Sequence[Trial]) -> Trial | None:
    """The best single reading that kept every limit. With noise, `Tuner.best` knows better."""
    objective = definition.objective
    if objective is None:
        return None
    safe = [trial for trial in trials if trial.status == "safe"]
    return max(safe, key=lambda t: definition.direction * t.metrics[objective], default=None)


def converged(definition: Definition, trials: Sequence[Trial]) -> bool:
    """Whether the safe set has stopped growing and the objective has stopped improving."""
    proposed = [t for t in trials if t.reason != "added" and t.context == trials[-1].context]
    recent = proposed[-_QUIET_TRIALS:]
    shares = [trial.safe_share or 0.0 for trial in recent]
    if len(proposed) < 2 * _QUIET_TRIALS or max(shares) > 1.02 * shares[0]:
        return False
    # A safe set too small for the sample of the box to see may still be growing.
    if shares[0] == 0 and any(trial.gains.get("ise", 1.0) > 0.01 for trial in recent):
        return False
    now = best_measured(definition, proposed)
    before = best_measured(definition, proposed[:-_QUIET_TRIALS])
    if definition.objective is None or now is None or before is None:
        return definition.objective is None
    first = next(trial for trial in proposed if trial.status == "safe")
    initial, earlier, latest = (t.metrics[definition.objective] for t in (first, before, now))
    noise, _ = repeat_noise(trials, definition.objective)
    return abs(latest - earlier) <= max(0.01 * abs(latest - initial), noise)


def tally(definition: Definition, trials: Sequence[Trial]) -> dict[str, int]:
    """A failed or aborted trial that broke a limit counts as a violation too."""
    counts = Counter(trial.status for trial in trials)
    broke = sum(bool(broken_limits(definition, trial)) for trial in trials if trial.failed)
    by_status = {status: counts[status] for status in ("safe", "failed", "aborted")}
    return {"trials": len(trials), "violations": counts["violated"] + broke, **by_status}


def overview(definition: Definition, trials: Sequence[Trial]) -> dict[str, Any]:
    direction = "maximize" if definition.direction > 0 else "minimize"
    return {
        "objective": definition.objective,
        "direction": definition.objective and direction,
        "method": definition.method.name,
        "seed": definition.seed,
        **tally(definition, trials),
        "converged": converged(definition, trials),
        "stopped": stop_reason(definition, trials, trials[-1].context) if trials else None,
    }


def _visits(trials: Sequence[Trial], params: Values, context: Values) -> list[Trial]:
    return [trial for trial in trials if trial.params == params and trial.context == context]


def _is_setback(trial: Trial) -> bool:
    # Only the tuner's own misjudgements count: imported trials came with no prediction.
    return bool(trial.predicted) and (bool(trial.surprises) or trial.failed)


def _doubt(
    definition: Definition, trials: Sequence[Trial], visits: list[Trial], count: int
) -> str | None:
    """What is wrong with the last `count` readings of a start, if anything."""
    last = visits[-count:]
    if len(last) < count:
        return None
    if all(trial.failed for trial in last):
        return "failed twice in a row"
    if any(trial.failed for trial in last):
        return None
    sound = [trial for trial in visits if not trial.failed]
    for metric in definition.metrics:
        values = [trial.metrics[metric] for trial in sound]
        declared = declared_noise(definition, last[-1], metric)
        limit = definition.constraints.get(metric)
        if limit and _clearly_negative([limit.margin(v) for v in values], declared, count):
            return f"breaks a limit: {metric} was {values[-1]:.6g}, and must be {limit}"
        earlier = [trial for trial in trials if trial.number < last[0].number]
        sd, freedom = repeat_noise(earlier, metric) if declared is None else (declared, 1000)
        if len(values) == count or freedom < (2 if sd else 1):
            continue
        was = median(values[:-count])
        readings = [t.metrics[metric] for t in earlier if t.status == "safe"] or [was]
        size = abs(limit.margin(was)) if limit else max(readings) - min(readings)
        tolerance = max(4 * sd * (1 + 3 / freedom), 0.25 * size, 1e-9 * abs(was))
        shifts = [value - was for value in values[-count:]]
        if min(shifts) > tolerance or max(shifts) < -tolerance:
            return f"shows that the plant has changed: {metric} was {was:.6g}, now {values[-1]:.6g}"
    return None


def _clearly_negative(margins: list[float], declared: float | None, count: int) -> bool:
    """Whether the last `count` margins are negative, and noise does not explain it."""
    if max(margins[-count:]) >= 0:
        return False
    if count == 1:
        return True
    # Few repeats say little about the noise, so they must agree all the more.
    sd = stdev(margins) * (1 + 8 / (len(margins) - 1) ** 2) if declared is None else declared
    return fmean(margins) < -3 * sd / math.sqrt(len(margins))
