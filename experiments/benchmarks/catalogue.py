"""The benchmarks that `safe-tuner benchmark` knows."""

import math
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from safe_tuner.experiments.benchmarks import outside, paper_problems, peers
from safe_tuner.experiments.benchmarks.benchmark import Benchmark, Run
from safe_tuner.experiments.benchmarks.comparison import COMPARISONS
from safe_tuner.experiments.benchmarks.far_optima.study import ON_FAR_OPTIMA
from safe_tuner.experiments.benchmarks.jobs.study import ON_JOBS
from safe_tuner.experiments.benchmarks.plants import DEVELOPMENT, HELD_OUT, MANY_GAINS
from safe_tuner.experiments.benchmarks.problem import Problem, plant_problem, task_problem
from safe_tuner.experiments.benchmarks.study_run import certified_grid, coverage, run_study
from safe_tuner.experiments.benchmarks.unconstrained import unconstrained_mes
from safe_tuner.experiments.benchmarks.with_simulators import WITH_SIMULATORS
from safe_tuner.experiments.benchmarks.yardstick.entries import YARDSTICKS
from safe_tuner.experiments.benchmarks.yardstick.one_log import SUGGEST
from safe_tuner.experiments.benchmarks.yardstick.with_twins import WITH_TWINS
from safe_tuner.experiments.task import Task
from safe_tuner.study.document import Document
from safe_tuner.study.settings import Method, Safety
from safe_tuner.study.trial import Trial
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.twins import LearnedTwin

_SNAPSHOTS = (10, 30, 50)
_LINES = 8
_TWIN = "learned twin"


def _tuner(problem: Problem, run: Run, lines: int = 0, grid: int = 0) -> Tuner:
    """A label is a method's name, then perhaps "L=..", "lines" or "shrinking beta=.."."""
    name, _, option = run.method.partition(" ")
    method = Method(
        "mes-safe" if name == "mes" else name,
        lines=_LINES if option == "lines" else lines,
        grid=grid if name in ("safeopt", "stageopt") else 0,
        lipschitz=float(option[2:]) if option.startswith("L=") else None,
    )
    arguments: dict[str, Any] = problem.arguments | {"method": method, "seed": run.seed}
    if option.startswith("shrinking beta="):
        arguments |= {"beta": float(option.partition("=")[2]), "safety": Safety(self_checks=False)}
    return unconstrained_mes(arguments) if name == "mes" else Tuner(**arguments)


def _on(make: Callable[[Run], Problem], **search: int) -> Callable[[Run], Document]:
    def run_one(run: Run) -> Document:
        problem = make(run)
        return run_study(problem, _tuner(problem, run, **search), run.seed, run.trials)

    return run_one


def _task(run: Run) -> Document:
    name, _, variant = run.case.partition(" ")
    problem = task_problem(Task.load(name), noisy="noise" in variant)
    arguments = dict(problem.arguments)
    if variant == "declared noise":
        arguments["noise"] = problem.noise({})
    twin = LearnedTwin.of(problem.truth) if run.method == _TWIN else None  # type: ignore[arg-type]
    method = "ise" if variant == "mapped" else "ise-bo"
    tuner = Tuner(**arguments, method=method, seed=run.seed, twin=twin)
    result = run_study(problem, tuner, run.seed, run.trials)
    truth = problem.task and problem.task.truth()
    return result | (coverage(tuner, truth["margins"]) if truth else {})


def _outside(run: Run) -> Document:
    problem, peaks = plant_problem(run.case), []
    twin = outside.twin(run.case) if run.method == _TWIN else None
    tuner = Tuner(**problem.arguments, seed=run.seed, twin=twin)

    def observe(_: Any, __: Trial, truth: Mapping[str, float]) -> None:
        peaks.append(truth.get("peak", 0.0))

    log = outside.LOGS[run.case] if twin else None
    result = run_study(problem, tuner, run.seed, run.trials, observe, log)
    return result | {"runaways": sum(peak > outside.RUNAWAY for peak in peaks)}


def _watchdog(run: Run) -> Document:
    """With the stability margin off. Pure exploration goes looking for the cliffs."""
    task = Task.load("pendulum").changed(stability=None).with_watchdog(run.case == "watchdog on")
    tuner = Tuner(**task.arguments(), method=run.method, seed=run.seed)
    angles: list[float] = []

    def observe(_: Any, __: Trial, truth: Any) -> None:
        angles.append(float(np.abs(truth.traces["angle"]).max()))

    problem = task_problem(task, safe_params=tuner.safe_params)
    result = run_study(problem, tuner, run.seed, run.trials, observe)
    return result | {"falls": sum(angle > math.pi / 2 for angle in angles)}


def _gp_samples(run: Run) -> Document:
    """The draws come from the prior, so the model's own risk of each trial is the true one."""
    problem = paper_problems.gp_sample(run.seed, same=run.case == "f = s")
    risks: list[float] = []

    def observe(tuner: Tuner, trial: Trial, _: Mapping[str, float]) -> None:
        if trial.reason != "start" and "s" in trial.predicted:
            mean, low = trial.predicted["s"][:2]
            risks.append(
                NormalDist().cdf(
                    -tuner._current().safe_set.beta(tuner._current().model("s"))
                    * mean
                    / (mean - low)
                )
            )

    result = run_study(problem, _tuner(problem, run, grid=150), run.seed, run.trials, observe)
    return result | ({} if run.method == "mes" else {"expected_violations": sum(risks)})


def _paper_pendulum(run: Run) -> Document:
    own = run.case == "learned prior"
    problem = task_problem(Task.load("pendulum")) if own else paper_problems.pendulum()
    tuner, margins = _tuner(problem, run), (Task.load("pendulum").truth() or {})["margins"]
    snapshots = {}

    def observe(_: Any, trial: Trial, __: Mapping[str, float]) -> None:
        if run.seed == 0 and trial.number in (*_SNAPSHOTS, run.trials):
            snapshots[str(trial.number)] = {
                "certified": certified_grid(tuner, 150).astype(int).tolist(),
                "trials": [list(other.params.values()) for other in [*tuner.trials, trial]],
            }

    result = run_study(problem, tuner, run.seed, run.trials, observe)
    return result | coverage(tuner, margins) | {"snapshots": snapshots}


def _without_a_prior(run: Run) -> Document:
    problem = paper_problems.one_dimensional()
    kept = {
        key: problem.arguments[key] for key in ("parameters", "start", "maximize", "constraints")
    }
    result = run_study(problem, Tuner(**kept, seed=run.seed, explore=True), run.seed, run.trials)
    return result | {
        "far optima": int(result["regret"][-1] < paper_problems.NEARER_PEAK_REGRET / 3)
    }


def _as_run(run: Run) -> Document:
    """As `safe-tuner run` would: with the task's twin and its trials, exploring, to its end."""
    task = Task.load(run.case)
    problem, length = task_problem(task), min(task.trials, run.trials)
    twin = LearnedTwin.of(problem.truth)  # type: ignore[arg-type]
    tuner = Tuner(**problem.arguments, seed=run.seed, twin=twin, explore=True)
    result = run_study(problem, tuner, run.seed, length, is_over=tuner._ends_early)
    return result | (coverage(tuner, truth["margins"]) if (truth := task.truth()) else {})


def _peer(run: Run) -> Document:
    problem = plant_problem(run.case)
    tuner = peers.PEERS[run.method](problem, run.seed)
    return run_study(problem, tuner, run.seed, run.trials)


_PLANTS = dict.fromkeys([*DEVELOPMENT, *HELD_OUT], 40)
_GROUPS = {"development": list(DEVELOPMENT), "held out": list(HELD_OUT), "all": list(_PLANTS)}
_FURUTA = dict.fromkeys(("furuta", "furuta noise", "furuta declared noise"), 25)
_PAPER_METHODS = ("ise-bo", "mes-safe", "mes")

BENCHMARKS = (
    YARDSTICKS
    | WITH_TWINS
    | {"suggest": SUGGEST}
    | ON_JOBS
    | ON_FAR_OPTIMA
    | WITH_SIMULATORS
    | COMPARISONS
    | {
        "tasks": Benchmark(
            "the built-in tasks, as scalar metrics, with the watchdog off",
            _task,
            {
                "pendulum": 100,
                "pendulum mapped": 100,
                **_FURUTA,
                "furuta-wide": 60,
                "furuta-4d": 60,
            },
        ),
        "twin-tasks": Benchmark(
            "the built-in tasks with their learned twin, and the watchdog off",
            _task,
            {"pendulum": 100, "furuta": 8, "furuta-4d": 12},
            (_TWIN,),
            regret_at=(6,),
        ),
        "as-run": Benchmark(
            "the built-in tasks as `run` tunes them: with their twin, and exploring",
            _as_run,
            dict.fromkeys(("pendulum", "furuta", "furuta-wide", "furuta-4d"), 100),
            (_TWIN,),
            regret_at=(6,),
        ),
        "twin-outside": Benchmark(
            "the reactor and the heater with a learned twin (needs the simulators extra)",
            _outside,
            {"reactor": 10, "lab": 10},
            (_TWIN,),
            seeds=10,
        ),
        "plants": Benchmark(
            "eleven closed loops, seen as scalar metrics only",
            _on(lambda run: plant_problem(run.case)),
            _PLANTS,
            seeds=10,
            groups=_GROUPS,
        ),
        "outside": Benchmark(
            "a reactor, a heater and a lander, on other people's simulators (needs that extra)",
            _outside,
            dict.fromkeys(outside.OUTSIDE, 40),
            seeds=10,
        ),
        "watchdog": Benchmark(
            "the pendulum without its stability margin",
            _watchdog,
            {"watchdog on": 100, "watchdog off": 100},
            ("ise-bo", "ise"),
            seeds=10,
        ),
        "many-gains": Benchmark(
            "controllers with 10 and 20 gains",
            _on(lambda run: plant_problem(run.case)),
            dict.fromkeys(MANY_GAINS, 100),
            ("ise-bo", "ise-bo lines"),
            seeds=5,
        ),
        "peers": Benchmark(
            "the safeopt package and Xopt on the plants (needs the benchmark extra)",
            _peer,
            _PLANTS,
            tuple(peers.PEERS),
            seeds=10,
            groups=_GROUPS,
        ),
        "gp-samples": Benchmark(
            "the paper's draws from the prior",
            _gp_samples,
            {"f = s": 100, "f != s": 100},
            (
                *_PAPER_METHODS,
                "safeopt L=0.01",
                "safeopt L=1",
                "ise-bo shrinking beta=2",
                "ise-bo shrinking beta=3",
            ),
            seeds=50,
        ),
        "one-dimensional": Benchmark(
            "the paper's optimum behind a narrow pass",
            _on(lambda _: paper_problems.one_dimensional(), grid=1000),
            {"one-dimensional": 150},
            (*_PAPER_METHODS, "safeopt", *(f"safeopt L={slope}" for slope in (0.1, 1, 10, 100))),
            seeds=50,
            regret_at=(120,),
        ),
        "no-prior": Benchmark(
            "the same problem with the defaults, and `explore`",
            _without_a_prior,
            {"one-dimensional": 150},
            seeds=10,
        ),
        "heteroskedastic": Benchmark(
            "the paper's uneven noise, searched along random lines",
            _on(lambda run: paper_problems.heteroskedastic(int(run.case[-1])), lines=_LINES),
            {"d = 4": 600, "d = 6": 600},
            (*_PAPER_METHODS, "safeopt"),
            regret_at=(200,),
        ),
        "paper-pendulum": Benchmark(
            "the pendulum's safe set under ISE, with the paper's prior and with ours",
            _paper_pendulum,
            {"the paper's prior": 50, "learned prior": 50},
            ("ise",),
            seeds=10,
        ),
        "paper-furuta": Benchmark(
            "the Furuta controller with the paper's prior and noise",
            _on(lambda _: paper_problems.furuta(), grid=100),
            {"furuta": 60},
            (*_PAPER_METHODS, "safeopt", "stageopt", "uncertainty"),
            regret_at=(25,),
        ),
    }
)

PAPER = ("gp-samples", "one-dimensional", "heteroskedastic", "paper-pendulum", "paper-furuta")
