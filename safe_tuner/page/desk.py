"""The study that the page is on. One call works on it at a time."""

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
        self._directory = directory
        self._bench: Workbench | None = None
        self._lock = threading.Lock()
        self.find()  # A study that cannot be opened is refused at once.

    def find(self) -> Workbench | None:
        """The shell may have begun the study meanwhile."""
        if not self._bench and self._directory and Workbench.exists(self._directory):
            self._bench = Workbench(self._directory)
        return self._bench

    @property
    def bench(self) -> Workbench:
        if not (bench := self.find()):
            raise InputError("there is no study yet; give a log first")
        return bench

    def turn_to(self, directory: Path) -> None:
        self._directory, self._bench = directory, None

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
