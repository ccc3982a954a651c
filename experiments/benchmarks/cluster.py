"""The same runs on a Dask cluster."""

from collections.abc import Iterator, Sequence
from typing import Any

from safe_tuner.experiments.benchmarks.benchmark import Run
from safe_tuner.experiments.benchmarks.runner import Outcome, execute
from safe_tuner.study.errors import InputError

_CONNECT_SECONDS = 4


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask: pip install ".[cluster]" in the checkout'
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def on_cluster(runs: Sequence[Run], client: Any) -> Iterator[Outcome]:
    """Dask hands the runs of a worker that dies to another."""
    from distributed import as_completed

    futures = {client.submit(execute, run, pure=False): run for run in runs}
    for future in as_completed(futures, loop=client.loop):
        try:
            result = future.result()
        except Exception as error:
            result = f"{type(error).__name__}: {error}"
        yield futures[future], result
