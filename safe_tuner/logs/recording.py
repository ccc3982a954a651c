"""What every reader gives, and the refusals that they share."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_tuner.study.errors import InputError

Array = NDArray[np.float64]

MOST_SAMPLES = 2_000_000
_MOST_LISTED = 60


class Series(NamedTuple):
    """One channel. Its times are in seconds, on a clock that all channels of the file share."""

    times: Array
    values: Array


@dataclass(frozen=True)
class Recording:
    """`series` follows `Layout.channels`. `cut_off` says what shows that it is not whole.

    `dropouts` holds the time and the length of each stretch that the logger says it has lost.
    """

    series: list[Series]
    cut_off: str = ""
    dropouts: Sequence[tuple[float, float]] = ()
    remarks: Sequence[str] = ()


class Listed(NamedTuple):
    """A channel that a file offers.

    Args:
        source: What names it in a `[log]` table.
        label: Its heading, with its unit if the file gives one.
        kind: "numbers", "moments" if it holds dates or times of day, or else "words".
    """

    source: str | int
    label: str
    kind: str = "numbers"


def no_such_channel(wanted: object, available: Iterable[str]) -> InputError:
    """Lists what the file has; of very many, those that resemble the wanted name most."""
    names = [name[:200] for name in dict.fromkeys(available) if name]

    def likeness(name: str, exact: bool = True) -> float:
        matcher = SequenceMatcher(None, str(wanted).lower(), name.lower())
        return matcher.ratio() if exact else matcher.quick_ratio()

    nearest = set(sorted(names, key=lambda name: -likeness(name, exact=False))[:_MOST_LISTED])
    listed = [name for name in names if name in nearest]
    guess = max(listed, key=likeness, default="")
    hint = f"did you mean {guess!r}? " if likeness(guess) >= 0.5 else ""
    more = f" and {len(names) - len(listed)} more" if len(names) > len(listed) else ""
    has = ", ".join(map(repr, listed)) or "none"
    return InputError(f"there is no channel {wanted!r}; {hint}it has {has}{more}")


def check_samples(count: int, what: object) -> None:
    if count > MOST_SAMPLES:
        raise InputError(f"{what} has too many samples; at most {MOST_SAMPLES} are supported")


@contextmanager
def naming_damage(remedy: str = "") -> Iterator[None]:
    """A library that meets a broken file may raise anything."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error)[:300] or type(error).__name__
        raise InputError(f"it is cut off or damaged ({cause}){remedy}") from None
