"""What a fitted twin predicts."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from safe_tuner.identification.readout import Plant
from safe_tuner.identification.series import Array
from safe_tuner.identification.summary import summarise
from safe_tuner.models.threads import one_thread
from safe_tuner.rollout.metrics import DecayRate
from safe_tuner.rollout.signals import action_names
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Log
from safe_tuner.study.twin import MARGINS, MODULUS_MARGIN, LogForecast, Rerun
from safe_tuner.study.variables import Limit
from safe_tuner.twins.learned import reruns
from safe_tuner.twins.learned.closed_loop import ClosedLoop, run_ahead
from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.experiments import Experiment, Experiments, Trial
from safe_tuner.twins.learned.fitting import Fitting
from safe_tuner.twins.learned.gauging import Gauge
from safe_tuner.twins.learned.law import Gains
from safe_tuner.twins.learned.load_step import LoadStep
from safe_tuner.twins.learned.scoring import Batch
from safe_tuner.twins.learned.selection import Params, Record
from safe_tuner.twins.learned.standard import Readings, Standard

_HELD_OUT_DRAWS, _PLAIN_DRAWS = 4, 24


@contextmanager
def quietly() -> Iterator[None]:
    """One thread, since the products are small; and no warnings, since unstable loops overflow."""
    with one_thread(), np.errstate(all="ignore"):
        yield


@dataclass(frozen=True)
class Forecast(LogForecast):
    """Draws from the posterior over plants, and what any gains would do on each.

    A metric is that of the reference test. One with a limit is the worst of that and of the hardest
    experiments in the logs.

    Args:
        declined: Metric -> why it is not predicted. "*" stands for all of them.
        fitting: The model, unless all are declined.
        test: The number of the trial that gives the reference test; by default the first.
        magnitudes: The metrics that are never negative.
        limits: Metric -> its one-sided limits.
        odd_logs: `left_out`, if there is no model.
        odd_gains: `misnoted`, likewise.
    """

    declined: dict[str, str]
    fitting: Fitting | None = field(default=None, repr=False)
    test: int | None = None
    magnitudes: Collection[str] = ()
    limits: Mapping[str, Sequence[Limit]] = field(default_factory=dict, repr=False)
    odd_logs: Mapping[int, str] = field(default_factory=dict, repr=False)
    odd_gains: Collection[int] = field(default=(), repr=False)

    @property
    def metrics(self) -> tuple[str, ...]:
        """The names that it predicts."""
        has_margins = self.fitting and MARGINS[0] not in self.declined
        return (*self.gauges, *(self._fitting.open_loop.names if has_margins else ()))

    @property
    def gauges(self) -> dict[str, Gauge]:
        """One for each predicted metric other than the margins."""
        every = self.fitting.gauges if self.fitting else {}
        return {name: gauge for name, gauge in every.items() if name not in self.declined}

    @property
    def reference(self) -> int | None:
        """The number of the trial whose set-point record is the reference test."""
        return self.loops[0].run.record.number if self.fitting else None

    @property
    def loops(self) -> Sequence[ClosedLoop]:
        """One for each episode of the reference test."""
        return self._standard.reference.loops if self.fitting else ()

    @property
    def batched(self) -> bool:
        """Whether the law runs on arrays. If not, `draws` may take a hundred times as long."""
        return not self.fitting or self._experiments.machine.law.batched

    @property
    def budget(self) -> int:
        """About how many gains a proposal asks about."""
        return 300 if self.batched else 60

    @property
    def left_out(self) -> Mapping[int, str]:
        """Trial -> why its log is no record of its gains on this machine."""
        return self.fitting.left_out if self.fitting else self.odd_logs

    @property
    def misnoted(self) -> Collection[int]:
        """See `LogForecast`."""
        return self.fitting.misnoted if self.fitting else self.odd_gains

    @property
    def acting_otherwise(self) -> Mapping[int, str]:
        """See `LogForecast`."""
        return self.fitting.acting_otherwise if self.fitting else {}

    @property
    def manual(self) -> Collection[int]:
        """The trials whose action was set by hand."""
        trials = self.fitting.trials if self.fitting else []
        return {trial[0].record.number for trial in trials if trial[0].manual}

    @property
    def is_rough(self) -> bool:
        """Whether the logs show more than a linear plant."""
        return self._fitting.plant.is_rough

    @property
    def remarks(self) -> list[str]:
        """What the user should know about the logs."""
        odd = sorted(self.left_out.keys() - set(self.manual)) if self.fitting else []
        ringing, remarks = (
            (self.fitting.ringing, self.fitting.remarks) if self.fitting else ({}, [])
        )
        if odd:
            which = f"trial{'s' * (len(odd) > 1)} {', '.join(map(str, odd))}"
            remarks.append(
                f"the learned twin leaves out {which}: {self.left_out[odd[-1]].rstrip('.')}. "
                "Withdraw a trial only if its gains or its file were wrong"
            )
        with quietly():
            small = self.fitting and self._standard.hard_for_being_small
        if small:
            remarks.append(
                f"the small step of trial {small} comes nearest a limit, as noise and loads count "
                "more in it. Gains are certified for such steps too, which holds them back. If the "
                "limit is meant for larger steps, withdraw that trial and keep to those"
            )
        has_another_test = self.fitting and self.test not in (None, self.reference)
        if has_another_test and not self._standard.is_one_experiment:
            remarks.append(
                f"trial {self.test} has no log that can be the reference test, so gains are "
                f"compared on that of trial {self.reference}"
            )
        if self.fitting and self.fitting.lacks_actions:
            remarks.append(
                "a log has no action, so the action is taken to be what the declared controller "
                "gives. Nothing checks that declaration: log the action if you can"
            )
        return remarks + [
            f"the log of trial {number} oscillates, and the model of the plant does not, so the "
            "margins near those gains are taken from that log"
            for number in ringing
        ]

    def draws(
        self, params: Mapping[str, ArrayLike], names: Collection[str] | None = None
    ) -> dict[str, Array]:
        """What each metric would read, as (candidates, draws); NaN where the loop is unstable.

        A column is the same plant in every call. Where the law has a linear part there is also
        "modulus_margin", which passes through 0 as the loop turns unstable and is never NaN.

        Args:
            params: Each gain's values, one for each candidate.
            names: The metrics that are wanted; by default all. Margins alone are quick.
        """
        gains, open_loop = self._gains(params), self._fitting.open_loop
        names = [checks.known(n, self.metrics, "predicted metric") for n in names or self.metrics]
        with quietly():
            values, classical = {}, any(name in open_loop.names for name in names)
            stable = np.ones((len(open_loop.plants), len(next(iter(gains.values())))), bool)
            if open_loop.feedback.known:
                values = open_loop.margins(gains, classical)
                stable = values[MODULUS_MARGIN] > 0
            for name in self.gauges.keys() & names:
                if isinstance(metric := self.gauges[name].metric, DecayRate):
                    values[name] = self._decay_rate(gains, metric)
            simulated = self._standard.readings(gains, names, stable)
        values |= simulated
        for name in [*simulated, *(name for name in open_loop.names if name in values)]:
            values[name][~stable] = np.nan
        return {name: values[name].T for name in [*names, MODULUS_MARGIN] if name in values}

    def response(self, params: Params, log: Log | None = None) -> tuple[Array, dict[str, Array]]:
        """The times, and (draws, times) for each signal and action, in the rows of a log.

        Args:
            params: One value for each gain.
            log: A stored log, whose set-point and start are used in place of the reference test's.
        """
        gains = self._gains(params)
        with quietly():
            loop = ((log and self._foreseen(params, log)) or self._standard.reference).loops[0]
            *_, (_, batch) = loop.simulate(gains)
        names = _action_names(len(batch.actions))
        series = {**batch.signals, **dict(zip(names, batch.actions, strict=False))}
        shape = batch.actions.shape[1:]
        curves = {n: np.broadcast_to(v, shape)[:, 0].astype(float) for n, v in series.items()}
        return batch.loop.dt * np.arange(shape[-1]), curves

    def run_ahead(self, params: Params) -> None:
        """Makes `draws` and `response` quicker, if both are about to be asked for these gains.

        Args:
            params: One value for each gain.
        """
        with quietly():
            run_ahead(self._standard.loops, params)

    def load_response(self, params: Params) -> tuple[float, Array, dict[str, Array]]:
        """A step in the load at the plant's input, for small signals and one action.

        Args:
            params: One value for each gain.

        Returns:
            Its size, the times, and (draws, times) changes of each signal and of the action.
        """
        with quietly():
            return self._load_step.size, self._load_step.time, self._load_step(self._gains(params))

    @property
    def has_load_response(self) -> bool:
        """Whether there is a model, of one action under a law that has a linear part."""
        is_linear = self.fitting and MARGINS[0] not in self.declined
        return bool(is_linear and len(self._experiments.machine.law.offset) == 1)

    @cached_property
    def _load_step(self) -> LoadStep:
        return LoadStep(self._fitting.open_loop, self.loops[0])

    def bode(self, params: Params) -> tuple[Array, Array]:
        """Frequencies in radians per unit of time, and the (draws, frequencies) loop gain.

        Of several loops it is the first, and of a cascade the innermost.

        Args:
            params: One value for each gain.
        """
        gains = self._gains(params)
        if MARGINS[0] in self.declined:
            raise InputError(f"there is no Bode plot: {self.declined[MARGINS[0]]}")
        with quietly():
            return self._fitting.open_loop.bode(gains)

    def plant(self) -> Plant:
        """The plant in an engineer's terms, and how well it fits each log."""
        if not self.fitting:
            raise InputError(f"the twin has no model of the plant: {self.declined['*']}")
        fitting, machine = self._fitting, self._experiments.machine
        duration = max(len(run.fine) for run in fitting.plant.runs) * machine.plants.period
        actions = _action_names(len(machine.law.offset))
        with quietly():
            plants = fitting.plant.plain(_PLAIN_DRAWS)
            plant = summarise(
                plants, fitting.linearised(plants), duration, machine.signals, actions
            )
        left_out = dict(fitting.left_out)
        return replace(plant, fits=dict(self._shares), left_out=left_out, law=fitting.findings)

    @property
    def explained(self) -> float:
        """See `LogForecast`."""
        return float(np.median([*self._shares.values()] or 0.0)) if self.fitting else 0.0

    @cached_property
    def _shares(self) -> dict[int, float]:
        signals = self._experiments.machine.signals
        with quietly():
            return {
                trial[0].record.number: reruns.explained_share(trial, response, signals)
                for trial, response in self._over_the_logs
            }

    @cached_property
    def _over_the_logs(self) -> list[tuple[Trial, Batch]]:
        """Each trial that was run as it says, with what the model alone makes of it."""
        trials = [t for t in self._fitting.trials if t[0].manual or not t[0].trouble]
        trials.sort(key=lambda trial: trial[0].record.number)
        with quietly():
            return list(zip(trials, reruns.undisturbed(self._experiments, trials), strict=True))

    def fits(self) -> dict[int, tuple[Array, dict[str, tuple[Array, Array]]]]:
        """Trial -> its times, and for each signal the log and the model's response."""
        signals = self._experiments.machine.signals
        return {
            run.record.number: (
                run.logged.dt * np.arange(len(run.logged)),
                {
                    n: (run.logged.signals[n], np.median(batch.signals[n][:, 0], axis=0))
                    for n in signals
                },
            )
            for (run, *_), batch in self._over_the_logs
        }

    def reruns(self) -> dict[int, dict[str, Rerun]]:
        """See `LogForecast`."""
        if not self.fitting or self._standard.is_one_experiment:
            return {}
        records = [trial[0].record for trial in self._standard.trials]
        with quietly():
            found = self._compared([r.params for r in records], self._standard.rehearsal.own)
        return {record.number: own for record, own in zip(records, found, strict=True)}

    def rerun(self, params: Params, log: Log) -> dict[str, Rerun]:
        """See `LogForecast`.

        Args:
            params: The trial's gains.
            log: Its stored log.
        """
        with quietly():
            experiment = self.fitting and self._foreseen(params, log)
            if not experiment or (
                self._standard.is_one_experiment and self._standard.is_reference(experiment.trial)
            ):
                return {}
            return self._compared(
                [params], reruns.metrics([experiment], [params], self._simulated)
            )[0]

    def held_out(self, number: int) -> dict[str, list[float]]:
        """See `LogForecast`.

        Args:
            number: The trial's.
        """
        trials = self._experiments.trials if self.fitting else []
        own = [trial for trial in trials if trial[0].record.number == number]
        if not own or len(self._fitting.trials) < 2:
            return {}
        with quietly():
            plants = self._fitting.to_simulate(self._fitting.plant.without(number, _HELD_OUT_DRAWS))
            others = Experiments(replace(self._experiments.machine, plants=plants), trials)
            params = own[0][0].record.params
            (found,) = reruns.metrics([others.foreseen(own[0])], [params], self._simulated)
        return {
            name: [float(values.mean()), float(values.std(ddof=1))]
            for name, values in found.items()
            if np.isfinite(values).all()
        }

    @property
    def _fitting(self) -> Fitting:
        if not self.fitting:
            raise InputError(f"the twin predicts nothing: {self.declined['*']}")
        return self.fitting

    @property
    def _experiments(self) -> Experiments:
        return self._fitting.experiments

    @property
    def _simulated(self) -> dict[str, Gauge]:
        return {n: g for n, g in self.gauges.items() if not isinstance(g.metric, DecayRate)}

    @cached_property
    def _standard(self) -> Standard:
        automatic = [trial for trial in self._fitting.trials if not trial[0].manual]
        with quietly():
            return Standard(self._experiments, automatic, self._simulated, self.limits, self.test)

    def _foreseen(self, params: Params, log: Log) -> Experiment | None:
        try:
            trial = self._fitting.trial_of(Record(0, params, {}, "safe", log))
            return None if trial[0].manual else self._experiments.foreseen(trial)
        except (Declined, np.linalg.LinAlgError):
            return None

    def _compared(
        self, params: Sequence[Params], own: Sequence[Readings]
    ) -> list[dict[str, Rerun]]:
        gains = {name: [each[name] for each in params] for name in params[0]}
        standard = self.draws(gains, list(self._simulated)) if self._simulated else {}
        return [
            {
                name: Rerun(float(v.mean()), float(v.std()), float(standard[name][row].mean()))
                for name, v in found.items()
                if np.isfinite([v, standard[name][row]]).all()
            }
            for row, found in enumerate(own)
        ]

    def _gains(self, params: Mapping[str, ArrayLike]) -> Gains:
        checks.exactly(params, list(self._experiments.trials[0][0].record.params), "parameter")
        columns = np.broadcast_arrays(*(np.array(v, float, ndmin=1) for v in params.values()))
        return dict(zip(params, columns, strict=True))

    def _decay_rate(self, gains: Gains, metric: DecayRate) -> Array:
        """From the slowest pole. It stays a number where the loop is unstable."""
        open_loop = self._fitting.open_loop
        slowest = np.maximum(np.abs(open_loop.poles(gains)).max(axis=-1), 1e-3)
        rate = -np.log(slowest) / open_loop.plants.period
        return metric.ceiling * np.tanh(rate / metric.ceiling) if metric.ceiling else rate


def _action_names(count: int) -> list[str]:
    return ["action"] if count == 1 else action_names(count)[1:]
