"""From runs to the identified plant: which logs, which signals, and which kind of model."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np

from safe_tuner.identification.plants import Plants
from safe_tuner.identification.recording import NotIdentifiable, Recording
from safe_tuner.identification.series import Array
from safe_tuner.identification.transfer import TransferFit
from safe_tuner.identification.whole_state import StateFit
from safe_tuner.study.twin import NEEDS_OTHER_GAINS
from safe_tuner.twins.learned.clock import Run
from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.feedback import Feedback, frequency_response
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.selection import distance

MOST_SIGNALS = 12
_MOST_LOGS, _MOST_MANUAL = 8, 3  # in a fit of transfer functions
_NEW_GAINS = 0.1  # so far from those of earlier logs, in their logarithms
_MOST_MISFIT = 0.7


@dataclass(frozen=True)
class PlantFit:
    """A `fit` to `runs`, whose outputs are the `signals`, and its draws."""

    fit: TransferFit | StateFit
    runs: Sequence[Run]
    signals: Sequence[str]
    plants: Plants

    @property
    def odd(self) -> list[Run]:
        """Those that the others contradict."""
        odd = self.fit.odd if isinstance(self.fit, TransferFit) else []
        return [self.runs[index] for index in odd]

    @property
    def is_rough(self) -> bool:
        return isinstance(self.fit, TransferFit) and self.fit.is_rough

    def without(self, number: int, count: int) -> Plants:
        """Draws that owe nothing to this trial's log but the choice of the model's order."""
        left_out = [i for i, run in enumerate(self.runs) if run.record.number == number]
        return self.fit.draw(count, np.random.default_rng(number), left_out)

    def leads(self, law: Law, runs: Sequence[Run], commands: Sequence[str]) -> list[float]:
        """When the steps of any runs came, by the plant's answer. See `Timing`."""
        leads = {id(run): run.timing.lead if run.timing else 0.0 for run in runs}
        if isinstance(self.fit, TransferFit):
            own = set(map(id, self.runs))
            others = [run for run in runs if run.timing and id(run) not in own]
            found = self.fit.leads([_recording(law, r, self.signals, commands) for r in others])
            leads.update(zip(map(id, [*self.runs, *others]), found, strict=True))
        return [leads[id(run)] for run in runs]

    def plain(self, count: int) -> Plants:
        """Draws of the simplest model that will do."""
        rng = np.random.default_rng(0)
        if isinstance(self.fit, TransferFit):
            return self.fit.draw(count, rng, plain=True)
        return self.fit.draw(count, rng)


def fit_plant(
    law: Law,
    runs: Sequence[Run],
    driven: Sequence[str],
    needed: Sequence[str],
    commands: Sequence[str],
    feedback: Callable[[], Feedback],
    draws: int,
    seed: int,
) -> PlantFit:
    """By regression if the logs hold the whole state, and else as transfer functions.

    Args:
        law: The controller.
        runs: The reference first.
        driven: The signals that the action moves.
        needed: Those of them that the law or a metric reads.
        commands: The other signals that the law reads.
        feedback: Gives the law's linear part for the needed signals.
        draws: How many plants to draw.
        seed: Fixes them.
    """
    if len(needed) > MOST_SIGNALS:
        raise Declined(f"it handles at most {MOST_SIGNALS} signals, not {len(needed)}")
    # A lone signal's lag hides a short dead time too well, and that sets the margins.
    choices = [names for names in (driven, needed) if 1 < len(names) <= MOST_SIGNALS]
    for names in choices if all(run.every == 1 for run in runs) else ():
        logs = [Recording(r.fine.dt, r.fine.stacked(names), r.fine.actions) for r in runs]
        if (fit := StateFit(logs)).whole_state:
            return PlantFit(fit, runs, names, fit.draw(draws, np.random.default_rng(seed)))

    nearest = _most_telling(runs)
    try:
        return _transfer_fit(law, nearest, needed, commands, feedback(), draws, seed)
    except NotIdentifiable:
        if len(nearest) == len(runs):
            raise
    # Late in a study the nearest logs have much the same gains, so that the controller's inverse
    # can pass for the plant. The first logs differ more.
    first = sorted(runs, key=lambda run: run.record.number)[:_MOST_LOGS]
    return _transfer_fit(law, first, needed, commands, feedback(), draws, seed)


def _transfer_fit(
    law: Law,
    chosen: Sequence[Run],
    needed: Sequence[str],
    commands: Sequence[str],
    probed: Feedback,
    draws: int,
    seed: int,
) -> PlantFit:
    logs = [_recording(law, run, needed, commands) for run in chosen]
    digest = hashlib.sha256(repr((law.loop.dt, draws, seed)).encode())
    for index, (run, log) in enumerate(zip(chosen, logs, strict=True)):
        taps = np.zeros(0)
        if probed.known and not run.trouble:
            gains = {name: np.array([value]) for name, value in run.record.params.items()}
            taps = probed.at(gains)[0].astype(np.float32)
            logs[index] = replace(log, feedback=partial(_feedback_at, taps, law.loop.dt))
        for part in (
            log.dt,
            log.outputs,
            log.inputs,
            log.commands,
            log.rest,
            taps,
            *(log.timing or ()),
        ):
            digest.update(np.array(np.nan if part is None else part, float).tobytes() + b"|")
    transfer, plants = _identified(_Request(digest.digest(), logs, law.loop.dt, draws, seed))
    if all(run.record.params == chosen[0].record.params for run in chosen):
        _check_excited(logs, transfer, probed)
    if transfer.misfit > _MOST_MISFIT:
        raise Declined(
            "no one plant explains the logs; has the machine changed, are some logs from another "
            "one, or does a disturbance move the signals more than the action does?"
        )
    return PlantFit(transfer, chosen, needed, plants)


@dataclass(frozen=True)
class _Request:
    """Equal if the digests are, so that a study whose telling logs stay the same is fitted once."""

    digest: bytes
    logs: Sequence[Recording] = field(compare=False)
    period: float
    draws: int
    seed: int


@lru_cache(maxsize=4)
def _identified(request: _Request) -> tuple[TransferFit, Plants]:
    fit = TransferFit(request.logs, request.period)
    return fit, fit.draw(request.draws, np.random.default_rng(request.seed))


def _feedback_at(taps: Array, period: float, frequencies: Array) -> Array:
    return frequency_response(taps, 1j * period * frequencies)


def _most_telling(runs: Sequence[Run]) -> list[Run]:
    """Bump tests, the first logs at each of the gains nearest the reference's, and then repeats."""
    in_order = sorted(runs, key=lambda run: run.record.number)
    new: list[int] = []
    for index, run in enumerate(in_order):
        others = (in_order[other].record.params for other in new)
        if not run.manual and all(distance(run.record.params, p) > _NEW_GAINS for p in others):
            new.append(index)
    new.sort(key=lambda i: float(distance(in_order[i].record.params, runs[0].record.params)))
    manual = [index for index, run in enumerate(in_order) if run.manual]
    manual.sort(key=lambda index: -np.ptp(in_order[index].logged.actions))
    ranked = dict.fromkeys([*manual[:_MOST_MANUAL], *new, *range(len(runs))])
    return [in_order[index] for index in sorted(list(ranked)[:_MOST_LOGS])]


def _recording(law: Law, run: Run, signals: Sequence[str], commands: Sequence[str]) -> Recording:
    episode = run.fine
    by_hand = np.flatnonzero(np.diff(episode.actions).any(axis=0)) + 1
    times = episode.dt * (by_hand if run.manual else episode.holds(commands)[1:, 0])
    rest = None
    if not run.trouble and (not len(times) or len(episode.actions) > 1):
        rest = _action_at_rest(law, run)
    if rest is not None:
        times = np.append(0.0, times)
    timing = None if run.trouble else run.timing
    return Recording(
        run.logged.dt,
        run.logged.stacked(signals),
        episode.actions,
        times.tolist(),
        rest,
        timing=timing,
    )


def _action_at_rest(law: Law, run: Run) -> Array | None:
    """If the log begins with a step: what the law gives without the terms that answer the error.

    Those go with the gains that do not make the action larger as they shrink, as an integral time
    does.
    """
    params, episode = run.record.params, run.fine

    def first_actions(factors: Array) -> Array:
        gains = dict(zip(params, (factors * list(params.values())).T, strict=True))
        row = {name: np.full((len(factors), 1), v[0]) for name, v in episode.signals.items()}
        return law.unbounded().replay(gains, row, run.offset[:, None])[..., 0]

    changes = first_actions(1 - (1 - 1e-6) * np.eye(len(params))) - episode.actions[:, 0]
    spread = np.ptp(episode.actions, axis=1)
    is_time = (np.abs(changes) > 1e3 * spread).any(axis=1)
    rest = law.clipped(first_actions(np.where(is_time, 1.0, 1e-6)[None]).T)[:, 0]
    # With P on the measurement, or a filter, the answer to that step takes a while.
    held = {name: np.full((1, len(episode) // 20 + 1), v[0]) for name, v in episode.signals.items()}
    gains = {name: np.array([value]) for name, value in params.items()}
    answers = [episode.actions[:, 0], law.replay(gains, held, run.offset[:, None])[0, :, -1]]
    return rest if (np.abs(rest - np.array(answers)) > 0.03 * spread).any() else None


def _check_excited(logs: Sequence[Recording], fit: TransferFit, feedback: Feedback) -> None:
    """Under one law, with nothing to drive it, a loop shows little but that law's inverse.

    A step from rest drives it, unless plain gains tie several signals to the action.
    """
    commanded = any(log.commands and log.rest is None for log in logs)
    at_rest = any(fit.began_at_rest) and not (feedback.static and len(logs[0].outputs) > 1)
    if not (commanded or at_rest):
        raise Declined(NEEDS_OTHER_GAINS)
