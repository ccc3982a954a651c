"""The study of a sister machine, as a twin."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from safe_tuner.storage.study_file import StudyFile
from safe_tuner.study import checks
from safe_tuner.study.definition import Definition, define
from safe_tuner.study.document import Document, arguments_without_code
from safe_tuner.study.errors import InputError
from safe_tuner.study.evidence import Evidence
from safe_tuner.study.twin import Forecast, Situation
from safe_tuner.study.variables import OneOf
from safe_tuner.twins.simulated import calibration
from safe_tuner.twins.simulated.samples import CRASH, Batch, Samples

_LATEST = 1000  # trials in one context


class EarlierStudy:
    """Predicts the machine from the trials of a similar one. That study is only read.

    The first `ask` copies its trials, so that it may later grow or go. Its ranges and limits may
    be others; its gains, contexts and metrics must have the same names and units.

    Args:
        directory: The earlier study's folder.
    """

    def __init__(self, directory: str | Path) -> None:
        if not isinstance(directory, str | Path):
            raise InputError(f"an earlier study is given by its folder, not by {directory!r}")
        self._directory = Path(directory).resolve()
        if all(trial["crashed"] for trial in self._contents["trials"]):
            raise InputError(f"the study in {directory} has no trial that ran to its end")

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> Self:
        """The twin that `describe` described. Its folder is read only if no copy was kept.

        Args:
            description: What `describe` gave.
        """
        twin = cls.__new__(cls)
        twin._directory = Path(str(description.get("directory")))
        return twin

    def describe(self) -> dict[str, Any]:
        """The declaration as JSON."""
        return {"use": "study", "directory": str(self._directory)}

    def check(self, definition: Definition) -> None:
        """Refuse a study whose names do not match. It may have limits that the earlier one lacks.

        Args:
            definition: Of the study that this is to be a twin of.
        """
        theirs, metrics = self._contents, self._contents["metrics"]
        others = [name for name in metrics if name not in definition.metrics]
        missing = [name for name in definition.metrics if name not in metrics]
        needed = [name for name in missing if name == definition.objective]
        needed += [name for name in missing if checks.near(name, others)]
        for kind, ours, differs in [
            (
                "parameters",
                definition.parameters,
                {*definition.parameters} != {*theirs["parameters"]},
            ),
            ("contexts", definition.contexts, {*definition.contexts} != {*theirs["contexts"]}),
            ("metrics", definition.metrics, needed or missing == definition.metrics),
        ]:
            if differs:
                raise InputError(
                    f"the study in {self._directory} has the {kind} "
                    f"{', '.join(theirs[kind]) or 'none'}, and this one has "
                    f"{', '.join(ours) or 'none'}: the names must match"
                )

    def prepare(self, situation: Situation) -> None:
        """Copy the earlier trials into the study, and fit their surrogates.

        Args:
            situation: The trials in one context.
        """
        samples, definition = Samples(self, situation), situation.definition
        name = f"{samples.name}: trials"
        if situation.store.document(name) is None:
            self.check(definition)
            situation.store.keep(name, self._contents["trials"])
        if samples.batches or not samples.scales_known:
            return
        trials = situation.store.document(name)
        trials = [t for t in trials if definition.same(situation.context, t["context"])][-_LATEST:]
        for gain, domain in definition.parameters.items():
            if isinstance(domain, OneOf):  # Its coordinate ends with its values.
                trials = [t for t in trials if domain.low <= t["params"][gain] <= domain.high]
        if trials:
            from safe_tuner.twins.simulated.surrogate_fit import fitted  # It loads PyTorch.

            results = [[t["metrics"] | {CRASH: float(t["crashed"])}] for t in trials]
            batch = Batch(situation.context, [trial["params"] for trial in trials], results)
            samples.keep(replace(batch, fits=fitted(samples, batch)))

    def forecast(self, situation: Situation) -> Forecast:
        """What the earlier trials say, once they are calibrated by this study's.

        Args:
            situation: The trials in one context.
        """
        samples = Samples(self, situation)
        lacking = (
            "none of its trials applies here" if samples.scales_known else "scales are being probed"
        )
        return calibration.forecast(samples, lacking)

    @cached_property
    def _contents(self) -> Document:
        """Without the trials that were withdrawn or came before a restart, and wild readings."""
        study = StudyFile(self._directory)
        arguments = arguments_without_code(study.definition)
        trials: list[Document] = [
            {
                "params": trial.params,
                "context": trial.context,
                "crashed": trial.failed,
                "metrics": {
                    name: value
                    for name, value in trial.metrics.items()
                    if not trial.failed and trial.reading(name) is not None
                },
            }
            for trial in Evidence(define(**arguments), study.trusted).trials
        ]
        return {
            "parameters": list(study.definition["parameters"]),
            "contexts": list(study.definition["contexts"]),
            "metrics": list(dict.fromkeys(name for t in trials for name in t["metrics"])),
            "trials": trials,
        }
