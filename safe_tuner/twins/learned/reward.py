"""The reward as a function of the signals and the action, fitted from the logs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from safe_tuner.identification.series import Array, rms
from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.episode import Episode

_EXACT, _WORST = 1e-3, 0.05  # the error of a fit, as a share of the rewards' spread
_MOST_IN_PRODUCTS = 12  # signals and actions
_MOST_ROWS = 3000


class _Term(NamedTuple):
    """A product of signals (by name) and actions (by index), or its magnitude."""

    factors: tuple[str | int, ...]
    magnitude: bool = False


@dataclass(frozen=True)
class Reward:
    """A weighted sum of terms, of the signals before each step or `after` it."""

    weights: dict[_Term, float]
    after: bool

    @property
    def signals(self) -> set[str]:
        return {f for term in self.weights for f in term.factors if isinstance(f, str)}

    def __call__(self, signals: Mapping[str, Array], actions: Array) -> Array:
        total = np.zeros_like(actions[0, ..., 1:])
        for term, weight in self.weights.items():
            total += weight * _value(term, signals, actions, self.after)
        return total


def fit_reward(episodes: Sequence[Episode]) -> Reward:
    """The simplest form that holds: squares, magnitudes, or any quadratic."""
    if any(episode.rewards is None for episode in episodes):
        raise Declined("the logs hold no reward")
    every = 1 + sum(map(len, episodes)) // _MOST_ROWS
    rewards = np.concatenate([np.asarray(episode.rewards)[:-1:every] for episode in episodes])
    names: list[str | int] = [*episodes[0].signals, *range(len(episodes[0].actions))]
    linear = [_Term(()), *(_Term((name,)) for name in names)]
    squares = [_Term((name, name)) for name in names]
    forms = [linear + squares, linear + squares + [_Term((name,), True) for name in names]]
    if len(names) <= _MOST_IN_PRODUCTS:
        forms.append(linear + [_Term(pair) for pair in combinations_with_replacement(names, 2)])

    best, least = None, np.inf
    spread = rewards.std() or 1.0
    for terms in forms:
        for after in (False, True):
            columns = np.array([_column(term, episodes, after, every) for term in terms])
            sizes = np.maximum(rms(columns), 1e-300)
            columns /= sizes[:, None]
            weights = np.linalg.lstsq(columns.T, rewards, rcond=1e-6)[0]
            weights *= np.abs(weights) > 1e-5 * spread
            error = float(rms(rewards - weights @ columns) / spread)
            if error < least / 2:
                scaled = zip(terms, (weights / sizes).tolist(), strict=True)
                best, least = Reward({t: weight for t, weight in scaled if weight}, after), error
            if best and least < _EXACT:
                return best
    if best is None or least > _WORST:
        raise Declined(
            "the reward is no sum of squares or magnitudes of the logged signals and action: "
            f"the best fit misses {least:.0%} of its spread"
        )
    return best


def _column(term: _Term, episodes: Sequence[Episode], after: bool, every: int) -> Array:
    parts = [np.ones(len(e) - 1) * _value(term, e.signals, e.actions, after) for e in episodes]
    return np.concatenate([part[::every] for part in parts])


def _value(term: _Term, signals: Mapping[str, Array], actions: Array, after: bool) -> Any:
    rows = slice(1, None) if after else slice(-1)
    factors = [
        signals[factor][..., rows] if isinstance(factor, str) else actions[factor, ..., :-1]
        for factor in term.factors
    ]
    product = factors[0] * factors[1] if len(factors) == 2 else factors[0] if factors else 1.0
    return np.abs(product) if term.magnitude else product
