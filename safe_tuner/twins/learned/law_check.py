"""Replay the declared law on the logs: which does it explain, and what did the log leave out?"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.controllers.pid_options import NO_LIMITS
from safe_tuner.identification.series import Array, trend
from safe_tuner.twins.learned import causes, mismatch
from safe_tuner.twins.learned.clock import Run
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.mismatch import EXACT, ROUGH, Misfit
from safe_tuner.twins.learned.offsets import Replay, replayed
from safe_tuner.twins.learned.pid import learning, variants
from safe_tuner.twins.learned.pid.words import UNITS
from safe_tuner.twins.learned.step_timing import at_lead, with_steps_timed

_BY_HAND = 0.9  # the share of rows in which a manual action stays as it is


class Checked(NamedTuple):
    """The law that explains the logs best, and the runs as `completed` by it.

    `misfit` is what it still misses beyond their noise, as a share of the action's spread, and
    `small_misfit` the part of that which does not come of saturation. A law that is not `is_exact`
    may only stand in for the machine's, even if it misses little. `share` is all that it misses of
    a typical log, and `is_noisy` says that the action has noise which the logged signals lack.
    """

    law: Law
    runs: list[Run]
    misfit: float
    small_misfit: float
    is_exact: bool
    share: float
    is_noisy: bool


def checked_law(law: Law, runs: Sequence[Run], inputs: Collection[str], is_known: bool) -> Checked:
    """`is_known` is for a simulation, which runs the law just as it is declared."""
    law, pid = within_its_limits(law, runs), law.controller
    runs = with_steps_timed(law, runs, inputs)
    closed = [i for i, run in enumerate(runs) if run.logged.actions.size and not is_manual(run)]
    declared, replays = law, replayed(law, runs, inputs)
    copies = {i: words for i in closed if (words := causes.of_a_copy(law, replays[i], inputs))}
    closed = [index for index in closed if index not in copies]
    if closed and not is_known:
        law, found = _learned(law, [replays[index] for index in closed], inputs)
        if law is not declared:
            is_all = len(closed) == len(runs) and not any(run.timing for run in runs)
            replays = (
                list(found)
                if is_all
                else replayed(law, with_steps_timed(law, runs, inputs), inputs)
            )
            law, replays = _in_declared_units_if_any_log_is(declared, law, replays, inputs)

    misfits = {i: mismatch.misfit(law, runs[i], replays[i].at_rows, inputs) for i in closed}
    usual = np.quantile([each.share for each in misfits.values()] or [0], 0.5, method="lower")
    runs = [_judged(law, each, inputs, usual) for each in replays]
    swaps = {i: words for i in closed if (words := causes.of_a_swap(declared, law, runs[i]))}
    # Among logs that a law explains without a swap, one that looks like a swap does so by chance.
    swaps = swaps if len(swaps) == sum(not runs[i].trouble or i in swaps for i in closed) else {}
    lacking = {
        i: words for i in closed if (words := causes.of_a_missing_integral(declared, law, runs[i]))
    }
    for index, trouble in (copies | swaps | lacking).items():
        runs[index] = replace(runs[index], trouble=trouble, blame="gains" if index in swaps else "")
    if not swaps and all(runs[index].trouble for index in closed):  # Then the law may be at fault.
        runs = [replace(run, blame="") if run.blame == "gains" else run for run in runs]
    explained = [index for index in closed if not runs[index].trouble]
    is_open = type(pid) is PID and pid._integrates and pid._options.anti_windup is None
    if is_open and not is_known and (law.bounded or variants.slews(variants.options_of(law))):
        shown = [replays[index] for index in explained]
        kinds = variants.possible_anti_windups(law, shown, inputs)
        law = replace(law, anti_windups=kinds) if len(kinds) > 1 else law
    doubts = [_doubts(law, replays[index], misfits[index], inputs) for index in explained]
    errors = [replays[index].error for index in explained]
    is_exact = min(errors, default=0.0) <= 5 * EXACT
    is_noisy = bool(closed) and all(misfits[i].is_coarse > runs[i].is_coarse for i in closed)
    # One log that the law fails on for no known cause may be a wrong file. Two speak against it.
    failures = sum(runs[index].blame == "unknown" for index in closed)
    least = ROUGH * np.sqrt(failures / len(closed)) if failures > 1 else 0.0
    whole, small = np.maximum(np.median(doubts or [(0.0, 0.0)], axis=0), least).tolist()
    return Checked(
        replace(law, offset=runs[0].offset), runs, whole, small, is_exact, float(usual), is_noisy
    )


def completed(law: Law, runs: Sequence[Run], inputs: Collection[str]) -> list[Run]:
    """With their offsets, their actions at every step, and their trouble if they have any."""
    timed = with_steps_timed(law, runs, inputs)
    return [_judged(law, replay, inputs) for replay in replayed(law, timed, inputs)]


def retimed(
    law: Law, runs: Sequence[Run], inputs: Collection[str], leads: Sequence[float]
) -> list[Run]:
    """Completed runs, with their steps at other leads."""
    pairs = enumerate(zip(runs, map(round, leads), strict=True))
    moved = {
        index: at_lead(run, inputs, lead)
        for index, (run, lead) in pairs
        if run.timing and not run.trouble and run.timing.lead != lead
    }
    replays = replayed(law, list(moved.values()), inputs) if moved else []
    moved = dict(zip(moved, (_judged(law, replay, inputs) for replay in replays), strict=True))
    return [moved.get(index, run) for index, run in enumerate(runs)]


def _learned(
    law: Law, replays: Sequence[Replay], inputs: Collection[str]
) -> tuple[Law, Sequence[Replay]]:
    """Any law may have limits that were not declared, or act a step late. A PID may have more."""
    runs = [each.run for each in replays]
    if (bounded := _with_held_bounds(law, replays)) is not law:
        law, replays = bounded, replayed(bounded, runs, inputs)
    every = tuple(runs[0].fine.signals)
    for names in (tuple(name for name in every if name not in inputs), every):
        if min(e.error for e in replays) > 5 * EXACT and not any(run.is_coarse for run in runs):
            theirs = replayed(late := replace(law, late=names), runs, inputs)
            gains = mismatch.improvements([e.error for e in theirs], [e.error for e in replays])
            if gains.max() > np.log(3) and gains.min() > -np.log(1.2):
                law, replays = late, theirs
    return learning.learned(law, replays, inputs) if type(law.controller) is PID else (law, replays)


def _in_declared_units_if_any_log_is(
    declared: Law, law: Law, replays: list[Replay], inputs: Collection[str]
) -> tuple[Law, list[Replay]]:
    """No typo makes a log fit the declaration, so one such log outweighs any number of others."""
    if type(law.controller) is not PID:
        return law, replays
    said, found = variants.options_of(declared), variants.options_of(law)
    if not (units := {name: getattr(said, name) for name in found.besides(said).keys() & UNITS}):
        return law, replays
    failing = [i for i, each in enumerate(replays) if _judged(law, each, inputs).trouble]
    if not failing:
        return law, replays
    other = variants.under(law, replace(found, **units))
    theirs = replayed(other, [each.run for each in replays], inputs)
    for each in (theirs[index] for index in failing):
        is_close = mismatch.misfit(other, each.run, each.at_rows, inputs).is_tolerable
        if (is_close or is_manual(each.run)) and not _judged(other, each, inputs).trouble:
            return other, theirs
    return law, replays


def _doubts(
    law: Law, replay: Replay, misfit: Misfit, inputs: Collection[str]
) -> tuple[float, float]:
    if not misfit.doubt:
        return 0.0, 0.0
    small = mismatch.small_signal_misfit(law, replay.run, replay.at_rows, inputs)
    return misfit.doubt, min(small.doubt, misfit.doubt)


def within_its_limits(law: Law, runs: Sequence[Run]) -> Law:
    """A PID's own limits are bounds like the action's, unless the logs show that it has others."""
    if type(law.controller) is not PID or (options := law.controller._options).limits == NO_LIMITS:
        return law
    logged = np.concatenate(
        [run.logged.actions.ravel() for run in runs if not is_manual(run)] or [np.zeros(0)]
    )
    (low, high), slack = options.limits, 0.01 * (np.ptp(logged) if logged.size else 0)
    low = np.maximum(law.loop.low, -np.inf if (logged < low - slack).any() else low)
    high = np.minimum(law.loop.high, np.inf if (logged > high + slack).any() else high)
    law = variants.under(law, replace(options, limits=NO_LIMITS))
    return replace(law, loop=replace(law.loop, low=low, high=high))


def _with_held_bounds(law: Law, replays: Sequence[Replay]) -> Law:
    """An action that stays at its very extreme, while the law would move it, has a bound there."""
    bounds = np.array([law.loop.low, law.loop.high])
    logged = np.hstack([each.run.logged.actions for each in replays])
    for side, extremes in enumerate((logged.min(axis=1), logged.max(axis=1))):
        for action, extreme in enumerate(extremes):
            if not law.loop.low[action] < extreme < law.loop.high[action]:
                continue
            digit = np.diff(np.unique(logged[action])).min(initial=np.inf)
            least = max(0.03, 3 * digit / (np.ptp(logged[action]) or 1.0))
            for each in replays:
                held, wanted = each.run.logged.actions[action] == extreme, each.at_rows[action]
                if held.sum() >= 3 and np.ptp(wanted[held]) > least * np.ptp(wanted):
                    bounds[side, action] = extreme
    if (bounds == [law.loop.low, law.loop.high]).all():
        return law
    return replace(law, loop=replace(law.loop, low=bounds[0], high=bounds[1]))


def is_manual(run: Run) -> bool:
    """A law that saturates all along looks the same, and is then explained as well."""
    actions = run.logged.actions
    return bool(actions.size and (np.diff(actions) == 0).mean() > _BY_HAND)


def _is_rounded_from(logged: Array, wanted: Array) -> bool:
    """An action in whole numbers moves as seldom as one that is set by hand."""
    for own, other in zip(logged, wanted, strict=True):
        digits = np.diff(np.unique(own))
        # Whatever their level: the first integral is known to no more than a digit.
        if len(digits) < 2 or np.ptp(np.quantile(own - other, [0.01, 0.99])) > 1.4 * digits.min():
            return False
    return True


def _judged(law: Law, replay: Replay, inputs: Collection[str], usual: float = np.inf) -> Run:
    """A log that fits far worse than is `usual` may have run at other gains."""
    run, every = replay.run, replay.run.every
    logged, at_rows = law.clipped(run.logged.actions), replay.at_rows
    actions = law.clipped(run.fine.actions)
    if not logged.size:
        logged, actions = at_rows, replay.actions
    elif not (misfit := mismatch.misfit(law, run, at_rows, inputs)).is_tolerable:
        if is_manual(run):
            trouble = "the action was set by hand, as in a bump test"
            by_hand = replace(run, manual=True, offset=logged[:, 0], trouble=trouble)
            run = run if _is_rounded_from(logged, at_rows) else by_hand
        elif not misfit.share <= ROUGH or (
            misfit.share > 2 * usual and causes.other_gains(law, replay, inputs, usual)
        ):
            run = causes.troubled(law, replay, inputs, usual)
    if every > 1 and run.logged.actions.size and not run.trouble:
        # Between rows the action is the law's, bent to meet what was logged but for its noise.
        # A derivative's noise cancels from step to step. Spread out, it would pass for a push.
        steps, rows = np.arange(len(run.fine)), np.arange(len(run.logged)) * every
        bends = [np.interp(steps, rows, each) for each in trend(logged - at_rows)]
        actions = law.clipped(replay.actions + bends)
    return replace(
        run, logged=replace(run.logged, actions=logged), fine=replace(run.fine, actions=actions)
    )
