"""What ends a run on a rig."""

from safe_tuner.study.errors import InputError


class RigError(RuntimeError):
    """The rig did not do as it was told."""


class WrongGains(InputError):
    """A log shows that the machine ran other gains than it was given."""


class Quit(Exception):
    """The person at the rig has had enough."""
