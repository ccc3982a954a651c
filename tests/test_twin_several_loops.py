"""The learned twin on cascades and on machines with several actions, against their true loops."""

from dataclasses import replace

import numpy as np
import pytest

from safe_tuner.experiments.benchmarks.far_optima.laws import Pids, Stage
from safe_tuner.experiments.benchmarks.far_optima.linear import Linear
from safe_tuner.experiments.benchmarks.far_optima.listing import FAR_OPTIMA, PROBLEMS
from safe_tuner.experiments.benchmarks.yardstick.population import stored_optima

OPTIMA = stored_optima(FAR_OPTIMA)


def on_the_way(name, share):
    start, best = PROBLEMS[name].start, OPTIMA[name]["params"]
    return {gain: value ** (1 - share) * best[gain] ** share for gain, value in start.items()}


def fitted(problem, trials):
    twin, rng = problem.arguments()["twin"], np.random.default_rng(0)
    logs = [twin.read(problem.record(gains, rng))[1] for gains in trials]
    return twin.fit([(n, gains, {}, "safe", logs[n]) for n, gains in enumerate(trials)])


@pytest.mark.parametrize("name", ["ball and beam", "buck converter"])
def test_a_load_that_enters_between_two_signals_is_not_taken_for_the_plant(name):
    trials = [on_the_way(name, share) for share in np.linspace(0, 0.9, 7)]
    truth = PROBLEMS[name].score(best := on_the_way(name, 1))
    draws = fitted(PROBLEMS[name], trials).draws(best)
    for metric in ("error", "phase_margin", "peak_sensitivity"):
        assert draws[metric].mean() == pytest.approx(truth[metric], rel=0.05), metric


@pytest.mark.parametrize("name", ["SCARA arm", "three-link planar arm"])
def test_an_arm_keeps_the_modulus_margin_of_its_worst_joint(name):
    forecast = fitted(PROBLEMS[name], [on_the_way(name, s) for s in np.linspace(0.3, 0.95, 8)])
    gains = on_the_way(name, 0.8)
    margins = forecast.draws(gains, ["peak_sensitivity"])["modulus_margin"]
    assert margins.min() > 0 and margins.std() > 0
    assert 1 / margins.mean() == pytest.approx(PROBLEMS[name].score(gains)["peak_sensitivity"], 0.1)


def test_a_fit_that_would_have_been_unstable_in_every_trial_is_refused():
    rates = {"a": "0.03 * a + 0.1 * u1", "b": "-0.05 * b + 0.1 * u2"}
    problem = replace(
        PROBLEMS["extruder's two zones"],
        machine=Linear(rates, ("a", "b"), actions=("u1", "u2")),
        law=Pids([Stage("a", "pi", "1")], [Stage("b", "pi", "2")]),
        moves={"a": 1, "b": 1},
        limits={},
        noise=(0.002, 0.002),
        reach=(100, 100),
        dt=1.0,
        delay=3,
        stagger=100,
    )
    start = {"kp1": 1.0, "ki1": 0.02, "kp2": 0.5, "ki2": 0.03}
    trials = [{gain: factor * value for gain, value in start.items()} for factor in (1, 1.2, 1.5)]
    assert all(problem.score(gains)["radius"] < 1 for gains in trials)
    assert "unstable under the gains of every trial" in fitted(problem, trials).declined["*"]
