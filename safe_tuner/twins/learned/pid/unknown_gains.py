"""The gains that ran in a log, where nobody noted them."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.rollout.formula import signals_in
from safe_tuner.study.errors import InputError
from safe_tuner.twins.learned import clock, law_check
from safe_tuner.twins.learned.declaration import Declaration
from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.law_search import found_law
from safe_tuner.twins.learned.mismatch import EXACT, ROUGH
from safe_tuner.twins.learned.pid import learning, units
from safe_tuner.twins.learned.selection import Record

_CLEARLY_OTHER = 0.25  # of a gain
_WORTH_NAMING = 0.1
_FOR_A_DERIVATIVE = 2.5  # times less misfit


class ReadGains(NamedTuple):
    """Those that are not fixed, to three digits, and a caveat unless they are exact.

    `doubts` holds the share by which each could be off, if they are not.
    """

    gains: dict[str, float]
    caveat: str
    doubts: dict[str, float]


def gains_in(declaration: Declaration, episode: Episode) -> ReadGains:
    pid = declaration.controller
    if type(pid) is not PID or not set(pid.parameters) <= set(pid._names):
        raise InputError("gains can be read from a log only for one PID, with no further gains")
    if not episode.actions.size:
        raise InputError("the log has no action, so it does not show the gains")
    inputs = signals_in(declaration.inputs, episode.signals)
    step = clock.step_of([episode], declaration.period)
    record = Record(0, dict.fromkeys(pid.parameters, 1.0), {}, "safe", None)
    run = clock.Run.of(record, episode, step, inputs)
    law = law_check.within_its_limits(declaration.law(episode, step, 1), [run])
    found = None if law_check.is_manual(run) else learning.typed_in(law, run, inputs)
    if found is None:
        raise InputError("the action hardly moves within its range, so it does not show the gains")
    _check_fixed_gains(law, run, inputs, found)
    if found.misfit > 2 * EXACT and found.lag > 1 and pid._names[2] in pid.parameters:
        # A derivative that its filters cancel may only make up for what the fit lacks.
        without = learning.typed_in(law, run.at({pid._names[2]: 0.0}), inputs)
        found = without if without and without.misfit < _FOR_A_DERIVATIVE * found.misfit else found
    if not found.misfit < ROUGH:
        raise InputError("no PID gives the logged action from these signals, at any gains")
    gains = dict(zip(pid._names, found.gains.tolist(), strict=True))
    if found.misfit > 2 * EXACT:
        gains = _as_a_study_finds(declaration, episode, inputs, gains)
    rounded = {name: float(f"{gains[name]:.3g}") + 0.0 for name in pid.parameters}
    caveat = _caveat(pid, found, may_be_slow=not declaration.period)
    doubts = dict(zip(pid._names, found.doubts.tolist(), strict=True))
    return ReadGains(rounded, caveat, doubts if caveat else {})


def _as_a_study_finds(
    declaration: Declaration, episode: Episode, inputs: Collection[str], gains: dict[str, float]
) -> dict[str, float]:
    """From near the gains, the full search for the law gets nearer.

    A study runs that search too, and would take what it then finds for a mistake in the notes.
    """
    pid = declaration.controller
    assert isinstance(pid, PID)
    params = {name: gains[name] for name in pid.parameters}
    try:
        found = found_law(declaration, [(Record(0, params, {}, "safe", None), [episode])], inputs)
    except Declined:
        return gains
    law = found.checked.law
    if found.checked.runs[0].trouble:
        return gains
    typed = units.typed_gains(pid._options, np.array(law.acting(params)[:3]), law.loop.dt)
    return dict(zip(pid._names, typed.tolist(), strict=True))


def _check_fixed_gains(
    law: Law, run: clock.Run, inputs: Collection[str], found: learning.Typed
) -> None:
    """The others would make up for a term that is fixed wrongly."""
    pid = law.controller
    assert isinstance(pid, PID)
    fixed = {index: name for index, name in enumerate(pid._names) if name in pid._fixed}
    if fixed and found.misfit > 5 * EXACT:
        unfixed = replace(law, controller=learning.unfixed(pid, pid._options))
        other = learning.typed_in(unfixed, run.at(dict.fromkeys(pid._names, 1.0)), inputs)
        found = other if other and other.misfit < found.misfit / 3 else found
    shown = np.array(pid._options.acting(found.gains, law.loop.dt))
    for index, name in fixed.items():
        declared = np.where(np.arange(3) == index, pid._fixed[name], found.gains)
        said = pid._options.acting(declared, law.loop.dt)[index]
        is_sure = shown[index] and found.doubts[index] < _CLEARLY_OTHER and found.misfit < ROUGH
        if is_sure and abs(said / shown[index] - 1) > _CLEARLY_OTHER:
            raise InputError(
                f"the log shows {name} = {found.gains[index]:.3g}, but the declared controller "
                f"has it fixed at {pid._fixed[name]:g}. Check that, and the names of the columns"
            )


def _caveat(pid: PID, found: learning.Typed, may_be_slow: bool) -> str:
    if found.misfit <= 2 * EXACT:
        return ""
    doubts = zip(pid._names, found.doubts, strict=True)
    rough = [name for name, doubt in doubts if doubt > _WORTH_NAMING and name in pid.parameters]
    return (
        f"the gains that were read from the log are estimates: the nearest PID misses "
        f"{found.misfit:.1%} of the action"
        + f", and at least {', '.join(rough)} may be off by more than a tenth" * bool(rough)
        + ". Check them on the machine"
        + ", and give period if the logger is slower than the controller" * may_be_slow
    )
