"""What a fitted twin predicts."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_tuner.models.threads import one_thread
from safe_tuner.rollout.metrics import DecayRate
from safe_tuner.rollout.signals import action_names
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError
from safe_tuner.study.twin import MARGINS, MODULUS_MARGIN
from safe_tuner.twins.learned import margins, scoring
from safe_tuner.twins.learned.closed_loop import CACHED_CANDIDATES, ClosedLoop, parts
from safe_tuner.twins.learned.law import Gains
from safe_tuner.twins.learned.reward import Reward
from safe_tuner.twins.learned.series import Array
from safe_tuner.twins.learned.state_space import StateSpacePlant

_RUNAWAY = 1e3  # times the logged range of a signal


@contextmanager
def quietly() -> Iterator[None]:
    """One thread, since the products are small; and no warnings, since unstable loops overflow."""
    with one_thread(), np.errstate(all="ignore"):
        yield


@dataclass(frozen=True)
class Gauge:
    """A metric, read from predicted episodes.

    Args:
        metric: The function of a trajectory.
        reduce: Joins the episodes of a trial.
        at_once: Whether its array form holds.
        reads_actions: Whether it may depend on the action.
        reward: The fitted reward, if it reads that.
        factor: With `offset`, the step from the stored log's value to the whole log's.
        offset: See `factor`.
    """

    metric: Any
    reduce: Callable[..., Any]
    at_once: bool = False
    reads_actions: bool = True
    reward: Reward | None = None
    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, batch: scoring.Batch, wanted: Array) -> Array:
        if self.reward:
            batch = replace(batch, rewards=self.reward(batch.signals, batch.actions))
        values = scoring.all_at_once(self.metric, batch) if self.at_once else None
        return scoring.one_by_one(self.metric, batch, wanted) if values is None else values


@dataclass(frozen=True)
class Forecast:
    """Draws from the posterior over plants, and what any gains would do on each.

    Args:
        declined: Metric -> why it is not predicted. "*" stands for all of them.
        reference: The number of the trial whose episode is run again.
        parameters: The names of the gains.
        loops: One for each of its episodes.
        gauges: One for each predicted metric other than the margins.
    """

    declined: dict[str, str]
    reference: int | None = None
    parameters: Sequence[str] = ()
    loops: Sequence[ClosedLoop] = field(default=(), repr=False)
    gauges: Mapping[str, Gauge] = field(default_factory=dict, repr=False)

    @property
    def metrics(self) -> tuple[str, ...]:
        """The names that it predicts."""
        return (*self.gauges, *(n for n in MARGINS if self.loops and n not in self.declined))

    @property
    def batched(self) -> bool:
        """Whether the law runs on arrays. If not, `draws` may take a hundred times as long."""
        return all(loop.law.batched for loop in self.loops)

    @property
    def budget(self) -> int:
        """How many gains a proposal may ask about."""
        return 300 if self.batched else 60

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
        gains, first = self._gains(params), self.loops[0]
        names = [checks.known(n, self.metrics, "predicted metric") for n in names or self.metrics]
        with quietly():
            values = self._margins(gains, any(name in MARGINS for name in names))
            shape = (first.draws, len(gains[self.parameters[0]]))
            stable = values[MODULUS_MARGIN] > 0 if values else np.ones(shape, bool)
            gauges = {name: self.gauges[name] for name in names if name in self.gauges}
            for name, gauge in list(gauges.items()):
                if isinstance(gauge.metric, DecayRate):
                    values[name] = self._decay_rate(gains, gauges.pop(name).metric)
            simulated = self._simulate(gains, gauges, stable) if gauges else {}
        values |= simulated
        for name in [*simulated, *(name for name in MARGINS if name in values)]:
            values[name][~stable] = np.nan
        return {name: values[name].T for name in [*names, MODULUS_MARGIN] if name in values}

    def response(self, params: Mapping[str, float]) -> tuple[Array, dict[str, Array]]:
        """The times, and (draws, times) for each signal and action, in the rows of a log.

        Args:
            params: One value for each gain.
        """
        gains, loop = self._gains(params), self.loops[0]
        with quietly():
            *_, (_, batch) = loop.simulate(gains)
        names = action_names(len(batch.actions))[len(batch.actions) > 1 :]
        series = {**batch.signals, **dict(zip(names, batch.actions, strict=False))}
        shape = batch.actions.shape[1:]
        curves = {n: np.broadcast_to(v, shape)[:, 0].astype(float) for n, v in series.items()}
        return loop.episode.dt * np.arange(shape[-1]), curves

    def bode(self, params: Mapping[str, float]) -> tuple[Array, Array]:
        """Frequencies in radians per unit of time, and the (draws, frequencies) loop gain.

        Args:
            params: One value for each gain.
        """
        gains, loop = self._gains(params), self.loops[0]
        if MARGINS[0] in self.declined:
            raise InputError(f"there is no Bode plot: {self.declined[MARGINS[0]]}")
        with quietly():
            closed, bottom, _ = loop.loop_gain(loop.feedback.at(gains)[0])
        frequencies = loop.plant.contour.imag
        seen = frequencies * len(loop.episode) > 0.3  # Slower motion does not show in a log.
        return frequencies[seen] / loop.episode.dt, (closed / bottom - 1)[:, 0, seen].astype(
            complex
        )

    def _gains(self, params: Mapping[str, ArrayLike]) -> Gains:
        if not self.loops:
            raise InputError(f"the twin predicts nothing: {self.declined['*']}")
        checks.exactly(params, self.parameters, "parameter")
        columns = np.broadcast_arrays(*(np.array(v, float, ndmin=1) for v in params.values()))
        return dict(zip(params, columns, strict=True))

    def _margins(self, gains: Gains, classical: bool) -> dict[str, Array]:
        loop = self.loops[0]
        if not loop.feedback.known:
            return {}
        taps = loop.feedback.at(gains)[0]
        names = [MODULUS_MARGIN, *(MARGINS if classical else ())]
        values = {name: np.empty((loop.draws, len(taps))) for name in names}
        for part in parts(np.arange(len(taps)), 2 * CACHED_CANDIDATES):
            closed, bottom, characteristic = loop.loop_gain(taps[part])
            peak = margins.peak_sensitivity(bottom, closed)
            signs = np.where(margins.is_stable(characteristic), 1, -1)
            values[MODULUS_MARGIN][:, part] = np.nan_to_num(signs / peak, nan=-1.0)
            if classical:
                found = *margins.gain_and_phase_margins(closed - bottom, bottom), peak
                for name, margin in zip(MARGINS, found, strict=True):
                    values[name][:, part] = margin
        return values

    def _decay_rate(self, gains: Gains, metric: DecayRate) -> Array:
        """From the slowest pole. It stays a number where the loop is unstable."""
        loop = self.loops[0]
        assert isinstance(loop.plant, StateSpacePlant)
        poles = loop.plant.poles(np.nan_to_num(loop.feedback.at(gains)[0][..., 0]))
        rate = -np.log(np.maximum(np.abs(poles).max(axis=-1), 1e-3)) / loop.episode.dt
        return metric.ceiling * np.tanh(rate / metric.ceiling) if metric.ceiling else rate

    def _simulate(
        self, gains: Gains, gauges: Mapping[str, Gauge], stable: Array
    ) -> dict[str, Array]:
        """It also clears `stable` where a loop runs away, as a saturating one can."""
        worthwhile = np.flatnonzero(stable.any(axis=0))
        chosen = {name: column[worthwhile] for name, column in gains.items()}
        values = {name: np.full((len(self.loops), *stable.shape), np.nan) for name in gauges}
        with_actions = any(gauge.reads_actions for gauge in gauges.values())
        for number, loop in enumerate(self.loops):
            held = np.ones_like(stable)
            for part, batch in loop.simulate(chosen, with_actions):
                at = worthwhile[part]
                held[:, at] = stable[:, at]
                for name in loop.signals:
                    logged = loop.episode.signals[name]
                    moved = np.abs(batch.signals[name][..., -1] - logged[-1])
                    held[:, at] &= moved <= _RUNAWAY * (np.ptp(logged) or np.inf)
                for name, gauge in gauges.items():
                    values[name][number][:, at] = gauge(batch, held[:, at])
            stable &= held
        return {n: g.factor * g.reduce(values[n], axis=0) + g.offset for n, g in gauges.items()}
