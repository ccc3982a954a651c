"""Candidate gains closed around the draws of a plant, in one episode of one experiment.

Shapes name s draws, m candidates, p signals, a actions, n rows and k frequencies.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from safe_tuner.identification.plants import Conditions, Plants
from safe_tuner.identification.series import Array
from safe_tuner.twins.learned.clock import Run
from safe_tuner.twins.learned.feedback import Feedback, frequency_response
from safe_tuner.twins.learned.law import Gains, Law, side_by_side
from safe_tuner.twins.learned.scoring import Batch

_MOST_VALUES = 30_000_000  # in one run through time, to bound its memory
CACHED_CANDIDATES = 24  # in the frequency domain, so that the arrays stay in the processor's cache
# Records are faded by this factor before the FFT, so that its circular convolution is a causal one.
# Less would wrap around, and more would magnify single precision's rounding.
FADE = 1e-4


@dataclass(frozen=True)
class Machine:
    """The law and the draws of the plant, whose outputs are the `signals`.

    `inputs` are the other signals that matter. `probe` gives the law's linear part along a run.
    """

    law: Law
    plants: Plants
    signals: Sequence[str]
    inputs: Sequence[str]
    probe: Callable[[Run], Feedback]

    def run(
        self,
        gains: Gains,
        inputs: Mapping[str, Any],
        conditions: Conditions,
        offsets: Array,
        dtype: type = np.float64,
        by_hand: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """As `Plants.run`. `by_hand` holds (n, a, 1, m) actions that replace the law's, or NaN."""
        draws = len(self.plants)
        law = self.law.for_draws(draws)
        tiled: Gains = {
            name: np.tile(values.astype(dtype), (draws, 1)) for name, values in gains.items()
        }
        step, added = law.start(tiled, offsets), list(offsets.astype(dtype))
        low, high, bounded = law.loop.low.tolist(), law.loop.high.tolist(), law.bounded

        def act(time: int, signals: Array, actions: Array) -> None:
            row = {name: values[time] for name, values in inputs.items()}
            row.update(zip(self.signals, signals, strict=True))
            for index, wanted in enumerate(step(row)):
                action = np.add(wanted, added[index], out=actions[index])
                if bounded:
                    np.minimum(np.maximum(action, low[index], out=action), high[index], out=action)
            if by_hand is not None:
                np.copyto(actions, by_hand[time], where=~np.isnan(by_hand[time]))

        return self.plants.run(conditions, act, len(next(iter(gains.values()))), dtype)


@dataclass(frozen=True)
class ClosedLoop:
    """An episode, to be run with any gains.

    Args:
        machine: What runs it.
        run: The log whose inputs are replayed, and whose rows are read.
        conditions: The start and the disturbance of each draw.
        offsets: (a, s, 1): what each draw adds to the law's action.
    """

    machine: Machine
    run: Run
    conditions: Conditions
    offsets: Array
    _ready: dict[tuple[str, ...], Batch] = field(default_factory=dict, init=False, repr=False)

    @property
    def law(self) -> Law:
        return self.machine.law

    def simulate(self, gains: Gains, with_actions: bool = True) -> Iterator[tuple[Array, Batch]]:
        """The (s, m) responses, some candidates at a time, with their indices."""
        pending, law = np.arange(len(next(iter(gains.values())))), self.law
        if len(pending) == 1 and (ready := self._ready.get(_key(gains))):
            yield pending, ready
            return
        if len(pending) and self._is_linear:
            taps, first, added = self._feedback.in_full(gains)
            saturating = []
            for part in parts(pending, CACHED_CANDIDATES):
                signals, actions = self._run_linear(
                    taps[part], first[part], added[part], with_actions or law.bounded
                )
                if law.bounded:
                    low, high = law.loop.low[0], law.loop.high[0]
                    beyond = (actions.min(-1) < low) | (actions.max(-1) > high)
                    saturating.append(part[beyond.any(axis=(0, 1))])
                if not saturating or len(saturating[-1]) < len(part):
                    yield part, self.batch(signals, actions)  # The saturating ones come again.
            pending = np.concatenate([pending[:0], *saturating])
        channels = len(self.machine.signals) + 2 * len(law.offset)
        width = len(self.machine.plants) * len(self.run.fine) * channels
        for part in parts(pending, max(2 * _MOST_VALUES // width, 1)):
            yield part, self.batch(*self._run({name: v[part] for name, v in gains.items()}))

    def batch(self, signals: Array, actions: Array) -> Batch:
        """At the rows of the log."""
        logged, rows = self.run.logged, slice(0, len(self.run.fine), self.run.every)
        inputs = {name: logged.signals[name] for name in self.machine.inputs}
        driven = dict(zip(self.machine.signals, signals[..., rows], strict=True))
        loop = replace(self.law.loop, dt=logged.dt)
        return Batch(inputs | driven, actions[..., rows], None, loop)

    @cached_property
    def _feedback(self) -> Feedback:
        return self.machine.probe(self.run)

    @cached_property
    def _is_linear(self) -> bool:
        actions, loop = self.run.fine.actions, self.law.loop
        inside = len(actions) == 1 and loop.low[0] < actions.min() and actions.max() < loop.high[0]
        straight = inside and self.law.is_straight and self.machine.plants.is_linear
        return bool(straight and self._feedback.linear and self._dtype is np.float32)

    @cached_property
    def _dtype(self) -> type:
        """Single precision, unless the motion is tiny beside its operating point."""
        values = np.vstack([self.run.fine.stacked(self.machine.signals), self.run.fine.actions])
        sizes = np.abs(values).max(axis=1)
        fine = (sizes <= 1e3 * np.ptp(values, axis=1)) & (sizes < 1e12) & (sizes > 1e-12)
        return np.float32 if fine.all() else np.float64

    def _run(self, gains: Gains) -> tuple[Array, Array]:
        inputs = {name: self.run.fine.signals[name].tolist() for name in self.machine.inputs}
        return self.machine.run(gains, inputs, self.conditions, self.offsets, self._dtype)[:2]

    def _run_linear(
        self, taps: Array, first: Array, added: Array, with_actions: bool
    ) -> tuple[Array, Array]:
        """As `_run`, for linear laws with one action, by one division in the frequency domain.

        With y and u the changes from the log, y = drift + G u and u = wanted + K y.

        Args:
            taps: (m, 1, p, lags): each law's feedback.
            first: Likewise, for the first reading.
            added: (m, 1, n): what each adds to the probed law's action on the logged signals.
            with_actions: Whether the actions are worth working out; if not they are the log's.
        """
        episode = self.run.fine
        size, fade, points, response, drift, wanted = self._spectra
        law = frequency_response(taps[:, 0], points).swapaxes(0, 1).astype(np.complex64)[:, None]
        push = wanted + fft.rfft(added[:, 0] * fade, size).astype(np.complex64)
        if not np.allclose(first, taps, rtol=1e-6, atol=1e-9 * np.abs(taps).max()):
            more = frequency_response((first - taps)[:, 0], points).astype(np.complex64)
            push += (self._first_changes @ more).swapaxes(0, 1)
        around = 1 - law[0] * response[0]
        for index in range(len(law)):
            push += law[index] * drift[index]
            around -= law[index] * response[index] if index else 0
        push *= around.conj()  # NumPy's complex division is several times slower than this.
        push *= 1 / np.square(np.abs(around))
        changes = response * push
        changes += drift

        def in_time(spectra: Array, logged: Array) -> Array:
            values = fft.irfft(spectra, size)[..., : len(episode)]
            values *= (1 / fade).astype(np.float32)
            values += logged[:, None, None].astype(np.float32)
            return values

        signals = in_time(changes, episode.stacked(self.machine.signals))
        if not with_actions:
            return signals, np.broadcast_to(episode.actions[:, None, None], signals[:1].shape)
        return signals, in_time(push[None], episode.actions)

    @cached_property
    def _first_changes(self) -> Array:
        """(s, p): how the first readings differ from the log's."""
        state, _, _, offsets = self.conditions
        readings = (self.machine.plants.output_matrix @ state + offsets[0])[..., 0]
        return (readings - self.run.fine.stacked(self.machine.signals)[:, 0]).astype(np.float32)

    @cached_property
    def _spectra(self) -> tuple[int, Array, Array, Array, Array, Array]:
        """The size of the FFT, the fading, the points in log z, and the terms of `_run_linear`."""
        plants, episode = self.machine.plants, self.run.fine
        size, rate = fft.next_fast_len(len(episode), real=True), -np.log(FADE) / len(episode)
        fade = np.exp(-rate * np.arange(len(episode)))
        points = rate + 2j * np.pi * fft.rfftfreq(size)

        def transformed(values: Array) -> Array:
            """(n, s, c, 1) -> (s, k, c, 1)."""
            return fft.rfft(values * fade[:, None, None, None], size, axis=0).swapaxes(0, 1)

        state, earlier, pushes, offsets = self.conditions
        applied = episode.actions.T[..., None, None] + np.zeros_like(earlier[:1])
        pushes = pushes + plants.input_matrix @ plants.arriving(np.concatenate([earlier, applied]))
        resolvent = plants.resolvent(points)
        entering = transformed(pushes) + np.exp(points)[:, None, None] * state[:, None]
        logged = episode.stacked(self.machine.signals).T[:, None, :, None]
        drift = (resolvent @ entering + transformed(offsets - logged))[..., 0].transpose(2, 0, 1)
        response = plants.response(points, resolvent)[:, :, 0].swapaxes(0, 1)
        wanted = self._feedback.replay[0] - episode.actions[0] + self.offsets[0]
        terms = response[:, :, None], drift[:, :, None], fft.rfft(wanted * fade, size)[:, None]
        return size, fade, points, *(term.astype(np.complex64) for term in terms)  # type: ignore[return-value]


def run_each(loops: Sequence[ClosedLoop], params: Sequence[Mapping[str, float]]) -> list[Batch]:
    """Different episodes side by side, each under its own gains or, if manual, its own actions."""
    found = []
    longest = max((each.conditions.pushes.size for each in loops), default=1)
    for part in parts(np.arange(len(loops)), max(_MOST_VALUES // 4 // longest, 1)):
        some, machine = [loops[index] for index in part], loops[0].machine
        gains = {name: np.array([params[index][name] for index in part]) for name in params[0]}
        inputs = {n: side_by_side([e.run.fine.signals[n] for e in some]).T for n in machine.inputs}
        state, earlier, pushes, offsets = zip(*(each.conditions for each in some), strict=True)
        conditions = Conditions(
            np.concatenate(state, axis=-1),
            np.concatenate(earlier, axis=-1),
            *(side_by_side([v[..., 0].T for v in each]).T for each in (pushes, offsets)),
        )
        by_hand = None
        if any(each.run.manual for each in some):
            set_ = [np.where(each.run.manual, each.run.fine.actions, np.nan) for each in some]
            by_hand = side_by_side(set_).T[:, :, None]
        added = np.concatenate([each.offsets for each in some], axis=-1)
        signals, actions, _ = machine.run(gains, inputs, conditions, added, by_hand=by_hand)
        found += [e.batch(signals[:, :, [i]], actions[:, :, [i]]) for i, e in enumerate(some)]
    return found


def run_ahead(loops: Sequence[ClosedLoop], params: Mapping[str, float]) -> None:
    """For one set of gains that `simulate` is about to be asked for in each of these loops.

    Those that must be run through time then share one run, which costs what one of them would.
    """
    slow = [loop for loop in loops if not loop._is_linear or loop.law.bounded]
    for loop, batch in zip(slow, run_each(slow, [params] * len(slow)), strict=True):
        loop._ready.clear()
        loop._ready[_key(params)] = batch


def _key(gains: Mapping[str, Any]) -> tuple[str, ...]:
    """To fewer digits than the way to the models' scale and back keeps."""
    return tuple(f"{np.ravel(gains[name])[0]:.11g}" for name in sorted(gains))


def parts(indices: Array, most: int) -> list[Array]:
    return np.array_split(indices, -(-len(indices) // most)) if len(indices) else []
