"""A simulator that is roughly right, as a twin."""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from safe_tuner.study import checks
from safe_tuner.study.errors import InputError, SafetyWarning
from safe_tuner.study.twin import Forecast, Situation
from safe_tuner.twins.simulated import calibration, placement, workers
from safe_tuner.twins.simulated.samples import CRASH, Batch, Samples
from safe_tuner.twins.simulated.simulation import Bench, Deferred, Job, Result

LEAST_BUDGET, MOST_BUDGET, MOST_VARIANTS = 10, 2000, 64
_BATCHES = 10
# The default budget: so much for each gain and one more, up to a bound.
_PER_GAIN, _MOST_BY_DEFAULT = 70, 800

Measure = Callable[..., Mapping[str, float]]
Advance = Callable[[], object]


class _Unusable(Exception):
    """The simulator is out of order, which says nothing about any gains."""


class Simulator:
    """Predicts the machine from simulations, which `ask` runs and the study keeps.

    Args:
        measure: A function from gains to some or all of the metrics, or a `Rollout`; or a list of
            such variants, whose spread is its doubt. With contexts it is called with the context
            too. If it has an argument `seed`, each simulation gets its own.
        budget: The most simulations of each variant in one context. By default 70 for each gain
            and 70 more, up to 800.
        workers: How many processes simulate side by side. 0 runs them in this process.
        timeout: The seconds after which a simulation is ended, and counts as a crash. It has no
            effect with `workers=0`.
        cluster: A Dask scheduler's address, or a Dask client, to use instead of local processes.
        progress: Whether to show a progress bar on standard error.
    """

    def __init__(
        self,
        measure: Measure | Deferred | Sequence[Measure | Deferred],
        *,
        budget: int | None = None,
        workers: int = 1,
        timeout: float = 300.0,
        cluster: Any = None,
        progress: bool = False,
    ) -> None:
        self._variants = list(measure) if isinstance(measure, list | tuple) else [measure]
        if not 1 <= len(self._variants) <= MOST_VARIANTS:
            raise InputError(
                f"a simulator has 1 to {MOST_VARIANTS} variants, not {len(self._variants)}"
            )
        for variant in self._variants:
            if not (callable(variant) or isinstance(variant, Deferred)):
                raise InputError(
                    f"a simulator must be a function of the gains or a Rollout, not {variant!r}"
                )
        self._budget = None if budget is None else checks.whole(budget, "budget", LEAST_BUDGET)
        if (self._budget or 0) > MOST_BUDGET:
            raise InputError(
                f"a budget of {budget} is too large; at most {MOST_BUDGET} is supported"
            )
        self._workers = checks.whole(workers, "workers")
        self._timeout = checks.positive(timeout, "timeout")
        if not (cluster is None or isinstance(cluster, str) or hasattr(cluster, "submit")):
            raise InputError(f"cluster must be an address or a Dask client, not {cluster!r}")
        self._cluster, self._progress = cluster, checks.flag(progress, "progress")
        self._failed_at: object = None

    def describe(self) -> dict[str, Any]:
        """What must stay the same when a study is resumed. The budget and the workers need not."""
        return {"use": "simulator", "variants": len(self._variants)}

    def prepare(self, situation: Situation) -> None:
        """Run the simulations that are due, and keep them in the study.

        Args:
            situation: The trials in one context.
        """
        samples = Samples(self, situation)
        budget = self._budget or min(_PER_GAIN * (samples.space.tuned + 1), _MOST_BY_DEFAULT)
        # One that is out of order gets another chance after every few trials.
        state = situation.context, len(situation.trials) // 4
        if len(samples) >= budget or not placement.is_due(samples) or state == self._failed_at:
            return
        done, total = (count * len(self._variants) for count in (len(samples), budget))
        try:
            with (
                closing(self._runner(situation)) as runner,
                _bar(self._progress, samples.name, done, total) as advance,
            ):
                while len(samples) < budget and placement.is_due(samples):
                    samples.keep(self._batch(samples, runner, budget, advance))
        except _Unusable as reason:
            self._failed_at = state
            words = f"the {samples.name} does not work, so the study goes on without more of it"
            warnings.warn(f"{words}: {reason}", SafetyWarning, stacklevel=4)

    def forecast(self, situation: Situation) -> Forecast:
        """What the kept simulations say, once they are calibrated by the trials.

        Args:
            situation: The trials in one context.
        """
        return calibration.forecast(Samples(self, situation), "it has not simulated yet")

    def _runner(self, situation: Situation) -> Any:
        definition = replace(situation.definition, twins={}, noise={}, priors={})
        bench = Bench(self._variants, definition)
        if self._cluster is not None:
            with _running():
                return workers.Cluster(workers.pickled(bench), self._cluster, self._timeout)
        if self._workers:
            return workers.Processes(workers.pickled(bench), self._workers, self._timeout)
        return workers.Here(bench)

    def _batch(self, samples: Samples, runner: Any, budget: int, advance: Advance) -> Batch:
        from safe_tuner.twins.simulated.surrogate_fit import fitted, is_stale  # It loads PyTorch.

        situation, variants = samples.situation, len(self._variants)
        size = min(max(budget // _BATCHES, samples.space.tuned + 3), budget - len(samples))
        batch = placement.placed(samples, size)
        rng = np.random.default_rng([situation.definition.seed, 14, len(samples)])
        jobs = [
            Job(variant, params, situation.context, int(rng.integers(2**31)))
            for params in batch.gains
            for variant in range(variants)
        ]
        results = self._results(samples, runner, jobs[:variants], advance, must_work=True)
        results += self._results(samples, runner, jobs[variants:], advance)
        rows = [result.metrics | {CRASH: float(result.crashed)} for result in results]
        by_gains = [rows[first : first + variants] for first in range(0, len(rows), variants)]
        batch = replace(batch, results=by_gains, left=budget - len(samples) - size)
        return replace(batch, fits=fitted(samples, batch)) if is_stale(samples, batch) else batch

    def _results(
        self,
        samples: Samples,
        runner: Any,
        jobs: list[Job],
        advance: Advance,
        must_work: bool = False,
    ) -> list[Result]:
        """Each is kept as it ends, so that a batch that is cut short repeats none.

        An error at gains that `must_work` is the simulator's fault, and is not kept.
        """
        store = samples.situation.store
        digests = (hashlib.sha256(json.dumps(job).encode()).hexdigest()[:20] for job in jobs)
        names = [f"{samples.name}: simulation {digest}" for digest in digests]
        results = {name: Result(*kept) for name in names if (kept := store.document(name))}
        missing = [row for row, name in enumerate(names) if name not in results]
        for _ in results:
            advance()
        for index, result in self._ended(runner, [jobs[row] for row in missing]):
            job, name = jobs[missing[index]], names[missing[index]]
            if must_work and result.error:
                which = f"variant {job.variant + 1} " * (len(self._variants) > 1)
                raise _Unusable(f"{which}at {checks.describe(job.params)}, {result.error}")
            store.keep(name, list(result))
            results[name] = result
            advance()
        return [results[name] for name in names]

    def _ended(self, runner: Any, jobs: list[Job]) -> workers.Results:
        with _running():
            yield from runner.run(jobs) if jobs else ()


class StoredSimulator:
    """A stored study's simulator, without its code. What it has simulated still serves.

    That is sound, since a surrogate's doubt grows with the distance from its samples.
    """

    def __init__(self, description: dict[str, Any]) -> None:
        self._description, self._warned = description, False

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "StoredSimulator":
        return cls(description)

    def describe(self) -> dict[str, Any]:
        return self._description

    def prepare(self, situation: Situation) -> None:
        samples = Samples(self, situation)
        if samples.batches and samples.batches[-1].left and placement.is_due(samples):
            if not self._warned:
                words = f"the {samples.name} goes on with its {len(samples)} stored simulations"
                warnings.warn(f"{words}; for more, {_PASS_IT}", SafetyWarning, stacklevel=4)
            self._warned = True

    def forecast(self, situation: Situation) -> Forecast:
        return calibration.forecast(Samples(self, situation), f"it is code, so {_PASS_IT}")


_PASS_IT = "pass it again, as in Tuner.load(directory, twin=Simulator(..))"


@contextmanager
def _running() -> Iterator[None]:
    """A simulator's own errors are results, so what is raised here comes from where it runs."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise _Unusable(f"it cannot be run: {type(error).__name__}: {error}") from error


@contextmanager
def _bar(shown: bool, name: str, done: int, total: int) -> Iterator[Advance]:
    if not shown:
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    columns = name, BarColumn(15), MofNCompleteColumn(), "of its budget"
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda: bar.advance(task)
