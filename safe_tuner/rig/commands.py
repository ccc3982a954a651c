"""The rig as the commands of its `[rig]` table work it."""

import shutil
import tempfile
from contextlib import nullcontext, suppress
from itertools import chain
from pathlib import Path

from safe_tuner.rig import printed, process, read_back
from safe_tuner.rig.errors import RigError
from safe_tuner.rig.interrupts import Interrupts
from safe_tuner.rig.settings import Command, RigSettings, filled
from safe_tuner.storage import gains
from safe_tuner.storage.readings import Result
from safe_tuner.storage.text import write_text
from safe_tuner.study.checks import describe
from safe_tuner.study.definition import Definition
from safe_tuner.study.errors import InputError, StorageError
from safe_tuner.study.trial import Trial, Values


class Commands:
    """What they print, and the parameter file that they get, is kept in `folder`."""

    def __init__(
        self, settings: RigSettings, definition: Definition, context: Values, folder: Path
    ) -> None:
        self._settings, self._definition = settings, definition
        self._context, self._folder = context, folder

    def apply(self, params: Values, interrupts: Interrupts | None = None) -> None:
        """Without `interrupts`, only the time limit cuts it short."""
        for command in self._settings.apply:
            self._run("apply", command, params, interrupts)
        if trouble := self.not_in_place(params, interrupts):
            errors = process.printed(self._folder / "apply", ".err").strip().splitlines()
            said = f" (it said: {errors[-1][:300]})" if errors else ""
            raise RigError(
                f"the apply command did not set the gains: {trouble}{said}. If the machine rounds "
                "a gain, give its range that step"
            )

    def not_in_place(self, params: Values, interrupts: Interrupts | None = None) -> str:
        """How the gains that the machine reports differ from these."""
        found: Values = {}
        for command in self._settings.read_back:
            found |= read_back.gains_in(self._run("read_back", command, params, interrupts), params)
        if self._settings.read_back and (missing := [n for n in params if n not in found]):
            raise RigError(
                f"the read_back command gave no number for {missing[0]!r}; what it printed is in "
                f"{self._folder / 'read_back.out'}"
            )
        wrong = read_back.differing(params, found)
        return "; ".join(f"{n} is {value:.6g}, not {params[n]:.6g}" for n, value in wrong.items())

    def measure(self, trial: Trial, interrupts: Interrupts) -> tuple[Result, bool]:
        """Its result, and whether that is a failure which the command did not declare itself.

        A command that fails or overruns gives a failed trial, with what it had printed.
        """
        log = self.log_of(trial)
        stale = log and _fingerprint(log)
        more = {"trial": str(trial.number), "log": str(log)}
        ending = process.run(
            self._filled(self._settings.trial, trial.params, more),
            self._settings.folder,
            self._settings.trial_timeout,
            self._transcript(trial),
            interrupts.allowed,
        )
        result = self._read(trial, ending.output, is_whole=not ending.trouble)
        is_declared = result.failed or result.aborted
        if log and not result.log and _fingerprint(log) not in (None, stale):
            result.log = log
        elif log and not (result.log or ending.trouble or is_declared):
            raise InputError(f"the trial command did not write {log}")
        if ending.trouble:
            result.failed, result.aborted = True, result.aborted or ending.timed_out
            result.note = "; ".join(
                filter(None, [result.note, f"the trial command {ending.trouble}"])
            )
        return result, bool(ending.trouble) and not is_declared

    def make_room(self, trial: Trial) -> None:
        """What an earlier attempt at the trial left is kept, and is not taken for this one's."""
        attempt, log = process.set_aside(self._transcript(trial)), self.log_of(trial)
        if attempt and log and log.exists():
            kept = self._folder / f"trial-{trial.number}.{attempt}.{log.name}"
            with suppress(OSError):  # A path that all trials share stays where it is.
                (shutil.move if "{trial}" in self._settings.log else shutil.copyfile)(log, kept)

    def remains(self, trial: Trial, began: float) -> Result:
        """What a trial had printed, and recorded since it `began`, when its run ended."""
        transcript, log = self._transcript(trial), self.log_of(trial)
        result = self._read(trial, process.printed(transcript), is_whole=False)
        with suppress(OSError):
            if log and not result.log and log.stat().st_mtime >= began:
                result.log = log
        return result

    def _run(self, key: str, command: Command, params: Values, stop: Interrupts | None) -> str:
        ending = process.run(
            self._filled(command, params),
            self._settings.folder,
            self._settings.apply_timeout,
            self._folder / key,
            stop.allowed if stop else nullcontext,
        )
        if ending.trouble:
            raise RigError(f"the {key} command {ending.trouble}")
        return ending.output

    def log_of(self, trial: Trial) -> Path | None:
        [name] = filled([self._settings.log], {"trial": str(trial.number)}, [])
        return self._settings.folder / name if name else None

    def _filled(
        self, command: Command, params: Values, more: dict[str, str] | None = None
    ) -> Command:
        values = dict(more or {})
        if any("{ros2}" in word for word in command):
            values["ros2"] = str(self._parameter_file(params))
        values |= {name: gains.as_float(v) for name, v in (params | self._context).items()}
        return filled(command, values, gains.as_words(params))

    def _parameter_file(self, params: Values) -> Path:
        text, path = gains.as_ros2(params, None, self._settings.node), self._folder / "gains.yaml"
        try:
            write_text(path, text)
        except StorageError:  # The study's disk is full, and safe gains must still go back.
            path = Path(tempfile.mkdtemp()) / path.name
            write_text(path, text)
        return path

    def _transcript(self, trial: Trial) -> Path:
        return self._folder / f"trial-{trial.number}"

    def _read(self, trial: Trial, output: str, is_whole: bool) -> Result:
        """Only a trial that ran well is refused for what it printed."""
        metrics = self._definition.metrics
        transcript, last = self._transcript(trial), output.splitlines()
        flags, unclear = printed.flags_in(chain(process.every_line(transcript), last), metrics)
        bad_news = printed.bad_news_in(
            chain(process.every_line(transcript), last), self._definition
        )
        if is_whole and not (flags.failed or flags.aborted):
            if unclear:
                raise InputError(f"the line {unclear!r} does not say whether the trial failed")
            result = printed.result_in(output, metrics)
            if bad_news and not printed.breaking(result.metrics, self._definition):
                raise InputError(f"before its result it printed {describe(bad_news)}")
        else:
            result = printed.remains_of(output, metrics)
            result.metrics |= bad_news
            result.failed, result.aborted = flags.failed, flags.aborted
            result.note = result.note or flags.note
        for name in (*self._definition.inputs, "trial"):  # An echo of what it was given.
            result.metrics.pop(name, None)
        result.log = result.log and self._settings.folder / result.log
        return result


def _fingerprint(path: Path) -> list[tuple[int, int]] | None:
    """Tells a new recording from one that was there before the trial."""
    if not path.exists():
        return None
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    return [(file.stat().st_mtime_ns, file.stat().st_size) for file in files]
