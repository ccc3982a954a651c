"""Which gains a log's action shows, and whether they moved from one log to the next."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from safe_tuner.identification.series import Array, rms
from safe_tuner.study.trial import Log
from safe_tuner.twins.learned import mismatch
from safe_tuner.twins.learned.declaration import Declaration
from safe_tuner.twins.learned.episode import Episode, unpack
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.selection import Params

Ran = tuple[Params, Log]

_NUDGE, _MOST_STEPS = 1e-3, 12
# Two gains act the same within this share, beyond their errors. The asked ones must differ by so
# many times as much, lest a law that is declared in another form passes for one that stands still.
_SAME, _CLEARLY = 0.002, 5


class Acting(NamedTuple):
    """The logarithm of the factor by which a gain acts more than was asked, and a bound on it."""

    excess: float
    error: float


def unmoved_gains(declaration: Declaration, new: Ran, earlier: Sequence[Ran]) -> list[list[str]]:
    """For each earlier log, the gains that were asked to change since, and did not.

    Only changes count, so a law whose scale is declared wrongly is no false alarm.
    """
    now = _in_log(declaration, *new) if earlier else {}
    is_off = any(abs(gain.excess) > _SAME + gain.error for gain in now.values())
    found = []
    for params, log in earlier:
        then, unmoved = _in_log(declaration, params, log) if is_off else {}, []
        for name in (n for n in now if n in then and new[0][n] * params[n] > 0):
            asked = np.log(new[0][name] / params[name])
            moved = asked + now[name].excess - then[name].excess
            if abs(moved) <= _SAME + now[name].error + then[name].error < abs(asked) / _CLEARLY:
                unmoved.append(name)
        found.append(unmoved)
    return found


def acting_gains(law: Law, params: Params, episode: Episode, free: Array) -> dict[str, Acting]:
    """By Gauss-Newton steps on the logged action. Empty if no gains of the law explain it.

    Args:
        law: Without bounds, on the episode's clock.
        params: The gains that were asked.
        episode: The log.
        free: Where its action keeps off the bounds.
    """
    names = [name for name, value in params.items() if value]
    excess = np.zeros(len(names))
    with suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_STEPS if names else 0):
            factors = np.exp(excess + _NUDGE * np.eye(len(names) + 1, len(names), -1))
            gains = {name: np.full(len(factors), value) for name, value in params.items()}
            gains |= {name: params[name] * factors[:, i] for i, name in enumerate(names)}
            signals = {n: np.tile(v, (len(factors), 1)) for n, v in episode.signals.items()}
            whole, *nudged = law.replay(gains, signals)
            terms = (
                np.array([mismatch.without_levels(each - whole, free) for each in nudged]) / _NUDGE
            )
            missed, solver = (
                mismatch.without_levels(episode.actions - whole, free),
                np.linalg.pinv(terms.T),
            )
            step = solver @ missed
            excess += np.log(np.clip(1 + step, 1 / 3, 3))
            # Whatever is left over may be all bias, so the bound does not shrink with the rows.
            errors = (
                np.linalg.norm(solver, axis=1) * rms(missed - step @ terms) * len(missed) ** 0.5
            )
            if (np.abs(step) < np.maximum(errors, _SAME) / 10).all():
                found = zip(names, excess.tolist(), errors.tolist(), terms, strict=True)
                return {name: Acting(*ends) for name, *ends, term in found if term.any()}
    return {}


def _in_log(declaration: Declaration, params: Params, log: Log) -> dict[str, Acting]:
    episode = unpack(log)[0]
    if not (episode.actions.size and any(params.values())) or declaration.obstacle:
        return {}
    try:
        law = declaration.law(episode, episode.dt, len(episode.actions))
        free = mismatch.free(law, episode.actions)
        law = law.unbounded().batched_if_possible(params, episode.signals)
        return acting_gains(law, params, episode, free)
    except Exception:  # The user's law may raise anything, and the twin will say so.
        return {}
