"""How a part of the twin stands down."""


class Declined(Exception):
    """The logs support no prediction. The message says why, in the engineer's words."""
