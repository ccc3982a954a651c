"""Run one of the rig's commands within its time limit, and leave nothing of a cut one running."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from safe_tuner.rig import orphans
from safe_tuner.storage.readings import MOST_CHARACTERS

# For a command to switch its actuators off and close its files, between SIGTERM and SIGKILL.
GRACE_SECONDS = 2.0


@dataclass(frozen=True)
class Ending:
    """`trouble` is empty if the command went well. `output` is the end of its standard output."""

    trouble: str
    output: str = ""
    timed_out: bool = False


def run(
    command: list[str],
    cwd: Path,
    seconds: float,
    transcript: Path,
    waiting: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> Ending:
    """Its output goes to `transcript` with .out and .err. `waiting` wraps the wait for its end.

    Files instead of pipes or the terminal: neither a child that lives on nor a terminal that has
    gone can hold up a command. Its own session keeps Ctrl-C from it.
    """
    with ExitStack() as stack:
        out, err = (stack.enter_context(_output(transcript, end)) for end in (".out", ".err"))
        marker = stack.enter_context(orphans.marker(transcript.parent))
        try:
            process = subprocess.Popen(
                command,
                cwd=cwd,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
                pass_fds=marker.descriptors,
                # Python would hold back what it prints to a file, and lose it when it is ended.
                env={"PYTHONUNBUFFERED": "1", **os.environ, orphans.TOKEN: marker.token},
            )
        except (OSError, ValueError) as error:
            return Ending(f"could not be started ({error})")
        status = None
        try:
            marker.note_start(process.pid)
            with suppress(subprocess.TimeoutExpired), waiting():
                status = process.wait(seconds)
        finally:
            if status != 0:
                _end(process)
        if status is None:
            return Ending(f"took more than {seconds:g} s", _tail(out), timed_out=True)
        last_words = "".join(f": {line[:300]}" for line in _tail(err).strip().splitlines()[-1:])
        return Ending(f"ended with status {status}{last_words}" if status else "", _tail(out))


def end_session(session: int, reap: Callable[[], object] = lambda: None) -> bool:
    """End a command with all its children. False if one lives on, such as another user's."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        with suppress(OSError):
            os.killpg(session, number)
        for member in orphans.members(session):
            with suppress(OSError):
                if os.getpgid(member) != session:
                    os.kill(member, number)
        deadline = time.monotonic() + GRACE_SECONDS
        while time.monotonic() < deadline:
            reap()
            if not orphans.is_running(session):
                return True
            time.sleep(0.01)
    return False


def printed(transcript: Path, suffix: str = ".out") -> str:
    """The end of what a command wrote to one of its outputs."""
    with suppress(OSError), transcript.with_suffix(suffix).open("rb") as file:
        return _tail(file)
    return ""


def every_line(transcript: Path) -> Iterator[str]:
    """Of both its outputs."""
    for suffix in (".out", ".err"):
        with suppress(OSError), transcript.with_suffix(suffix).open(errors="replace") as file:
            yield from iter(lambda: file.readline(MOST_CHARACTERS), "")


def set_aside(transcript: Path) -> int | None:
    """Keep what an earlier attempt printed, if there was one. It gives that attempt's number."""
    with suppress(OSError):
        attempt = len(list(transcript.parent.glob(f"{transcript.name}.*.out"))) + 1
        for suffix in (".out", ".err"):
            kept = transcript.with_name(f"{transcript.name}.{attempt}{suffix}")
            transcript.with_suffix(suffix).replace(kept)
        return attempt
    return None


def _end(process: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        process.kill()
    else:
        end_session(process.pid, reap=process.poll)
    with suppress(subprocess.TimeoutExpired):  # One that hangs in a driver must not hold up more.
        process.wait(GRACE_SECONDS)


def _output(transcript: Path, suffix: str) -> IO[bytes]:
    with suppress(OSError):
        path = transcript.with_suffix(suffix)
        path.unlink(missing_ok=True)
        return path.open("a+b")
    with suppress(OSError):
        return tempfile.TemporaryFile()
    return open(os.devnull, "r+b")


def _tail(file: IO[bytes]) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - MOST_CHARACTERS, 0))
    return file.read(MOST_CHARACTERS).decode("utf-8", "replace")
