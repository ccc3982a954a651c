"""From the trials' logs to a forecast: check the law, choose a model of the plant, and draw."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from safe_tuner.rollout.metric import listed
from safe_tuner.rollout.metrics import DecayRate
from safe_tuner.study.twin import MARGINS
from safe_tuner.twins.learned import series
from safe_tuner.twins.learned.closed_loop import ClosedLoop
from safe_tuner.twins.learned.declaration import WHOLE, Declaration
from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.feedback import Feedback
from safe_tuner.twins.learned.forecast import Forecast, Gauge
from safe_tuner.twins.learned.gauging import Watched, make_gauge
from safe_tuner.twins.learned.impulse import ImpulsePlant
from safe_tuner.twins.learned.impulse_fit import Logs, Rest, fit_impulse, has_one_integrator
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.law_check import checked_law
from safe_tuner.twins.learned.selection import Logged
from safe_tuner.twins.learned.series import Array
from safe_tuner.twins.learned.state_space import StateFit, StateSpacePlant

_MOST_SIGNALS, _MOST_ACTIONS = 12, 4

Plants = Sequence[ImpulsePlant | StateSpacePlant]


class Fitting:
    """One fit.

    Args:
        declaration: The twin's.
        trials: Their logs on one clock, the reference first.
        draws: How many plants to draw.
        seed: Fixes the draws.
    """

    def __init__(
        self, declaration: Declaration, trials: Sequence[Logged], draws: int, seed: int
    ) -> None:
        self._declaration, self._trials = declaration, trials
        self._draws, self._rng = draws, np.random.default_rng(seed)
        self._reference, self._params = trials[0].episodes, trials[0].record.params
        self._episodes = [episode for trial in trials for episode in trial.episodes]
        self._varied = any(trial.record.params != self._params for trial in trials)
        self._feedbacks: dict[tuple[tuple[str, ...], int], Feedback] = {}
        self._law, self._replays, self._read = self._checked_law()

    def forecast(self) -> Forecast:
        declined, gauges, needed = {}, {}, set(self._read)
        log = self._trials[0].record.log or {}
        for name in self._declaration.metrics:
            whole = float(log[WHOLE + name][0]) if WHOLE + name in log else None
            try:
                gauges[name], reads = make_gauge(
                    self._declaration, name, [trial.episodes for trial in self._trials], whole
                )
                needed |= reads
            except Declined as reason:
                declined[name] = str(reason)

        plants, signals = self._plants([name for name in self._driven if name in needed])
        inputs = [n for n in self._reference[0].signals if n in needed and n not in signals]
        loops = []
        for index, (plant, episode) in enumerate(zip(plants, self._reference, strict=True)):
            mismatch = episode.actions - self._replays[index]
            feedback = self._feedback(tuple(signals), index)
            loops.append(
                ClosedLoop(
                    plant, signals, inputs, episode, self._law, feedback, mismatch, self._draws
                )
            )
        declined |= _beyond(loops[0], gauges)
        gauges = {name: gauge for name, gauge in gauges.items() if name not in declined}
        return Forecast(declined, self._trials[0].record.number, list(self._params), loops, gauges)

    def _checked_law(self) -> tuple[Law, Array, set[str]]:
        """The law, its replay of each episode, and the signals that it reads."""
        declaration, episode, read = self._declaration, self._reference[0], set[str]()
        controller, actions = declaration.controller, len(episode.actions)
        if actions > _MOST_ACTIONS:
            raise Declined(f"it handles at most {_MOST_ACTIONS} actions, not {actions}")
        # Built-in controllers take their period from the loop. Others may have it built in.
        batched = bool(getattr(controller, "batched", False))
        loop, substeps = declaration.loop(episode.dt, actions), 1 if batched else episode.stride
        law = Law(controller, declaration.observe, loop, substeps, batched, np.zeros(actions))
        records = [trial.record for trial in self._trials for _ in trial.episodes]
        with _users_code():
            law = law.batched_if_possible(self._params, episode.signals)
            watched = replace(law, observe=lambda row: declaration.observe(Watched(row, read)))
            watched, replays = checked_law(
                watched, [r.number for r in records], [r.params for r in records], self._episodes
            )
        return replace(watched, observe=law.observe), replays, read or set(episode.signals)

    @cached_property
    def _driven(self) -> list[str]:
        """The signals that the action moves."""
        declaration, driven = self._declaration, []
        targets = [
            n for m in declaration.metrics.values() for n in listed(getattr(m, "target", []))
        ]
        for name, values in self._reference[0].signals.items():
            same = all(np.array_equal(t.episodes[0].signals[name], values) for t in self._trials)
            given = same and (self._varied or name in targets or not np.ptp(values))
            if not (given or name in declaration.inputs):
                driven.append(name)
        return driven

    def _plants(self, needed: list[str]) -> tuple[Plants, list[str]]:
        if not set(needed) & self._read:
            raise Declined("nothing that the controller reads answers to its action")
        if len(needed) > _MOST_SIGNALS:
            raise Declined(f"it handles at most {_MOST_SIGNALS} signals, not {len(needed)}")
        choices = [self._driven] if len(needed) < len(self._driven) <= _MOST_SIGNALS else []
        fits = [(StateFit(self._episodes, names), names) for names in [*choices, needed]]
        for fit, names in fits:
            # A lone signal's lag hides a short dead time too well, and that sets the margins.
            if fit.exact and len(names) > 1:
                return self._state_space(fit), names
        try:
            return self._impulse(needed), needed
        except Declined:
            for fit, names in fits:
                if (len(names) > 1 or self._varied) and fit.whole_state:
                    return self._state_space(fit), names
            raise

    def _state_space(self, fit: StateFit) -> Plants:
        """Where starts differ, each draw takes another trial's."""
        trials = [trial.episodes for trial in self._trials]
        starts = np.array([trial[0].stacked(self._driven)[:, 0] for trial in trials])
        swings = np.ptp(self._reference[0].stacked(self._driven), axis=1)
        differ = (np.ptp(starts, axis=0) > 0.05 * swings).any()
        return fit.plants(trials if differ else trials[:1], self._draws, self._rng)

    def _impulse(self, names: list[str]) -> Plants:
        feedback, loop = self._feedback(tuple(names), 0), self._law.loop
        trials = [t for t in self._trials if len(t.episodes) == len(self._reference)]
        signals = np.array([[episode.stacked(names) for episode in t.episodes] for t in trials])
        actions = np.array([[episode.actions for episode in t.episodes] for t in trials])
        free = (actions > loop.low[:, None]) & (actions < loop.high[:, None])
        gains = {n: np.array([t.record.params[n] for t in trials]) for n in self._params}
        taps = feedback.at(gains)[0]
        taps[0] = feedback.taps
        distinct = len(set(zip(*gains.values(), strict=True)))
        logs = Logs(names, signals, actions, free, taps, distinct)
        integral, rest = feedback.integral_gain, None
        if feedback.known and has_one_integrator(integral):
            rest = self._rest(names, int(np.flatnonzero(integral)[0]), signals[:, 0])
        return fit_impulse(logs, integral, rest, self._draws, self._rng)

    def _rest(self, names: list[str], held: int, signals: Array) -> Rest | None:
        """Where a single loop with integral action stood, if its set-point takes it elsewhere."""
        episode = self._reference[0]
        inputs = [episode.signals[name] for name in self._read if name not in names]
        until = min((int(np.argmax(v != v[0])) for v in inputs if np.ptp(v)), default=0)
        swing, noise = np.ptp(signals[0, held]), series.white_noise(signals[0, held])
        if until and np.ptp(signals[0, held, :until]) < 0.05 * swing + 7 * noise:
            action = episode.actions[:, :until].mean(axis=1)
            return Rest(signals[..., :until].mean(axis=(0, 2)), action, until)

        # The log begins with the step. At rest, the law gave what it gives at zero error.
        first = signals[..., 0].mean(axis=0)
        row = {name: values[0] for name, values in episode.signals.items()}
        row |= dict(zip(names, first, strict=True))
        records = {name: np.full((2, 3), value) for name, value in row.items()}
        records[names[held]][1] += 0.01 * swing
        gains = {name: np.full(2, value) for name, value in self._params.items()}
        near, far = self._law.unbounded().replay(gains, records)[:, 0]
        drifts = near[2] - near[1], far[2] - far[1]
        shares = drifts[0] / (drifts[0] - drifts[1])  # of the nudge, to where nothing drifts
        if not max(0.03 * swing, 5 * noise) < abs(0.01 * swing * shares) < np.inf:
            return None
        return Rest(first, near[:1] + shares * (far[0] - near[0]), 0)

    def _feedback(self, names: tuple[str, ...], index: int) -> Feedback:
        if (names, index) not in self._feedbacks:
            with _users_code():
                probed = Feedback(self._law, self._params, self._reference[index], names)
            self._feedbacks[names, index] = probed
        return self._feedbacks[names, index]


@contextmanager
def _users_code() -> Iterator[None]:
    """Whatever a controller raises, the study goes on without its twin."""
    try:
        yield
    except Declined:
        raise
    except Exception as error:
        raise Declined(f"the declared controller fails on the logs: {error!r}") from error


def _beyond(loop: ClosedLoop, gauges: dict[str, Gauge]) -> dict[str, str]:
    """What this kind of loop gives no prediction of, and why."""
    reasons, feedback = {}, loop.feedback
    if len(loop.episode.actions) > 1:
        reasons = dict.fromkeys(MARGINS, "margins are those of a single loop, with one action")
    elif not feedback.known:
        reasons = dict.fromkeys(MARGINS, "the controller is not linear")
    elif isinstance(loop.plant, ImpulsePlant) and not loop.plant.settled:
        reasons = dict.fromkeys(MARGINS, "the controller has more than one integrator")
    static = feedback.known and feedback.static
    if not (static and isinstance(loop.plant, StateSpacePlant)):
        reason = "poles are known only where the whole state is logged and fed back by plain gains"
        reasons |= {name: reason for name, g in gauges.items() if isinstance(g.metric, DecayRate)}
    return reasons
