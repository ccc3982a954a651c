"""When a set-point stepped, if it did so between two rows of a slow logger."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from safe_tuner.identification.recording import Timing
from safe_tuner.identification.series import Array
from safe_tuner.twins.learned import mismatch
from safe_tuner.twins.learned.clock import Run, jumps
from safe_tuner.twins.learned.law import Law

_AROUND_A_STEP = 8  # rows
_LEAST_SD = 0.3  # of a lead, in samples


def with_steps_timed(law: Law, runs: Sequence[Run], inputs: Collection[str]) -> list[Run]:
    """As far as the logged action tells: the error has been integrated since the step."""
    choices = [
        [at_lead(run, inputs, lead) for lead in _leads(run)] if _steps(run, inputs).size else [run]
        for run in runs
    ]
    every = [run for own in choices if len(own) > 1 for run in own]
    replays = iter(
        mismatch.replays(law.unbounded(), every, [0 * law.offset] * len(every)) if every else []
    )
    timed = []
    for run, own in zip(runs, choices, strict=True):
        if len(own) > 1:
            actions, leads = [next(replays) for _ in own], _leads(run)
            windows = _unclipped_windows(law, run, actions[0], inputs)
            costs = np.array([_misplaced(run, replay, windows) for replay in actions])
            chances = np.exp(_AROUND_A_STEP / 2 * (1 - costs / costs.min()))
            lead = float(np.average(leads, weights=chances))
            sd = float(np.sqrt(np.average((leads - lead) ** 2, weights=chances) + _LEAST_SD**2))
            change = _passing(law, run, inputs, actions[0], actions[-1]) / leads[-1]
            run = replace(run, timing=Timing(change, 0.0, lead, sd))
            run = at_lead(run, inputs, round(lead))
        timed.append(run)
    return timed


def _passing(law: Law, run: Run, inputs: Collection[str], late: Array, early: Array) -> Array:
    """What earlier steps change in the actions, as far as it passes soon. Rows show the rest."""
    passing = np.zeros_like(late)
    for row in _steps(run, inputs):
        gap, after = row * run.every, (row + 1) * run.every
        end = min(after + _AROUND_A_STEP * run.every, late.shape[1])
        change = _from_row(law, run, early, row) - _from_row(law, run, late, row)
        passing[:, gap:after] = change[:, gap:after] - change[:, [gap]]
        passing[:, after:end] = change[:, after:end] - change[:, [end - 1]]
    return passing


def _from_row(law: Law, run: Run, replay: Array, row: int) -> Array:
    """An unbounded replay, moved to meet the logged action in this row, and clipped."""
    if not run.logged.actions.size:
        return replay
    return law.clipped(replay - replay[:, [row * run.every]] + run.logged.actions[:, [row]])


def _leads(run: Run) -> Array:
    return np.unique(np.linspace(0, run.every - 1, 8).round().astype(int))


def _steps(run: Run, inputs: Collection[str]) -> Array:
    """The rows after which an input steps, if a row holds several steps of the clock."""
    stepping = [jumps(values) for name, values in run.logged.signals.items() if name in inputs]
    return np.flatnonzero(np.any(stepping, axis=0) & (run.every > 1))


def at_lead(run: Run, inputs: Collection[str], lead: int) -> Run:
    """With its steps so many samples before the first row that shows them."""
    signals = dict(run.fine.signals)
    for name in signals.keys() & inputs:
        signals[name] = values = signals[name].copy()
        for end in (np.flatnonzero(jumps(run.logged.signals[name])) + 1) * run.every:
            values[end - run.every : end - lead] = values[end - run.every]
            values[end - lead : end] = values[end]
    timing = run.timing and run.timing._replace(lead=lead)
    return replace(run, fine=replace(run.fine, signals=signals), timing=timing)


def _unclipped_windows(law: Law, run: Run, replay: Array, inputs: Collection[str]) -> list[slice]:
    """The rows around each step. A kick may saturate and be over before the next row."""
    logged, every, windows = run.logged.actions, run.every, []
    for row in _steps(run, inputs) if logged.size else ():
        near = slice(max(row + 1 - _AROUND_A_STEP, 0), row + 1 + _AROUND_A_STEP)
        kick = _from_row(law, run, replay, row)[:, row * every : (row + 1) * every + 1]
        if mismatch.free(law, np.hstack([logged[:, near], kick])).all():
            windows.append(near)
    return windows


def _misplaced(run: Run, replay: Array, windows: Sequence[slice]) -> float:
    """The variance of what the replay misses in them."""
    lefts = (run.logged.actions[:, near] - replay[:, :: run.every][:, near] for near in windows)
    total = 1e-300 + sum(float(left.var(axis=1).sum()) for left in lefts)
    return total if np.isfinite(total) else 1.0
