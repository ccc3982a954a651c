"""The tuner that users hold: ask for gains, tell what they did."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from safe_tuner.acquisition.methods import check_method
from safe_tuner.advice.advisor import Advisor
from safe_tuner.storage.record import Record
from safe_tuner.storage.study_file import FILE_NAME, StudyFile
from safe_tuner.study import checks, health, outcome, review
from safe_tuner.study.amendment import amendment
from safe_tuner.study.changes import Change, at_first, changed
from safe_tuner.study.definition import Definition, Noise, checked_starts, define
from safe_tuner.study.document import stored_arguments, to_document
from safe_tuner.study.errors import InputError, SafetyWarning, StudyStopped
from safe_tuner.study.settings import BetaSchedule, Method, Prior, Safety
from safe_tuner.study.trial import Best, Log, Measurement, Prediction, Trial, Values
from safe_tuner.study.twin import Twin
from safe_tuner.study.variables import Domain, Limit
from safe_tuner.tuning import loop, notices, watcher
from safe_tuner.tuning.advising import AdvisorCache, judged, prepare_twins
from safe_tuner.tuning.logs import GAINS_WERE_READ, gains_in, with_experiment, with_log

if TYPE_CHECKING:
    from botorch.models.model import Model

    from safe_tuner.identification.readout import Plant

Named = Mapping[str, float]

_USUAL_TRIALS = 40


class Tuner:
    """Proposes only gains that are safe with high probability.

    A deep copy of a stored study shares its file; that of any other goes its own way.

    Args:
        parameters: Name -> (low, high), a `Range` or a `OneOf`.
        start: Gains known to be safe, or a list of them.
        minimize: The objective's name, if less is better.
        maximize: Its name if more is. With neither, only the safe set is mapped.
        constraints: Metric -> `AtMost`, `AtLeast`, `Between`, `Never` or `Always`.
        contexts: Name -> range, for conditions that the user sets and the tuner does not.
        noise: Metric -> standard deviation, or a function of the parameters that gives it.
        priors: Metric -> `Prior`. Other metrics learn theirs.
        beta: The standard deviations of margin that a certificate needs (3), or a `BetaSchedule`.
        safety: Further `Safety` settings.
        method: A method's name, or a `Method` with options.
        seed: The same seed and results give the same trials.
        directory: Where the study and its TensorBoard events are kept. A study there is resumed.
        twin: One of `safe_tuner.twins`, or a list of them. Once trusted, it allows long steps.
        explore: Once the best is found, go on growing the safe set in place of confirming it.
    """

    def __init__(
        self,
        parameters: Mapping[str, Domain | tuple[float, float]],
        start: Named | Sequence[Named],
        *,
        minimize: str | None = None,
        maximize: str | None = None,
        constraints: Mapping[str, Limit] | None = None,
        contexts: Mapping[str, Domain | tuple[float, float]] | None = None,
        noise: Mapping[str, Noise] | None = None,
        priors: Mapping[str, Prior] | None = None,
        beta: float | BetaSchedule | None = None,
        safety: Safety | None = None,
        method: str | Method = "ise-bo",
        seed: int = 0,
        directory: str | Path | None = None,
        twin: Twin | Sequence[Twin] | None = None,
        explore: bool = False,
    ) -> None:
        self._declared = define(
            parameters,
            start,
            minimize=minimize,
            maximize=maximize,
            constraints=constraints,
            contexts=contexts,
            noise=noise,
            priors=priors,
            beta=beta,
            safety=safety,
            method=method,
            seed=seed,
            twin=twin,
            explore=explore,
        )
        check_method(self._declared)
        if directory is None or not Path(directory, FILE_NAME).exists():
            for each in self._declared.twins.values():
                getattr(each, "check", id)(self._declared)
        self._record = Record()
        self._board: watcher.Watcher | None = None
        if directory is not None:
            self._record = study = StudyFile(directory, to_document(self._declared))
            self._declared = at_first(self._declared, study.definition)
            study.explores = explore
            self._board = watcher.create(study.path.parent, self._definition)
        self._advisors = AdvisorCache(self._declared)
        self._asked_here: int | None = None
        self._troubles: set[str] = set()

    @classmethod
    def load(
        cls,
        directory: str | Path,
        *,
        noise: Mapping[str, Noise] | None = None,
        priors: Mapping[str, Prior] | None = None,
        twin: Twin | Sequence[Twin] | None = None,
        explore: bool | None = None,
    ) -> Self:
        """Open a stored study. Code is never stored, and must be passed again.

        Args:
            directory: The study's folder.
            noise: Those of its noises that are functions.
            priors: Those of its priors that have a GPyTorch kernel.
            twin: Its twins, if they hold code of yours.
            explore: By default as the study was last opened.
        """
        study = StudyFile(directory)
        stored, explore = study.definition, study.explores if explore is None else explore
        if twin is None and "twin" in stored:
            twin = [import_module("safe_tuner.twins.stored").rebuild(t) for t in stored["twin"]]
        arguments: dict[str, Any] = stored_arguments(stored, noise, priors) | {"twin": twin}
        return cls(**arguments, directory=directory, explore=explore)

    @property
    def trials(self) -> list[Trial]:
        """The finished trials, in order."""
        self._record.refresh()
        return [trial.copy() for trial in self._record.finished]

    @property
    def history(self) -> list[Trial]:
        """Every trial by number: also the open, abandoned and withdrawn ones."""
        self._record.refresh()
        return [trial.copy() for trial in self._record.by_number.values()]

    @property
    def pending(self) -> Trial | None:
        """The trial that was asked and not yet told."""
        self._record.refresh()
        return (trial := self._record.pending) and trial.copy()

    @property
    def converged(self) -> bool:
        """Whether no gains that might be reached safely are likely to be clearly better."""
        self._record.refresh()
        return review.converged(self._definition, self._record.trusted)

    def ask(self, context: Named | None = None) -> Trial:
        """The next gains to try. An open trial is returned again while it is still certified.

        Args:
            context: Each context's value.
        """
        context = self._definition.checked_context(context)
        prepare_twins(self._declared, self._record, context)
        with self._record.changing():
            advisor, trial = self._current(context), self._record.pending
            if reason := health.stop_reason(advisor.evidence, context):
                raise StudyStopped(reason)
            if trial and advisor.still_stands(trial, context):
                fresh = False
            else:
                self._check_room(1)
                replaced = [replace(trial, status="abandoned")] if trial else []
                number = self._record.next_number
                trial, fresh = advisor.propose(number, context, self._record.declined), True
                self._record.write([*replaced, trial])
        inherited, self._asked_here = not fresh and self._asked_here != trial.number, trial.number
        if fresh and self._board:
            self._board.asked(advisor, trial)
        if inherited:
            _warn(notices.never_told(trial))
        if fresh:
            for words in notices.of_proposal(advisor, trial, self._record.trusted, self._troubles):
                _warn(words)
        return trial.copy()

    def tell(
        self,
        trial: Trial | int,
        metrics: Named | None = None,
        *,
        failed: bool = False,
        aborted: bool = False,
        noise: Named | None = None,
        note: str = "",
        log: Any = None,
    ) -> Trial:
        """Record a trial's result.

        Telling a withdrawn trial records the corrected result under a new number.

        Args:
            trial: The trial that was asked, or its number.
            metrics: Name -> reading, or a `Measurement`.
            failed: The trial crashed.
            aborted: A guard cut the trial short.
            noise: Metric -> the standard deviation of this reading.
            note: Kept in the record.
            log: The recorded signals by name, from which a `LearnedTwin` computes metrics and
                learns.
        """
        measurement = outcome.as_measurement(metrics, failed, aborted, noise, note)
        measurement, stored, mended = with_log(
            self._definition, measurement, metrics, log, self._record
        )
        return self._announce(self._store_told(trial, measurement, stored), mended)

    def _store_told(
        self, trial: Trial | int, measurement: Measurement, stored: Log | None
    ) -> Trial:
        with self._record.changing():
            asked = self._find(trial)
            if asked.status == "withdrawn":
                if asked.number <= self._record.restarted_after:
                    raise InputError(f"trial {asked.number} ran before the study was restarted")
                asked = replace(asked, number=self._record.next_number)
            elif asked.status not in ("open", "abandoned", "declined"):
                raise InputError(
                    f"trial {asked.number} was already told; withdraw it to correct it"
                )
            told = outcome.finish(self._definition, asked, measurement)
            told = with_experiment(self._definition, told, stored, self._record)
            told = judged(self._definition, told, stored, self._current)
            self._record.write([told], outcome.checked_traces(measurement.traces), stored)
        return told

    def add(
        self,
        params: Named | None,
        metrics: Named | None = None,
        *,
        context: Named | None = None,
        failed: bool = False,
        aborted: bool = False,
        noise: Named | None = None,
        note: str = "",
        log: Any = None,
    ) -> Trial:
        """Record a measurement that the tuner did not propose.

        Args:
            params: The gains that were tried. With None, those of a `PID` are read from the log.
            metrics: Name -> reading, or a `Measurement`.
            context: Each context's value.
            failed: The trial crashed.
            aborted: A guard cut the trial short.
            noise: Metric -> the standard deviation of this reading.
            note: Kept in the record.
            log: The recorded signals by name, from which a `LearnedTwin` computes metrics and
                learns.
        """
        measurement = outcome.as_measurement(metrics, failed, aborted, noise, note)
        measurement, stored, mended = with_log(
            self._definition, measurement, metrics, log, self._record
        )
        if params is None:
            params = gains_in(self._definition, log)
            mended = [*mended, GAINS_WERE_READ]
        added = outcome.unproposed(self._definition, params, context, measurement)
        return self._announce(self._store_added(added, measurement, stored), mended)

    def _store_added(self, added: Trial, result: Measurement, log: Log | None) -> Trial:
        with self._record.changing():
            self._check_room(1)
            # Another process may have amended the study meanwhile.
            added = outcome.judged_anew(self._definition, added)
            added = replace(added, number=self._record.next_number)
            added = with_experiment(self._definition, added, log, self._record)
            # Earlier data is taken as it comes; once tuning is under way it is checked too.
            under_way = any(trial.reason != "added" for trial in self._record.by_number.values())
            if under_way and self._definition.in_box(added.params):
                predicted = self._current(added.context).predict(added.params, added.context)
                added = replace(added, predicted=predicted)
                added = judged(self._definition, added, log, self._current)
            self._record.write([added], outcome.checked_traces(result.traces), log)
        return added

    def withdraw(self, trial: Trial | int, note: str = "") -> Trial:
        """Take back a mistaken result. It stays in `history`, and no model uses it.

        Args:
            trial: The finished trial, or its number.
            note: Kept in the record.
        """
        with self._record.changing():
            told = self._find(trial)
            if told not in self._record.finished:
                raise InputError(
                    f"trial {told.number} is {told.status}: it has no result to withdraw"
                )
            withdrawn = replace(told, status="withdrawn", note=str(note) or told.note)
            self._record.write([withdrawn])
        return withdrawn.copy()

    def restart(self, start: Named | Sequence[Named] | None = None, note: str = "") -> None:
        """Go on after the plant has changed. Older trials are kept, and no longer trusted.

        Args:
            start: Gains that are safe now, or a list of them; by default the start so far.
            note: Kept in the record.
        """
        with self._record.changing():
            definition, pending = self._definition, self._record.pending
            starts = [] if start is None else checked_starts(start, definition)
            change = Change(self._record.next_number - 1, str(note), restart=True, starts=starts)
            self._record.write(
                [*([replace(pending, status="abandoned")] if pending else []), change]
            )

    def amend(
        self,
        *,
        constraints: Mapping[str, Limit | None] | None = None,
        parameters: Mapping[str, Domain | tuple[float, float]] | None = None,
        fix: Mapping[str, float | None] | None = None,
        start: Named | Sequence[Named] | None = None,
        note: str = "",
    ) -> None:
        """Change the study. Every trial is kept, and judged anew by the limits.

        A start that lies outside the new box, or that broke a new limit, is no longer one. If none
        would be left, the amendment is refused.

        Args:
            constraints: Metric -> its new limit, or None to drop it. It may have had none so far.
            parameters: Name -> its new range. That frees a gain that was fixed.
            fix: Name -> the value at which to hold the gain, or None to free it.
            start: Further gains that are known to be safe, or a list of them.
            note: Kept in the record.
        """
        with self._record.changing():
            record, old = self._record, self._definition
            change = amendment(
                old, record.trusted, record.next_number - 1, parameters, constraints, fix, start
            )
            new = changed(old, [change])
            anew = [outcome.judged_anew(new, trial) for trial in record.finished]
            others = [now for now, was in zip(anew, record.finished, strict=True) if now != was]
            record.write([*others, replace(change, note=str(note))])

    def decline(self, trial: Trial | int, note: str = "") -> Trial:
        """Say no to the open trial. Those gains are not offered again, and count as nothing else.

        Args:
            trial: The open trial, or its number.
            note: Kept in the record.
        """
        with self._record.changing():
            asked = self._find(trial)
            if asked.status != "open":
                raise InputError(f"trial {asked.number} is {asked.status}, not open")
            if self._definition.is_start(asked.params, asked.context):
                raise InputError("the start cannot be declined; restart the study from other gains")
            declined = replace(asked, status="declined", note=str(note))
            self._record.write([declined])
        return declined.copy()

    def run(
        self,
        measure: loop.Measure,
        trials: int | None = None,
        *,
        context: Named | None = None,
        stop_when_converged: bool = False,
        on_trial: Callable[[Trial], object] | None = None,
    ) -> None:
        """Ask, measure and tell, over and over.

        Args:
            measure: Gives the metrics, as `measure(params)` or, with contexts, `measure(params,
                context)`.
            trials: How many more to run. By default 40, or fewer once nothing is left to do.
            context: Each context's value.
            stop_when_converged: End early once nothing seems left to gain.
            on_trial: Called with each finished trial.
        """
        count = checks.whole(_USUAL_TRIALS if trials is None else trials, "trials")
        is_over = partial(self._ends_early, trials is not None, stop_when_converged)
        self._run(measure, count, context, is_over, on_trial)

    def _run(
        self,
        measure: loop.Measure,
        count: int,
        context: Named | None,
        is_over: Callable[[], bool],
        on_trial: Callable[[Trial], object] | None,
    ) -> None:
        self._check_room(count)
        getattr(measure, "_judge_by", id)(self._definition)  # A rollout learns which way is worse.
        errors = 0
        for _ in range(count):
            if is_over():
                break
            trial = self.ask(context)
            result, error = loop.attempt(measure, trial, self._record.finished)
            told = self.tell(trial, result)
            if on_trial:
                on_trial(told)
            errors = errors + 1 if error else 0
            if error and errors == loop.MOST_ERRORS_IN_A_ROW:
                raise error
        self.flush()

    def best(self, context: Named | None = None) -> Best:
        """The best certified trial, with an `interval` for its objective.

        It raises `StudyStopped` once the study has stopped. It warns while the plant is in doubt,
        and of any limit that the gains are not known to keep.

        Args:
            context: Each context's value.
        """
        context = self._definition.checked_context(context)
        advisor = self._current(context)
        best = advisor.recommendation(context).best()
        for words in notices.of_best(advisor, context):
            _warn(words)
        return best

    def safe_params(self, context: Named | None = None) -> Values:
        """Gains to fall back on: the best trial's, or else the start.

        While the plant is in doubt, or once the study has stopped, it gives the start with a
        warning. If the start itself has proved unsafe, it raises `StudyStopped`. It warns of any
        limit that the gains are not known to keep.

        Args:
            context: Each context's value.
        """
        context = self._definition.checked_context(context)
        recommendation = self._current(context).recommendation(context)
        params = recommendation.fallback()
        is_start = self._definition.is_start(params, context)
        for words in notices.of_fallback(recommendation, params, is_start):
            _warn(words)
        return params

    def is_safe(self, params: Named, context: Named | None = None) -> bool:
        """Whether these gains are a start, or certified right now.

        If so, it warns of any limit that they are not known to keep.

        Args:
            params: The gains, by name.
            context: Each context's value.
        """
        params = self._definition.checked_params(params, within_box=False)
        context = self._definition.checked_context(context)
        try:
            params = self._definition.checked_params(params)
        except InputError:  # Outside the box.
            return False
        advisor = self._current(context)
        recommendation = advisor.recommendation(context)
        if recommendation.stopped or not advisor.safe_set.contains(params, context):
            return False
        for words in recommendation.caveats(params):
            _warn(words)
        return True

    def predict(self, params: Named, context: Named | None = None) -> dict[str, Prediction]:
        """Each metric's expected value at these gains, with its interval.

        Args:
            params: The gains, by name.
            context: Each context's value.
        """
        params = self._definition.checked_params(params)
        context = self._definition.checked_context(context)
        return self._current(context).predict(params, context)

    def model(self, metric: str) -> "Model":
        """A metric's current process as a BoTorch model; see docs/models.md for its scale.

        Args:
            metric: The name of the objective, or of a limited metric.
        """
        from safe_tuner.models.botorch_model import BoTorchModel

        checks.known(metric, self._definition.metrics, "metric")
        advisor = self._current()
        return BoTorchModel(advisor.model(metric), advisor.space)

    def plant(self, context: Named | None = None) -> "Plant":
        """The plant that the learned twin has identified: its gain, time constants and dead time.

        Args:
            context: Each context's value.
        """
        guidance = self._current(self._definition.checked_context(context)).guidance
        if not (guidance and guidance.logs):
            raise InputError("there is no model of the plant: that needs a learned twin, and logs")
        return guidance.logs.plant()

    def flush(self) -> None:
        """Wait until TensorBoard has a picture of the present state. `run` does so at its end."""
        if self._board:
            self._board.flush(self._current())

    def report(self, path: str | Path, title: str = "study") -> None:
        """Write one self-contained HTML file for the person who signs off the gains.

        Args:
            path: The file to write.
            title: Its heading.
        """
        board = self._board or watcher.create(Path(), self._definition)
        board.report(Path(path), title, self._current(), self._record)

    @property
    def _definition(self) -> Definition:
        return changed(self._declared, self._record.changes)

    def _ends_early(self, is_length_given: bool = False, when_converged: bool = False) -> bool:
        if when_converged and self.converged:
            return True
        self._record.refresh()
        return not is_length_given and review.is_done(self._definition, self._record.trusted)

    def _current(self, context: Values | None = None) -> Advisor:
        with self._record.reading():
            definition = self._definition
            if self._board:
                self._board.follow(definition)
            return self._advisors.current(definition, self._record, context)

    def _check_room(self, count: int) -> None:
        outcome.check_room(len(self._record.finished) + count)

    def _find(self, trial: Trial | int) -> Trial:
        number = trial.number if isinstance(trial, Trial) else checks.whole(trial, "the trial")
        found = self._record.by_number.get(number)
        if found is None:
            raise InputError(f"this study has no trial {number}")
        if isinstance(trial, Trial) and not (
            trial.inputs.keys() == found.inputs.keys()
            and self._definition.same(found.inputs, trial.inputs)
        ):
            raise InputError(
                f"trial {number} was proposed with {found.inputs}, not {trial.inputs}; "
                "use add() for other gains"
            )
        return found

    def _announce(self, trial: Trial, mended: list[str]) -> Trial:
        """Runs once the trial is stored, so that nothing here can lose it."""
        if self._board:
            self._board.follow(self._definition)
            self._board.told(self._record.finished, restarted_after=self._record.restarted_after)
        if words := notices.of_result(self._definition, self._record, trial, mended):
            _warn(words)
        return trial.copy()


def _warn(message: str) -> None:
    warnings.warn(message, SafetyWarning, stacklevel=3)
