"""What `Tuner.run` makes of an exception in `measure`."""

from collections.abc import Callable, Mapping, Sequence

from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Measurement, Trial

Measure = Callable[..., Mapping[str, float]]

MOST_ERRORS_IN_A_ROW = 3
_PROGRAMMING_ERRORS = (
    AssertionError,
    AttributeError,
    ImportError,
    InputError,
    LookupError,
    NameError,
    NotImplementedError,
    SyntaxError,
    TypeError,
)


def attempt(
    measure: Measure, trial: Trial, earlier: Sequence[Trial]
) -> tuple[Mapping[str, float], Exception | None]:
    """The result, or a failed measurement with its exception.

    A fault in the code says nothing about the gains, so it is raised and the trial stays open.
    So is any exception before `measure` has ever worked.
    """
    try:
        return measure(dict(trial.params), *([dict(trial.context)] if trial.context else [])), None
    except Exception as error:
        if isinstance(error, _PROGRAMMING_ERRORS) or all(other.failed for other in earlier):
            raise
        return Measurement(failed=True, note=f"{type(error).__name__}: {error}"), error
