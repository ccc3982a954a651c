"""A study as one SQLite file. docs/studies.md describes the format.

Rows are only ever added, and each carries a checksum. A connection lasts for one transaction, so
no lock or handle outlives a call, and a killed process leaves nothing that SQLite does not undo.
"""

import io
import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from safe_tuner.storage.record import Event, Record
from safe_tuner.study.changes import Change, as_first_declared
from safe_tuner.study.document import SINCE_FORMAT_3, Document, differences
from safe_tuner.study.errors import InputError, StorageError
from safe_tuner.study.trial import Log, Traces, Trial, as_entry, from_entry

FILE_NAME = "study.sqlite"
FORMAT_VERSION = 3
MAX_BYTES = 2**30
_APPLICATION_ID = int.from_bytes(b"SfTn")
_EXPLORE = "explore {}"
_WAIT_SECONDS = 30
_SIGNS_OF_USE = ("events.out.tfevents.*", "trials.csv", "summary.json")
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    "CREATE TABLE documents (name TEXT PRIMARY KEY, body TEXT NOT NULL, checksum INTEGER NOT NULL)",
    "CREATE TABLE events (id INTEGER PRIMARY KEY, body TEXT NOT NULL, checksum INTEGER NOT NULL)",
)
_FROM_FORMAT_1 = (
    "PRAGMA user_version = 2",
    "CREATE TABLE logs (trial INTEGER PRIMARY KEY, body BLOB NOT NULL, checksum INTEGER NOT NULL)",
)


class StudyFile(Record):
    def __init__(self, directory: str | Path, definition: Document | None = None) -> None:
        """Open the study. With a definition, create it or check that it is the same."""
        super().__init__()
        self.path = Path(directory).absolute() / FILE_NAME
        self._events_read, self._commits_at_once = 0, True
        self._connection: sqlite3.Connection | None = None
        if definition is not None:
            self._create(definition)
        elif not self.path.is_file():
            raise InputError(f"there is no study in {str(directory)!r}: {FILE_NAME} is missing")
        self._check()
        self.definition: Document = self.document("definition")
        self.refresh()
        if definition is not None:
            self.insist("definition", as_first_declared(definition, self.definition, self.changes))

    @property
    def explores(self) -> bool:
        """As last set. It is no part of the definition, since it may change from run to run."""
        return any(each["explore"] for each in self.series(_EXPLORE)[-1:])

    @explores.setter
    def explores(self, explore: bool) -> None:
        if explore != self.explores:
            self.keep(_EXPLORE.format(len(self.series(_EXPLORE)) + 1), {"explore": explore})

    def insist(self, name: str, document: Document) -> None:
        """Store the document, or refuse it if another is stored under that name."""
        if self.document(name) is None:
            self.keep(name, document)
        if changes := differences(self.document(name), json.loads(_row(document)[0])):
            raise InputError(
                f"{self.path.parent} holds a different study: {'; '.join(changes[:5])}. "
                "Use the same definition, or another directory; `amend` changes a limit or a range"
            )

    def keep(self, name: str, document: Any) -> None:
        with self._transaction("IMMEDIATE") as connection:
            query = "INSERT OR IGNORE INTO documents VALUES (?,?,?)"
            connection.execute(query, (name, *_row(document)))
            self.revision += 1

    def refresh(self) -> None:
        with self._transaction() as connection:
            self._read_events(connection)

    @contextmanager
    def changing(self) -> Iterator[None]:
        with self._transaction("IMMEDIATE") as connection:
            self._read_events(connection)
            yield

    @contextmanager
    def all_or_none(self) -> Iterator[None]:
        """As `changing`, for any number of writes. Memory goes back with the file if one fails."""
        with self._lock:
            before = vars(self) | {"_logs": dict(self._logs)}
            self._commits_at_once = False
            try:
                with self.changing():
                    yield
            except BaseException:
                vars(self).update(before, revision=self.revision + 1)
                raise
            finally:
                self._commits_at_once = True

    def write(
        self, events: Sequence[Event], traces: Traces | None = None, log: Log | None = None
    ) -> None:
        with self._transaction("IMMEDIATE") as connection:
            if _version(connection) == 1:
                for statement in _FROM_FORMAT_1:
                    connection.execute(statement)
            bodies = [as_entry(e) if isinstance(e, Trial) else {"change": vars(e)} for e in events]
            # Until it holds what format 2 cannot, a study stays open to the release that wrote it.
            drops = any(isinstance(e, Change) and None in e.constraints.values() for e in events)
            differs = any("experiment" in body for body in bodies)
            if drops or differs or (log and not log["action"].size):
                connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            query = "INSERT INTO events (body, checksum) VALUES (?,?)"
            connection.executemany(query, map(_row, bodies))
            if traces:
                name = f"traces {bodies[-1]['number']}"
                connection.execute("INSERT INTO documents VALUES (?,?,?)", (name, *_row(traces)))
            if log:
                packed = _packed(log)
                row = bodies[-1]["number"], packed, zlib.crc32(packed)
                connection.execute("INSERT INTO logs VALUES (?,?,?)", row)
            if self.path.stat().st_size > 0.95 * MAX_BYTES and (traces or log):
                raise StorageError(f"{self.path} is full; tell the metrics without signals")
            # Memory follows the file, so it never holds what a failed commit lost.
            if self._commits_at_once:
                connection.commit()
            self._read_events(connection)

    def traces(self, number: int) -> Traces | None:
        return self.document(f"traces {number}")

    def log(self, number: int) -> Log | None:
        if number not in self._logs:
            with self._transaction() as connection:
                query = "SELECT CAST(body AS BLOB), checksum FROM logs WHERE trial = ?"
                row = _version(connection) > 1 and connection.execute(query, (number,)).fetchone()
            if row:
                self._logs[number] = _unpacked(self._checked(*row))
        return self._logs.get(number)

    def _create(self, definition: Document) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(f"cannot create {self.path.parent}: {error.strerror}") from error
        # SQLite takes a file of one byte for an empty one, and would write over it.
        size = self.path.stat().st_size if self.path.is_file() else None
        if size == 1:
            raise self._damaged("it is cut short")
        # An empty file is also what a kill during creation leaves, but then nothing else is there.
        if size == 0 and any(any(self.path.parent.glob(name)) for name in _SIGNS_OF_USE):
            raise self._damaged("it is empty, though the folder has held trials")
        with self._transaction("IMMEDIATE", mode="rwc") as connection:
            if not connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                for statement in (*_SCHEMA, *_FROM_FORMAT_1):
                    connection.execute(statement)
                connection.execute(
                    "INSERT INTO documents VALUES ('definition',?,?)", _row(definition)
                )
                if definition["safety"].keys() & SINCE_FORMAT_3:
                    connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def _check(self) -> None:
        if (size := self.path.stat().st_size) > MAX_BYTES:
            raise StorageError(f"{self.path} has {size} bytes; at most {MAX_BYTES} are supported")
        with self._transaction() as connection:
            application, version, health = (
                connection.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version", "quick_check(1)")
            )
        if application != _APPLICATION_ID:
            raise StorageError(f"{self.path} is empty, or not a safe_tuner study")
        if not 1 <= version <= FORMAT_VERSION:
            raise StorageError(
                f"{self.path} has format version {version}, and this release reads versions 1 to "
                f"{FORMAT_VERSION}. Upgrade safe_tuner"
            )
        if health != "ok" or self.document("definition") is None:
            raise self._damaged("its pages do not fit together")

    def document(self, name: str) -> Any:
        with self._transaction() as connection:
            query = "SELECT CAST(body AS BLOB), checksum FROM documents WHERE name = ?"
            row = connection.execute(query, (name,)).fetchone()
        return row and json.loads(self._checked(*row))

    def _read_events(self, connection: sqlite3.Connection) -> None:
        query = "SELECT id, CAST(body AS BLOB), checksum FROM events WHERE id > ? ORDER BY id"
        events: list[Event] = []
        for event, body, checksum in connection.execute(query, (self._events_read,)).fetchall():
            if event != self._events_read + len(events) + 1:
                raise self._damaged("an entry is missing")
            fields = json.loads(self._checked(body, checksum))
            events.append(Change(**fields["change"]) if "change" in fields else from_entry(fields))
        if events:
            self._apply(events)
            self._events_read += len(events)

    def _checked(self, body: bytes, checksum: int) -> bytes:
        if zlib.crc32(body or b"") != checksum:
            raise self._damaged("an entry does not match its checksum")
        return body

    def _damaged(self, cause: str) -> StorageError:
        return StorageError(
            f"{self.path} is damaged ({cause}) and was left as it is. Restore a copy"
        )

    @contextmanager
    def _transaction(self, kind: str = "", mode: str = "rw") -> Iterator[sqlite3.Connection]:
        with self._lock:
            if self._connection:
                yield self._connection
                return
            try:
                address = f"{self.path.as_uri()}?mode={mode}"
                opened = sqlite3.connect(
                    address, timeout=_WAIT_SECONDS, uri=True, isolation_level=None
                )
                with closing(opened) as self._connection:
                    opened.execute("PRAGMA synchronous = EXTRA")
                    opened.execute("PRAGMA fullfsync = ON")  # Plain fsync does not flush on macOS.
                    opened.execute(f"BEGIN {kind}")
                    yield opened
                    opened.commit()
            except sqlite3.OperationalError as error:
                raise StorageError(
                    f"cannot use {self.path}: {error}. What was stored before is kept; "
                    "mend the cause (disk space, permissions, another process) and repeat the call"
                ) from error
            except sqlite3.DatabaseError as error:
                raise self._damaged(str(error)) from error
            finally:
                self._connection = None


def _row(document: Any) -> tuple[str, int]:
    body = json.dumps(document, separators=(",", ":"), default=str)
    return body, zlib.crc32(body.encode())


def _version(connection: sqlite3.Connection) -> int:
    return connection.execute("PRAGMA user_version").fetchone()[0]


def _packed(log: Log) -> bytes:
    """The names, then each array, in NumPy's .npy format."""
    import numpy as np  # Late, so that `status` does not wait for it.

    buffer = io.BytesIO()
    for array in (list(log), *log.values()):
        np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def _unpacked(body: bytes) -> Log:
    import numpy as np

    buffer = io.BytesIO(body)
    return {name: np.load(buffer) for name in np.load(buffer).tolist()}
