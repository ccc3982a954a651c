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
from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.law import Law

_FEWEST_MOVES = 10  # of a measurement, and so many times as many as a set-point's steps
_ALIKE = np.log(1.15)  # gains


def check_setpoints(episode: Episode, pairs: Sequence[Angle]) -> None:
    """A limit that is read from the set-point would always seem to be kept."""
    for signal, goal, _ in pairs:
        if not (isinstance(goal, str) and {signal, goal} <= episode.signals.keys()):
            continue
        if _follows(episode.signals[goal], episode.signals[signal], episode.holds([signal])):
            raise InputError(
                f"the log's {signal!r} stands still or moves in steps, as a set-point does, and "
                f"its {goal!r} follows like a measurement. Are the two columns swapped?"
            )


def _follows(moving: Array, held: Array, holds: Array) -> bool:
    """Whether it closes the widest gap to a signal that steps, or is noisy about a constant one."""
    changes = np.diff(moving)
    if np.count_nonzero(changes) < _FEWEST_MOVES * len(holds):
        return False
    gaps, span = np.abs(moving - held), np.ptp([moving, held])
    begin, end = holds[np.argmax(gaps[holds[:, 0]])]
    if gaps[begin] > 0.3 * span:
        return bool(gaps[(begin + end) // 2 : end].mean() < 0.7 * gaps[begin])
    turns = np.diff(np.sign(changes[changes != 0])) != 0
    return len(holds) == 1 and bool(turns.mean() > 0.2)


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
