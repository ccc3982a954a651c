"""Run a benchmark's cells in parallel, storing each as it ends, so that a kill loses little."""

import json
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from threadpoolctl import threadpool_limits

from safe_tuner.experiments.benchmarks.benchmark import Run
from safe_tuner.experiments.benchmarks.catalogue import BENCHMARKS
from safe_tuner.storage.text import write_text
from safe_tuner.study.document import Document

# A run with its result, or with the words of its error.
Outcome = tuple[Run, Document | str]
Backend = Callable[[Sequence[Run]], Iterator[Outcome]]

QUICK_SEEDS, QUICK_TRIALS, QUICK_CASES = 2, 8, 2


def plan(name: str, seeds: int | None, quick: bool) -> list[Run]:
    """Seed by seed, so that a benchmark that is cut short is still balanced."""
    benchmark = BENCHMARKS[name]
    cases = list(benchmark.cases.items())[: QUICK_CASES if quick else None]
    return [
        Run(name, case, method, seed, QUICK_TRIALS if quick else trials)
        for seed in range(seeds or (QUICK_SEEDS if quick else benchmark.seeds))
        for case, trials in cases
        for method in benchmark.methods
    ]


def execute(run: Run) -> Document | str:
    """On one thread, which also makes the result the same on any number of cores."""
    try:
        with threadpool_limits(1):
            return BENCHMARKS[run.benchmark].run(run)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def collect(runs: Sequence[Run], folder: Path, backend: Backend) -> Iterator[Outcome]:
    """Every run's outcome: first those that are stored, then the others as they end."""
    missing = []
    for run in runs:
        try:
            stored = json.loads((folder / f"{run.label}.json").read_text("utf-8"))
        except (OSError, ValueError):
            missing.append(run)
        else:
            yield run, stored
    for run, result in backend(missing) if missing else ():
        if not isinstance(result, str):
            write_text(folder / f"{run.label}.json", json.dumps(result))
        yield run, result


def in_processes(runs: Sequence[Run], workers: int) -> Iterator[Outcome]:
    """A process that dies takes its pool along, so the first unfinished run is then tried alone."""
    left, alone = list(runs), False
    while left:
        batch = left[:1] if alone else list(left)
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(min(workers, len(batch)), context, _follow_parent)
        try:
            futures = {pool.submit(execute, run): run for run in batch}
            for future in as_completed(futures):
                result = future.result()
                left.remove(futures[future])
                yield futures[future], result
            alone = False
        except BrokenProcessPool:
            if alone:
                yield left.pop(0), "its process died"
            alone = not alone
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _follow_parent() -> None:
    """End this worker at Ctrl-C, and when its parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
