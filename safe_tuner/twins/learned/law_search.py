"""The law that a study's logs show, and the clock on which it runs."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from safe_tuner.controllers import PID
from safe_tuner.twins.learned import clock, law_check
from safe_tuner.twins.learned.clock import Run
from safe_tuner.twins.learned.declaration import Declaration
from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.gauging import Watched
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.mismatch import EXACT
from safe_tuner.twins.learned.selection import Record

_MOST_ACTIONS = 4
_STEPS_IF_FASTER = 4  # in a row. More make little difference to the loop.
_BETTER = 0.8  # of the misfit
_NEARLY_EXACT = 10 * EXACT

Logs = Sequence[tuple[Record, Sequence[Episode]]]


class Found(NamedTuple):
    """The law as it is declared, as the logs show it, and the signals that it reads."""

    declared: Law
    checked: law_check.Checked
    read: set[str]


def found_law(declaration: Declaration, logs: Logs, inputs: Collection[str]) -> Found:
    """Without a period, a PID may take steps between the rows.

    Those show as noise that the logged signals lack, or as a law that is only nearly another PID
    where the declared one, run faster, is nearer still.
    """
    found = _on_its_clock(declaration, logs, inputs, declaration.is_simulated)
    if declaration.period or declaration.is_simulated or type(declaration.controller) is not PID:
        return found
    is_noisy, share = found.checked.is_noisy, found.checked.share
    if not (is_noisy or _is_nearly_another(found)):
        return found
    faster = replace(declaration, period=found.declared.loop.dt / _STEPS_IF_FASTER)
    checked = _on_its_clock(faster, logs, inputs, is_known=not is_noisy).checked
    # A coarse log's misfit is smoothed, which would also hide a filter that the PID lacks.
    to_beat = _BETTER * share if is_noisy else min(share, _NEARLY_EXACT)
    return found._replace(checked=checked) if checked.share < to_beat else found


@contextmanager
def users_code() -> Iterator[None]:
    """Whatever a controller raises, the study goes on without its twin."""
    try:
        yield
    except Declined:
        raise
    except Exception as error:
        raise Declined(f"the declared controller fails on the logs: {error!r}") from error


def _is_nearly_another(found: Found) -> bool:
    said, shown = found.declared.controller, found.checked.law.controller
    assert isinstance(said, PID) and isinstance(shown, PID)
    changes = shown._options.linear().besides(said._options.linear())
    return bool(changes) and found.checked.share > EXACT


def _on_its_clock(
    declaration: Declaration, logs: Logs, inputs: Collection[str], is_known: bool
) -> Found:
    step = clock.step_of([each for _, log in logs for each in log], declaration.period)
    runs = [Run.of(record, each, step, inputs) for record, log in logs for each in log]
    actions = max(len(declaration.actions), *(len(run.logged.actions) for run in runs))
    if actions > _MOST_ACTIONS:
        raise Declined(f"it handles at most {_MOST_ACTIONS} actions, not {actions}")
    law, read = declaration.law(runs[0].logged, step, actions), set[str]()
    with users_code():
        law = law.batched_if_possible(runs[0].record.params, runs[0].fine.signals)
        watched = replace(law, observe=lambda signals: declaration.observe(Watched(signals, read)))
        checked = law_check.checked_law(watched, runs, inputs, is_known)
    checked = checked._replace(law=replace(checked.law, observe=law.observe))
    return Found(law, checked, read or set(runs[0].logged.signals))
