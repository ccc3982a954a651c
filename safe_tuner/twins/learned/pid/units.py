"""The form and the units in which the typed gains give those that act in the logs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safe_tuner.controllers.pid_options import INTEGRATIONS, Options
from safe_tuner.identification.series import Array

# The share of each error that the integral takes in a step late. It acts like so much less of kp.
_LATE = dict(zip(INTEGRATIONS, (0.0, 1.0, 0.5), strict=True))
# What one departure from the declaration must win, in the logarithm of the squared misfit.
_PRICE = 0.4
# As shares of a gain, the differences that are no sign of other units. A law that is not exact
# trades its gains against its filters.
_FINEST, _BY_MISFIT = 0.003, 3.0
_ROUGH = 0.02  # of the action's spread
FORM = ("form", "proportional_band", "repeats")


def with_units(
    declared: Options, typed: Array, acting: Array, information: Array, misfit: float, dt: float
) -> Options:
    """The declared options, with the simplest changes that explain the most logs.

    Args:
        declared: Its form, units, scale and rule of integration count.
        typed: (logs, 3): the gains as they were given.
        acting: (logs, 3): kp, ki and kd as they act, by the backward Euler rule.
        information: (logs, 3, 3): the quadratic form that measures a difference from those.
        misfit: What the acting gains leave of the action.
        dt: The controller's period.
    """

    blur = (_FINEST + _BY_MISFIT * misfit) ** 2 * acting[:, :, None] ** 2 * np.eye(3)
    information = information @ np.linalg.inv(np.eye(3) + blur @ information)

    def score(entry: tuple[Options, float]) -> float:
        off = acting_gains(entry[0], typed, dt) - acting
        squares = np.einsum("li,lij,lj->l", off, information, off)
        return float(np.nan_to_num(np.log1p(squares).sum(), nan=np.inf) + _PRICE * entry[1])

    entries = [
        (scaled, price + more)
        for options, price in _forms(declared)
        for scaled, more in _scalings(options, typed, acting, information, dt)
        # Another form at a free scale can mimic what a rough law lacks, and turns gains round.
        if not (more and misfit > _ROUGH and options.besides(declared).keys() & FORM)
    ]
    return min(entries, key=score)[0]


def acting_gains(options: Options, typed: Array, dt: float) -> Array:
    """(logs, 3), by the backward Euler rule."""
    kp, ki, kd, _ = options.acting(typed.T, dt)
    return np.column_stack([kp - _LATE[options.integration] * ki * dt, ki, kd])


def typed_gains(options: Options, acting: Array, dt: float) -> Array:
    """The inverse, for the three gains of one log. In series form, td is the shorter time."""
    kp, ki, kd = acting
    kp = kp + _LATE[options.integration] * ki * dt
    per_unit = replace(options, form="parallel", proportional_band=False).acting(np.ones(3), dt)
    kp, ki, kd = np.array([kp, ki, kd]) / per_unit[:3]
    if options.form == "parallel":
        return np.array([kp, ki, kd])
    if options.form == "series":
        kp = kp * (1 + np.sqrt(max(1 - 4 * ki * kd / kp**2, 0))) / 2
    first = 100 / kp if options.proportional_band else kp
    return np.array([first, ki / kp if options.repeats else kp / ki, kd / kp])


def _forms(declared: Options) -> Iterator[tuple[Options, float]]:
    """Each with the number of its departures from the declaration."""
    forms: list[dict[str, Any]] = [
        {"form": "parallel", "repeats": False, "proportional_band": False}
    ]
    forms += [
        {"form": form, "repeats": repeats, "proportional_band": band}
        for form in ("standard", "series")
        for repeats in (True, False)
        for band in (False, True)
    ]
    for form in forms:
        for unit in dict.fromkeys([declared.time_unit, "second", "minute", "sample"]):
            for rule in INTEGRATIONS:
                options = replace(declared, **form, time_unit=unit, integration=rule)
                changes = options.besides(declared)
                rare = 0.3 * (changes.get("form") == "series") - 0.3 * ("repeats" in changes)
                yield options, len(changes) - 0.5 * ("integration" in changes) + rare


def _scalings(
    options: Options, typed: Array, acting: Array, information: Array, dt: float
) -> Iterator[tuple[Options, float]]:
    """As it is; with a scale; with a unit of time as well; and with a factor on each gain."""
    yield options, 0
    given = acting_gains(replace(options, integration="backward"), typed, dt)
    if not np.isfinite(given).all():
        return
    wanted = acting + np.outer(acting[:, 1], [_LATE[options.integration] * dt, 0, 0])
    # From all logs, and from each alone, since some may be mislabelled.
    for logs in [slice(None), *(slice(n, n + 1) for n in range(len(typed)) if len(typed) > 1)]:
        table = np.einsum("li,lij,lj->ij", given[logs], information[logs], given[logs])
        pulls = np.einsum("li,lij,lj->i", given[logs], information[logs], wanted[logs])
        seen = np.diag(table) > 1
        if not seen.any():
            continue
        scale = pulls.sum() / table.sum()
        yield replace(options, scale=_short(options.scale * scale)), 1.5
        factors = np.full(3, scale)
        factors[seen] = np.linalg.lstsq(table[seen][:, seen], pulls[seen], rcond=None)[0]
        factors[~seen] = factors[seen][0]
        if not (factors * factors[0] > 0).all() or options.time_unit in ("minute", "sample"):
            continue
        unit = 1.0 if isinstance(options.time_unit, str) else options.time_unit
        longer = factors[0] / factors[1] if seen[1] else factors[2] / factors[0]
        timed = replace(options, time_unit=_short(unit * longer))
        yield timed, 2
        yield replace(timed, scale=_short(options.scale * factors[0])), 3.5
        yield replace(options, factors=_each_short(factors * options.factors)), 4


def _short(value: float) -> float:
    return float(f"{value:.4g}")


def _each_short(values: Sequence[float] | Array) -> tuple[float, ...]:
    return tuple(map(_short, values))
