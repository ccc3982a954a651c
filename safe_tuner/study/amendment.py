"""Check an amendment, and work out what it does to the starts and to the finished trials."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from statistics import fmean
from typing import Any

from safe_tuner.study import checks, outcome, review
from safe_tuner.study.changes import Change, changed, with_aims_of, without_settings_of
from safe_tuner.study.definition import Definition, checked_starts, with_box_and_limits
from safe_tuner.study.errors import InputError
from safe_tuner.study.evidence import Evidence, readings
from safe_tuner.study.trial import Trial, Values
from safe_tuner.study.variables import checked_value


def amendment(
    definition: Definition,
    trusted: Sequence[Trial],
    after: int,
    parameters: Any,
    constraints: Any,
    fix: Any,
    start: Any,
) -> Change:
    """`Tuner.amend` documents the last four arguments."""
    ranges, held = checks.named(parameters, "parameters"), checks.named(fix, "fix")
    for name in [*ranges, *held]:
        checks.known(name, definition.parameters, "parameter")
    before = definition.constraints | definition.margins
    limits = before | checks.named(constraints, "constraints")
    dropped = [checks.known(n, before, "limit") for n, limit in limits.items() if limit is None]
    limits = {name: limit for name, limit in limits.items() if name not in dropped}
    settings = without_settings_of(definition, dropped)
    settings = with_aims_of(settings, definition, checks.named(constraints, "constraints"))
    new = with_box_and_limits(settings, definition.parameters | ranges, limits)
    limits = {n: lim for n, lim in (new.constraints | new.margins).items() if lim != before.get(n)}
    ranges = {n: box for n, box in new.parameters.items() if box != definition.parameters[n]}
    fixed: dict[str, float | None] = dict.fromkeys(definition.fixed.keys() & set(parameters or ()))
    for name, value in held.items():
        if value is not None:
            value = checked_value(value, new.parameters[name], repr(name), allowed_only=True)
        fixed[name] = value
    fixed = {name: value for name, value in fixed.items() if value != definition.fixed.get(name)}
    change = Change(
        after,
        parameters={name: asdict(domain) for name, domain in ranges.items()},
        constraints={name: limit.entry() for name, limit in limits.items()}
        | dict.fromkeys(dropped),
        fixed=fixed,
    )
    new = changed(definition, [change])
    if new.fixed.keys() == new.parameters.keys():
        raise InputError("with every gain fixed there would be nothing to tune")
    evidence = Evidence(new, [outcome.judged_anew(new, trial) for trial in trusted])
    starts, news = _starts(evidence, start, list(limits))
    words = [
        *(f"{n} must be {lim} (was {before.get(n, 'not limited')})" for n, lim in limits.items()),
        *(f"{n} has no aim" for n in definition.safety.aims if n not in new.safety.aims),
        *(f"{n} has no limit (was {before[n]})" for n in dropped),
        *(f"{n} may be {box} (was {definition.parameters[n]})" for n, box in ranges.items()),
        *(f"{n} is {'free' if v is None else f'fixed at {v:g}'}" for n, v in fixed.items()),
        *news,
    ]
    if not words:
        raise InputError("that changes nothing: give a new limit, range, fixed gain or start")
    return replace(change, starts=starts if news else [], what="; ".join(words))


def _starts(evidence: Evidence, given: Any, limits: list[str]) -> tuple[list[Values], list[str]]:
    """Those that the user can still be taken to vouch for, and what became of the others."""
    definition, starts, news = evidence.definition, [], []
    for start in definition.starts:
        if objection := _objection(evidence, start, limits):
            news.append(f"{checks.describe(start)} is no longer a start, as {objection}")
        else:
            starts.append(start)
    for start in [] if given is None else checked_starts(given, definition):
        if objection := _objection(evidence, start, list(definition.constraints)):
            raise InputError(f"{checks.describe(start)} cannot be a start, as {objection}")
        if start not in starts:
            starts.append(start)
            news.append(f"{checks.describe(start)} is a start")
    if not starts:
        best = review.best_measured(definition, evidence.trials)
        hint = f", such as trial {best.number}'s: {checks.describe(best.inputs)}" if best else ""
        raise InputError(f"{'; '.join(news)}. Give a start that is safe with this change{hint}")
    return starts, news


def _objection(evidence: Evidence, start: Values, limits: list[str]) -> str | None:
    definition = evidence.definition
    params = {name: start[name] for name in definition.parameters}
    for name, value in params.items():
        if not definition.allows({name: value}):
            return f"{name} may not be {value:g}"
    visits = evidence.visits(params, {n: v for n, v in start.items() if n not in params})
    for name in limits:
        limit, values = definition.constraints.get(name), readings(visits, name)
        if limit and values and limit.margin(fmean(values)) < 0:
            return f"{name} was {fmean(values):.6g} there, and must be {limit}"
    return None
