"""How a part of the twin stands down."""

from collections.abc import Collection, Mapping


class Declined(Exception):
    """The logs support no prediction. The message says why, in the engineer's words.

    `left_out` and `misnoted` are as in `LogForecast`, as far as they hold without a plant.
    """

    def __init__(
        self, reason: str, left_out: Mapping[int, str] | None = None, misnoted: Collection[int] = ()
    ) -> None:
        super().__init__(reason)
        self.left_out, self.misnoted = dict(left_out or {}), set(misnoted)
