"""What the logs show of the controller beyond its declaration, for the user."""

from collections.abc import Collection

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.twins.learned import mix_ups
from safe_tuner.twins.learned.held_action import HELD
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.law_check import Checked
from safe_tuner.twins.learned.pid import words
from safe_tuner.twins.learned.selection import Params

_WORTH_A_WARNING = 0.1  # of the action's spread
_CLEARLY_OTHER = np.log(1.25)  # in kp or ki
_FASTER = "the controller seems to be faster than the logger, and the logs do not show its period"
_STAND_IN = "no PID gives the action exactly, so this is the nearest, and may not be the machine's"
_OR_SLOW = "; give period if the logger is slower than the controller"


def findings(
    declared: Law, checked: Checked, inputs: Collection[str], has_period: bool
) -> dict[str, str]:
    """The declaration that would say it, or else a heading -> what it means."""
    law, found = checked.law, dict[str, str]()
    bounds, given = (np.column_stack([each.loop.low, each.loop.high]) for each in (law, declared))
    if isinstance(declared.controller, PID) and isinstance(law.controller, PID):
        found |= words.findings(declared.controller, law.controller)
        if found and not checked.is_exact:
            found = {
                "note": _STAND_IN + _OR_SLOW * (not has_period and not checked.runs[0].is_coarse)
            } | found
        given = given.clip(*declared.controller._options.limits)
    if law.anti_windups:
        found = {name: text for name, text in found.items() if not name.startswith("anti_windup")}
        found["anti_windup"] = words.open_anti_windup(law.anti_windups)
    if (bounds != given).any():
        pairs = ", ".join(f"({low:.6g}, {high:.6g})" for low, high in bounds)
        pairs = f"[{pairs}]" if len(bounds) > 1 else pairs
        found[f"action_range={pairs}"] = "the logs show that the action has this range"
    if law.loop.dt < declared.loop.dt:
        found[f"period={law.loop.dt:.4g}"] = _FASTER
    elif not has_period and HELD in (log := checked.runs[0].record.log or {}):
        found[f"period={log[HELD][0]:.4g}"] = "the controller holds its action for several rows"
    if law.late:
        what = "what it read" if set(law.late) & set(inputs) else "the measurement"
        found["timing"] = f"it acts on {what} one step late"
    closed = [run for run in checked.runs if not run.trouble]
    if any((np.abs(r.offset) > 0.01 * np.ptp(r.logged.actions, axis=1)).any() for r in closed):
        ends = [
            dict.fromkeys(f"{end:.3g}" for end in (own.min(), own.max()))
            for own in np.array([run.offset for run in closed]).T
        ]
        sizes = " and ".join(" to ".join(each) for each in ends)
        found["first integral"] = f"the logs begin with an integral or a bias of {sizes}"
    if round(checked.misfit, 2):
        found["misfit"] = _rough(checked)
    return found


def remarks(declared: Law, checked: Checked) -> list[str]:
    """The findings that a user must not miss."""
    found = []
    pids = declared.controller, checked.law.controller
    factors = _other_factors(declared, checked.law, checked.runs[0].record.params)
    if isinstance(pids[0], PID) and isinstance(pids[1], PID) and factors:
        units = words.findings(pids[0], pids[1], words.UNITS)
        found.append(
            f"in trial {checked.runs[0].record.number}, {factors} as strongly as noted. If the "
            "gains were noted wrongly, run nothing that is proposed until you have withdrawn that "
            "trial, and restarted the study if they are its start. If they are right, the logs "
            f"{'suggest' if checked.misfit else 'show'} that "
            f"{'; '.join(units.values())}. The twin allows for that, so type the gains as they are "
            f"proposed, or declare {', '.join(units)}"
        )
    for run in (run for run in checked.runs if run.manual):
        if copied := mix_ups.copied_action(declared, run.logged):
            found.append(
                f"the action logged in trial {run.record.number} equals {copied}, so the log is "
                "taken for a bump test. If the loop was closed, name the action's own column"
            )
    if checked.law.loop.dt < declared.loop.dt:
        found.append(f"{_FASTER}. It is taken to be {checked.law.loop.dt:.4g} s: give period")
    if checked.misfit > _WORTH_A_WARNING:
        found.append(f"the controller is known only roughly: {_rough(checked)}")
    return found


def acting_otherwise(declared: Law, checked: Checked) -> dict[int, str]:
    """Other units, and a typo in every note, look alike in the logs."""
    lawful = (run.record for run in checked.runs if not run.trouble)
    factors = {r.number: _other_factors(declared, checked.law, r.params) for r in lawful}
    return {n: f"in its log {words} as strongly as noted" for n, words in factors.items() if words}


def _other_factors(declared: Law, shown: Law, params: Params) -> str:
    """Empty unless the proportional or the integral term acts clearly otherwise than declared."""
    said, found = (np.array(law.acting(params)[:2]) for law in (declared, shown))
    with np.errstate(all="ignore"):
        factors = found / said
        differ = ~(np.abs(np.log(factors)) < _CLEARLY_OTHER) & (found != said)
    each = zip("PI", factors, differ, strict=True)
    return " and ".join(f"{term} acts {by:.3g} times" for term, by, does in each if does)


def _rough(checked: Checked) -> str:
    return (
        f"the best law that was found misses the action by {checked.misfit:.0%} of its spread, "
        "which counts as doubt in every prediction"
    )
