"""The studies that the page has open. One call works on them at a time."""

import secrets
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from safe_tuner import InputError
from safe_tuner.workbench import Workbench


class Desk:
    """`progress` says what the present call is doing, and can be read while it runs."""

    def __init__(self, directory: Path | None) -> None:
        if directory is not None and directory.exists() and not directory.is_dir():
            raise InputError(f"{directory} is a file, not a folder; drop a log on the page instead")
        self.given, self.progress = directory, ""
        self._benches: dict[str, Workbench] = {}
        self._lock = threading.Lock()
        self.latest()  # A study that cannot be opened is refused at once.

    def latest(self) -> str | None:
        """The key of the study that was begun last. The shell may have begun it."""
        if not self._benches and self.given and Workbench.exists(self.given):
            self.open(self.given)
        return next(reversed(self._benches), None)

    def open(self, directory: Path) -> str:
        key = secrets.token_hex(4)
        self._benches[key] = Workbench(directory)
        return key

    def bench(self, key: object) -> Workbench:
        """Each tab names its own study, so that a log cannot land in that of another tab."""
        if not (isinstance(key, str) and key in self._benches):
            raise InputError(
                "this server does not have that study; open the address that it printed"
            )
        return self._benches[key]

    def report_progress(self, words: str) -> None:
        self.progress = words

    @contextmanager
    def working(self, said: list[str]) -> Iterator[None]:
        """The warnings of the work go to `said`."""
        with self._lock, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for kind in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
                warnings.simplefilter("ignore", kind)
            try:
                yield
            finally:
                said += dict.fromkeys(str(each.message) for each in caught)
                self.progress = ""
