"""Results for a stored study, with the log files that come along."""

import warnings
from dataclasses import replace
from pathlib import Path

from safe_tuner.rig.results import record
from safe_tuner.storage.readings import Result
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Trial, Values
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.workbench.log_readers import stored_reader


def tell_result(
    directory: Path,
    tuner: Tuner,
    trial: Trial | int,
    result: Result,
    noise: Values | None = None,
    window: tuple[float, float] | None = None,
    step: int | None = None,
) -> Trial:
    """A crash is recorded even if the study can read no log."""
    reader = None
    try:
        reader = stored_reader(directory, tuner) if result.log else None
    except InputError as error:
        if not (result.failed or result.aborted):
            raise
        result.log = None
        warnings.warn(f"the log is left out: {error}", stacklevel=1)
    return record(tuner, trial, result, noise, reader and replace(reader, window=window, step=step))
