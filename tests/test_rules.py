import math

import bowl
import numpy as np
import pytest

from safe_tuner import AtMost, OneOf, Prior, Range, Tuner

pytestmark = pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")


def arm(p):
    return {"error": 1 / p["kp"] + 0.1 * p["kd"], "force": p["kp"] - p["kd"]}


def study(trials, parameters, start, measure=arm, limit=12.0, **more):
    tuner = Tuner(parameters, start, minimize="error", constraints={"force": AtMost(limit)}, **more)
    tuner.run(measure, trials)
    return tuner


def violations(tuner):
    return sum(trial.status != "safe" for trial in tuner.trials)


@pytest.mark.parametrize("domain", [(0, 1e4), (0, 1e9), Range(1e-6, 1e6, log=True)])
def test_a_range_does_not_steer_the_trials(domain):
    start = {"kp": 4, "kd": 1}
    usual, other = (study(12, dict.fromkeys(start, d), start) for d in ((0, 100), domain))
    assert np.array(bowl.path(other)) == pytest.approx(np.array(bowl.path(usual)), rel=0.02)
    assert usual.best().params["kp"] > 8


@pytest.mark.parametrize("seed", range(3))
def test_a_gain_moves_by_factors_and_is_not_switched_off(seed):
    def reactor(p):
        return {"error": 1 + p["kp"], "force": 3 / p["kp"] if p["kp"] > 0 else 1e3}

    path = [p[0] for p in bowl.path(study(25, {"kp": (-100, 100)}, {"kp": 2}, reactor, seed=seed))]
    assert 0.25 <= min(path) < 0.4
    for count in range(1, len(path)):
        assert min(abs(math.log(path[count] / earlier)) for earlier in path[:count]) < 0.5


def test_a_gain_reaches_zero_where_that_is_best():
    def measure(p):
        return {"error": p["k"] ** 0.5, "force": 5 + p["k"]}

    assert study(30, {"k": (0, 100)}, {"k": 1}, measure).best().params == {"k": 0}


@pytest.mark.parametrize("domain", [(-100, 0), Range(-1e3, -1e-3, log=True)])
def test_negative_gains(domain):
    tuner = study(20, {"k": domain}, {"k": -2}, lambda p: {"error": -1 / p["k"], "force": -p["k"]})
    assert -12 <= tuner.best().params["k"] < -10.5
    assert not violations(tuner)


@pytest.mark.parametrize(
    ("domain", "start", "unit"),
    [
        ((0, 100), 0, 1.0),
        ((0, 1e4), 0, 1.0),
        ((0, 100), 0, 0.05),
        ((-100, 100), 0, -1.0),
        ((-100, 100), 0.001, 1.0),
        ((280, 320), 300, 3.0),
    ],
)
def test_offsets_zeros_and_narrow_ranges_get_a_sound_scale(domain, start, unit):
    def measure(p):
        x = (p["x"] - start) / unit
        return {"error": 2 + (x - 2) ** 2, "force": 6 + 2 * abs(x)}

    tuner = study(30, {"x": domain}, {"x": start}, measure)
    assert not violations(tuner)
    assert tuner.best().metrics["error"] < 2.2


def test_probes_are_certified_and_say_what_they_are():
    tuner = study(2, {"kp": (0, 100), "kd": (0, 100)}, {"kp": 4, "kd": 0})
    trial = tuner.ask()
    assert trial.why.startswith("probe kd")
    assert trial.params["kp"] == 4
    assert 0 < trial.params["kd"] <= 0.01
    assert tuner.is_safe(trial.params)


@pytest.mark.parametrize("edge", np.linspace(1.0, 1.5, 6))
def test_flat_readings_earn_no_long_stride(edge):
    def measure(p):
        return {"error": 1 / p["k"], "force": max(0.0, 5 * (math.log(p["k"]) - edge))}

    tuner = study(25, {"k": (0, 1000)}, {"k": 1}, measure, limit=1.0)
    assert not violations(tuner)
    assert tuner.best().params["k"] > math.exp(edge)


@pytest.mark.parametrize("seed", range(3))
def test_gains_near_a_crash_are_not_tried_again(seed):
    def measure(p):
        return {"error": 1 / p["a"] + 1 / p["b"], "force": float(p["a"] * p["b"] > 2)}

    box, start = {"a": (0, 10), "b": (0, 10)}, {"a": 1, "b": 1}
    trials = study(30, box, start, measure, limit=0.5, seed=seed).trials
    crashes = [trial for trial in trials if trial.status == "violated"]
    assert crashes
    for crash in crashes:
        place = np.log(list(crash.params.values()))
        for later in trials[crash.number :]:
            assert math.dist(place, np.log(list(later.params.values()))) >= 0.15


def test_once_nothing_could_beat_the_best_it_is_confirmed_far_from_the_limit():
    def measure(p):
        return {"error": 1 + math.log(p["k"] / 3) ** 2, "force": p["k"]}

    tuner = study(30, {"k": (0, 100)}, {"k": 1}, measure)
    assert max(trial.params["k"] for trial in tuner.trials) < 6
    assert {trial.why[:16] for trial in tuner.trials[-10:]} == {"confirm the best"}
    assert tuner.best().metrics["error"] < 1.02
    assert tuner.converged
    mapped = study(30, {"k": (0, 100)}, {"k": 1}, measure, method="ise")
    assert max(trial.params["k"] for trial in mapped.trials) > 9


@pytest.mark.parametrize("reading", [-8.0, 12.5])
def test_one_surprise_or_violation_does_not_slow_the_study_for_good(reading):
    tuner = study(6, {"kp": (0, 100), "kd": (0, 100)}, {"kp": 2, "kd": 1})
    trial = tuner.ask()
    tuner.tell(trial, arm(trial.params) | {"force": reading})
    tuner.run(arm, 33)
    assert tuner.best().metrics["error"] < 0.2  # from 0.6


@pytest.mark.parametrize("seed", range(8))
def test_a_start_with_little_margin_costs_at_most_one_violation(seed):
    box, start = {"kp": (1, 30), "kd": (0, 5)}, {"kp": 4, "kd": 1}
    assert violations(study(12, box, start, limit=3.1, seed=seed)) <= 1


def test_gains_have_few_digits():
    tuner = study(15, {"kp": (0, 100), "kd": (0, 100)}, {"kp": 4, "kd": 1})
    values = [value for point in bowl.path(tuner) for value in point]
    assert all(float(f"{value:.5g}") == value for value in values)
    assert np.mean([float(f"{value:.3g}") == value for value in values]) > 0.6


def test_an_explicit_prior_keeps_its_units_beside_a_learned_one():
    both, one = (
        bowl.tuner(priors=priors, noise=bowl.GIVEN["noise"])
        for priors in (bowl.GIVEN["priors"], {"load": Prior(0.8, 1.0)})
    )
    for tuner in (both, one):
        for a in (0.2, 0.3, 0.6):
            tuner.add({"a": a, "b": 0.2}, bowl.measure({"a": a, "b": 0.2}))
    there = {"a": 0.05, "b": 0.7}
    assert one.predict(there)["load"] == pytest.approx(both.predict(there)["load"])
    one.run(bowl.measure, 25)
    assert one.best().metrics["cost"] < 0.06


@pytest.mark.parametrize("kp", [OneOf([0.1, 0.2, 0.5, 1, 2, 5, 10]), Range(0, 10, step=0.1)])
def test_coarse_values_are_left_one_notch_at_a_time(kp):
    def measure(p):
        return (
            {"error": 1 / p["kp"] + 0.1 / p["ki"], "force": 0.0}
            if all(p.values())
            else {"error": 99, "force": 0}
        )

    tuner = study(15, {"kp": kp, "ki": Range(0, 1, step=0.01)}, {"kp": 0.2, "ki": 0.01}, measure)
    assert tuner.best().metrics["error"] < 6  # from 15
