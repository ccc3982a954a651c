"""Whether the declared law gives the logged action; and if not, what the machine does instead."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from safe_tuner.twins.learned import series
from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.integration import other_rules
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.series import Array, rms

Params = Mapping[str, float]

# Of the action's spread. Rounded readings stay well below it, and so do the ways in which
# controllers differ in their last detail.
_EXACT, _TOLERANCE = 1e-3, 0.04
_THINNED_TOLERANCE = 0.15


def checked_law(
    law: Law, numbers: Sequence[int], params: Sequence[Params], episodes: Sequence[Episode]
) -> tuple[Law, Array]:
    """The law with the first episode's offset, and its (episodes, actions, n) replays.

    Args:
        law: As declared.
        numbers: Each episode's trial.
        params: Its gains.
        episodes: The logs, of one length.
    """
    gains = {name: np.array([each[name] for each in params]) for name in params[0]}
    signals = {n: np.array([each.signals[n] for each in episodes]) for n in episodes[0].signals}

    def fitted(law: Law) -> tuple[float, Law, Array]:
        replays = law.replay(gains, signals)
        plain, level = (_errors(law, episodes[0], replays[0], s).max() for s in (False, True))
        if plain > max(_EXACT, min(2 * level, 5 * _TOLERANCE)):
            law = _with_offset(law, params[0], episodes[0], replays[0])
            replays = law.replay(gains, signals) if law.offset.any() else replays
        errors = [_errors(law, *pair).max() for pair in zip(episodes, replays, strict=True)]
        return float(np.mean(errors)), law, replays

    # Neither the offset nor a PID's rule of integration is declared. The logs show both.
    best = fitted(law)
    saturates = not all(_free(law, episode.actions).all() for episode in episodes)
    for controller in other_rules(law.controller, saturates) if episodes[0].stride == 1 else []:
        if best[0] > 5 * _EXACT:
            other = fitted(replace(law, controller=controller))
            best = other if other[0] < best[0] / 2 else best
    _, law, replays = best
    tolerance = _TOLERANCE if episodes[0].stride == 1 else _THINNED_TOLERANCE
    for number, own, episode, replay in zip(numbers, params, episodes, replays, strict=True):
        if not (error := _errors(law, episode, replay).max()) <= tolerance:
            raise Declined(
                f"the declared controller does not give the action logged in trial {number}: it is "
                f"off by {error:.0%} of the action's spread. {_cause(law, own, episode, replay)}"
            )
    return law, replays


def _free(law: Law, actions: Array) -> Array:
    return (actions > law.loop.low[:, None]) & (actions < law.loop.high[:, None])


def _difference(law: Law, episode: Episode, replay: Array, shifted: bool = True) -> Array:
    """Logged less replayed. Each trial may begin with another integral, which is no mismatch."""
    difference = episode.actions - replay
    if shifted:
        free = _free(law, episode.actions)
        difference -= _median(difference, free)[:, None] * free
    if episode.mended is not None:
        difference[:, np.convolve(episode.mended, np.ones(3))[: len(episode)] > 0] = 0
    return difference


def _errors(law: Law, episode: Episode, replay: Array, shifted: bool = True) -> Array:
    spread = np.maximum(episode.actions.std(axis=1), 1e-3 * rms(episode.actions))
    return rms(_difference(law, episode, replay, shifted)) / np.where(spread > 0, spread, 1.0)


def _median(values: Array, where: Array) -> Array:
    rows = zip(values, where, strict=True)
    return np.array([np.median(row[kept]) if kept.any() else 0.0 for row, kept in rows])


def _replay(law: Law, params: Sequence[Params], episode: Episode) -> Array:
    gains = {name: np.array([each[name] for each in params]) for name in params[0]}
    return law.replay(gains, {n: np.tile(v, (len(params), 1)) for n, v in episode.signals.items()})


def _with_offset(law: Law, params: Params, episode: Episode, replay: Array) -> Law:
    """The law with a constant added to its action, if that fits the log clearly better."""
    free = _free(law, episode.actions)
    unclipped = _replay(law.unbounded(), [params], episode)[0] if law.bounded else replay
    offset = _median(episode.actions - unclipped, free & (free.cumsum(axis=1) <= 1))
    best, least = law, _errors(law, episode, replay, shifted=False).max()
    for _ in range(3):
        shifted = replace(law, offset=offset)
        replay = _replay(shifted, [params], episode)[0]
        error = _errors(law, episode, replay, shifted=False).max()
        if error < least / 2:
            best, least = shifted, error
        # After saturation the offset shows only in part, since it moves the anti-windup too.
        left = _median(episode.actions - replay, free & _free(law, replay))
        if (np.abs(left) <= _EXACT * episode.actions.std(axis=1)).all():
            break
        offset = offset + left
    return best


def _cause(law: Law, params: Params, episode: Episode, replay: Array) -> str:
    index = int(np.argmax(_errors(law, episode, replay)))
    logged, replayed = episode.actions[index], replay[index]
    difference = _difference(law, episode, replay)[index]
    size, low, high = float(rms(difference)), law.loop.low[index], law.loop.high[index]
    if not np.isfinite(size):
        return "The declared controller's action is not finite."
    margin = 0.01 * np.ptp(logged)
    if logged.min() < low - margin or logged.max() > high + margin:
        return (
            f"The action runs from {logged.min():.4g} to {logged.max():.4g}, outside action_range. "
            "Is it logged in other units, or before it is clipped?"
        )
    for end, bound in ((logged.max(), high), (logged.min(), low)):
        if (logged == end).sum() >= 3 and np.ptp(replayed[logged == end]) > margin and end != bound:
            return f"The action is held at {end:.6g}: give that limit in action_range."
    for word, lag in (("late", 1), ("early", -1)):
        if np.std((logged - np.roll(replayed, lag))[1:-1]) < 0.2 * size:
            return f"The action is logged one row {word}: a row holds a reading and its answer."

    free = _free(law, episode.actions)[index]
    before = slice(int(np.argmin(free)) if not free.all() else len(free))
    if (scaled := _scaled_gains(law, params, episode, index, size)) is not None:
        return scaled
    if not free.all() and np.ptp(np.append((logged - replayed)[before], 0.0)) < 0.2 * size:
        return "They part where the action saturates: the machine has another anti-windup."
    jumps = [np.abs(np.diff(v, prepend=np.inf)) > 0.3 * np.ptp(v) for v in episode.signals.values()]
    after_jump = series.convolve(np.ones(max(len(logged) // 30, 3)), np.any(jumps, axis=0) * 1.0)
    if rms(difference * (after_jump < 0.5)) < 0.2 * size:
        return (
            "They differ just after the set-point jumps: the machine may take the derivative of "
            "the error (derivative_weight), or weight the set-point."
        )
    if rms(series.convolve(np.ones(10) / 10, difference)) < 0.4 * size:
        return "They differ from row to row: check derivative_filter, and the readings' digits."
    return (
        "Check the controller's form and filters, and that the log holds what it read, in every "
        "one of its steps."
    )


def _scaled_gains(
    law: Law, params: Params, episode: Episode, index: int, size: float
) -> str | None:
    """Regress the action's changes on those of each gain's own term."""
    names = [name for name, value in params.items() if value]
    variants = [params, *({**params, name: 1.01 * params[name]} for name in names)]
    whole, *raised = _replay(law.unbounded(), variants, episode)[:, index]
    free = _free(law, episode.actions)[index]
    # Each stretch between saturations has a level of its own.
    stretches = np.cumsum(~free)[free]
    levels = np.unique(stretches)[:50, None] == stretches
    terms = (np.reshape(raised, (len(names), len(whole))) - whole)[:, free] / 0.01
    columns = np.vstack([terms, levels]).T[levels.any(axis=0)]
    target = (episode.actions[index] - whole)[free][levels.any(axis=0)]
    if not len(target) or not np.isfinite(columns).all():
        return None
    weights = np.linalg.lstsq(columns, target, rcond=None)[0]
    matters = np.abs(weights[: len(names)]) * terms.std(axis=1) > 0.1 * size
    if rms(target - columns @ weights) > 0.02 * min(size, episode.actions[index].std()):
        return None
    factors = {name: 1 + float(weights[i]) for i, name in enumerate(names) if matters[i]}
    if not factors:
        return None
    values = list(factors.values())
    if len(factors) > 1 and np.allclose(values, values[0], rtol=0.02):
        kind = "with the opposite sign" if values[0] < 0 else "in other units, such as per cent"
        return f"The gains act {values[0]:.3g} times as declared: the machine works {kind} (scale)."
    found = [
        f"{name} acts {factor:.3g} times as declared{_meaning(name, factor, params, episode.dt)}"
        for name, factor in factors.items()
    ]
    return "On the machine, " + "; ".join(found) + "."


def _meaning(name: str, factor: float, params: Params, dt: float) -> str:
    meanings = {1 / dt: "per sample", dt: "per sample", 60.0: "in minutes", 1 / 60: "in minutes"}
    for other, value in params.items():
        if other != name:
            meanings[value] = f"multiplied by {other}, as in the standard form"
            meanings[value / params[name] ** 2] = f"a time that divides {other} (form='standard')"
    for value, meaning in meanings.items():
        if abs(factor - value) < 0.02 * abs(value):
            return f", as if it were {meaning}"
    return ""
