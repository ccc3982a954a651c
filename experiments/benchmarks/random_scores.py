"""A method that scores at random, to measure what ISE-BO's choice is worth beside the rules."""

from collections.abc import Iterator
from contextlib import contextmanager

from safe_tuner.acquisition.methods import METHODS
from safe_tuner.acquisition.pick import highest
from safe_tuner.acquisition.search import Search
from safe_tuner.models.space import Array

RANDOM_SCORES = "random scores"


class _Random:
    name, reason = "random", "improve"

    def __init__(self, search: Search) -> None:
        self._rng = search.rng

    def __call__(self, points: Array, targets: Array) -> Array:
        return self._rng.random((len(points), 1))


@contextmanager
def random_scores() -> Iterator[str]:
    """The method's name, which a `Tuner` knows only meanwhile."""
    METHODS["random"] = lambda search: highest(search, [_Random(search)])
    try:
        yield "random"
    finally:
        del METHODS["random"]
