"""Studies with a simulator that is roughly right or wrong, or with a sister machine's study."""

import tempfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from safe_tuner.experiments.benchmarks import loops, outside, study_run
from safe_tuner.experiments.benchmarks.benchmark import Benchmark, Run
from safe_tuner.experiments.benchmarks.problem import plant_problem
from safe_tuner.experiments.benchmarks.yardstick.loop import Loop
from safe_tuner.experiments.benchmarks.yardstick.population import HELD_OUT, Case, case
from safe_tuner.experiments.benchmarks.yardstick.processes import PROCESSES
from safe_tuner.experiments.benchmarks.yardstick.study import figures, run_study
from safe_tuner.study.document import Document
from safe_tuner.study.trial import Values
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.twins import EarlierStudy, Simulator

_NONE = "no twin"
_TRIALS = 30
_QUICK_BUDGET = 10


def _rng(run: Run) -> np.random.Generator:
    return np.random.default_rng([run.seed, zlib.crc32(run.case.encode()), 4])


def _simulator(measure: Callable[[Values], Values], run: Run) -> Simulator:
    """The quick size, with its few trials, gets few simulations too."""
    return Simulator(measure, workers=0, budget=_QUICK_BUDGET if run.trials < 10 else None)


def _roughly(loop: Loop, rng: np.random.Generator) -> Loop:
    """Its gain is up to 30 % off, and its dead time a sample. It knows nothing of a flaw."""
    numerator = rng.uniform(0.7, 1.3) * loop.numerator
    shorter = rng.random() < 0.5 and not numerator[1]
    numerator = numerator[1:] if shorter else np.append(0, numerator)
    return replace(loop, numerator=numerator, flaw="")


def _another_plant(declared: Case, rng: np.random.Generator) -> Loop:
    """Any other process, with the gain and the time scale that make the start look as gentle."""
    loop, own = declared.loop, declared.name.partition(" ")[0]
    other = PROCESSES[str(rng.choice([name for name in PROCESSES if name != own]))]
    ultimate_gain, period = other.ultimate()
    numerator, denominator = other.sampled(loop.dt * period / (50 * loop.derivative_filter))
    numerator *= 0.2 * ultimate_gain / declared.start["kp"]
    return replace(loop, numerator=numerator, denominator=denominator, flaw="")


def _sister(declared: Case, rng: np.random.Generator) -> Case:
    """Its gain is 15 % higher or lower."""
    numerator = rng.choice([0.85, 1.15]) * declared.loop.numerator
    return replace(declared, loop=replace(declared.loop, numerator=numerator))


def _on_the_yardstick(run: Run) -> Document:
    declared, rng = case(run.case), _rng(run)
    arguments: dict[str, Any] = declared.arguments("generous") | {"seed": run.seed}
    with tempfile.TemporaryDirectory() as folder:
        twin: Simulator | EarlierStudy | None = None
        if run.method == "earlier study":
            earlier = Tuner(**arguments, directory=folder)
            earlier._board = None  # Pictures would take longer than the study.
            run_study(_sister(declared, rng), earlier, run.seed + 1, run.trials)
            twin = EarlierStudy(folder)
        elif run.method != _NONE:
            loop = {
                "roughly right": partial(_roughly, declared.loop, rng),
                "0.3 times the gain": partial(
                    replace, declared.loop, numerator=0.3 * declared.loop.numerator
                ),
                "another plant": partial(_another_plant, declared, rng),
            }[run.method]()
            twin = _simulator(lambda gains: loop.metrics(loop.episode(gains)), run)
        return run_study(declared, Tuner(**arguments, twin=twin), run.seed, run.trials)


def _chain(run: Run) -> Callable[[Values], Values]:
    """Each mass is up to 20 % off."""
    loading = _rng(run).uniform(0.8, 1.2, 10).tolist()
    return lambda gains: loops.chain(loading, **gains)


def _lander(run: Run) -> Callable[[Values], Values]:
    """A tenth less gravity, and a wind that the real lander does not meet."""
    return partial(outside.landings, gravity=-9.0, enable_wind=True, wind_power=5.0)


_SIMULATORS = {"chain-20": _chain, "lander": _lander}


def _beyond_linear_loops(run: Run) -> Document:
    """With a simulator, a study gets half the trials."""
    problem, helped = plant_problem(run.case), run.method != _NONE
    twin = _simulator(_SIMULATORS[run.case](run), run) if helped else None
    tuner = Tuner(**problem.arguments, seed=run.seed, twin=twin)
    trials = run.trials if run.trials < 10 or not helped else run.trials // 2
    return study_run.run_study(problem, tuner, run.seed, trials)


def _gap_figures(runs: Sequence[Document]) -> dict[str, str]:
    return {
        "studies": str(len(runs)),
        "trials": str(max(run["trials"] for run in runs)),
        "gap closed": f"{np.mean([run['gap_closed'] for run in runs]):.3f}",
        "violations": str(sum(run["violations"] for run in runs)),
    }


_LOOPS = HELD_OUT[::3]

WITH_SIMULATORS = {
    "simulator": Benchmark(
        "every third held-out loop of the yardstick, with simulators and an earlier study",
        _on_the_yardstick,
        dict.fromkeys(_LOOPS, _TRIALS),
        (_NONE, "roughly right", "0.3 times the gain", "another plant", "earlier study"),
        seeds=1,
        groups={"held out": _LOOPS},
        figures=figures,
    ),
    "simulator-beyond": Benchmark(
        "the chain with 20 gains, and the lander (needs the simulators extra), with a simulator",
        _beyond_linear_loops,
        dict.fromkeys(_SIMULATORS, 40),
        (_NONE, "simulator"),
        seeds=2,
        groups={name: [name] for name in _SIMULATORS},
        figures=_gap_figures,
    ),
}
