"""The gains that ran in a log, where nobody noted them."""

from safe_tuner.controllers import PID
from safe_tuner.rollout.formula import signals_in
from safe_tuner.study.errors import InputError
from safe_tuner.twins.learned import clock, law_check
from safe_tuner.twins.learned.declaration import Declaration
from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.mismatch import ROUGH
from safe_tuner.twins.learned.pid import learning
from safe_tuner.twins.learned.selection import Record


def gains_in(declaration: Declaration, episode: Episode) -> dict[str, float]:
    """Those that are not fixed, to three digits."""
    pid = declaration.controller
    if type(pid) is not PID or not set(pid.parameters) <= set(pid._names):
        raise InputError("gains can be read from a log only for one PID, with no further gains")
    if not episode.actions.size:
        raise InputError("the log has no action, so it does not show the gains")
    inputs, step = (
        signals_in(declaration.inputs, episode.signals),
        clock.step_of([episode], declaration.period),
    )
    record = Record(0, dict.fromkeys(pid.parameters, 1.0), {}, "safe", None)
    run = clock.Run.of(record, episode, step, inputs)
    law = law_check.within_its_limits(declaration.law(episode, step, 1), [run])
    found = None if law_check.is_manual(run) else learning.typed_in(law, run, inputs)
    if found is None:
        raise InputError("the action hardly moves within its range, so it does not show the gains")
    typed, misfit = found
    if not misfit < ROUGH:
        raise InputError("no PID gives the logged action from these signals, at any gains")
    gains = {name: float(f"{value:.3g}") for name, value in zip(pid._names, typed, strict=True)}
    return {name: gains[name] for name in pid.parameters}
