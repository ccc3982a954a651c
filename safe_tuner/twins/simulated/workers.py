"""Simulations in processes that can be ended, on this machine or on a Dask cluster.

The processes are fresh interpreters. `multiprocessing` would either run the user's script again in
each, with its real machine, or fork a process that has threads.
"""

import io
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, suppress
from typing import Any

import cloudpickle

from safe_tuner.storage.formats import optional
from safe_tuner.study.errors import InputError
from safe_tuner.twins.simulated.simulation import Bench, Job, Result

Results = Iterator[tuple[int, Result]]  # with the job's index, as they end

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_START_SECONDS, _CONNECT_SECONDS = 120, 10
_JOBS_PER_TASK = 8


class Here:
    """In the tuner's own process, where nothing can be ended."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench

    def run(self, jobs: Sequence[Job]) -> Results:
        return enumerate(map(self._bench, jobs))

    def close(self) -> None:
        pass


class Processes:
    """A process that hangs or dies is replaced."""

    def __init__(self, bench: bytes, count: int, timeout: float) -> None:
        self._workers = [_Worker(bench, timeout) for _ in range(count)]
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(count)

    def run(self, jobs: Sequence[Job]) -> Results:
        futures = {self._threads.submit(self._one, job): row for row, job in enumerate(jobs)}
        return ((futures[future], future.result()) for future in as_completed(futures))

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.retire()
        self._threads.shutdown()
        for worker in self._workers:
            worker.reap()

    def _one(self, job: Job) -> Result:
        worker = self._idle.get()
        try:
            return worker.run(job)
        finally:
            self._idle.put(worker)


class Cluster:
    """Each Dask task runs a few jobs in a process of its own, so that a hang ends there too."""

    def __init__(self, bench: bytes, cluster: Any, timeout: float) -> None:
        self._dask = optional("distributed", "cluster", "a simulator on a cluster")
        self._bench, self._timeout, self._exits = bench, timeout, ExitStack()
        if isinstance(cluster, str):
            cluster = self._dask.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
            self._exits.callback(cluster.close)
        self._client = cluster

    def run(self, jobs: Sequence[Job]) -> Results:
        client = self._client
        client.wait_for_workers(1, timeout=self._timeout)
        tasks = max(sum(client.nthreads().values()), len(jobs) // _JOBS_PER_TASK, 1)
        futures = {
            client.submit(_task, self._bench, jobs[first::tasks], self._timeout, pure=False): first
            for first in range(min(tasks, len(jobs)))
        }
        pending = self._dask.as_completed(futures, loop=client.loop)
        while not pending.is_empty():
            if not pending.has_ready():  # A cluster that has lost every worker would wait for ever.
                client.wait_for_workers(1, timeout=self._timeout)
                threading.Event().wait(0.05)
                continue
            future = next(pending)
            yield from ((futures[future] + row * tasks, result) for row, result in future.result())

    def close(self) -> None:
        self._exits.close()


def pickled(bench: Bench) -> bytes:
    buffer = io.BytesIO()
    try:
        _Pickler(buffer).dump(bench)
    except Exception as error:
        raise InputError(
            f"the simulator cannot be sent to another process ({error}). Make what it holds inside "
            "the function, or pass workers=0 to run it in this process, with no timeout"
        ) from error
    return buffer.getvalue()


def serve() -> None:
    """A worker's life. What the simulator prints goes to standard error."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.Queue[Any] = queue.Queue()

    def listen() -> None:
        """So that a simulation that hangs does not outlive a tuner that was killed."""
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                inbox.put(pickle.load(requests))
        _kill(os.getpid())

    def answer(result: Result) -> None:
        pickle.dump(result, answers)
        answers.flush()

    threading.Thread(target=listen, daemon=True).start()
    try:
        bench = pickle.loads(inbox.get())
    except Exception as error:
        answer(Result({}, error=f"it cannot be loaded in another process: {error!r}"))
        return
    answer(Result({}))
    while True:
        answer(bench(inbox.get()))


class _Worker:
    def __init__(self, bench: bytes, timeout: float) -> None:
        self._bench, self._timeout = bench, timeout
        self._process: Any = None
        self._retired, self._lock = False, threading.Lock()

    def run(self, job: Job) -> Result:
        if not self._process:
            with self._lock:
                if self._retired:
                    return Result({}, error="it was cancelled")
                self._process = subprocess.Popen(
                    [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=_ONE_THREAD | dict(os.environ),
                    start_new_session=True,
                )
            if (loaded := self._ask(self._bench, max(self._timeout, _START_SECONDS))).error:
                self.reap()
                return loaded
        return self._ask(job, self._timeout)

    def retire(self) -> None:
        with self._lock:
            self._retired = True
            if self._process:
                _kill(self._process.pid)

    def reap(self) -> int | None:
        with self._lock:
            process, self._process = self._process, None
        if not process:
            return None
        _kill(process.pid)
        for pipe in (process.stdin, process.stdout):
            with suppress(OSError):
                pipe.close()
        return process.wait()

    def _ask(self, request: Any, seconds: float) -> Result:
        process, late = self._process, threading.Event()

        def end() -> None:
            late.set()
            _kill(process.pid)

        timer, result = threading.Timer(seconds, end), None
        timer.start()
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            result = pickle.load(process.stdout)
        timer.cancel()
        timer.join()
        if result is None or late.is_set():
            died = f"its process died with status {self.reap()}"
            return Result({}, error=f"it took over {seconds:g} s" if late.is_set() else died)
        return result


class _Pickler(cloudpickle.Pickler):
    """Gymnasium pickles MuJoCo and Box2D as their constructors' arguments, without later edits."""

    def reducer_override(self, obj: Any) -> Any:
        utils = sys.modules.get("gymnasium.utils")  # Unless it is loaded, nothing is of its kind.
        if not (utils and isinstance(obj, utils.EzPickle)):
            return super().reducer_override(obj)
        edits = {name: value for name, value in vars(obj).items() if _can_pickle(value)}
        return object.__new__, (type(obj),), (obj.__getstate__(), edits), None, None, _restore


def _restore(env: Any, state: tuple[Any, dict[str, Any]]) -> None:
    env.__setstate__(state[0])
    vars(env).update(state[1])


def _can_pickle(value: Any) -> bool:
    with suppress(Exception):
        return bool(cloudpickle.dumps(value))
    return False


def _task(bench: bytes, jobs: Sequence[Job], timeout: float) -> list[tuple[int, Result]]:
    with closing(Processes(bench, 1, timeout)) as processes:
        return list(processes.run(jobs))


def _kill(process: int) -> None:
    """With the programs that the simulator has started, where the system can."""
    with suppress(OSError):
        if sys.platform == "win32":
            os.kill(process, signal.SIGTERM)
        else:
            os.killpg(process, signal.SIGKILL)
