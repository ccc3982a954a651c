"""Which channel is the set-point, which the measurement, and which the action."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from safe_tuner.identification.series import Array, rms
from safe_tuner.logs.recording import Listed
from safe_tuner.suggestion import behaviour
from safe_tuner.suggestion.headings import ACTION, MEASUREMENT, SETPOINT, role_of

ROLES = (SETPOINT, MEASUREMENT, ACTION)
_FOLLOWS = 0.5  # the most `behaviour.distance` of a measurement from its set-point
_LAWFUL = 0.5  # the most misfit of an action
# By this factor one misfit must be below another to settle a doubt. Below the floor all are alike.
_CLEARLY, _EXACT = 3.0, 0.01
_MOST_PAIRS = 8

Signals = Mapping[Listed, Array]


class Loop(NamedTuple):
    """One reading of a file. The set-point is None if its value was given instead."""

    setpoint: Listed | None
    measurement: Listed
    action: Listed | None
    distance: float = 0.0
    misfit: float = np.inf
    has_steps: bool = False


def find_loops(
    signals: Signals, given: Mapping[str, Listed | None], constant: float | None
) -> list[Loop]:
    """The readings that fit best: one, or several between which only the user can choose.

    `given` holds the roles that the user has named; an action of None is one that is not logged.
    """
    pairs = sorted(
        _pairs(signals, given, constant), key=lambda loop: (-_agreement(loop), loop.distance)
    )
    loops = [
        loop for pair in pairs[:_MOST_PAIRS] for loop in _actions(signals, given, pair, constant)
    ]
    loops = [loop for loop in loops if SETPOINT in given or not _is_a_bump_test(loop)]
    preferences: list[Callable[[Loop], float]] = [
        _agreement,
        lambda loop: loop.misfit < _LAWFUL,
        lambda loop: loop.action is not None,
        lambda loop: _causality(signals, loop),
        lambda loop: not _is_a_term(signals, loop, loops),
    ]
    for preference in preferences if loops else ():
        most = max(map(preference, loops))
        loops = [loop for loop in loops if preference(loop) == most]
    for size in (attrgetter("misfit"), attrgetter("distance")):
        # A loop that shares no channel with this one is another loop, and no rival reading.
        rivals = {a: [b for b in loops if set(a[:3]) & set(b[:3]) - {None}] for a in loops}
        loops = [a for a in loops if size(a) <= _CLEARLY * max(min(map(size, rivals[a])), _EXACT)]
    return _without_copies(signals, loops)


def _pairs(
    signals: Signals, given: Mapping[str, Listed | None], constant: float | None
) -> Iterator[Loop]:
    setpoints = [None] if constant is not None else _candidates(signals, given, SETPOINT)
    for setpoint in setpoints:
        goal = _goal(signals, setpoint, constant)
        is_named = setpoint is None or SETPOINT in given or role_of(setpoint.label) == SETPOINT
        if not (is_named or behaviour.moves_in_steps(goal)):
            continue
        for measurement in _candidates(signals, given, MEASUREMENT):
            values = signals[measurement]
            distance = behaviour.distance(goal, values)
            moves_more = behaviour.changes(values) > 1.5 * behaviour.changes(goal)
            both_named = is_named and (
                MEASUREMENT in given or role_of(measurement.label) == MEASUREMENT
            )
            if measurement != setpoint and (both_named or (moves_more and distance < _FOLLOWS)):
                yield Loop(setpoint, measurement, None, distance, has_steps=bool(np.ptp(goal)))


def _actions(
    signals: Signals, given: Mapping[str, Listed | None], pair: Loop, constant: float | None
) -> Iterator[Loop]:
    """The pair with each channel that could be its action, and with none."""
    if not given.get(ACTION):
        yield pair
    goal, reading = _goal(signals, pair.setpoint, constant), signals[pair.measurement]
    for action in _candidates(signals, given, ACTION):
        if action in pair[:2]:
            continue
        law = behaviour.fitted_law(goal, reading, signals[action])
        is_lawful = law and law.misfit < _LAWFUL
        if law and np.ptp(goal) and not behaviour.answers_at_once(goal, signals[action]):
            # A speed or a filtered copy follows from the measurement alone.
            is_lawful = is_lawful and law.misfit < law.without_setpoint / 2
        is_lawful = is_lawful and not behaviour.is_the_error(signals[action], goal, reading)
        is_lawful = is_lawful and _causality(signals, pair._replace(action=action)) >= 0
        # One that jumps to its limit and stays there shows no law.
        saturates = pair.has_steps and behaviour.saturates_at_once(goal, signals[action])
        if is_lawful or saturates or ACTION in given or role_of(action.label) == ACTION:
            yield pair._replace(action=action, misfit=law.misfit if law and is_lawful else np.inf)


def _is_a_bump_test(loop: Loop) -> bool:
    """A measurement may end near an action by chance, and then no law ties the two."""
    is_headed_so = loop.setpoint and role_of(loop.setpoint.label) == ACTION
    return bool(is_headed_so and not loop.misfit < _LAWFUL)


def _candidates(signals: Signals, given: Mapping[str, Listed | None], role: str) -> list[Listed]:
    if role in given:
        return list(filter(None, [given[role]]))
    return [channel for channel in signals if channel not in given.values()]


def _goal(signals: Signals, setpoint: Listed | None, constant: float | None) -> Array:
    rows = len(next(iter(signals.values())))
    return np.full(rows, constant) if setpoint is None else signals[setpoint]


def _agreement(loop: Loop) -> float:
    """What the headings say for this reading. Behaviour outweighs any one of them."""
    total = 2.0 * (loop.misfit < _LAWFUL) + 2.0 * (loop.distance < _FOLLOWS)
    total += 2.5 * loop.has_steps  # Any channel that comes to rest follows some constant.
    for role, channel in zip(ROLES, loop[:3], strict=True):
        if channel and (said := role_of(channel.label)):
            # An inner loop's set-point is an outer one's action, and "flow" may name either.
            total += 1 if said == role else -0.5 if said in ROLES else -1
    return total


def _causality(signals: Signals, loop: Loop) -> int:
    """A law can be solved for its measurement, so a fit alone may swap that with the action."""
    if not (loop.has_steps and loop.setpoint and loop.action):
        return 1
    goal, action, reading = (signals[c] for c in (loop.setpoint, loop.action, loop.measurement))
    return int(np.sign(behaviour.lead(goal, action, reading)))


def _is_a_term(signals: Signals, loop: Loop, loops: Sequence[Loop]) -> bool:
    """Whether its action is one of the P, I and D terms that add up to another channel."""
    rivals = {other.action for other in loops if other[:2] == loop[:2]} - {loop.action}
    if loop.action is None:
        return False
    rest = [signals[channel] for channel in signals if channel not in loop[:3]]
    for whole in (signals[rival] for rival in rivals if rival):
        others = [values for values in rest if values is not whole]
        free = (whole > whole.min()) & (whole < whole.max())
        left = (whole - signals[loop.action])[free]
        for parts in (*combinations(others, 1), *combinations(others[:12], 2)):
            if free.any() and (left - np.sum(parts, axis=0)[free]).std() < 0.05 * min(
                left.std(), whole.std()
            ):
                return True
    return False


def _without_copies(signals: Signals, loops: Sequence[Loop]) -> list[Loop]:
    def same(one: Listed | None, other: Listed | None) -> bool:
        if one is None or other is None:
            return one == other
        return bool(rms(signals[one] - signals[other]) <= 1e-3 * signals[one].std())

    kept: list[Loop] = []
    for loop in loops:
        if not any(all(map(same, loop[:3], other[:3])) for other in kept):
            kept.append(loop)
    return kept
