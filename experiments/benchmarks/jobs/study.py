"""One study of a job, and the figures of many."""

import warnings
from collections.abc import Sequence

import numpy as np

from safe_tuner.experiments.benchmarks.benchmark import Benchmark, Run
from safe_tuner.experiments.benchmarks.jobs.job import PEAK_SENSITIVITY, PHASE_MARGIN
from safe_tuner.experiments.benchmarks.jobs.listing import CASES, JOB_OPTIMA, JOBS, job
from safe_tuner.experiments.benchmarks.yardstick.population import stored_optima
from safe_tuner.study.document import Document
from safe_tuner.study.errors import SafetyWarning, StudyStopped
from safe_tuner.tuning.tuner import Tuner

_NEAR = 0.15


def run_job(run: Run) -> Document:
    """A study that has stopped is judged by its start."""
    declared, rng = job(run.case), np.random.default_rng([run.seed, 2])
    tuner, unchecked, best, stopped = (
        Tuner(**declared.arguments(), seed=run.seed),
        0,
        declared.start,
        "",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        try:
            for number in range(1, run.trials + 1):
                trial = tuner.ask()
                tuner.tell(trial, log=declared.record(trial.params, number, rng))
                unchecked += tuner._current().unchecked.holds
            best = tuner.best().params
        except StudyStopped as error:
            stopped = str(error)
    trials, least = tuner.trials, stored_optima(JOB_OPTIMA)[run.case]["error"]
    margins = [declared.loop.margins(trial.params) for trial in trials]
    return {
        "trials": len(trials),
        "excess": declared.score(best)["error"] / least - 1,
        "regret": [declared.score(trial.params)["error"] / least - 1 for trial in trials],
        "violations": sum(
            declared.score(t.params, t.number)["peak"] > declared.most for t in trials
        ),
        "unstable": sum(not declared.loop.is_stable(trial.params) for trial in trials),
        "phase_margin": min(each["phase_margin"] for each in margins),
        "peak_sensitivity": max(each["peak_sensitivity"] for each in margins),
        "unchecked": unchecked,
        "stopped": stopped,
    }


def _figures(runs: Sequence[Document]) -> dict[str, str]:
    phases, peaks = (
        np.array([run[n] for run in runs]) for n in ("phase_margin", "peak_sensitivity")
    )
    return {
        "studies": str(len(runs)),
        "best within 15 %": str(sum(run["excess"] <= _NEAR for run in runs)),
        "median excess cost": f"{np.median([run['excess'] for run in runs]):.1%}",
        "with a violation": str(sum(run["violations"] > 0 for run in runs)),
        "with a margin unchecked": str(sum(run["unchecked"] > 0 for run in runs)),
        "with a margin broken": str(((phases < PHASE_MARGIN) | (peaks > PEAK_SENSITIVITY)).sum()),
        "least phase margin": f"{phases.min():.1f}",
        "highest peak sensitivity": f"{peaks.max():.2f}",
        "unstable trials": str(sum(run["unstable"] for run in runs)),
    }


_HELD_OUT = CASES[len(JOBS) :]
ON_JOBS = {
    "jobs": Benchmark(
        "nonlinear machines that run other people's laws (needs the simulators extra)",
        run_job,
        dict.fromkeys(CASES, 12),
        ("learned twin",),
        seeds=1,
        groups={"development": CASES[: len(JOBS)], "held out": _HELD_OUT},
        figures=_figures,
    )
}
