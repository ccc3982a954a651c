"""Find the command that a killed run left behind, and tell it from a stranger with its number."""

import json
import os
import secrets
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

if sys.platform != "win32":
    import fcntl

TOKEN = "SAFE_TUNER_COMMAND"
_FILE = "command.pid"
_PROC = Path("/proc")


class Marker:
    """Three signs of a command, since it may shed any: a token in its environment, a lock that it
    inherits, and the time at which it began.
    """

    def __init__(self, file: IO[bytes] | None) -> None:
        self._file, self.token = file, secrets.token_hex(16)
        self.descriptors = [file.fileno()] if file else []
        self._note(token=self.token)

    def note_start(self, number: int) -> None:
        self._note(number=number, began=_began(number))

    def _note(self, **facts: Any) -> None:
        with suppress(OSError):
            if self._file:
                self._file.write(json.dumps(facts).encode() + b"\n")


@contextmanager
def marker(folder: Path) -> Iterator[Marker]:
    """It lasts as long as the command is watched."""
    with ExitStack() as stack:
        file, path = None, folder / _FILE
        if sys.platform != "win32":
            with suppress(OSError):  # A full disk must not keep safe gains from the machine.
                # A new file, because a service that an earlier command began holds the old one.
                path.unlink(missing_ok=True)
                file = stack.enter_context(path.open("wb", buffering=0))
                stack.callback(path.unlink, missing_ok=True)
                fcntl.flock(file, fcntl.LOCK_EX)
        yield Marker(file)


def orphan(folder: Path) -> int | None:
    """The number of its session, if any of it is still running."""
    if sys.platform == "win32" or not (folder / _FILE).is_file():
        return None
    facts: dict[str, Any] = {}
    with (folder / _FILE).open("rb") as file:
        for line in file.read(4096).splitlines():
            with suppress(ValueError, TypeError):  # An earlier release wrote the number alone.
                facts |= {"number": int(line)} if line.isdigit() else json.loads(line)
        is_locked = _is_locked(file)
    token = f"{TOKEN}={facts.get('token')}".encode()
    ours = {session for number, session in _processes() if token in _environment(number)}
    number = facts.get("number", min(ours, default=None))
    if not isinstance(number, int) or number <= 1 or not is_running(number):
        return None
    began = _began(number)
    if began and facts.get("began"):
        return number if began == facts["began"] else None
    return number if number in ours or is_locked else None


def members(session: int) -> list[int]:
    """Its processes, where the system lists them. Some, such as `timeout`, leave its group."""
    return [number for number, own in _processes() if own == session]


def is_running(session: int) -> bool:
    if (_PROC / "self" / "stat").exists():
        return bool(members(session))
    try:
        os.killpg(session, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _is_locked(file: IO[bytes]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


def _processes() -> Iterator[tuple[int, int]]:
    """Each living one's number and session."""
    for entry in _PROC.glob("[0-9]*"):
        if (fields := _status(int(entry.name))) and fields[0] != "Z":
            yield int(entry.name), int(fields[3])


def _status(number: int) -> list[str]:
    """The fields of proc_pid_stat(5) that follow the name."""
    with suppress(OSError):
        return (_PROC / str(number) / "stat").read_text("latin-1").rpartition(")")[2].split()
    return []


def _environment(number: int) -> list[bytes]:
    with suppress(OSError):
        return (_PROC / str(number) / "environ").read_bytes().split(b"\0")
    return []


def _began(number: int) -> str:
    """Differs between any two processes that have had this number. Empty if none has it."""
    with suppress(OSError, subprocess.SubprocessError):
        if not (_PROC / "self" / "stat").exists():
            words = ["ps", "-o", "lstart=", "-p", str(number)]
            plain = os.environ | {"LC_ALL": "C", "TZ": "UTC"}
            return subprocess.check_output(words, text=True, env=plain, timeout=5).strip()
        if fields := _status(number):
            return f"{(_PROC / 'sys/kernel/random/boot_id').read_text().strip()} {fields[19]}"
    return ""
