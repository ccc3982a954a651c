"""The twins of a stored study, from their descriptions."""

from typing import Any

from safe_tuner.study import checks
from safe_tuner.study.twin import Twin
from safe_tuner.twins.learned.twin import LearnedTwin
from safe_tuner.twins.simulated.earlier_study import EarlierStudy
from safe_tuner.twins.simulated.simulator import StoredSimulator

KINDS: dict[str, Any] = {
    "learned": LearnedTwin,
    "simulator": StoredSimulator,
    "study": EarlierStudy,
}


def rebuild(description: dict[str, Any]) -> Twin:
    """Code is never stored: a learned twin with some is refused, and a simulator runs no more."""
    return KINDS[checks.known(description.get("use"), KINDS, "twin")].from_description(description)
