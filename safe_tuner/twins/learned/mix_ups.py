"""Columns and gains that were given in each other's place.

Another law could often be fitted to such a log, and it would not be the machine's.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.identification.series import Array, rms
from safe_tuner.study.errors import InputError
from safe_tuner.twins.learned.angles import Angle
from safe_tuner.twins.learned.episode import Episode, holds_of
from safe_tuner.twins.learned.law import Law

_FEWEST_MOVES = 10  # of a measurement, and so many times as many as a set-point's steps
_NEAR = 0.1  # of a motion
_ALIKE = np.log(1.15)  # gains


def check_columns(episode: Episode, pairs: Sequence[Angle]) -> None:
    """Metrics that are read from the wrong column could seem to keep their limits."""
    for signal, goal, _ in pairs:
        if not (isinstance(goal, str) and {signal, goal} <= episode.signals.keys()):
            continue
        measured, wanted = episode.signals[signal], episode.signals[goal]
        if _follows(wanted, measured) or _follows_a_ramp(wanted, measured):
            raise InputError(
                f"the log's {signal!r} stands still or moves in steps or ramps, as a set-point "
                f"does, and its {goal!r} follows like a measurement. Are the two columns swapped?"
            )
        for action in episode.actions if len(episode.actions) == 1 else ():
            if _is_the_setpoint(action, measured, wanted):
                raise InputError(
                    f"the log's {signal!r} settles at its action, which moves in steps as a "
                    f"set-point does, and its {goal!r} never holds still. Are the columns of "
                    f"the action and of {goal!r} swapped?"
                )
            if _is_the_measurement(action, measured, wanted):
                raise InputError(
                    f"the log's action settles at {goal!r}, and its {signal!r} answers a step "
                    f"before the action does. Are the columns of the action and of {signal!r} "
                    "swapped?"
                )


def _is_the_setpoint(action: Array, measured: Array, wanted: Array) -> bool:
    """In manual, a set-point may move too, but not with the error."""
    never_rests = np.count_nonzero(np.diff(wanted)) >= _FEWEST_MOVES * len(holds_of(action))
    is_copy = rms(wanted - measured) <= _NEAR * measured.std()
    if not never_rests or is_copy or not _settles_at(measured, action):
        return False
    moves, errors = (np.diff(v) - np.diff(v).mean() for v in (wanted, action - measured))
    return bool(abs(moves @ errors) > 0.5 * np.linalg.norm(moves) * np.linalg.norm(errors))


def _is_the_measurement(action: Array, measured: Array, wanted: Array) -> bool:
    """Under a plant's gain of 1 both end at the set-point, but the cause comes first."""
    if not _settles_at(action, wanted):
        return False
    begin, end = _after_the_largest_step(wanted)
    answer, cause = (np.abs(v[begin:end] - np.median(v[:begin][-5:])) for v in (measured, action))
    answered = int(np.argmax(answer > 3 * _NEAR * answer.max()))
    noise = np.ptp(measured[:begin][-20:])
    return bool(answer[answered] > 3 * noise and cause[: answered + 1].max() < _NEAR * cause.max())


def _settles_at(values: Array, held: Array) -> bool:
    """Whether they are at a signal before its largest step, and come to it again afterwards."""
    if not 1 < len(holds_of(held)) <= len(held) / _FEWEST_MOVES:
        return False
    begin, end = _after_the_largest_step(held)
    gaps, step = values - held, abs(held[begin] - held[begin - 1])
    before, after = gaps[:begin][-5:], gaps[begin + 3 * (end - begin) // 4 : end]
    return bool(max(abs(before.mean()), abs(after.mean())) < 2 * _NEAR * step)


def _after_the_largest_step(held: Array) -> Array:
    holds = holds_of(held)[1:]
    return holds[np.argmax(np.abs(held[holds[:, 0]] - held[holds[:, 0] - 1]))]


def _follows(moving: Array, held: Array) -> bool:
    """Whether it closes the widest gap to a signal that steps, or is noisy about a constant one."""
    changes, holds = np.diff(moving), holds_of(held)
    if np.count_nonzero(changes) < _FEWEST_MOVES * len(holds):
        return False
    gaps, span = np.abs(moving - held), np.ptp([moving, held])
    begin, end = holds[np.argmax(gaps[holds[:, 0]])]
    if gaps[begin] > 0.3 * span:
        return bool(gaps[(begin + end) // 2 : end].mean() < 0.7 * gaps[begin])
    turns = np.diff(np.sign(changes[changes != 0])) != 0
    return len(holds) == 1 and bool(turns.mean() > 0.2)


def _follows_a_ramp(moving: Array, ramped: Array) -> bool:
    """Whether it trails a signal that stands quite still, but for stretches of an even pace."""
    slopes = np.diff(ramped)
    still = slopes == 0
    ramps = [(begin, end) for begin, end in holds_of(still) if not still[begin]]
    if not ramps or still.mean() < 0.3 or (np.diff(moving)[still] == 0).mean() > 0.5:
        return False
    begin, end = max(ramps, key=lambda rows: rows[1] - rows[0])
    pace, gaps = slopes[begin:end].mean(), (ramped - moving)[:-1]
    is_even = end - begin >= _FEWEST_MOVES and slopes[begin:end].std() < 2 * _NEAR * abs(pace)
    return bool(is_even and (gaps[begin:end].mean() - np.median(gaps[still])) / pace > 1)


def copied_action(law: Law, episode: Episode) -> str:
    """What the logged action is a copy of, if it is of a signal or of the difference of two."""
    signals = {f"the column {name!r}": values for name, values in episode.signals.items()}
    for one, other in combinations(episode.signals, 2) if type(law.controller) is PID else ():
        difference = episode.signals[one] - episode.signals[other]
        signals |= {f"{one!r} less {other!r}": difference, f"{other!r} less {one!r}": -difference}
    for action in episode.actions:
        for name, values in signals.items():
            if rms(action - values) < 0.01 * action.std():
                return name
    return ""


def swapped_gains(declared: Law, found: Law, params: Mapping[str, float]) -> tuple[str, ...]:
    """Two gains of a PID that act as each other should, under the law that was found."""
    if type(declared.controller) is not PID or found.acting(params) == declared.acting(params):
        return ()
    unit = found.controller._options.time_unit if isinstance(found.controller, PID) else 0
    if isinstance(unit, str) and unit != declared.controller._options.time_unit:
        return ()  # Minutes in place of seconds are far more common than a swap that looks so.
    acting = np.array(found.acting(params)[:3])

    def is_as_declared(gains: Mapping[str, float]) -> bool:
        with np.errstate(all="ignore"):
            said = np.array(declared.acting(gains)[:3])
            return bool(((np.abs(np.log(acting / said)) < _ALIKE) | (acting == said)).all())

    for one, other in combinations(sorted(set(params) & set(declared.controller._names)), 2):
        differ = not 1 / 2 < abs(params[one]) / (abs(params[other]) + 1e-300) < 2
        if differ and is_as_declared({**params, one: params[other], other: params[one]}):
            return one, other
    return ()
