"""How a part of the twin stands down."""

from collections.abc import Mapping


class Declined(Exception):
    """The logs support no prediction. The message says why, in the engineer's words.

    `misnoted` is as in `LogForecast`, since that holds without a model of the plant.
    """

    def __init__(self, reason: str, misnoted: Mapping[int, str] | None = None) -> None:
        super().__init__(reason)
        self.misnoted = dict(misnoted or {})
