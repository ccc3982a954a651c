"""From the trials' logs to a model: check the law, identify the plant, and sort out odd logs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from safe_tuner.identification.plants import Plants
from safe_tuner.identification.series import Array
from safe_tuner.identification.whole_state import StateFit
from safe_tuner.rollout.formula import signals_in
from safe_tuner.rollout.metrics import DecayRate
from safe_tuner.study.twin import MARGINS, MODULUS_MARGIN
from safe_tuner.twins.learned import findings, law_check, reruns
from safe_tuner.twins.learned.breaks import breaks
from safe_tuner.twins.learned.clock import Run
from safe_tuner.twins.learned.closed_loop import Machine
from safe_tuner.twins.learned.declaration import Declaration
from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.episode import Episode, unpack
from safe_tuner.twins.learned.experiments import Experiments, Trial
from safe_tuner.twins.learned.feedback import Feedback, probe
from safe_tuner.twins.learned.gauging import Gauge, make_gauge
from safe_tuner.twins.learned.law_doubt import loosened, stand_in_lag
from safe_tuner.twins.learned.law_search import found_law, users_code
from safe_tuner.twins.learned.open_loop import OpenLoop
from safe_tuner.twins.learned.plant_fit import fit_plant
from safe_tuner.twins.learned.selection import Record, distance

_LEAST_POSSIBLE = 0.25  # of the draws


class Fitting:
    """One fit.

    Args:
        declaration: The twin's.
        records: The trials with a log, the reference first.
        draws: How many plants to draw.
        seed: Fixes the draws.

    Attributes:
        trials: The runs of each, nearest the reference first.
        left_out: Trial -> why its log is not a record of its gains on this machine.
        misnoted: Those of them that ran other gains than the noted ones.
        lacks_actions: Whether some log has none.
        gauges: One for each metric that can be predicted.
        declined: Metric -> why it cannot.
    """

    def __init__(
        self, declaration: Declaration, records: Sequence[Record], draws: int, seed: int
    ) -> None:
        self._declaration = declaration
        self._feedbacks: dict[tuple[tuple[str, ...], int], tuple[Run, Feedback]] = {}
        logs = _with_shared_signals([unpack(record.log or {}) for record in records])
        self.lacks_actions = not all(log[0].actions.size for log in logs)
        self._names = list(logs[0][0].signals)
        self._given = _given(declaration, records, logs)
        pairs = list(zip(records, logs, strict=True))
        self._declared, self._checked, self._read = found_law(declaration, pairs, self._given)
        self._law, runs = self._checked.law, self._checked.runs
        self.trials = _by_trial(runs)
        self.misnoted = {run.record.number for run in runs if run.blame == "gains"}
        self.left_out = self._unexplained()

        self.gauges, self.declined, needed = self._gauges(logs)
        driven = [name for name in self._names if name not in self._given]
        wanted = [name for name in driven if name in needed]
        if not self._read.intersection(wanted):
            raise Declined("nothing that the controller reads answers to its action")
        self._centre = self._closed_loop_trials()[0][0]
        self._commands = [name for name in self._given if name in self._read]
        self.plant = fit_plant(
            self._law,
            [run for trial in self.trials for run in trial],
            driven,
            wanted,
            self._commands,
            lambda: self._feedback(wanted, self._centre),
            draws,
            seed,
        )
        self._leave_out_odd_logs()
        self.trials = _by_trial(self._retimed(runs))
        signals = self.plant.signals
        inputs = [name for name in self._names if name in needed and name not in signals]
        self._centre = self._closed_loop_trials()[0][0]
        self._check_possible()
        machine = Machine(
            self._law, self.to_simulate(self.plant.plants), signals, inputs, self._probe
        )
        self.experiments = Experiments(machine, self._closed_loop_trials())
        # An oscillation may be the very thing that makes a log odd.
        lawful = [trial for trial in self.trials if not any(run.trouble for run in trial)]
        self.ringing = reruns.unexplained_ringing(self.experiments, lawful)
        feedback, rows = self._probe(self._centre), len(self._centre.fine)
        plants = machine.plants
        if self._checked.misfit:
            plants = self._with_doubt(self.plant.plants, self._checked.small_misfit)
        loops = breaks(declaration, signals, len(self._law.offset))
        self.open_loop = OpenLoop(
            self.linearised(plants), feedback, rows, list(self.ringing.values()), loops
        )
        self.declined |= self._beyond(feedback)
        self.gauges = {n: gauge for n, gauge in self.gauges.items() if n not in self.declined}

    def trial_of(self, record: Record) -> Trial:
        """A further log, under the law that was found."""
        episodes = unpack(record.log or {})
        if not all(set(self._names) <= episode.signals.keys() for episode in episodes):
            raise Declined("the log lacks a signal")
        runs = self._runs(record, [_with_signals(each, self._names) for each in episodes])
        with users_code():
            runs = law_check.completed(self._law, runs, self._given)
        return self._retimed(runs)

    @property
    def findings(self) -> dict[str, str]:
        """What the logs show of the controller beyond its declaration."""
        has_period = bool(self._declaration.period)
        return findings.findings(self._declared, self._checked, self._given, has_period)

    @property
    def remarks(self) -> list[str]:
        """Those of the findings that call for a warning."""
        return findings.remarks(self._declared, self._checked)

    @property
    def acting_otherwise(self) -> dict[int, str]:
        """See `LogForecast`."""
        return findings.acting_otherwise(self._declared, self._checked)

    def to_simulate(self, plants: Plants) -> Plants:
        """Identified draws, with the doubt about the law as well."""
        return self._with_doubt(plants, self._checked.misfit)

    def _with_doubt(self, plants: Plants, misfit: float) -> Plants:
        feedback, crossover = self._probe(self._centre), np.inf
        if misfit and feedback.known:
            loop = OpenLoop(self.linearised(plants), feedback, len(self._centre.fine))
            crossover = loop.crossover(self._centre.record.params)
        lag = stand_in_lag(self._declared, self._checked)
        return self._stable_where_it_ran(loosened(plants, misfit, crossover, lag))

    def _stable_where_it_ran(self, plants: Plants) -> Plants:
        """A few draws may be unstable under gains that have run well. Others take their places."""
        stable = self._stability_as_run(plants)
        # One trial may have kept its limits while it slowly ran away, but hardly all of them.
        possible = stable[:, stable.mean(axis=0) >= 0.5].all(axis=1)
        possible &= stable.any(axis=1) | (stable.shape[1] < 2)
        if possible.all() or not possible.any():
            return plants
        others = np.resize(np.flatnonzero(possible), len(plants))
        return plants[np.where(possible, np.arange(len(plants)), others)]

    def _check_possible(self) -> None:
        stable = self._stability_as_run(self.plant.plants)
        if stable.shape[1] > 1 and stable.any(axis=1).mean() < _LEAST_POSSIBLE:
            raise Declined(
                "the plant that fits the logs best would be unstable under the gains of every "
                "trial; record a larger step of the set-point. With several actions, a plant that "
                "is unstable by itself can be learned only from logs of its whole state"
            )

    def _stability_as_run(self, plants: Plants) -> Array:
        """(s, m): for each of the different gains that have kept their limits."""
        feedback, records = self._probe(self._centre), self._closed_loop_trials()
        ran = [t[0].record.params for t in records if t[0].record.status == "safe"]
        if not (feedback.known and ran):
            return np.ones((len(plants), 0), dtype=bool)
        table = np.unique([[params[name] for name in ran[0]] for params in ran], axis=0)
        loop = OpenLoop(self.linearised(plants), feedback, len(self._centre.fine))
        margins = loop.margins(dict(zip(ran[0], table.T, strict=True)), classical=False)
        return margins[MODULUS_MARGIN] > 0

    def linearised(self, plants: Plants) -> Plants:
        """At the actions with which the loop has settled, or ended, in its trials."""
        settled: list[Array] = []
        for run, *_ in self._closed_loop_trials():
            episode = run.logged
            for begin, end in episode.holds(self._given):
                if end - begin > 0.15 * len(episode) or end == len(episode):
                    settled.append(
                        episode.actions[:, end - (end - begin) // 10 - 1 : end].mean(axis=1)
                    )
        return plants.linearised(self._centre.logged.actions, np.array(settled).T)

    def _retimed(self, runs: Sequence[Run]) -> list[Run]:
        leads = self.plant.leads(self._law, runs, self._commands)
        with users_code():
            return law_check.retimed(self._law, runs, self._given, leads)

    def _runs(self, record: Record, episodes: Sequence[Episode]) -> list[Run]:
        return [Run.of(record, episode, self._law.loop.dt, self._given) for episode in episodes]

    def _unexplained(self) -> dict[int, str]:
        """The law may fail on a few logs, whose gains may be mistyped. It must explain most."""
        troubles = {r.record.number: r.trouble for t in self.trials for r in t if r.trouble}
        closed = [trial[0].record.number for trial in self.trials if not trial[0].manual]
        failing = [number for number in closed if number in troubles]
        if failing and 2 * len(failing) >= len(closed):
            # A law that explains no log at all says nothing against them.
            odd = failing if len(failing) < len(closed) else list(self.misnoted)
            raise Declined(
                f"{troubles[failing[0]]} If its gains or its file were wrong, withdraw that trial; "
                "and if those gains are the start, do not run them, but restart from others.",
                {number: troubles[number] for number in odd},
                self.misnoted,
            )
        return troubles

    def _closed_loop_trials(self) -> list[Trial]:
        """With nothing but bump tests, their set-points are what the law would have been given."""
        explained = [t for t in self.trials if t[0].record.number not in self.left_out]
        return explained or [[replace(run, manual=False) for run in t] for t in self.trials]

    def _leave_out_odd_logs(self) -> None:
        odd = sorted({run.record.number for run in self.plant.odd})
        latest = sorted({run.record.number for run in self.plant.runs})[-2:]
        if odd[-2:] == latest:
            raise Declined(
                f"the logs of trials {latest[0]} and {latest[-1]} do not fit the plant of the "
                "earlier ones; if the machine has changed, restart the study"
            )
        for number in odd:
            self.left_out[number] = (
                f"the log of trial {number} does not fit the plant that the others show; it may "
                "be from another machine, or strongly disturbed"
            )

    def _gauges(
        self, logs: Sequence[Sequence[Episode]]
    ) -> tuple[dict[str, Gauge], dict[str, str], set[str]]:
        """Those of the metrics, the reasons where there is none, and all signals that are read."""
        gauges, declined, needed = {}, {}, set(self._read)
        logged = [[run.logged for run in trial] for trial in self._closed_loop_trials()]
        unclipped = any((self._law.clipped(e.actions) != e.actions).any() for g in logs for e in g)
        for name in self._declaration.metrics:
            try:
                gauge, reads = make_gauge(self._declaration, name, logged, unclipped)
            except Declined as reason:
                declined[name] = str(reason)
            else:
                gauges[name], needed = gauge, needed | reads
        return gauges, declined, needed

    def _probe(self, run: Run) -> Feedback:
        return self._feedback(self.plant.signals, run)

    def _feedback(self, signals: Sequence[str], run: Run) -> Feedback:
        if (key := (tuple(signals), id(run))) not in self._feedbacks:
            with users_code():
                probed = probe(self._law, self._centre.record.params, run.fine, signals)
            self._feedbacks[key] = run, probed
        return self._feedbacks[key][1]

    def _beyond(self, feedback: Feedback) -> dict[str, str]:
        """What this kind of loop gives no prediction of, and why."""
        reasons = {}
        if not feedback.known:
            reasons = dict.fromkeys(MARGINS, "the controller is not linear, even for small signals")
        if not (feedback.known and feedback.static and isinstance(self.plant.fit, StateFit)):
            why = "poles are known only where the whole state is logged and fed back by plain gains"
            reasons |= {n: why for n, g in self.gauges.items() if isinstance(g.metric, DecayRate)}
        return reasons


def _with_signals(episode: Episode, names: Sequence[str]) -> Episode:
    return replace(episode, signals={name: episode.signals[name] for name in names})


def _with_shared_signals(logs: Sequence[Sequence[Episode]]) -> list[list[Episode]]:
    shared = [name for name in logs[0][0].signals if all(name in log[0].signals for log in logs)]
    return [[_with_signals(episode, shared) for episode in log] for log in logs]


def _given(
    declaration: Declaration, records: Sequence[Record], logs: Sequence[Sequence[Episode]]
) -> list[str]:
    """The signals that the action does not move."""
    names = logs[0][0].signals
    inputs, targets = signals_in(declaration.inputs, names), declaration.targets(names)
    varied = any(record.params != records[0].params for record in records)

    def is_given(name: str, values: Array) -> bool:
        columns = [log[0].signals[name] for log in logs]
        if name in inputs or not any(np.ptp(column) for column in columns):
            return True
        stepwise = all((np.diff(column) == 0).mean() > 0.9 for column in columns)
        same = all(np.array_equal(column, values) for column in columns)
        return (same and varied) or (name in targets and (same or stepwise))

    return [name for name, values in logs[0][0].signals.items() if is_given(name, values)]


def _by_trial(runs: Sequence[Run]) -> list[Trial]:
    """The reference, and then the nearest to it and the latest first."""
    trials: dict[int, list[Run]] = {}
    for run in runs:
        trials.setdefault(run.record.number, []).append(run)
    centre: Mapping[str, float] = runs[0].record.params
    reference, *others = trials.values()
    others.sort(key=lambda t: (float(distance(t[0].record.params, centre)), -t[0].record.number))
    return [reference, *others]
