"""What the logs show of the controller beyond its declaration, for the user."""

from collections.abc import Collection

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.law_check import Checked
from safe_tuner.twins.learned.pid import words

_WORTH_A_WARNING = 0.1  # of the action's spread


def findings(declared: Law, checked: Checked, inputs: Collection[str]) -> dict[str, str]:
    """The declaration that would say it, or else a heading -> what it means."""
    law, found = checked.law, dict[str, str]()
    bounds, given = (np.column_stack([each.loop.low, each.loop.high]) for each in (law, declared))
    if isinstance(declared.controller, PID) and isinstance(law.controller, PID):
        found |= words.findings(declared.controller, law.controller)
        given = given.clip(*declared.controller._options.limits)
    if law.anti_windups:
        found["anti_windup"] = words.open_anti_windup(law.anti_windups)
    if (bounds != given).any():
        pairs = ", ".join(f"({low:.6g}, {high:.6g})" for low, high in bounds)
        pairs = f"[{pairs}]" if len(bounds) > 1 else pairs
        found[f"action_range={pairs}"] = "the logs show that the action has this range"
    if law.late:
        what = "what it read" if set(law.late) & set(inputs) else "the measurement"
        found["timing"] = f"it acts on {what} one step late"
    closed = [run for run in checked.runs if not run.trouble]
    if any(run.offset.any() for run in closed):
        ends = [
            dict.fromkeys(f"{end:.3g}" for end in (own.min(), own.max()))
            for own in np.array([run.offset for run in closed]).T
        ]
        sizes = " and ".join(" to ".join(each) for each in ends)
        found["first integral"] = f"the logs begin with an integral or a bias of {sizes}"
    if checked.misfit:
        found["misfit"] = _rough(checked)
    return found


def remarks(declared: Law, checked: Checked) -> list[str]:
    """The findings that a user must not miss."""
    found, law = [], checked.law
    if isinstance(declared.controller, PID) and isinstance(law.controller, PID):
        units = words.findings(declared.controller, law.controller, words.UNITS)
        found += [
            f"the logs show that {'; '.join(units.values())}. The twin allows for that, so type "
            f"the gains as they are proposed. If the noted gains are right, declare "
            f"{', '.join(units)}"
        ] * bool(units)
    if checked.misfit > _WORTH_A_WARNING:
        found.append(f"the controller is known only roughly: {_rough(checked)}")
    return found


def _rough(checked: Checked) -> str:
    return (
        f"the best law that was found misses the action by {checked.misfit:.0%} of its spread, "
        "which counts as doubt in every prediction"
    )
