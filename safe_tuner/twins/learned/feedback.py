"""The linear part of a law, found by probing it along a logged episode.

Nothing is assumed of the controller: a nudge to one reading shows its impulse response, and further
probes show whether it is linear in the signals and in the gains. A law that clips by itself is
probed near its rest instead, where it is linear.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from safe_tuner.identification import series
from safe_tuner.identification.series import Array
from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.law import Gains, Law

_NUDGE = 1e-4  # of a signal's range, or of a gain
_NEGLIGIBLE = 1e-5
# The shares of the logged motion that may lead a fresh law away from its bounds, and not beyond.
_LEADS = (0.03, -0.03, 0.3, -0.3)


def probe(
    law: Law, params: Mapping[str, float], episode: Episode, signals: Sequence[str]
) -> "Feedback":
    """Along the episode if that shows a linear part, and else near the rest at which it ends."""
    along = Feedback(law, params, episode, signals)
    near_rest = (Feedback(law, params, episode, signals, lead) for lead in _LEADS)
    return along if along.known else next((each for each in near_rest if each.known), along)


class Feedback:
    """A law's response to `signals`, with its bounds lifted.

    A response is held as `taps`, (actions, signals, lags): the impulse response's differences,
    which die away even where the law integrates. The last entry is no lag: it is added to the
    differences at every lag, for a law that integrates twice, as a cascade does.

    Args:
        law: The law.
        params: The gains of the episode.
        episode: The record along which it is probed.
        signals: The names of those that the plant drives.
        lead: If not 0, the record has only this share of the episode's motion, and then rests.

    Attributes:
        taps: The response at `params`.
        replay: Its (actions, n) on the episode, with no offset.
        linear: Whether the response holds for changes of any size.
        known: Whether `at` gives the small-signal response at any gains.
    """

    def __init__(
        self,
        law: Law,
        params: Mapping[str, float],
        episode: Episode,
        signals: Sequence[str],
        lead: float = 0.0,
    ) -> None:
        self._law, self._signals = law.linear(), signals
        self._latest: tuple[Array, Array, Array] | None = None
        self._episode = _calmed(episode, lead) if lead else episode
        self._bounds = (law.loop.low[:, None], law.loop.high[:, None]) if lead else None
        self._names, self._centre = list(params), np.array(list(params.values()))
        length, actions = len(episode), episode.actions.T
        limited = np.flatnonzero(((actions <= law.loop.low) | (actions >= law.loop.high)).any(1))
        # Late, and after any saturation, since a user's function may clip by itself.
        self._when = min(max(length // 2, limited.max(initial=0) + 1), 3 * length // 4)
        self._when = length // 2 if lead else self._when
        ranges = np.ptp(episode.stacked(signals), axis=1)
        self._ranges = np.where(ranges > 0, ranges, 1.0)

        sizes = np.where(self._centre != 0, self._centre, 1.0)
        elsewhere = self._centre - sizes * np.linspace(0.2, 0.4, len(sizes))
        nudged = self._centre + np.diag(100 * _NUDGE * sizes)
        shake = (_NUDGE if lead else 10) * self._ranges[:, None] * np.sin(np.arange(length) ** 2)
        shake[:, : self._when if lead else 0] = 0
        taps, replays, shaken = self._probe(np.vstack([self._centre, elsewhere, nudged]), shake)

        usual = taps[:, :, : len(signals)]
        reach = np.abs(usual).max(axis=-1, keepdims=True)
        lasting = np.abs(usual - _lasting(usual)) > _NEGLIGIBLE * reach
        lags = np.nonzero(lasting)[-1].max(initial=0) + 1
        settles = lags < taps.shape[-1]
        self._lags = min(lags + 1, taps.shape[-1])
        taps = self._trimmed(taps)
        self._both, self.replay = taps[0], replays[0]
        self.taps = self._both[:, : len(signals)]
        per_gain = 1 / (100 * _NUDGE * sizes)
        self._tap_slopes = (taps[2:] - taps[0]) * per_gain[:, None, None, None]
        self._replay_slopes = (replays[2:] - replays[0]) * per_gain[:, None, None]

        guessed_taps, guessed_replay = self._extrapolated(elsewhere[None])
        follows = settles and _close(respond(self.taps, shake), shaken - replays[0])
        self.linear = follows and not lead
        self._affine = _close(guessed_taps[0, :, : len(signals)], taps[1, :, : len(signals)]) and (
            not self.linear or _close(guessed_replay[0] - replays[0], replays[1] - replays[0])
        )
        is_linear_here = follows or (self._affine and not lead)
        self.known = bool(settles and is_linear_here and self.taps.any())

    @property
    def static(self) -> bool:
        """Whether the action depends on the present signals alone."""
        later = np.abs(self.taps.cumsum(axis=-1)[..., 1:])
        return bool((later <= _NEGLIGIBLE * np.abs(self.taps[..., :1])).all())

    def at(self, gains: Gains) -> Array:
        """The taps of (m,) gains."""
        return self.in_full(gains)[0]

    def in_full(self, gains: Gains) -> tuple[Array, Array, Array]:
        """Their taps, those for the very first reading, and what they add to `replay`.

        The first reading differs, since a derivative begins from it.
        """
        table = np.column_stack([gains[name] for name in self._names])
        taps, replays = self._extrapolated(table) if self._affine else self._probed(table)
        usual, first = np.split(taps, 2, axis=2)
        return usual, first, replays - self.replay

    def _probed(self, table: Array) -> tuple[Array, Array]:
        """The margins and the responses of the same gains are asked for one after another."""
        latest = self._latest
        if (
            latest
            and np.shape(latest[0]) == table.shape
            and np.allclose(latest[0], table, 1e-12, 0)
        ):
            return latest[1:]
        taps, replays, _ = self._probe(table, 0.0)
        taps = self._trimmed(taps)
        if self._bounds:  # Gains under which it meets a bound even so have no known response.
            late, (low, high) = replays[..., self._when :], self._bounds
            inside = ((low < late) & (late < high)).all(axis=(1, 2))
            taps[~(inside & taps.any(axis=(1, 2, 3)))] = np.nan
        self._latest = table, taps, replays
        return taps, replays

    def _extrapolated(self, table: Array) -> tuple[Array, Array]:
        moves = table - self._centre
        return (
            self._both + np.tensordot(moves, self._tap_slopes, 1),
            self.replay + np.tensordot(moves, self._replay_slopes, 1),
        )

    def _probe(self, table: Array, shake: Array | float) -> tuple[Array, Array, Array]:
        """For each row of gains both kinds of taps and a replay; and the first row's, shaken."""
        count, each = len(table), 1 + 2 * len(self._signals)
        owners = np.append(np.repeat(np.arange(count), each), 0)
        records = {n: np.tile(v, (len(owners), 1)) for n, v in self._episode.signals.items()}
        nudges = _NUDGE * self._ranges
        shakes = np.broadcast_to(shake, (len(nudges), len(self._episode)))
        for index, name in enumerate(self._signals):
            records[name][1 + index : -1 : each, self._when] += nudges[index]
            records[name][1 + len(nudges) + index : -1 : each, 0] += nudges[index]
            records[name][-1] += shakes[index]
        actions = self._law.replay(dict(zip(self._names, table[owners].T, strict=True)), records)
        probes = actions[:-1].reshape(count, each, *actions.shape[1:])
        usual, first = np.split(probes[:, 1:] - probes[:, :1], 2, axis=1)
        usual = usual[..., self._when :]
        responses = np.hstack([usual, first[..., : usual.shape[-1]]])
        responses /= np.tile(nudges, 2)[:, None, None]
        return np.diff(responses, prepend=0).swapaxes(1, 2), probes[:, 0], actions[-1]

    def _trimmed(self, taps: Array) -> Array:
        """The last lag takes all later ones, so that the integral gain stays exact."""
        lasting = _lasting(taps)
        fading = taps - lasting
        rest = fading[..., self._lags - 1 :].sum(axis=-1, keepdims=True)
        return np.concatenate([fading[..., : self._lags - 1], rest, lasting], axis=-1)


def _calmed(episode: Episode, lead: float) -> Episode:
    """The log at four times its pace and a share of its size, and then the rest at its end."""
    signals = {}
    for name, values in episode.signals.items():
        rest, quick = np.median(values[-(len(values) // 10) :]), values[::4]
        signals[name] = rest + lead * np.pad(quick - rest, (0, len(values) - len(quick)))
    return replace(episode, signals=signals)


def _lasting(differences: Array) -> Array:
    """The constant at which they end, if they do."""
    late = differences[..., -(differences.shape[-1] // 4 + 1) :]
    level = late.mean(axis=-1, keepdims=True)
    return np.where(np.ptp(late, axis=-1, keepdims=True) < 0.01 * np.abs(level), level, 0.0)


def respond(taps: Array, signals: Array) -> Array:
    """(..., actions, signals, lags), (..., signals, n) -> the change in the actions."""
    lasting = taps[..., -1] @ signals.cumsum(axis=-1)
    return (series.apply(taps[..., :-1], signals) + lasting).cumsum(axis=-1)


def frequency_response(taps: Array, points: Array) -> Array:
    """At z = exp(points), in place of the lags."""
    powers = np.exp(-np.arange(taps.shape[-1])[:, None] * points) / -np.expm1(-points)
    powers[-1] = np.expm1(-points) ** -2
    return (taps.reshape(-1, len(powers)) @ powers).reshape(*taps.shape[:-1], -1)


def _close(values: Array, truth: Array) -> bool:
    return bool(np.abs(values - truth).max() <= 1e-3 * np.abs(truth).max())
