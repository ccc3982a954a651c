"""The time of one step (`ask` plus `tell`), beside the peers: same data, one thread, one run.

Times are the processor's, which other programs hardly move, unless a row says that it waits.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from safe_tuner.controllers import PID
from safe_tuner.experiments.benchmarks import paper_problems, peers, search_quality
from safe_tuner.experiments.benchmarks.problem import Problem, plant_problem
from safe_tuner.experiments.benchmarks.stopwatch import Stopwatch
from safe_tuner.experiments.benchmarks.study_run import run_study
from safe_tuner.experiments.benchmarks.truth import problem_named
from safe_tuner.models.space import Space
from safe_tuner.rollout import IAE, Overshoot
from safe_tuner.rollout.controller import Loop
from safe_tuner.study import checks
from safe_tuner.study.trial import Trial, Values
from safe_tuner.study.variables import AtMost
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.twins import LearnedTwin
from safe_tuner.twins.learned import plant_fit

Row = dict[str, str]
Clock = Callable[[], float]

_DERIVATIVE_FILTER = 0.05


def table(quick: bool, only: Sequence[str] = ()) -> list[Row]:
    if [checks.known(name, ["twin"], "part of the benchmark") for name in only]:
        return _twin()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        repeats = 1 if quick else 3
        rows = [*_steps(repeats), *_twin(), *_against_peers(repeats), *_commands(repeats)]
        return [*rows, _quality(quick)]


def _row(measure: str, target: str, measured: str) -> Row:
    return {"measure": measure, "target": target, "measured": measured}


def _searching(tuner: Tuner) -> Tuner:
    """A long study would only confirm its best, which is cheaper than the search that we time."""
    tuner._declared = replace(tuner._declared, waived=frozenset(["targets"]))
    return tuner


def _data(problem: Problem, count: int) -> list[Trial]:
    """A study's own trials. Past 200, gains close to those, which is quicker than running on."""
    tuner = _searching(Tuner(**problem.arguments))
    run_study(problem, tuner, 0, min(count, 200))
    trials, space, rng = tuner.trials, Space(tuner._definition), np.random.default_rng(0)
    while len(trials) < count:
        point = space.points([trials[rng.integers(200)].params])[0]
        params = space.params(point + 0.01 * rng.standard_normal(len(point)))
        trials.append(Trial(0, params, metrics=dict(problem.truth(params))))
    return trials


def _ours(problem: Problem, data: list[Trial], directory: str | None = None) -> Tuner:
    tuner = Tuner(**problem.arguments, directory=directory)
    for trial in data:
        tuner.add(trial.params, trial.metrics)
    return tuner


def _step(problem: Problem, tuner: Any, steps: int = 10, clock: Clock = time.process_time) -> float:
    """The mean over those of some steps that search. Ours begin with no fit, so one is in it."""
    watch = Stopwatch(tuner, clock)
    for _ in range(steps):
        trial = watch.ask()
        watch.tell(trial, metrics=problem.truth(trial.params))
    return fmean(watch.searching)


def _our_step(
    problem: Problem, data: list[Trial], repeats: int, clock: Clock = time.process_time
) -> float:
    tuners = (_searching(_ours(problem, data)) for _ in range(repeats))
    return median(_step(problem, tuner, clock=clock) for tuner in tuners)


def _seconds(action: Callable[[], object]) -> float:
    began = time.process_time()
    action()
    return time.process_time() - began


def _botorch_scan(data: list[Trial]) -> float:
    torch, models = import_module("torch"), import_module("botorch.models")
    x = torch.tensor([list(trial.params.values()) for trial in data], dtype=torch.float64)
    y = torch.tensor([[trial.metrics["clearance"]] for trial in data], dtype=torch.float64)
    model = models.SingleTaskGP(x, y).eval()
    batches = torch.from_numpy(np.random.default_rng(0).random((40, 1000, 2)))
    with torch.no_grad():
        return _seconds(lambda: [model.posterior(batch).variance for batch in batches])


def _alone(step: Callable[..., float], *arguments: Any) -> tuple[float, float]:
    """A step's time, and the peak memory in GB of a process that does nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, step, *arguments).result()


def _with_memory(step: Callable[..., float], *arguments: Any) -> tuple[float, float]:
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds = step(*arguments)
    status = Path("/proc/self/status")  # Only Linux has it.
    lines = status.read_text().splitlines() if status.exists() else []
    peaks = (int(line.split()[1]) / 2**20 for line in lines if line.startswith("VmHWM"))
    return seconds, next(peaks, np.nan)


def _long_step(repeats: int) -> float:
    problem = plant_problem("car")
    return _our_step(problem, _data(problem, 1000), repeats)


def _waits_on_a_busy_host(problem: Problem, data: list[Trial], repeats: int) -> list[float]:
    """As embedded in a robot's program, which takes a core: with BLAS on every core, and on one."""
    waits = []
    with subprocess.Popen([sys.executable, "-c", "for _ in range(10**10): pass"]) as neighbour:
        try:
            for threads in (os.cpu_count(), 1):
                with threadpool_limits(threads):
                    waits.append(_our_step(problem, data, repeats, time.perf_counter))
        finally:
            neighbour.kill()
    return waits


def _steps(repeats: int) -> list[Row]:
    car, chain = plant_problem("car"), plant_problem("chain-20")
    data = _data(car, 100)
    step, scan = _our_step(car, data, repeats), median(_botorch_scan(data) for _ in range(repeats))
    busy, busy_on_one = _waits_on_a_busy_host(car, data, repeats)
    long, memory = _alone(_long_step, repeats)
    limits = chain.arguments["constraints"] | {"error": AtMost(3.0)}
    chain = replace(chain, arguments=chain.arguments | {"constraints": limits})
    wide = _our_step(chain, _data(chain, 200), repeats)
    return [
        _row(
            "step, 2 parameters, 1 limit, 100 trials",
            "at most 1/20 of the BoTorch scan",
            f"1/{scan / step:.0f}: {step * 1e3:.1f} ms against {scan:.2f} s",
        ),
        _row(
            "the wait for it, with BLAS's default threads and one core busy",
            "none",
            f"{busy * 1e3:.1f} ms; {busy_on_one * 1e3:.1f} ms with one thread",
        ),
        _row(
            "1,000 trials against 100",
            "at most 30 times; under 1 GB",
            f"{long / step:.1f} times: {long * 1e3:.0f} ms; {memory:.2f} GB",
        ),
        _row(
            "20 parameters, 3 limits, 200 trials",
            "at most 10 times the first row",
            f"{wide / step:.1f} times: {wide * 1e3:.0f} ms",
        ),
    ]


def _pid_log(gains: Values, step: float, rows: int, limit: float, seed: int) -> dict[str, Any]:
    """20 s with a set-point step, on lags of 1 s and 0.5 s with a dead time of 0.2 s."""
    dt, delay = 20 / rows, rows // 100
    goals = step * (np.arange(rows) >= rows // 10)
    readings, actions = 0.005 * np.random.default_rng(seed).standard_normal(rows), np.zeros(rows)
    pid = PID("output", "setpoint", derivative_filter=_DERIVATIVE_FILTER)
    law, inner, output = pid.start(gains, Loop(dt, np.array([-limit]), np.array([limit]))), 0.0, 0.0
    for t in range(rows):
        readings[t] += output
        actions[t] = law({"output": readings[t], "setpoint": goals[t]})
        inner += dt * ((actions[t - delay] if t >= delay else 0.0) - inner)
        output += dt * (inner - output) / 0.5
    return {"time": dt * np.arange(rows), "setpoint": goals, "output": readings, "action": actions}


def _twin_proposal(rows: int, varied: bool, limit: float) -> float:
    """The twelfth log is told, and the next gains are asked for. No earlier fit is reused."""
    twin = LearnedTwin(
        PID("output", "setpoint", derivative_filter=_DERIVATIVE_FILTER),
        {"error": IAE("output", "setpoint"), "overshoot": Overshoot("output", "setpoint")},
        (-limit, limit),
    )
    tuner = Tuner(
        dict.fromkeys(("kp", "ki", "kd"), (0, 10)),
        {"kp": 0.6, "ki": 0.3, "kd": 0.1},
        minimize="error",
        constraints={"overshoot": AtMost(0.1)},
        twin=twin,
    )
    for number in range(12):
        trial, step = tuner.ask(), (-1) ** number * (1 + number % 3 / 4) if varied else 1.0
        log = _pid_log(trial.params, step, rows, limit, number)
        plant_fit._identified.cache_clear()
        began = time.process_time()
        tuner.tell(trial, log=log)
    tuner.ask()
    return time.process_time() - began


def _twin() -> list[Row]:
    found = []
    for what, target, *arguments in [
        ("1,000 rows", "at most 2 s and 1 GB", 1000, False, np.inf),
        ("10,000 rows", "at most ten times that", 10_000, False, np.inf),
        ("1,000 rows, steps up and down", "at most 2 s and 1 GB", 1000, True, np.inf),
        ("1,000 rows, steps up and down that saturate", "at most 2 s and 1 GB", 1000, True, 2.0),
    ]:
        step, memory = _alone(_twin_proposal, *arguments)
        measure = f"step with a learned twin: PID, 12 logs of {what}"
        found.append(_row(measure, target, f"{step:.2f} s; {memory:.2f} GB"))
    return found


def _against_peers(repeats: int) -> list[Row]:
    """Those that are installed: no environment holds both today's Xopt and the safeopt package."""
    rows = []
    for name, plant, target in [
        ("safeopt package", "car", 3),
        ("safeopt package", "cart-pole", 10),
        ("xopt", "car", 40),
    ]:
        package, problem = peers.PEERS[name].package, plant_problem(plant)
        if not find_spec(package):
            continue
        data, peer = _data(problem, 40), peers.PEERS[name](problem, 0)
        for trial in data:
            peer.tell(trial, trial.metrics)
        theirs, ours = _step(problem, peer, 2 * repeats), _our_step(problem, data, repeats)
        size = len(data[0].params)
        measure = f"against {package} {version(package)}, {size} parameters, 40 trials"
        measured = f"{theirs / ours:.1f} times: {ours * 1e3:.1f} ms against {theirs * 1e3:.0f} ms"
        rows.append(_row(measure, f"{target} times faster", measured))
    return rows


class _Command(NamedTuple):
    seconds: float
    wait: float
    imports_torch: bool


def _command(*words: str) -> _Command:
    program = (
        "import sys, time; from safe_tuner.cli.main import main\n"
        "try: sys.exit(main())\nfinally: print(time.process_time(), 'torch' in sys.modules)"
    )
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", program, *words], capture_output=True, text=True, check=True
    )
    *_, seconds, torch = done.stdout.split()
    return _Command(float(seconds), time.perf_counter() - began, torch == "True")


def _commands(repeats: int) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def pendulum(*flags: str) -> _Command:
            return _command("run", "pendulum", "--out", tempfile.mkdtemp(dir=folder), *flags)

        whole = pendulum()
        logged, bare = (
            median(pendulum("--no-twin", "--no-report", *flags).seconds for _ in range(repeats))
            for flags in [(), ("--no-tensorboard",)]
        )
        problem, study = plant_problem("car"), f"{folder}/long"
        _ours(problem, _data(problem, 1000), study)
        opening = _seconds(lambda: Tuner.load(study).trials)
        helping, status = _command("--help"), _command("status", study)
    return [
        _row(
            "`run pendulum`, with its twin, pictures and report",
            "under a minute",
            f"{whole.seconds:.1f} s; a wait of {whole.wait:.1f} s",
        ),
        _row(
            "logging and pictures in that run, without the twin",
            "at most 25 % more",
            f"{logged / bare - 1:.0%} more: {logged:.2f} s against {bare:.2f} s",
        ),
        _row(
            "`--help`; `status` on 1,000 trials",
            "no torch; under 1 s",
            f"{'torch' if helping.imports_torch or status.imports_torch else 'no torch'}; "
            f"{helping.seconds:.2f} s and {status.seconds:.2f} s",
        ),
        _row("opening a study of 1,000 trials", "under 2 s", f"{opening:.2f} s"),
    ]


def _quality(quick: bool) -> Row:
    ratios = []
    for seed in range(1 if quick else 2):
        named = map(problem_named, ("heater", "levitator", "car", "pendulum", "furuta-wide"))
        for problem in [*named, paper_problems.gp_sample(seed, same=False)]:
            ratios += search_quality.ratios(problem, seed, 20 if quick else 50, every=10)
    good = sum(ratio >= 0.95 for ratio in ratios)
    return _row(
        "chosen value at least 95 % of brute force",
        "in 9 of 10 states",
        f"in {good} of {len(ratios)} states",
    )
