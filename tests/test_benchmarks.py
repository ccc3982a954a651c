import json
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from safe_tuner import Tuner
from safe_tuner.experiments.benchmarks import cluster, paper_problems, runner, truth
from safe_tuner.experiments.benchmarks.benchmark import Run
from safe_tuner.experiments.benchmarks.catalogue import BENCHMARKS
from safe_tuner.experiments.benchmarks.plants import PLANTS
from safe_tuner.experiments.benchmarks.problem import OPTIMA, plant_problem
from safe_tuner.experiments.benchmarks.study_run import run_study
from safe_tuner.experiments.task import Task
from safe_tuner.models.space import Space


def without_times(outcomes):
    return {run: result | {"step_seconds": 0} for run, result in outcomes}


@pytest.mark.parametrize("name", [*PLANTS, *truth.TASKS])
def test_the_stored_optimum_is_safe_and_still_true(name):
    problem, stored = truth.problem_named(name), json.loads(OPTIMA.read_text())[name]
    (objective, sign), start = problem.objective, problem.truth(problem.arguments["start"])
    metrics = problem.truth(stored["params"])
    assert metrics[objective] == pytest.approx(stored["objective"], rel=1e-5)
    assert problem.margin(metrics) > -1e-6
    assert problem.margin(start) > 0
    assert sign * metrics[objective] > sign * start[objective]


@pytest.mark.parametrize("name", ["pendulum", "furuta", "furuta-wide"])
def test_the_stored_boundary_is_still_true(name):
    problem, margins = truth.problem_named(name), np.array(Task.load(name).truth()["margins"])
    space = Space(Tuner(**problem.arguments)._definition)
    for row, column in np.random.default_rng(0).integers(51, size=(8, 2)):
        metrics = problem.truth(space.params(np.array([column, row]) / 50))
        assert max(problem.margin(metrics), -1) == pytest.approx(margins[row, column], abs=1e-3)
    if name == "pendulum":
        assert (margins >= 0).mean() == pytest.approx(0.53, abs=0.02)


def test_the_papers_problems():
    assert paper_problems.one_dimensional().optimum() == pytest.approx(18.4104, abs=1e-4)
    assert paper_problems.heteroskedastic(4).optimum() == pytest.approx(3.2, abs=1e-3)
    problems = [paper_problems.gp_sample(seed, same=False) for seed in range(400)]
    draws = np.array([[p.truth({"x1": x, "x2": 0.5})["f"] for x in (0.6, 0.9)] for p in problems])
    assert np.cov(draws.T) == pytest.approx(30 * np.array([[1, 0.607], [0.607, 1]]), rel=0.25)
    assert all(p.truth({"x1": 0, "x2": 0})["s"] > 0 for p in problems)


def test_violations_are_scored_on_the_truth_and_close_no_gap():
    problem = plant_problem("car")
    reckless = Tuner(**problem.arguments | {"constraints": {}})
    result = run_study(problem, reckless, 0, 12)
    safe = [t.metrics["error"] for t in reckless.trials if t.metrics["clearance"] >= 0.3]
    assert result["violations"] == 12 - len(safe) > 0
    assert result["gap_closed"] == pytest.approx(
        (safe[0] - min(safe)) / (safe[0] - problem.optimum())
    )


# Other tools are slow, or cannot be installed beside these tests. test_peers.py runs what it can.
WITH_PEERS = ("peers", "comparison", "comparison-settings")
# Five trials pass the start's three readings. With logs each takes a fit, and fewer will do.
TRIALS = 5
WITH_LOGS = {"habits": 2, "twin": 3, "wrong-twin": 3, "twin-tasks": 3, "twin-outside": 2}
WITH_LOGS |= {"jobs": 2, "unknown-gains": 2, "far-optima": 2, "as-run": 2, "choice": 3}


@pytest.mark.parametrize("name", [n for n in BENCHMARKS if n not in (*WITH_PEERS, "suggest")])
def test_every_cell_runs_for_a_few_trials(name):
    runs = runner.plan(name, 1, quick=True)
    if name in (
        "habits",
        "wrong-twin",
        "unknown-gains",
    ):  # Their cases differ only in the loop's numbers.
        runs = [run for run in runs if run.case == runs[0].case]
    if name == "habits":  # These two take every branch of the others.
        runs = [run for run in runs if run.method in ("no action", "all together")]
    for run in runs:
        run = run._replace(trials=WITH_LOGS.get(name, TRIALS))
        result = runner.execute(run)
        assert not isinstance(result, str), result
        assert len(result["regret"]) == result["trials"] == run.trials


def test_the_command_draws_and_resumes(cli):
    table = cli("benchmark", "plants", "--quick", "--json").out
    files = sorted(Path("runs/benchmarks/plants/runs").iterdir())
    files[0].write_text("{cut short")
    kept = files[1].stat().st_mtime_ns
    assert cli("benchmark", "plants", "--quick", "--json").out == table
    assert files[1].stat().st_mtime_ns == kept
    assert Path("runs/benchmarks/plants/plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_failing_run_loses_no_other(tmp_path):
    runs = [Run("plants", case, "ise-bo", 0, 4) for case in ("missing", "car")]
    results = dict(runner.collect(runs, tmp_path, partial(runner.in_processes, workers=1)))
    assert "KeyError" in results[runs[0]]
    assert [path.stem for path in tmp_path.iterdir()] == [runs[1].label]


def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path):
    runs = [Run("plants", "heater", "ise-bo", seed, 8) for seed in range(8)]
    with ExitStack() as stack:

        def start(module, *words):
            command = [
                sys.executable,
                "-m",
                f"distributed.cli.{module}",
                "--host",
                "127.0.0.1",
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
                *words,
            ]
            process = stack.enter_context(
                subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        file = tmp_path / "scheduler.json"
        start("dask_scheduler", "--port", "0", "--scheduler-file", str(file))
        for _ in range(600):
            if file.exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        workers = [start("dask_worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        client = stack.enter_context(cluster.connect(address))
        client.wait_for_workers(2, timeout=60)
        outcomes = cluster.on_cluster(runs, client)
        first = next(outcomes)
        workers[0].send_signal(signal.SIGKILL)
        remote = without_times([first, *outcomes])
    assert remote == without_times((run, runner.execute(run)) for run in runs)


def test_an_unreachable_scheduler_is_named(cli):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        err = cli("benchmark", "plants", "--quick", "--scheduler", address, status=1).err
    assert f"cannot reach a Dask scheduler at {address}" in err


@pytest.mark.parametrize("habit", ["no action", "other law"])
def test_a_suggestion_is_scored_on_the_true_loop(habit):
    result = runner.execute(Run("suggest", "1-1", habit, 0, 1))
    assert result["stable"] and result["cost"] < 0.8 and result["gain error"] < 0.01
    assert BENCHMARKS["suggest"].figures([result, {"seconds": 1.0}])["answered"] == "1"
