"""Why a law does not explain a log. A cause is named only where the log shows it."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from safe_tuner.identification.series import rms
from safe_tuner.study.checks import describe
from safe_tuner.twins.learned import mismatch, mix_ups
from safe_tuner.twins.learned.acting_gains import acting_gains
from safe_tuner.twins.learned.clock import Run
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.offsets import Replay, replayed


def troubled(law: Law, replay: Replay, inputs: Collection[str], usual: float) -> Run:
    """The run, with its trouble. `usual` is the law's misfit on the logs in general."""
    run = replay.run
    words = (
        f"the declared controller does not give the action logged in trial {run.record.number}: "
        f"it is off by {replay.error:.0%} of the action's spread."
    )
    if cause := _shown_cause(law, replay, inputs):
        return replace(run, trouble=f"{words} {cause}")
    if moved := other_gains(law, replay, inputs, usual):
        noted = {name: run.record.params[name] for name in moved}
        rounded = {name: float(f"{value:.3g}") for name, value in moved.items()}
        cause = f"The action is that of {describe(rounded)}, not of {describe(noted)}."
        return replace(run, trouble=f"{words} {cause}", blame="gains")
    slower = ", and give period if the logger is slower than the controller" * (run.every == 1)
    advice = (
        f"The log does not show why. Check that its columns and gains are this loop's{slower}. If "
        "the machine has a part that the declared law lacks, such as a long average, declare the "
        "law as a function."
    )
    return replace(run, trouble=f"{words} {advice}", blame="unknown")


def of_a_copy(declared: Law, replay: Replay, inputs: Collection[str]) -> str:
    """Empty unless the action is another column by mistake. With kp = 1 it may be the error."""
    run = replay.run
    copied = mix_ups.copied_action(declared, run.logged)
    if not copied or mismatch.misfit(declared, run, replay.at_rows, inputs).is_tolerable:
        return ""
    return (
        f"the action logged in trial {run.record.number} equals {copied}, which the declared "
        "controller would not give. Is the right column named as the action?"
    )


def of_a_swap(declared: Law, found: Law, run: Run) -> str:
    """Empty unless the law that was found only undoes a swap of two gains."""
    if not (pair := mix_ups.swapped_gains(declared, found, run.record.params)):
        return ""
    noted = {name: run.record.params[name] for name in pair}
    acting = dict(zip(pair, reversed(noted.values()), strict=True))
    return (
        f"the action logged in trial {run.record.number} is that of {describe(acting)}, not of "
        f"{describe(noted)}. Are the two swapped?"
    )


def of_a_missing_integral(declared: Law, found: Law, run: Run) -> str:
    """Empty unless an integral that should be plain in the log is not there at all."""
    duration = len(run.logged) * run.logged.dt
    (said_kp, said_ki, *_), (kp, ki, *_) = (w.acting(run.record.params) for w in (declared, found))
    # So far apart that no unit of time explains it.
    if not abs(said_ki) * duration > abs(said_kp) or abs(ki * said_kp) >= 1e-5 * abs(kp * said_ki):
        return ""
    return (
        f"the action logged in trial {run.record.number} shows no integral. Is that column the "
        "whole action, and not one of its terms, and was the integral switched on?"
    )


def other_gains(
    law: Law, replay: Replay, inputs: Collection[str], usual: float
) -> dict[str, float]:
    """Those that differ from the noted ones, if they explain the log as well as is `usual`."""
    run, params = replay.run, replay.run.record.params
    acting = acting_gains(
        law.on_rows(run.logged.dt), params, run.logged, mismatch.free(law, run.logged.actions)
    )
    moved = {
        name: params[name] * float(np.exp(gain.excess))
        for name, gain in acting.items()
        if abs(gain.excess) > max(gain.error, 0.01)
    }
    if not moved:
        return {}
    (other,) = replayed(law, [run.at(moved)], inputs)
    theirs, own = (mismatch.misfit(law, each.run, each.at_rows, inputs) for each in (other, replay))
    is_usual = theirs.is_tolerable and (theirs.excess <= 1 or theirs.share < 1.5 * usual)
    return moved if is_usual and theirs.share < own.share / 3 else {}


def _shown_cause(law: Law, replay: Replay, inputs: Collection[str]) -> str:
    run, episode = replay.run, replay.run.logged
    differences = mismatch.left_over(law, run, replay.at_rows, inputs)
    index = int(np.argmax(rms(differences) / (episode.actions.std(axis=1) + 1e-300)))
    logged, wanted = episode.actions[index], replay.at_rows[index]
    size, low, high = float(rms(differences[index])), law.loop.low[index], law.loop.high[index]
    if not np.isfinite(size):
        return "The declared controller's action is not finite."
    margin = 0.01 * np.ptp(logged)
    if np.mean((logged < low - margin) | (logged > high + margin)) > 0.3:
        return (
            f"The action runs from {logged.min():.4g} to {logged.max():.4g}, outside action_range. "
            "Is it logged in other units?"
        )
    changes = np.concatenate([[0], np.flatnonzero(np.diff(logged)) + 1, [len(logged)]])
    begin, end = changes[np.diff(changes).argmax() :][:2]
    ignored = end - begin > 0.1 * len(logged) and np.ptp(wanted[begin:end]) > 10 * margin
    if ignored and logged.min() < logged[begin] < logged.max():
        return (
            f"The action stands still from {begin * episode.dt:.4g} s to {end * episode.dt:.4g} s, "
            "as in manual: give that part and the rest as two logs."
        )
    if np.std((logged - np.roll(wanted, -1))[1:-1]) < 0.2 * size:
        return "The action is logged one row early: a row holds a reading and its answer."
    if np.std(logged + wanted) < 0.2 * size:
        return "The machine works with the opposite sign."
    inside = mismatch.free(law, episode.actions)[index] & mismatch.free(law, replay.at_rows)[index]
    before = slice(int(np.argmin(inside)))
    has_moved = np.ptp(np.append(logged[before], logged[0])) > 0.3 * np.ptp(logged)
    if has_moved and np.ptp((logged - wanted)[before]) < 0.05 * size:
        return "The two agree until the action saturates, and part there."
    return ""
