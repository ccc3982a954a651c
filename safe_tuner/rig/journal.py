"""What a killed run leaves for the next one: whether the machine may be on untried gains."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from safe_tuner.rig.errors import RigError
from safe_tuner.storage.text import write_text
from safe_tuner.study.trial import Values


class Journal:
    """Lives in the study's `rig` folder, beside what the commands printed."""

    def __init__(self, directory: Path) -> None:
        self.folder = directory.absolute() / "rig"
        self._path = self.folder / "unsettled.json"

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Keep a second run away. SQLite's lock is portable, and dies with its process."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(self.folder / "run.lock", timeout=0)) as lock:
            try:
                lock.execute("BEGIN EXCLUSIVE")
            except sqlite3.OperationalError as error:
                raise RigError(
                    f"another run seems to be driving the rig from {self.folder.parent} ({error})"
                ) from None
            yield

    @property
    def unsettled(self) -> bool:
        return self._path.exists()

    @property
    def running(self) -> int | None:
        """The trial whose command was started, and whose end nobody saw."""
        return self._entry("running")

    @property
    def began(self) -> float:
        """When that was, by the clock that stamps files."""
        return self._path.stat().st_mtime

    @property
    def safe(self) -> Any:
        """The gains that the last run would have gone back to, if it noted any."""
        return self._entry("safe")

    def unsettle(self, safe: Values | None, running: int | None = None) -> None:
        """On disk before the machine is touched."""
        write_text(self._path, json.dumps({"running": running, "safe": safe}))

    def settle(self) -> None:
        with suppress(OSError):  # At worst, the next run applies safe gains once more.
            self._path.unlink()

    def _entry(self, key: str) -> Any:
        with suppress(OSError, ValueError, LookupError, TypeError):
            return json.loads(self._path.read_text("utf-8"))[key]
        return None
