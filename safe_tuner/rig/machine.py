"""The machine's gains: setting them, and putting safe ones back."""

from typing import Protocol

from safe_tuner.rig import fallbacks
from safe_tuner.rig.commands import Commands
from safe_tuner.rig.errors import RigError
from safe_tuner.rig.fallbacks import Fallback
from safe_tuner.rig.interrupts import Interrupts
from safe_tuner.rig.settings import RigSettings
from safe_tuner.storage.gains import as_words
from safe_tuner.storage.readings import Result
from safe_tuner.study.trial import Trial, Values


class Person(Protocol):
    """Whoever stands at the rig. Each question may raise `Quit`."""

    def say(self, text: str) -> None: ...

    def alarm(self, text: str) -> None: ...

    def confirm(self, trial: Trial, old: Values | None) -> bool: ...

    def set_gains(self, params: Values, purpose: str) -> None: ...

    def result(self, trial: Trial) -> Result: ...


class Machine:
    """Its gains are set by commands, or else by the person.

    Attributes:
        gains: Those that it has, if that is known.
        fallbacks: Worked out before each trial, so that going back never waits for a model.
        is_stuck: Whether none of them could be put back.
        takes_gains: True until a log shows otherwise.
    """

    def __init__(
        self, settings: RigSettings, commands: Commands, person: Person, interrupts: Interrupts
    ) -> None:
        self._settings, self._person, self._interrupts = settings, person, interrupts
        self.commands = commands
        self.gains: Values | None = None
        self.fallbacks: list[Fallback] = []
        self.is_stuck, self.takes_gains = False, True
        self._announced: Fallback | None = None

    def set_for(self, trial: Trial) -> None:
        self.gains = self._announced = None
        self._set(trial.params, f"Set the gains of trial {trial.number}", self._interrupts)
        self.gains, self.fallbacks = trial.params, fallbacks.during(trial, self.fallbacks)

    def revert(self, why: str) -> None:
        """Put the safe gains back: with a second attempt, and then the next choice."""
        choices = self.fallbacks[:1]
        if choices and choices[0].params == self.gains:
            if choices[0].caveats and choices[0] != self._announced:
                self._announce(choices[0], why)
            return
        if self._settings.apply:
            choices += self.fallbacks[:2]
        self.gains, trouble = None, "no gains are known to be safe"
        for choice in choices:
            try:
                safe = "" if choice.caveats else "SAFE "
                self._set(choice.params, f"PUT THESE {safe}GAINS BACK, as {why}")
            except (Exception, KeyboardInterrupt) as error:
                trouble = str(error) or "nobody confirmed it"
                continue
            self.gains = choice.params
            self.fallbacks = self.fallbacks[self.fallbacks.index(choice) :]
            self._announce(choice, why)
            return
        self.is_stuck = True
        by_hand = f", or set now: {' '.join(as_words(choices[0].params))}" if choices else "."
        self._person.alarm(
            f"SAFE GAINS ARE NOT BACK ({why}): {trouble}.\nThe machine may be running on unsafe "
            f"gains. Stop it{by_hand}"
        )
        raise RigError(f"safe gains could not be put back: {trouble}")

    def _announce(self, choice: Fallback, why: str) -> None:
        self._announced, gains = choice, " ".join(as_words(choice.params))
        caveats = [
            *choice.caveats,
            *["the machine may not have taken them"] * (not self.takes_gains),
        ]
        if caveats:
            self._person.say(
                f"Fallback gains are in place ({why}): {gains}. They are not known to be safe: "
                f"{'; '.join(caveats)}."
            )
        else:
            self._person.say(f"Safe gains are in place ({why}): {gains}")

    def _set(self, params: Values, purpose: str, interrupts: Interrupts | None = None) -> None:
        """Without `interrupts`, a signal does not cut a command short."""
        if self._settings.apply:
            self.commands.apply(params, interrupts)
            return
        while True:
            with self._interrupts.allowed():
                self._person.set_gains(params, purpose)
            if not (trouble := self.commands.not_in_place(params, interrupts)):
                return
            self._person.say(f"The machine does not have those gains: {trouble}.")
