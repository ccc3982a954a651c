"""From a declared PID and its logs to the law that the machine runs."""

import hashlib
from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.controllers.gains import setpoint_input
from safe_tuner.controllers.pid_options import Options, ratio
from safe_tuner.identification.series import Array
from safe_tuner.rollout.signals import controller_input
from safe_tuner.twins.learned import mismatch, offsets
from safe_tuner.twins.learned.clock import Run
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.offsets import Replay
from safe_tuner.twins.learned.pid import units, variants
from safe_tuner.twins.learned.pid.linear_part import FILTERS, LinearPart, Shape, Trace, linear_part
from safe_tuner.twins.learned.pid.refinement import Candidate, Refinement
from safe_tuner.twins.learned.pid.scales import Scales

_MOST_LOGS = 4  # in a fit
_WORTH_A_REFIT, _WORTH_A_LAG = 3, 30  # times the misfit that is worth the first fit
_FOR_DECLARED_UNITS = 3.0  # times the misfit that a rough law in other units leaves
_ROUGH_PART = 0.005  # of the action's spread
_AT_THE_LIMIT = 0.99  # of the slew limit
_FEWEST_BLOCKS = 12  # of a log, for its seven weights
_UNITS = (*units.FORM, "time_unit", "factors", "scale", "integration")
_WEIGHTS = ("setpoint_weight", "derivative_weight")


def learned(
    law: Law, declared: Sequence[Replay], inputs: Collection[str]
) -> tuple[Law, Sequence[Replay]]:
    """The law that explains these logs of closed loops best, and its replays of them.

    It is fitted to the first two that have all terms, and again with each further one that it fails
    on. So a study whose new logs agree with the old ones is fitted once.
    """
    runs = [each.run for each in declared]
    best = _in_its_best_variant(law, declared, inputs)
    usable = [i for i, run in enumerate(runs) if len(_scales(law, run)) >= _FEWEST_BLOCKS]
    usable.sort(key=lambda index: runs[index].record.number)
    terms = [np.count_nonzero(law.acting(run.record.params)[:3]) for run in runs]
    if usable and terms[usable[0]] < max(terms):  # Tuning by hand begins with P alone.
        usable.sort(key=lambda index: -terms[index])
    chosen, excesses = usable[:2], _excesses(*best, inputs)

    def consider(fitted: Law, allowance: float = 1.0) -> None:
        nonlocal best, excesses
        other = _in_its_best_variant(fitted, offsets.replayed(fitted, runs, inputs), inputs)
        theirs = _excesses(*other, inputs)
        if _explains_more(theirs, allowance * excesses):
            best, excesses = other, theirs

    slew = None if variants.slews(variants.options_of(law)) else _slew_limit(runs)

    def slewing(other: Law) -> Law:
        return variants.under(other, replace(variants.options_of(other), slew_limit=slew))

    if slew:
        consider(slewing(law))
    if (excesses[chosen] > 1).any():
        consider(_fitted(law, [runs[index] for index in chosen], inputs))
    if slew and (excesses > 1).any():
        consider(slewing(best[0]))
    if slew and (excesses[chosen] > 1).any():
        consider(_fitted(slewing(law), [runs[index] for index in chosen], inputs))
    if slew and variants.options_of(best[0]).slew_limit == slew:
        law = slewing(law)
    # With free gains, a smoothing of the action passes for other units or for P on the measurement.
    changes = variants.options_of(best[0]).besides(variants.options_of(law))
    doubts_units = bool(changes.keys() & set(_UNITS)) and (excesses[chosen] > _WORTH_A_REFIT).all()
    if doubts_units or (excesses[chosen] > _WORTH_A_LAG).any():
        lagging = _extended(_request(law, [runs[index] for index in chosen], inputs), lags=True)
        consider(lagging, _FOR_DECLARED_UNITS if doubts_units else 1.0)
    while 0 < len(chosen) < _MOST_LOGS:
        usual = max(_WORTH_A_REFIT, 2 * excesses[chosen].min())
        failing = [index for index in usable if index not in chosen and excesses[index] > usual]
        if not failing:
            break
        chosen.append(failing[0])
        consider(_extended(_request(best[0], [runs[index] for index in chosen], inputs)))
        if excesses[failing[0]] > usual:
            consider(_fitted(law, [runs[index] for index in chosen], inputs))
    return best


class Typed(NamedTuple):
    """Three gains as they would be typed, and the misfit that they leave.

    `doubts` holds the share by which kp, ki and kd could each be off and fit about as well.
    `lag` is the time of the filters that the derivative passes, in derivative times.
    """

    gains: Array
    misfit: float
    doubts: Array
    lag: float


def typed_in(law: Law, run: Run, inputs: Collection[str]) -> Typed | None:
    """Of the run's own gains only the zeros count. None if too little of its action is free."""
    if len(_scales(law, run)) < _FEWEST_BLOCKS:
        return None
    found, _ = _acting(_request(law, [run], inputs))
    acting, doubts = found.own[0, :3], np.zeros(3)
    if found.information.size:
        information = found.information[0] * np.outer(acting, acting)
        shows = np.diag(information) > 1  # A term that the action does not show is not there.
        doubts[shows] = np.sqrt(np.diag(np.linalg.pinv(information[shows][:, shows])))
        acting = acting * shows
    gains = units.typed_gains(variants.options_of(law), acting, law.loop.dt)
    filters = found.options.derivative_filter + found.options.measurement_filter
    lag = abs(ratio(filters * acting[0], acting[2])) + found.options.derivative_ratio
    return Typed(gains, found.misfit, doubts, float(lag))


def _slew_limit(runs: Sequence[Run]) -> float | None:
    """The action's greatest rate, if it keeps to just that for two rows on end."""
    rates = [np.diff(run.logged.actions[0]) / run.logged.dt for run in runs]
    most = max(float(np.abs(each).max()) for each in rates)
    ramps = (np.abs(np.convolve(each, [0.5, 0.5], "valid")).max() for each in rates)
    return float(f"{most:.4g}") if max(ramps) > _AT_THE_LIMIT * most else None


def _in_its_best_variant(
    law: Law, replays: Sequence[Replay], inputs: Collection[str]
) -> tuple[Law, Sequence[Replay]]:
    other = variants.best_variant(law, replays, inputs)
    if variants.options_of(other) == variants.options_of(law):
        return law, replays
    theirs = offsets.replayed(other, [each.run for each in replays], inputs)
    gains = mismatch.improvements([e.error for e in theirs], [e.error for e in replays])
    return (other, theirs) if gains.min() > -np.log(1.2) else (law, replays)


def _excesses(law: Law, replays: Sequence[Replay], inputs: Collection[str]) -> Array:
    """Each log's misfit, over that which is worth no search for a better law."""
    return np.array([mismatch.misfit(law, e.run, e.at_rows, inputs).excess for e in replays])


def _explains_more(excesses: Array, others: Array) -> bool:
    """On the whole. A log that neither law explains has wrong gains, and has no say."""
    gains = np.log(others.clip(0.7, 100) / excesses.clip(0.7, 100))
    return bool(gains.max() > np.log(1.4) and gains.sum() > np.log(1.2))


def _fitted(law: Law, runs: Sequence[Run], inputs: Collection[str]) -> Law:
    declared, dt = variants.options_of(law), law.loop.dt
    found, late = _acting(_request(law, runs, inputs))
    typed, acting = _typed(law, runs), found.own[:, :3]
    in_units = units.with_units(declared, typed, acting, found.information, found.misfit, dt)
    options = replace(found.options, **{name: getattr(in_units, name) for name in _UNITS})
    if options.derivative_ratio:  # In series form, td is not kd / kp.
        tied = replace(options, derivative_filter=0.0).acting(typed.T, dt)[3]
        wanted = options.derivative_ratio * np.abs(ratio(acting[:, 2], acting[:, 0]))
        options = replace(
            options,
            derivative_ratio=float(options.derivative_ratio * ratio(wanted.sum(), tied.sum())),
        )
    return replace(variants.under(law, _rounded(options, declared)), late=late)


def _rounded(options: Options, declared: Options) -> Options:
    """To the digits that the user is shown."""

    def short(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(short, value))
        return float(f"{value:.4g}") * (abs(value) > 1e-11) if isinstance(value, float) else value

    return replace(options, **{name: short(v) for name, v in options.besides(declared).items()})


@dataclass(frozen=True)
class _Request:
    """Equal if the digests are."""

    digest: bytes
    law: Law = field(compare=False)
    runs: Sequence[Run] = field(compare=False)
    inputs: tuple[str, ...]


def _request(law: Law, runs: Sequence[Run], inputs: Collection[str]) -> _Request:
    pid: Any = law.controller
    declaration = pid._options, pid._names, pid._signal, pid._setpoint, pid._feedforward, pid._fixed
    digest = hashlib.sha256(repr((declaration, law.late, law.loop)).encode())
    for run in runs:
        digest.update(repr((run.record.params, run.every, list(run.fine.signals))).encode())
        for values in (run.logged.actions, *run.fine.signals.values()):
            digest.update(values.tobytes())
    return _Request(digest.digest(), law, runs, tuple(inputs))


@lru_cache(maxsize=8)
def _acting(request: _Request) -> tuple[Candidate, tuple[str, ...]]:
    """The law in parallel form with each log's own gains, and the signals that it reads late."""
    law, runs, dt = request.law, request.runs, request.law.loop.dt
    declared, typed = variants.options_of(law), _typed(law, runs)
    kp, ki, kd, smoothing = declared.acting(typed.T, dt)
    acts, times = np.column_stack([kp, ki, kd]) != 0, np.abs(ratio(kd, kp))
    times = (
        ratio(times, times.max()) if declared.form != "parallel" or acts[:, 0].all() else 0 * times
    )
    traces = [_trace(law, *each) for each in zip(runs, acts, times.tolist(), strict=True)]
    every = tuple(runs[0].fine.signals)
    lates = (), tuple(name for name in every if name not in request.inputs), every
    shape = Shape(
        float(np.max(smoothing)) / dt,
        declared.measurement_filter / dt,
        declared.setpoint_filter / dt,
        declared.output_filter / dt,
        is_tied=bool(declared.derivative_ratio),
        initial_step=declared.initial_step,
        late=[set(late) for late in lates].index(set(law.late)),
    )
    part = linear_part(traces, shape)
    firsts, late = _first_candidates(declared, part, traces, dt), lates[part.shape.late]
    return _refined(replace(request, law=replace(law, late=late)), firsts), late


@lru_cache(maxsize=8)
def _extended(request: _Request, lags: bool = False) -> Law:
    """With the gains as they are known to act: what else do these logs show, such as a clamp?

    If it `lags`, a filter of the action is fitted too.
    """
    law, known = request.law, variants.options_of(request.law)
    kp, ki, kd, _ = known.acting(_typed(law, request.runs).T, law.loop.dt)
    units = {name: getattr(known, name) for name in _UNITS if name != "integration"}
    plain = replace(known, **{name: getattr(Options(), name) for name in units})
    own = np.column_stack([kp, ki, kd, np.zeros(len(kp))])
    first = Candidate(plain, (), own, np.tile([0, 0, 0, 1], (len(own), 1)) > 0)
    if lags:
        first = first.changed(["output_filter"], output_filter=3 * law.loop.dt)
    found = _refined(request, [first])
    return variants.under(law, _rounded(replace(found.options, **units), known))


def _refined(request: _Request, firsts: Sequence[Candidate]) -> Candidate:
    law, pid = request.law, request.law.controller
    assert isinstance(pid, PID)
    errors = [np.subtract(*_goal_and_reading(law, run)) for run in request.runs]
    acting = [dict(zip(pid._names, own.tolist(), strict=False)) for own in firsts[0].own]
    runs = [run.at(gains) for run, gains in zip(request.runs, acting, strict=True)]
    parallel = replace(law, controller=unfixed(pid, firsts[0].options))
    return Refinement(parallel, runs, request.inputs).best(firsts, errors)


def _first_candidates(
    declared: Options, part: LinearPart, traces: Sequence[Trace], dt: float
) -> list[Candidate]:
    """Several, if a step that saturates hides the set-point's weights from the regression."""
    shape, gains = part.shape, part.weights[:, :3] * [1, 1 / dt, dt]
    changes: dict[str, Any] = {name: getattr(Options(), name) for name in _UNITS}
    changes |= {name: getattr(shape, name) * dt for name in FILTERS}
    changes |= {"initial_step": shape.initial_step, "derivative_ratio": 0.0}
    free = [name for name in shape.found if getattr(shape, name)]
    if shape.is_tied:
        longest = int(np.argmax(part.derivative_times))
        share = abs(ratio(shape.derivative_filter * dt * gains[longest, 0], gains[longest, 2]))
        changes |= {"derivative_filter": 0.0, "derivative_ratio": float(share)}
        free = ["derivative_ratio" if name == "derivative_filter" else name for name in free]
    hidden = []
    for name, gain, term, base in zip(_WEIGHTS, (0, 2), (3, 4), (1.0, 0.0), strict=True):
        own = getattr(declared, name)
        bounds = ratio(part.bounds[:, term], np.abs(part.weights[:, gain]))
        clearest = int(np.argmin(np.where(bounds > 0, bounds, np.inf)))
        if isinstance(own, str):
            continue
        if not 0 < bounds[clearest] < 1:
            hidden += [name] * any(t.acts[gain] and np.ptp(t.goal) > 0 for t in traces)
            continue
        value = base + part.weights[clearest, term] / part.weights[clearest, gain]
        if part.error > _ROUGH_PART:  # A weight beyond these would mimic a filter of the loop.
            value = value.clip(min(own, 0.0), max(own, 1.0))
        usual = min((own, 0.0, 1.0), key=lambda each: abs(each - value))
        is_usual = abs(usual - value) < min(bounds[clearest] + 10 * part.error, 0.15) + 0.005
        changes[name] = usual if is_usual else float(value)
        free += [] if is_usual else [name]
    if changes.get("setpoint_weight", 1.0) != 1 and declared.setpoint_weight == 1:
        changes["operating_point"] = "first"
    own = np.column_stack([gains, np.zeros(len(gains))])
    varies = np.column_stack([[trace.acts for trace in traces], np.ones(len(gains), bool)])
    first = Candidate(replace(declared, **changes), tuple(free), own, varies)
    found = [first]
    if "derivative_weight" in hidden:
        found.append(first.changed(derivative_weight=float(not declared.derivative_weight)))
    if "setpoint_weight" in hidden and declared.setpoint_weight == 1:
        found.append(
            first.changed(["setpoint_weight"], setpoint_weight=0.6, operating_point="first")
        )
    return found


def unfixed(pid: Any, options: Options) -> PID:
    other = copy(pid._with(options))
    other._fixed = {name: value for name, value in pid._fixed.items() if name not in pid._names}
    other.parameters = tuple(dict.fromkeys([*pid._names, *pid.parameters]))
    return other


def _typed(law: Law, runs: Sequence[Run]) -> Array:
    pid: Any = law.controller
    return np.array([[pid.gains(run.record.params)[name] for name in pid._names] for run in runs])


def _goal_and_reading(law: Law, run: Run) -> tuple[Array, Array]:
    pid: Any = law.controller
    seen = law.observe(run.fine.signals)
    reading = controller_input(pid._signal, law.loop)(seen)
    return setpoint_input(pid._setpoint, law.loop)(seen) + np.zeros_like(reading), reading


def _trace(law: Law, run: Run, acts: Array, derivative_time: float) -> Trace:
    pid: Any = law.controller
    seen, gains = law.observe(run.fine.signals), pid.gains(run.record.params)
    goal, reading = _goal_and_reading(law, run)
    fed = sum(gains[n] * controller_input(s, law.loop)(seen) for n, s in pid._feedforward.items())
    action = run.logged.actions[0] - (fed + np.zeros_like(reading))[:: run.every]
    return Trace(reading, goal, action, run.every, _scales(law, run), acts, derivative_time)


def _scales(law: Law, run: Run) -> Scales:
    """An output's filter, or an integral that waits, keeps a limited action just inside."""
    actions = law.clipped(run.logged.actions)
    reach = 0.005 * np.ptp(actions)
    usable = (mismatch.free(law, actions - reach) & mismatch.free(law, actions + reach))[0]
    most = variants.options_of(law).slew_limit * run.logged.dt
    usable[1:] &= np.abs(np.diff(actions[0])) < _AT_THE_LIMIT * most
    if run.logged.mended is not None:
        usable &= ~run.logged.mended
    spread = float(actions.std())
    return Scales(usable & (spread > 0), spread, 2 if run.is_coarse else 1)
