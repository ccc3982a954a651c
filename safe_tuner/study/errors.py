"""What the package raises and warns."""


class InputError(ValueError):
    """A name or value was refused. Nothing was changed."""


class StorageError(RuntimeError):
    """The study file could not be read or written. Nothing in it was overwritten."""


class StudyStopped(RuntimeError):
    """Going on would be unsafe. The message says what to do."""


class NothingCertified(RuntimeError):
    """No gains are known to be safe for what was asked."""


class SafetyWarning(UserWarning):
    """Something happened that the person at the machine should know."""
