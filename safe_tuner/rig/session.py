"""Try, keep or revert: the order of events on a rig, whoever works it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from safe_tuner.rig import fallbacks, orphans, process
from safe_tuner.rig.commands import Commands
from safe_tuner.rig.errors import Quit, RigError, WrongGains
from safe_tuner.rig.fallbacks import Fallback
from safe_tuner.rig.interrupts import Interrupts
from safe_tuner.rig.journal import Journal
from safe_tuner.rig.machine import Machine, Person
from safe_tuner.rig.printed import breaking
from safe_tuner.rig.results import LogReader, record
from safe_tuner.rig.settings import RigSettings
from safe_tuner.storage.readings import Result
from safe_tuner.study.checks import describe
from safe_tuner.study.definition import Definition
from safe_tuner.study.errors import InputError, StorageError
from safe_tuner.study.trial import Trial, Values
from safe_tuner.tuning.tuner import Tuner

_MOST_FAILURES_IN_A_ROW = 3


class Session:
    """One run. However it ends, the machine is left on known safe gains, or an alarm is raised."""

    def __init__(
        self,
        settings: RigSettings,
        definition: Definition,
        context: Values,
        journal: Journal,
        person: Person,
        confirm: bool = False,
    ) -> None:
        self.tuner: Tuner | None = None
        self._settings, self._context, self._journal = settings, context, journal
        self._person, self._confirm = person, confirm
        self._definition, self._interrupts = definition, Interrupts()
        commands = Commands(settings, definition, context, journal.folder)
        self._machine = Machine(settings, commands, person, self._interrupts)
        self._reader: LogReader | None = None
        self._touched = self._has_doubted = False

    def run(
        self,
        open_study: Callable[[], tuple[Tuner, LogReader | None]],
        is_over: Callable[[Tuner], bool],
        on_trial: Callable[[Trial], object],
    ) -> None:
        """Go on until the study `is_over`. It is opened here, since that too can fail."""
        with self._journal.alone(), self._interrupts.caught():
            self._touched = self._journal.unsettled
            self._machine.fallbacks = self._without_the_study()
            stray = self._end_orphan()
            try:
                tuner, self._reader = open_study()
                self.tuner = tuner
                self._machine.commands = Commands(
                    self._settings, tuner._definition, self._context, self._journal.folder
                )
                if self._touched:
                    self._recover(tuner)
                if stray:
                    raise RigError(f"process {stray} of the last run cannot be ended; end it first")
                if self._settings.apply and not self._settings.read_back:
                    self._person.say(
                        "[rig] has no read_back, so apply is trusted to set the gains."
                    )
                self._tune(tuner, is_over, on_trial)
            except Quit:
                pass
            finally:
                self._finish()
            if self._interrupts.received:
                raise KeyboardInterrupt

    def _without_the_study(self) -> list[Fallback]:
        """It may have amended or refuted the task file's start, so the last run's note leads."""
        starts = self._definition.starts_in(self._context)
        with suppress(InputError):
            starts = [self._definition.checked_params(self._journal.safe, within_box=False)]
        return [Fallback(start, ("the study cannot be opened",)) for start in starts]

    def _end_orphan(self) -> int | None:
        """Its number, if it lives on."""
        if (session := orphans.orphan(self._journal.folder)) is None:
            return None
        if process.end_session(session):
            self._person.say("A command of the last run was still running, and has been ended.")
            return None
        self._person.alarm(f"Process {session} of the last run may still be driving the machine.")
        return session

    def _recover(self, tuner: Tuner) -> None:
        pending = tuner.pending
        cut = pending if pending and pending.number == self._journal.running else None
        try:
            self._update_fallbacks(tuner, cautious=True)
            self._machine.fallbacks = (
                fallbacks.during(cut, self._machine.fallbacks) if cut else self._machine.fallbacks
            )
            self._machine.revert("the last run did not end in order")
        finally:
            if cut:
                self._cut_short(tuner, cut, "the run was killed during this trial")

    def _tune(
        self, tuner: Tuner, is_over: Callable[[Tuner], bool], on_trial: Callable[[Trial], object]
    ) -> None:
        failures = 0
        while not is_over(tuner):
            with self._interrupts.allowed():
                trial = tuner.ask(self._context)
                self._update_fallbacks(tuner)
                agreed = not self._confirm or self._person.confirm(trial, self._machine.gains)
            if not agreed:
                self._decline(tuner, trial)
                continue
            told = self._try(tuner, trial)
            if told.status != "safe":
                if not self._settings.apply:  # A person would rather wait than set gains twice.
                    self._update_fallbacks(tuner)
                self._machine.revert(f"trial {told.number} {_WENT_WRONG[told.status]}")
                self._update_fallbacks(tuner)
                self._machine.revert("the last gains are no longer the safest known")
            on_trial(told)
            failures = failures + 1 if told.failed else 0
            if failures == _MOST_FAILURES_IN_A_ROW and self._settings.trial:
                raise RigError(f"{failures} trials in a row failed; check the rig, and run again")

    def _decline(self, tuner: Tuner, trial: Trial) -> None:
        if self._is_start(tuner, trial):
            self._person.say("The tuner cannot go on without measuring the start.")
            raise Quit
        tuner.decline(trial, "at the prompt")

    def _is_start(self, tuner: Tuner, trial: Trial) -> bool:
        return tuner._definition.is_start(trial.params, trial.context)

    def _try(self, tuner: Tuner, trial: Trial) -> Trial:
        cautious = (
            each for each in fallbacks.during(trial, self._machine.fallbacks) if each.is_cautious
        )
        self._journal.unsettle(next((each.params for each in cautious), None))
        self._touched = True
        self._machine.set_for(trial)
        if self._settings.trial:
            return self._by_command(tuner, trial)
        while True:
            try:
                with self._interrupts.allowed():
                    result = self._person.result(trial)
                return record(tuner, trial, result, reader=self._reader)
            except (InputError, StorageError) as error:
                self._person.say(f"The trial stays open: {error}")

    def _by_command(self, tuner: Tuner, trial: Trial) -> Trial:
        if self._interrupts.received:
            raise KeyboardInterrupt
        self._machine.commands.make_room(trial)
        self._journal.unsettle(self._journal.safe, running=trial.number)
        try:
            result, has_crashed = self._machine.commands.measure(trial, self._interrupts)
            if not (result.failed or result.aborted):
                return record(tuner, trial, result, reader=self._reader)
            if has_crashed and not tuner.trials:  # More likely the set-up's fault than the start's.
                raise InputError(result.note)
            self._machine.gains = None  # A crash may have reset the controller.
            try:
                self._machine.revert(f"trial {trial.number} went wrong")
            finally:
                told = self._record_mishap(tuner, trial, result)
            return told
        except KeyboardInterrupt:
            self._machine.gains, cause = None, f"interrupted by {self._interrupts.received}"
            try:
                self._machine.revert(f"trial {trial.number} was {cause}")
            finally:
                self._cut_short(tuner, trial, cause)
            raise
        except WrongGains as error:
            self._machine.gains, self._machine.takes_gains = None, False
            raise RigError(f"trial {trial.number} stays open: {error}") from None
        except (InputError, StorageError) as error:
            self._machine.gains = None
            output = self._journal.folder / f"trial-{trial.number}.out"
            raise RigError(
                f"trial {trial.number} stays open: {error}. What it printed is in {output}; "
                f"`safe-tuner tell` can record it{self._keep_bad_news(tuner, trial)}"
            ) from None

    def _keep_bad_news(self, tuner: Tuner, trial: Trial) -> str:
        """A trial that stays open would run again, so the study must hear of a broken limit."""
        with suppress(InputError, StorageError):
            metrics = self._machine.commands.remains(trial, self._journal.began).metrics
            if broken := breaking(metrics, tuner._definition):
                note = f"printed in trial {trial.number}, which stayed open"
                kept = tuner.add(
                    trial.params, broken, context=trial.context, aborted=True, note=note
                )
                return f". {describe(broken)} breaks a limit, and is kept as trial {kept.number}"
        return ""

    def _record_mishap(self, tuner: Tuner, trial: Trial, result: Result) -> Trial:
        """No fault in its metrics may cost the news that it went wrong."""
        try:
            return record(tuner, trial, result, reader=self._reader)
        except InputError as error:
            note = f"{result.note}; its metrics are left out: {error}".removeprefix("; ")
            return record(tuner, trial, replace(result, metrics={}, note=note), reader=self._reader)

    def _cut_short(self, tuner: Tuner, trial: Trial, cause: str) -> None:
        """The gains may have been the reason, so they are not run again unasked.

        The start is, unless it had bad news already.
        """
        result = self._machine.commands.remains(trial, self._journal.began)
        is_bad = result.failed or result.aborted or breaking(result.metrics, tuner._definition)
        if self._is_start(tuner, trial) and not is_bad:
            return
        result.aborted |= not result.failed
        result.note = "; ".join(filter(None, [result.note, cause]))
        told = self._record_mishap(tuner, trial, result)
        self._person.say(
            f"Trial {trial.number} is recorded as {told.status}. If its gains were not to blame, "
            "withdraw it."
        )

    def _update_fallbacks(self, tuner: Tuner, cautious: bool = False) -> None:
        try:
            self._machine.fallbacks = fallbacks.recommended(tuner, self._context, cautious)
        except Exception as error:  # Whatever has gone wrong, the start is still there.
            self._machine.fallbacks = fallbacks.starts_alone(tuner, self._context)
            if self._machine.fallbacks and self._touched and not self._has_doubted:
                self._has_doubted = True
                self._person.alarm(
                    f"The study vouches for no gains: {error}.\nFalling back on the start, which "
                    "may no longer be safe either. Check the machine."
                )
            if not self._machine.fallbacks and not self._touched:
                raise

    def _finish(self) -> None:
        if not self._touched or self._machine.is_stuck:
            return
        if not self.tuner:
            self._person.alarm(
                "The last run did not end in order, and its study cannot be opened.\n"
                "Falling back on the start. Check the machine."
            )
        if self._machine.gains is None or not self._is_known_safe():
            self._machine.revert("the run is ending")
        if self.tuner:
            self._update_fallbacks(self.tuner)
        self._machine.revert("the run has ended")
        if not self._machine.takes_gains:
            self._person.alarm(
                "The machine did not take the last trial's gains, so it may not have taken these "
                "either.\nCheck which gains it runs on."
            )
        if self.tuner:  # Otherwise the next run has yet to hear of an unfinished trial.
            self._journal.settle()

    def _is_known_safe(self) -> bool:
        with suppress(Exception):
            if self.tuner and not self.tuner.pending:
                last = self.tuner.trials[-1]
                return last.params == self._machine.gains and last.status == "safe"
        return False


_WENT_WRONG = {"violated": "broke a limit", "failed": "failed", "aborted": "was aborted"}
