"""Learn the impulse response P of `impulse.py` from the trials' own logs.

Each log gives y = y0 + P * push + noise, where the push is what its action differed by from the
reference law's, and y0 is common to all. Taking the mean over the logs out leaves a regression.
Where the loop began at rest, the set-point step is a push too, and a far larger one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from safe_tuner.twins.learned import series
from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.feedback import respond
from safe_tuner.twins.learned.impulse import ImpulsePlant
from safe_tuner.twins.learned.series import Array
from safe_tuner.twins.learned.signal_fit import SignalFit, Step

# The doubt about the plant's gain that the regression does not show. Even a linear plant's margins
# are off by about the least; the most goes with a step that no other gains have confirmed.
_LEAST_DOUBT, _UNCONFIRMED_DOUBT, _MOST_DOUBT = 0.01, 0.1, 0.2


class Rest(NamedTuple):
    """Where the loop stood before the set-point moved, and the row in which it did."""

    signals: Array
    actions: Array
    until: int


@dataclass(frozen=True)
class Logs:
    """The trials side by side, the reference first.

    Args:
        names: Of the p signals.
        signals: (trials, episodes, p, n).
        actions: (trials, episodes, a, n).
        free: Like `actions`: where the action was within its bounds.
        taps: (trials, a, p, lags): each trial's feedback.
        distinct: How many different gains they have.
    """

    names: list[str]
    signals: Array
    actions: Array
    free: Array
    taps: Array
    distinct: int


def fit_impulse(
    logs: Logs, integral_gain: Array, rest: Rest | None, draws: int, rng: np.random.Generator
) -> list[ImpulsePlant]:
    """Draws of the plant for each episode of the reference trial.

    Args:
        logs: The trials.
        integral_gain: (a, p): that of the reference law.
        rest: Given if the episode may be a set-point step from rest.
        draws: How many.
        rng: Their source of randomness.
    """
    _check_starts(logs)
    taps = logs.taps[0]
    pushes = logs.actions - logs.actions[0] - respond(taps, logs.signals - logs.signals[0])
    distinct = logs.distinct if pushes.any() else 1
    steps: list[Step | None] = [None] * len(logs.names)
    if rest is not None:
        moved = logs.signals[0, 0] - rest.signals[:, None]
        push = logs.actions[0, 0] - rest.actions[:, None] - respond(taps, moved)
        steps = [Step(signal, push, rest.until) for signal in moved]
    elif distinct == 1:
        raise Declined("it needs logs at two different gains")
    swings = logs.actions[0].std(axis=-1).max(axis=0)
    settled = not integral_gain.any() or has_one_integrator(integral_gain)
    single = np.where(settled, integral_gain[0], 0.0)
    fits = [
        SignalFit(name, logs.signals[:, :, i], pushes, swings, distinct, steps[i], single[i])
        for i, name in enumerate(logs.names)
    ]

    # Noise reaches the pushes through the feedback, and would bias P. So what a first fit leaves
    # unexplained is followed through each law, and taken out of the regressors.
    noise = np.stack([fit.residuals for fit in fits], axis=2)
    free = logs.free.all(axis=2, keepdims=True)
    noise_pushes = free * respond(logs.taps[:, None] - taps, noise * free)
    heights = [fit.draw(noise_pushes, draws, rng) for fit in fits]
    scatter = np.stack([fit.scatter(h, rng) for fit, h in zip(fits, heights, strict=True)], axis=2)

    scatter[..., 0] = 0  # A law takes its first reading as the origin of its derivative.
    stacked = np.stack(heights, axis=1)

    doubt = max(fit.misfit for fit in fits) if distinct > 1 else _UNCONFIRMED_DOUBT
    quantiles = rng.permutation(ndtri((np.arange(draws) + 0.5) / draws))
    errors = np.clip(doubt, _LEAST_DOUBT, _MOST_DOUBT) * quantiles
    return [
        ImpulsePlant(signals, logs.actions[0, i], taps, stacked, errors, scatter[:, i], settled)
        for i, signals in enumerate(logs.signals[0])
    ]


def has_one_integrator(integral_gain: Array) -> bool:
    once = np.isfinite(integral_gain).all()
    return bool(once and len(integral_gain) == np.count_nonzero(integral_gain) == 1)


def _check_starts(logs: Logs) -> None:
    swing = np.ptp(logs.signals, axis=-1).max(axis=(0, 1))
    allowed = 0.15 * swing + 8 * series.white_noise(logs.signals).max(axis=(0, 1))
    apart = np.ptp(logs.signals[..., 0], axis=0).max(axis=0)
    for name in np.array(logs.names)[apart > allowed]:
        raise Declined(f"the logs do not repeat: {str(name)!r} starts from different values")
