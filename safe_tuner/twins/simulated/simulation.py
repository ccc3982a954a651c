"""One simulation, wherever it runs. Whatever the simulator does, it gives a result."""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

from safe_tuner.rollout.rollout import Rollout
from safe_tuner.study import checks
from safe_tuner.study.definition import Definition
from safe_tuner.study.errors import SafetyWarning
from safe_tuner.study.trial import Measurement, Values


class Job(NamedTuple):
    variant: int
    params: Values
    context: Values
    seed: int


class Result(NamedTuple):
    """`error` has words for an exception, a hang or a death. Each of these is a crash too."""

    metrics: Values
    crashed: bool = True
    error: str = ""


@dataclass(frozen=True)
class Deferred:
    """A variant that `build` makes in the process that runs it."""

    build: Callable[[], Any]


class Bench:
    """Runs jobs on the variants of a simulator."""

    def __init__(self, variants: Sequence[Any], definition: Definition) -> None:
        self._variants, self._definition = list(variants), definition

    def __call__(self, job: Job) -> Result:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SafetyWarning)
                warnings.simplefilter("ignore", RuntimeWarning)  # Unstable loops overflow.
                return self._judged(self._measure(job))
        except (Exception, SystemExit) as error:
            return Result({}, error=f"{type(error).__name__}: {error}"[:500])

    def _measure(self, job: Job) -> Any:
        measure = self._variants[job.variant]
        if isinstance(measure, Deferred):
            measure = self._variants[job.variant] = measure.build()
        if isinstance(measure, Rollout):
            # Its episodes then depend on the job alone, and the user's own is left as it was.
            measure = copy(measure)
            measure.calls, measure._ending = job.seed, copy(measure._ending)
            measure._judge_by(self._definition)
            return measure(job.params)
        arguments = [dict(job.params), *([dict(job.context)] if job.context else [])]
        return measure(*arguments, **({"seed": job.seed} if _takes_a_seed(measure) else {}))

    def _judged(self, given: Any) -> Result:
        told = given if isinstance(given, Measurement) else Measurement()
        if told.failed or told.aborted:
            return Result({})
        names = self._definition.metrics
        if not (named := checks.named(given, "a simulator's result")).keys() & set(names):
            gives = ", ".join(named) or "nothing"
            return Result({}, error=f"it gives {gives}, and none of {', '.join(names)}")
        metrics = {
            name: checks.number(named[name], f"metric {name!r}", finite=False)
            for name in names
            if name in named and name not in told.unknown
        }
        return Result(metrics, False) if all(map(math.isfinite, metrics.values())) else Result({})


def _takes_a_seed(measure: Any) -> bool:
    with suppress(TypeError, ValueError):
        return "seed" in inspect.signature(measure).parameters
    return False
