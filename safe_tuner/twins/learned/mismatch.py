"""How far a law's replay is from the logged action."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from safe_tuner.identification import series
from safe_tuner.identification.series import Array, rms
from safe_tuner.twins.learned.clock import Run
from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.law import Law, side_by_side

# As shares of the action's spread. A law that misses by more than `ROUGH` guides nothing.
EXACT, FAR_OFF, ROUGH = 1e-3, 0.3, 0.35
_SMOOTHING = 9  # rows


class Misfit(NamedTuple):
    """A `share` of the action's spread, and its `slow` part, which a plant can follow.

    A coarse log lacks some of the law's steps or digits.
    """

    share: float
    slow: float
    is_coarse: bool

    @property
    def is_tolerable(self) -> bool:
        """The ways in which controllers differ in their last detail stay within this."""
        return self.share <= (0.15 if self.is_coarse else 0.04)

    @property
    def excess(self) -> float:
        """Above 1, it is worth a search for a better law."""
        return self.share / (0.04 if self.is_coarse else 5 * EXACT)

    @property
    def doubt(self) -> float:
        """The part that a right law would not leave."""
        return float(np.sqrt(max(self.slow**2 - (0.15 if self.is_coarse else 0.02) ** 2, 0)))


def replays(law: Law, runs: Sequence[Run], offsets: Sequence[Array]) -> list[Array]:
    """The law's (a, n) actions on each run's own clock, under its gains."""
    gains = {n: np.array([run.record.params[n] for run in runs]) for n in runs[0].record.params}
    signals = {n: side_by_side([run.fine.signals[n] for run in runs]) for n in runs[0].fine.signals}
    actions = law.replay(gains, signals, np.array(offsets).T)
    return [own[:, : len(run.fine)] for own, run in zip(actions, runs, strict=True)]


def free(law: Law, actions: Array) -> Array:
    """Where the (a, n) actions are within their bounds."""
    return (actions > law.loop.low[: len(actions), None]) & (
        actions < law.loop.high[: len(actions), None]
    )


def median(values: Array, where: Array) -> Array:
    rows = zip(values, where, strict=True)
    return np.array([np.median(row[kept]) if kept.any() else 0.0 for row, kept in rows])


def share(law: Law, run: Run, replay: Array, inputs: Collection[str]) -> float:
    """What a replay at the log's rows misses, as a share of the action's spread."""
    return float(np.nan_to_num(rms(_shares(law, run, replay, inputs)).max(), nan=np.inf))


def misfit(law: Law, run: Run, replay: Array, inputs: Collection[str]) -> Misfit:
    """Noise that the law met between rows, or below the last digit, is no fault of the law."""
    return _beyond_noise(_shares(law, run, replay, inputs), run)


def small_signal_misfit(law: Law, run: Run, replay: Array, inputs: Collection[str]) -> Misfit:
    """Without what comes of saturation, which leaves the margins as they are."""
    inside = free(law, run.logged.actions) & free(law, replay)
    shares = _shares(law, run, replay, inputs)
    shares[inside], shares[~inside] = without_levels(shares, inside), 0
    return _beyond_noise(shares, run)


def without_levels(actions: Array, free: Array) -> Array:
    """The free samples of (a, n) actions. Each stretch between saturations has its own level."""
    stretches = (np.cumsum(~free, axis=1) + free.size * np.arange(len(free))[:, None])[free]
    _, owners = np.unique(stretches, return_inverse=True)
    return actions[free] - (np.bincount(owners, actions[free]) / np.bincount(owners))[owners]


def _beyond_noise(shares: Array, run: Run) -> Misfit:
    if not np.isfinite(shares).all():
        return Misfit(np.inf, np.inf, False)
    if (whole := rms(shares)).max() <= 5 * EXACT:
        return Misfit(float(whole.max()), 0.0, run.is_coarse)
    noise = np.array([_unrelated(each, run.logged) for each in shares])
    smooth = rms(uniform_filter1d(shares, _SMOOTHING)) ** 2 - 2 * noise**2 / _SMOOTHING
    coarse = run.is_coarse | (noise > 0.3 * whole)
    sizes = np.where(coarse, np.sqrt(np.maximum(smooth, 0)), whole)
    slow = np.minimum(sizes, rms(uniform_filter1d(shares, _SMOOTHING // 2 + 1)))
    each = map(Misfit, sizes.tolist(), slow.tolist(), coarse.tolist())
    return max(each, key=lambda one: one.excess)


def improvements(errors: Sequence[float], earlier: Sequence[float]) -> Array:
    """For each log, the logarithm of the factor by which its error has fallen."""
    return np.log(np.clip(earlier, 2 * EXACT, FAR_OFF) / np.clip(errors, 2 * EXACT, FAR_OFF))


def _shares(law: Law, run: Run, replay: Array, inputs: Collection[str]) -> Array:
    actions = law.clipped(run.logged.actions)
    spread = np.maximum(actions.std(axis=1), 1e-3 * rms(actions))
    return left_over(law, run, replay, inputs) / np.where(spread > 0, spread, 1.0)[:, None]


def left_over(law: Law, run: Run, replay: Array, inputs: Collection[str]) -> Array:
    """Logged less replayed, without what no replay of this log could get right."""
    episode = run.logged
    difference = law.clipped(episode.actions) - replay
    # A log that begins in motion lacks the derivative from before its first row.
    *_, kd, time = law.acting(run.record.params)
    memory = (time / (time + law.loop.dt)) ** run.every if kd and np.isfinite(time) else 0.0
    fading = memory ** np.arange(max(len(episode) // 10, 1))
    difference[:, : len(fading)] -= difference[:, :1] * fading
    if episode.mended is not None:
        difference[:, np.convolve(episode.mended, np.ones(3))[: len(episode)] > 0] = 0
    if run.is_coarse:  # The rows cannot show the kick that answers a step.
        for values in (v for name, v in episode.signals.items() if name in inputs):
            steps = np.abs(np.diff(values, prepend=values[0])) > 0.1 * np.ptp(values)
            difference[:, maximum_filter1d(steps, 5)] = 0
    return difference


def _unrelated(difference: Array, episode: Episode, lags: int = 6) -> float:
    """The size of what no other linear law would give from the logged signals either."""
    rows = np.arange(lags, len(episode) - 1)
    columns = [
        v[rows - lag] - v.mean() for v in episode.signals.values() for lag in range(-1, lags)
    ]
    table = np.array([*columns, difference[rows - 1], difference[rows - 2], np.ones(len(rows))]).T
    left = difference[rows] - table @ np.linalg.lstsq(table, difference[rows], rcond=None)[0]
    # By the median, since another anti-windup gives a few large differences.
    return float(series.robust_sd(left))
