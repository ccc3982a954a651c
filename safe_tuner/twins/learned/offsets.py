"""A law's replay of each log, with what the machine added to it: a bias, or a first integral."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safe_tuner.identification.series import Array, rms, trend
from safe_tuner.twins.learned import mismatch
from safe_tuner.twins.learned.clock import Run
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.mismatch import EXACT

_NEAR = 0.05  # to a bound, as a share of the action's motion


class Replay(NamedTuple):
    """A run with its offset, the law's (a, n) actions on its clock, and what the rows miss by."""

    run: Run
    actions: Array
    error: float

    @property
    def at_rows(self) -> Array:
        return self.actions[:, :: self.run.every]

    @property
    def first_error(self) -> float:
        """What `error` leaves out, if the log begins as the controller does."""
        logged = self.run.logged.actions
        missed = np.abs(logged[:, 0] - self.actions[:, 0]) / (logged.std(axis=1) + 1e-300)
        return self.run.begins_with_a_step * float(missed.max() / np.sqrt(logged.shape[1]))


def meets_a_bound(law: Law, actions: Array) -> bool:
    """Or nearly: an integral that waits can keep the action just inside."""
    reach = _NEAR * np.ptp(actions, axis=1, keepdims=True)
    return not mismatch.free(law, np.hstack([actions - reach, actions + reach])).all()


def may_saturate(law: Law, replay: Replay) -> bool:
    return meets_a_bound(law, replay.run.logged.actions) or meets_a_bound(law, replay.actions)


def replayed(law: Law, runs: Sequence[Run], inputs: Collection[str]) -> list[Replay]:
    """Each with the offset that fits it best, and with none unless that is clearly better."""
    zero = np.zeros(len(law.offset))
    unclipped = mismatch.replays(law.linear(), runs, [zero] * len(runs))
    held = _offsets_if_held(law, runs)
    found: dict[int, Replay] = {}
    tries: list[tuple[int, Array]] = []
    for index, (run, actions) in enumerate(zip(runs, unclipped, strict=True)):
        if not run.logged.actions.size:
            tries.append((index, _guessed_offset(law, actions)))
            continue
        free, left = (
            mismatch.free(law, run.logged.actions),
            run.logged.actions - actions[:, :: run.every],
        )
        first = free & (np.cumsum(~free & (free.cumsum(axis=1) > 0), axis=1) == 0)
        tries += [(index, zero), (index, mismatch.median(left, first))]
        if meets_a_bound(law, run.logged.actions) or not law.is_straight:
            tries.append((index, held[index]))

    for _ in range(4):
        shifted = [unclipped[index] + offset[:, None] for index, offset in tries]
        is_free = all(mismatch.free(law, each).all() for each in shifted)
        if not (law.batched and law.is_straight and is_free):
            shifted = mismatch.replays(
                law, [runs[index] for index, _ in tries], [o for _, o in tries]
            )
        again: dict[int, Replay] = {}
        for (index, offset), actions in zip(tries, shifted, strict=True):
            run, at_rows = replace(runs[index], offset=offset), actions[:, :: runs[index].every]
            error = mismatch.share(law, run, at_rows, inputs) if run.logged.actions.size else 0.0
            replay = Replay(run, actions, error)
            if index not in found or _is_clearly_nearer(law, replay, found[index]):
                found[index] = again[index] = replay
        # After saturation an offset shows only in part, since it moves the anti-windup too.
        tries = []
        for index, (run, actions, error) in again.items():
            if error > 5 * EXACT:
                logged, at_rows = run.logged.actions, actions[:, :: run.every]
                free = mismatch.free(law, logged) & mismatch.free(law, at_rows)
                left = mismatch.median(logged - at_rows, free)
                if not free.all() and np.abs(left).max() > 0.3 * error * logged.std():
                    tries.append((index, run.offset + left))
        if not tries:
            break
    return [found[index] for index in range(len(runs))]


def _offsets_if_held(law: Law, runs: Sequence[Run]) -> dict[int, Array]:
    """What the first row within the bounds shows, if the law's state stood still until then."""
    logged = {index: run.logged for index, run in enumerate(runs) if run.logged.actions.size}
    firsts = [
        (index, action, row)
        for index, episode in logged.items()
        for action, row in enumerate(mismatch.free(law, episode.actions).argmax(axis=1))
    ]
    if not firsts:
        return {}
    gains = {
        n: np.array([runs[i].record.params[n] for i, *_ in firsts]) for n in runs[0].record.params
    }
    signals = {
        n: np.array([[logged[i].signals[n][row]] for i, _, row in firsts])
        for n in runs[0].logged.signals
    }
    fresh = law.linear().replay(gains, signals)[..., 0]
    left = [
        logged[i].actions[a, row] - own[a] for (i, a, row), own in zip(firsts, fresh, strict=True)
    ]
    return dict(zip(logged, np.reshape(left, (len(logged), -1)), strict=True))


def _is_clearly_nearer(law: Law, replay: Replay, other: Replay) -> bool:
    """To the logged action; or to its trend, where noise hides an offset."""

    def slow_error(each: Replay) -> float:
        return float(rms(trend(mismatch.left_over(law, each.run, each.at_rows, ()))).max())

    if replay.error < other.error / 1.5:
        return True
    return replay.error < other.error and slow_error(replay) < slow_error(other) / 2


def _guessed_offset(law: Law, unclipped: Array) -> Array:
    """With no action logged: none if the log begins with a step, else one that saturates least."""
    low, high = law.loop.low, law.loop.high
    begins_still = np.abs(unclipped[:, 0]) < 0.1 * np.ptp(unclipped, axis=1)
    centred = (low + high - unclipped.min(axis=1) - unclipped.max(axis=1)) / 2
    return np.where(begins_still & np.isfinite(centred), np.clip(centred, low, high), 0.0)
