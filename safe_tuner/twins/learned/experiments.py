"""The experiments on which gains are run: those that the logs hold, and the reference test."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_tuner.identification import series
from safe_tuner.identification.observer import Disturbance, Observer, Start, conditions
from safe_tuner.identification.recording import SAME_START
from safe_tuner.identification.series import Array
from safe_tuner.twins.learned.clock import Run
from safe_tuner.twins.learned.closed_loop import ClosedLoop, Machine
from safe_tuner.twins.learned.episode import Episode

# As shares of a signal's range, or of a log's duration: what still counts as the same.
_SAME_INPUT, _SAME_LENGTH = 0.01, 0.03
# The logs among which the draws take turns for the disturbance. More would show more of the chance
# in a trial, but those of far gains hold more of the model's misfit.
_TURNS = 4
# The share of a load that does not repeat with which candidates are run. A certificate then keeps
# about one standard deviation of that chance from a limit, besides its doubt about the plant.
_CHANCE = 0.5

Trial = Sequence[Run]


@dataclass(frozen=True)
class Experiment:
    """One loop for each episode. `trial` gives its inputs, and how its metrics were read."""

    trial: Trial
    loops: Sequence[ClosedLoop]


def same_inputs(one: Episode, other: Episode, inputs: Collection[str]) -> bool:
    """Whether two logs last as long, and have the same set-point record."""
    if abs(len(one) * one.dt / (len(other) * other.dt) - 1) > _SAME_LENGTH:
        return False
    size = max(np.ptp(values) for values in one.signals.values())
    for name in one.signals.keys() & other.signals.keys() & set(inputs):
        times, own = one.dt * np.arange(len(one)), one.signals[name]
        theirs = np.interp(times, other.dt * np.arange(len(other)), other.signals[name])
        if np.abs(own - theirs).mean() > _SAME_INPUT * (np.ptp(own) or size):
            return False
    return True


def same_experiment(
    one: Sequence[Episode],
    other: Sequence[Episode],
    inputs: Collection[str],
    driven: Collection[str],
) -> bool:
    """Whether two trials have the same inputs, and their `driven` signals the same start."""

    def same_start(first: Array, second: Array) -> bool:
        noise = 5 * max(series.white_noise(first), series.white_noise(second))
        return bool(abs(first[0] - second[0]) <= SAME_START * np.ptp(first) + noise)

    return len(one) == len(other) and all(
        same_inputs(a, b, inputs) and all(same_start(a.signals[n], b.signals[n]) for n in driven)
        for a, b in zip(one, other, strict=True)
    )


class Experiments:
    """Any trial's experiment on the machine's draws.

    Args:
        machine: The law and the plants.
        trials: Those whose disturbances are replayed, the most telling first.
    """

    def __init__(self, machine: Machine, trials: Sequence[Trial]) -> None:
        self.machine, self.trials = machine, trials
        self._explained: dict[int, tuple[Run, Start, Disturbance]] = {}

    def alike(self, one: Trial, other: Trial) -> bool:
        machine, (first, second) = self.machine, ([r.logged for r in t] for t in (one, other))
        return same_experiment(first, second, machine.inputs, machine.signals)

    def reference(self, trial: Trial) -> Experiment:
        """That trial's set-point record, from rest.

        If all trials repeat it, it is taken just as it was run. If the set-point never moves, rest
        would leave nothing to do, so the draws take turns among the starts that it has had.
        """
        if all(self.alike(trial, other) for other in self.trials):
            return self._among(self.trials[0], self.trials[:_TURNS], self.trials[:_TURNS])
        episode, inputs = trial[0].logged, self.machine.inputs
        if any(np.ptp(episode.signals[name]) for name in inputs):
            return (
                self.again(trial)
                if all(map(self._begins_at_rest, trial))
                else self._from_rest(trial)
            )
        alike = [t for t in self.trials if same_inputs(episode, t[0].logged, inputs)]
        alike = alike[: len(self.machine.plants)]
        return self._among(trial, alike, alike, chance=1.0)

    def again(self, trial: Trial) -> Experiment:
        """The trial's own set-point and start, with the disturbances that trials have had."""
        return self._among(trial, [trial], self._disturbing(trial, self.trials))

    def foreseen(self, trial: Trial) -> Experiment:
        """The trial's own set-point and start, with the disturbances of the other trials."""
        others = [other for other in self.trials if other is not trial]
        if alike := [other for other in others if self.alike(trial, other)][:_TURNS]:
            return self._among(trial, alike, alike, chance=1.0)
        return self._among(trial, [trial], self._disturbing(trial, others), chance=1.0)

    def undisturbed(self, trial: Trial) -> Experiment:
        return self._among(trial, [trial], [])

    def explain(self, trials: Sequence[Trial]) -> None:
        """Those that will be needed. It is quicker to do many at once."""
        runs = {id(r): r for trial in trials for r in trial if id(r) not in self._explained}
        logs = [(run.fine.stacked(self.machine.signals), run.fine.actions) for run in runs.values()]
        for run, found in zip(runs.values(), self._observer.explain(logs), strict=True):
            self._explained[id(run)] = run, *found

    @cached_property
    def _observer(self) -> Observer:
        logs = [trial[0].fine for trial in self.trials]
        ranges = np.max([np.ptp(log.stacked(self.machine.signals), axis=1) for log in logs], axis=0)
        rows = int(np.median([len(log) for log in logs]))
        return Observer(self.machine.plants, np.where(ranges > 0, ranges, 1.0), rows)

    def _disturbing(self, trial: Trial, others: Sequence[Trial]) -> Sequence[Trial]:
        """A misfit repeats with the set-point record, so trials with the same one come first."""
        episode, inputs = trial[0].logged, self.machine.inputs
        alike = [other for other in others if same_inputs(episode, other[0].logged, inputs)]
        return (alike if len(alike) > 1 else others)[:_TURNS]

    def _among(
        self,
        trial: Trial,
        starting: Sequence[Trial],
        disturbing: Sequence[Trial],
        chance: float = _CHANCE,
    ) -> Experiment:
        self.explain([*starting, *disturbing])
        loops = []
        for index, run in enumerate(trial):
            began, met = (
                [self._explained[id(other[index % len(other)])] for other in trials]
                for trials in (starting, disturbing)
            )
            given = conditions([e[1] for e in began], [e[2] for e in met], len(run.fine), chance)
            draws = range(len(self.machine.plants))
            offsets = np.array([began[draw % len(began)][0].offset for draw in draws]).T[..., None]
            loops.append(ClosedLoop(self.machine, run, given, offsets))
        return Experiment(trial, loops)

    def _begins_at_rest(self, run: Run) -> bool:
        """Whether the signals stand still, but for noise, for a while before the inputs move."""
        first = int(run.logged.holds(self.machine.inputs)[0, 1])
        signals = run.logged.stacked(self.machine.signals)
        allowed = SAME_START * np.ptp(signals, axis=1) + 6 * series.white_noise(signals)
        return first > 0.05 * len(run.logged) and bool(
            (np.ptp(signals[:, :first], axis=1) < allowed).all()
        )

    def _from_rest(self, trial: Trial) -> Experiment:
        """The loop first settles at the first set-point, under the trial's own gains."""
        # Without backlash, since the test begins in the middle of the play.
        machine = replace(self.machine, plants=replace(self.machine.plants, backlash=None))
        disturbed = self.again(trial)
        loops = []
        for calm, loop in zip(self.undisturbed(trial).loops, disturbed.loops, strict=True):
            episode, params = loop.run.fine, loop.run.record.params
            held = {name: [episode.signals[name][0]] * len(episode) for name in machine.inputs}
            gains = {name: np.array([value]) for name, value in params.items()}
            signals, actions, state = machine.run(gains, held, calm.conditions, calm.offsets)
            resting = actions[..., -1]  # (a, s, 1)
            earlier = machine.plants.curved(resting) + np.zeros_like(calm.conditions.earlier)
            # A fresh controller needs the integral that holds this action.
            row = {name: np.full(resting.shape[1:], values[0]) for name, values in held.items()}
            row |= dict(zip(machine.signals, signals[..., -1], strict=True))
            tiled = {name: np.full(len(state), value) for name, value in params.items()}
            fresh = machine.law.unbounded().replay(tiled, row, 0 * resting[..., 0])
            settled = loop.conditions._replace(state=state, earlier=earlier)
            loops.append(replace(loop, conditions=settled, offsets=resting - fresh.swapaxes(0, 1)))
        return Experiment(trial, loops)
