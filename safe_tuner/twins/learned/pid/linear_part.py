"""A PID's filters, weights and acting gains, from the rows in which its action is not limited.

For given filters the action is linear in the gains, so each log's gains come by regression, and
only the filters are searched. Time is counted in steps of the clock.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from safe_tuner.controllers.pid_options import ratio
from safe_tuner.identification.series import Array
from safe_tuner.twins.learned.pid.scales import Scales

FILTERS = ("derivative_filter", "measurement_filter", "setpoint_filter", "output_filter")
_CLEARLY = 1.3  # times less error, for one more thing that is found
_HARDLY = 1.1  # times more, for one less
_EXACT = 5e-5
_SHORTEST = 0.03  # steps: a shorter filter is none
_FIRST_GUESSES = 6


class Trace(NamedTuple):
    """A log, as the PID sees it.

    Args:
        reading: At every step.
        goal: Likewise.
        action: At every row, without what is fed forward.
        every: The steps in a row.
        scales: Of the rows in which the action is free.
        acts: Whether each of the three terms does.
        derivative_time: As declared, relative to that of the other logs.
    """

    reading: Array
    goal: Array
    action: Array
    every: int
    scales: Scales
    acts: Array
    derivative_time: float


@dataclass(frozen=True)
class Shape:
    """What all logs share.

    Args:
        derivative_filter: A time constant, as are the next three.
        is_tied: Whether the derivative's filter goes with the derivative time.
        initial_step: As for `PID`.
        late: How many of the reading and the set-point, in this order, are those of the last step.
        found: The filters that are fitted.
    """

    derivative_filter: float
    measurement_filter: float
    setpoint_filter: float
    output_filter: float
    is_tied: bool
    initial_step: bool
    late: int
    found: tuple[str, ...] = ()


class LinearPart(NamedTuple):
    """`weights` and their `bounds` are (logs, 5): kp, ki, kd, (b - 1) kp and c kd."""

    shape: Shape
    weights: Array
    bounds: Array
    noises: list[Array]
    error: float

    @property
    def derivative_times(self) -> list[float]:
        """Each log's, relative to the longest."""
        times = np.abs(ratio(self.weights[:, 2], self.weights[:, 0]))
        return ratio(times, times.max()).tolist()


def linear_part(traces: Sequence[Trace], declared: Shape) -> LinearPart:
    """The simplest that fits, but no lag is taken to lie outside the loop for simplicity's sake.

    A step shows a lag of the set-point plainly. The same lag of a smooth measurement shows little
    under gentle gains, and yet it costs phase margin under bold ones.
    """
    best = _simplest(traces, declared)
    shape, lag = best.shape, best.shape.setpoint_filter
    if best.error <= _EXACT or "setpoint_filter" not in shape.found:
        return best
    others = tuple(name for name in shape.found if name != "measurement_filter")
    alike = _regressed(traces, replace(shape, measurement_filter=lag, found=others))
    is_possible = shape.measurement_filter < lag and alike.error < best.error * _CLEARLY
    return alike if is_possible else best


def _simplest(traces: Sequence[Trace], declared: Shape) -> LinearPart:
    """Changes are added one at a time. Filters that help only together are found the other way."""
    best = _pruned(traces, _grown(traces, _regressed(traces, declared)), declared)
    if best.error <= _EXACT or not any(trace.acts[2] for trace in traces):
        return best
    if len(traces) > 1 and (tied := _tied(traces, declared)).error < best.error / _CLEARLY:
        best = tied
    if best.error <= _EXACT:
        return best
    times: Any = {name: getattr(declared, name) or 1.0 for name in FILTERS}
    lates = {declared.late, 1 if all(trace.every == 1 for trace in traces) else declared.late}
    every = (replace(declared, found=FILTERS, late=late, **times) for late in sorted(lates))
    other = min((_fitted(traces, shape, None) for shape in every), key=lambda part: part.error)
    other = _pruned(traces, _grown(traces, other), declared)
    # A negative derivative passes for a lag.
    kp, _, kd = best.weights[0, :3]
    return other if other.error < best.error / (1 if kp * kd < 0 else _CLEARLY) else best


def _tied(traces: Sequence[Trace], declared: Shape) -> LinearPart:
    """With a filter that goes with the derivative time as it acts, whatever was typed."""
    shape = replace(declared, found=FILTERS[:1], is_tied=False)
    part = _fitted(traces, shape, _regressed(traces, declared))
    for _ in range(3):
        times = part.derivative_times
        traces = [t._replace(derivative_time=v) for t, v in zip(traces, times, strict=True)]
        part = _fitted(traces, replace(part.shape, is_tied=True), part)
    return part


def _pruned(traces: Sequence[Trace], best: LinearPart, declared: Shape) -> LinearPart:
    """Without the filters that only stood in for others. The rarest are tried first."""
    least = best.error
    for name in (name for name in reversed(FILTERS) if name in best.shape.found):
        others = tuple(other for other in best.shape.found if other != name)
        shape: Any = {name: getattr(declared, name), "found": others}
        without = _fitted(traces, replace(best.shape, **shape), None) if others else best
        best = without if without.error < least * _HARDLY else best
    return best


def _grown(traces: Sequence[Trace], best: LinearPart) -> LinearPart:
    while best.error > _EXACT:
        tried = [_fitted(traces, shape, best) for shape in _changes(traces, best.shape)] or [best]
        # While the set-point stands still, all filters fit alike. The most common comes first.
        least = min(part.error for part in tried)
        better = next(part for part in tried if part.error <= max(_HARDLY * least, _EXACT))
        if not better.error < best.error / _CLEARLY:
            break
        best = better
    return best


def _changes(traces: Sequence[Trace], shape: Shape) -> Iterator[Shape]:
    derives = any(trace.acts[2] for trace in traces)
    begins_off = any(abs(t.goal[0] - t.reading[0]) > 0.3 * np.ptp(t.reading) for t in traces)
    for name in (name for name in FILTERS if name not in shape.found):
        added = replace(shape, found=(*shape.found, name))
        if name == "setpoint_filter" and begins_off:
            yield replace(added, initial_step=not shape.initial_step)
        if name != "derivative_filter" or derives:
            yield added
    if derives and shape.is_tied and np.ptp([t.derivative_time for t in traces]) > 0.01:
        found = tuple(dict.fromkeys([*shape.found, "derivative_filter"]))
        yield replace(shape, is_tied=False, found=found)
    if all(trace.every == 1 for trace in traces):
        yield from (replace(shape, late=late) for late in range(3) if late != shape.late)


def _fitted(traces: Sequence[Trace], shape: Shape, before: LinearPart | None) -> LinearPart:
    """With the best times for its `found` filters. One that is new starts from a coarse grid."""
    if not shape.found:
        return _regressed(traces, shape)
    longest = np.log1p(min(len(trace.reading) for trace in traces) / 5)

    def with_times(sizes: Array) -> Shape:
        times: Any = dict(zip(shape.found, np.expm1(sizes).tolist(), strict=True))
        return replace(shape, **times)

    def errors(sizes: Array, noises: Sequence[Array]) -> Array:
        pairs = zip(traces, noises, strict=True)
        return np.concatenate([_solved(t, with_times(sizes), n)[1] / n for t, n in pairs])

    sizes = np.log1p([getattr(shape, name) for name in shape.found]).clip(1e-3, longest)
    if before and shape.found[-1] not in before.shape.found:
        guesses = [np.append(sizes[:-1], s) for s in np.geomspace(0.2, longest, _FIRST_GUESSES)]
        sizes = min(guesses, key=lambda guess: float(np.sum(errors(guess, before.noises) ** 2)))
    part = before or _regressed(traces, shape)
    for _ in range(5):  # Each round weighs the scales by what the last one left.
        earlier = part
        sizes = least_squares(errors, sizes, bounds=(0, longest), args=(part.noises,), max_nfev=8).x
        part = _regressed(traces, with_times(sizes * (sizes > _SHORTEST)))
        if not _EXACT < part.error < earlier.error / _HARDLY:
            break
    return part


def _regressed(traces: Sequence[Trace], shape: Shape) -> LinearPart:
    weights, bounds, noises = [], [], []
    for trace in traces:
        terms, noise = _terms(trace, shape), np.ones(len(trace.scales))
        for _ in range(3):
            own, left = _least_squares(terms, trace.scales(trace.action), noise)
            noise = trace.scales.noise(left)
        # Whatever is left over may be all bias, so the bound does not shrink with the rows.
        sizes = np.linalg.norm(terms / noise, axis=1) + 1e-300
        scaled = terms / noise / sizes[:, None]
        unique = np.diag(np.linalg.inv(scaled @ scaled.T + 1e-12 * np.eye(len(terms))))
        weights.append(own[:5])
        bounds.append((np.sqrt(unique * len(noise)) / np.maximum(sizes, 1e-100))[:5])
        noises.append(noise)
    error = float(np.exp(np.mean([np.log(noise).mean() for noise in noises])))
    return LinearPart(shape, np.array(weights), np.array(bounds), noises, error)


def _solved(trace: Trace, shape: Shape, noise: Array) -> tuple[Array, Array]:
    return _least_squares(_terms(trace, shape), trace.scales(trace.action), noise)


def _least_squares(terms: Array, action: Array, noise: Array) -> tuple[Array, Array]:
    """The weights, and what is left of the action."""
    sizes = np.linalg.norm(terms / noise, axis=1) + 1e-300
    weights = np.linalg.lstsq((terms / noise).T / sizes, action / noise, rcond=1e-9)[0] / sizes
    weights[sizes < 1e-200] = 0
    return weights, action - weights @ terms


def _terms(trace: Trace, shape: Shape) -> Array:
    """Those of the five weights, and of the filters' unknown first states, by scale."""
    reading, goal = (
        np.append(values[0], values[:-1]) if shape.late > index else values
        for index, values in enumerate((trace.reading, trace.goal))
    )
    first_goal = reading[0] if shape.initial_step else goal[0]
    reading = reading[0] + _low_pass(reading - reading[0], shape.measurement_filter)
    moved = _low_pass(goal - first_goal, shape.setpoint_filter)
    error, first_step = first_goal + moved - reading, np.eye(1, len(goal))[0]
    changes = np.array([-np.diff(reading, prepend=reading[0]), np.diff(moved, prepend=moved[0])])
    smoothing = shape.derivative_filter * (trace.derivative_time if shape.is_tied else 1.0)
    of_reading, of_goal, fading = _low_pass(np.vstack([changes, first_step]), smoothing)
    terms = np.array([error, error.cumsum(), of_reading, moved, of_goal, fading, first_step])
    terms[:6] *= trace.acts[[0, 1, 2, 0, 2, 2], None]
    return trace.scales(_low_pass(terms, shape.output_filter)[:, :: trace.every])


def _low_pass(values: Array, time: float) -> Array:
    return lfilter([1.0], [1 + time, -time], values) if time else values
