"""What all gains are judged on: the reference test, and the hardest experiments in the logs."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safe_tuner.identification.series import Array
from safe_tuner.study.variables import Limit
from safe_tuner.twins.learned import reruns
from safe_tuner.twins.learned.closed_loop import ClosedLoop
from safe_tuner.twins.learned.experiments import Experiment, Experiments, Trial
from safe_tuner.twins.learned.gauging import Gauge
from safe_tuner.twins.learned.law import Gains

_RUNAWAY = 1e3  # times the logged range of a signal
_BOLDER = 1.6  # times the best gains: where else to look for the hardest experiment
_MOST_HARDEST, _HARDER = 3, 0.05  # Each leaves that share less margin than those before it.
_SMALL = 0.6  # of the motion in the reference test

Readings = dict[str, Array]  # by metric, one for each draw


class Rehearsal(NamedTuple):
    """Each trial's `own` readings, and those of the `logged` experiments at other gains."""

    own: list[Readings]
    logged: list[Experiment]
    at_best: list[Readings]
    at_bolder: list[Readings]


class Standard:
    """A metric is that of the reference test. With a limit, it is the worst of all experiments.

    Args:
        experiments: Those of the logs.
        trials: All that ran in automatic, odd ones too.
        gauges: Of the metrics that are read from a response.
        limits: Metric -> its one-sided limits.
        test: The number of the trial that gives the reference test; by default the first.
    """

    def __init__(
        self,
        experiments: Experiments,
        trials: Sequence[Trial],
        gauges: Mapping[str, Gauge],
        limits: Mapping[str, Sequence[Limit]],
        test: int | None,
    ) -> None:
        def rank(trial: Trial) -> tuple[bool, int]:
            return trial[0].record.number != test, trial[0].record.number

        self.experiments, self.trials = experiments, trials
        self.gauges, self.limits = gauges, limits
        self.reference = experiments.reference(min(experiments.trials, key=rank))
        self.is_one_experiment = all(map(self.is_reference, experiments.trials))

    def is_reference(self, trial: Trial) -> bool:
        return self.experiments.alike(self.reference.trial, trial)

    def readings(self, gains: Gains, names: Collection[str], stable: Array) -> Readings:
        """(s, m) each. It clears `stable` where a loop runs away, as a saturating one can."""
        gauges = {name: gauge for name, gauge in self.gauges.items() if name in names}
        found = _simulate(self.reference, gains, gauges, stable)
        limited = {name: gauge for name, gauge in gauges.items() if name in self.limits}
        for experiment in self._hardest if limited else ():
            for name, other in _simulate(experiment, gains, limited, stable).items():
                harder = ~(self._margin(name, other) >= self._margin(name, found[name]))
                found[name] = np.where(harder, other, found[name])
        return found

    @property
    def loops(self) -> list[ClosedLoop]:
        """All that `readings` runs."""
        return [loop for each in (self.reference, *self._hardest) for loop in each.loops]

    @cached_property
    def rehearsal(self) -> Rehearsal:
        """In one run through time, since that costs much the same for one loop as for many."""
        experiments, trials = self.experiments, self.trials
        experiments.explain(trials)
        own = [experiments.foreseen(trial) for trial in trials]
        logged = [self.reference, *map(experiments.again, experiments.trials)]
        best = experiments.trials[0][0].record.params
        bolder = {name: _BOLDER * value for name, value in best.items()}
        params = (
            [t[0].record.params for t in trials] + [best] * len(logged) + [bolder] * len(logged)
        )
        found = reruns.metrics(own + 2 * logged, params, self.gauges)
        return Rehearsal(
            found[: len(own)], logged, found[len(own) : -len(logged)], found[-len(logged) :]
        )

    @property
    def hard_for_being_small(self) -> int | None:
        """A trial whose small step leaves the best gains under half of their margin on the test."""
        if self.is_one_experiment:
            return None
        _, logged, at_best, _ = self.rehearsal
        signals = self.experiments.machine.signals
        motions = np.ptp(self.reference.trial[0].logged.stacked(signals), axis=1)
        for name in sorted(self.gauges.keys() & self.limits.keys()):
            margins = self._usual_margins(name, at_best)
            run = logged[int(margins.argmin())].trial[0]
            is_small = (np.ptp(run.logged.stacked(signals), axis=1) < _SMALL * motions).all()
            if is_small and margins.min() < margins[0] / 2:
                return run.record.number
        return None

    @cached_property
    def _hardest(self) -> list[Experiment]:
        """The logged experiments that come nearest each limit, at the best gains or bolder ones."""
        if self.is_one_experiment:
            return []
        _, logged, at_best, at_bolder = self.rehearsal
        chosen = [0]
        for part in (at_best, at_bolder):
            for name in (name for name in self.gauges if name in self.limits):
                margins = self._usual_margins(name, part)
                so_far = margins[chosen].min()
                if margins.min() < so_far - _HARDER * abs(so_far):
                    chosen.append(int(margins.argmin()))
        return [logged[index] for index in chosen[1 : _MOST_HARDEST + 1]]

    def _usual_margins(self, name: str, experiments: Sequence[Readings]) -> Array:
        return np.array([np.median(self._margin(name, each[name])) for each in experiments])

    def _margin(self, name: str, values: Array) -> Array:
        return np.min([side.sign * (values - side.limit) for side in self.limits[name]], axis=0)


def _simulate(
    experiment: Experiment, gains: Gains, gauges: Mapping[str, Gauge], stable: Array
) -> Readings:
    worthwhile = np.flatnonzero(stable.any(axis=0) & bool(gauges))
    chosen = {name: column[worthwhile] for name, column in gains.items()}
    values = {name: np.full((len(experiment.loops), *stable.shape), np.nan) for name in gauges}
    with_actions = any(gauge.reads_actions for gauge in gauges.values())
    for number, loop in enumerate(experiment.loops):
        held = stable.copy()
        for part, batch in loop.simulate(chosen, with_actions):
            at = worthwhile[part]
            held[:, at] = stable[:, at]
            for name in loop.machine.signals:
                logged = loop.run.logged.signals[name]
                moved = np.abs(batch.signals[name][..., -1] - logged[-1])
                held[:, at] &= moved <= _RUNAWAY * (np.ptp(logged) or np.inf)
            for name, gauge in gauges.items():
                values[name][number][:, at] = gauge(batch, held[:, at])
        stable &= held
    return {name: gauge.joined(values[name], experiment.trial) for name, gauge in gauges.items()}
