import math
import subprocess
import sys

import bowl
import numpy as np
import pytest
import torch

from safe_tuner import (
    AtLeast,
    AtMost,
    InputError,
    NothingCertified,
    OneOf,
    Prior,
    Range,
    Safety,
    SafetyWarning,
    Tuner,
)


@pytest.mark.parametrize("given", [{}, bowl.GIVEN])
def test_it_finds_the_safe_optimum_with_certified_trials_only(given):
    tuner = bowl.tuner(**given)
    for _ in range(40):
        trial = tuner.ask()
        assert tuner.is_safe(trial.params)
        if given and trial.gains:
            assert (trial.reason == "expand") == (trial.gains["ise"] >= trial.gains["mes"])
            assert trial.predicted["load"].high <= 1.1
        tuner.tell(trial, bowl.measure(trial.params))
    assert {trial.status for trial in tuner.trials} == {"safe"}
    assert not tuner.is_safe({"a": -0.01, "b": 0.2})
    best = tuner.best()
    assert best.metrics["cost"] < 0.05
    assert best.interval[0] <= best.metrics["cost"] <= best.interval[1]


def test_the_seed_decides_the_trials():
    assert (
        bowl.path(bowl.tuner(8, seed=1))
        == bowl.path(bowl.tuner(8, seed=1))
        != bowl.path(bowl.tuner(8, seed=2))
    )


def test_minimising_the_negative_is_maximising():
    tuner = bowl.tuner(minimize=None, maximize="cost", constraints={"load": AtLeast(-1.1)})
    tuner.run(lambda params: {k: -v for k, v in bowl.measure(params).items()}, 15)
    assert bowl.path(tuner) == bowl.path(bowl.tuner(15))


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_units_make_no_difference(unit):
    tuner = bowl.tuner(
        parameters={"a": (0, unit), "b": (0, 1)},
        start={"a": 0.2 * unit, "b": 0.2},
        constraints={"load": AtMost(274.1 * unit)},
    )

    def measure(params):
        metrics = bowl.measure(params | {"a": params["a"] / unit})
        return {"cost": metrics["cost"] / unit, "load": (metrics["load"] + 273) * unit}

    tuner.run(measure, 15)
    assert np.array(bowl.path(tuner)) / [unit, 1] == pytest.approx(
        np.array(bowl.path(bowl.tuner(15))), abs=1e-4
    )


def test_without_an_objective_it_only_explores():
    tuner = bowl.tuner(25, minimize=None)
    assert {trial.reason for trial in tuner.trials} == {"start", "expand"}
    assert tuner.trials[-1].safe_share > 0.1
    assert tuner.safe_params() == bowl.ARGUMENTS["start"]
    with pytest.raises(InputError, match="no objective"):
        tuner.best()


def test_several_starts_and_limits_and_a_metric_with_both_roles():
    starts = [{"a": 0.2, "b": 0.2}, {"a": 0.1, "b": 0.6}]
    tuner = bowl.tuner(20, start=starts, constraints={"load": AtMost(1.1), "cost": AtMost(0.5)})
    assert [trial.params for trial in tuner.trials[:2]] == starts
    assert {trial.status for trial in tuner.trials} == {"safe"}
    assert tuner.best().metrics["cost"] < 0.1


def test_a_log_range_is_searched_by_factors():
    tuner = Tuner(
        {"k": Range(1e-6, 1, log=True)}, {"k": 1e-5}, minimize="c", constraints={"s": AtMost(-1.5)}
    )
    tuner.run(lambda p: {"c": (math.log10(p["k"]) + 3) ** 2, "s": math.log10(p["k"])}, 25)
    assert tuner.best().params["k"] == pytest.approx(1e-3, rel=0.3)


def test_discrete_values_are_exact_and_certified_after_rounding():
    allowed = [round(0.1 * i, 1) for i in range(11)]
    tuner = bowl.tuner(parameters={"a": Range(0, 1, step=0.05), "b": OneOf(allowed)})
    for _ in range(40):
        trial = tuner.ask()
        assert trial.params["a"] == round(round(trial.params["a"] * 20) / 20, 2)
        assert trial.params["b"] in allowed
        assert tuner.is_safe(trial.params)
        tuner.tell(trial, bowl.measure(trial.params))
    # Three quarters of the gap: the reserve keeps coarse steps a notch or two from the limit.
    assert tuner.best().metrics["cost"] < 0.02 + (0.41 - 0.02) / 4


def test_a_reading_just_beyond_its_limit_is_shown_with_enough_digits():
    tuner = bowl.tuner()
    with pytest.warns(SafetyWarning, match="load was 1.10000001, and must be at most 1.1"):
        tuner.tell(tuner.ask(), {"cost": 1, "load": 1.10000001})


def test_with_nothing_certified_it_measures_the_start_and_says_why():
    trial = bowl.tuner(3, noise={"cost": 1, "load": 5}).ask()
    assert (trial.reason, trial.params) == ("start", bowl.ARGUMENTS["start"])
    assert "nothing else is certified" in trial.why


def test_best_names_no_violation_and_no_lucky_reading():
    tuner, rng = bowl.tuner(noise={"cost": 0.1, "load": 0.001}), np.random.default_rng(0)
    with pytest.raises(NothingCertified):
        tuner.best()
    for a in (0.2, 0.3, 0.5):
        for _ in range(12):
            tuner.add(
                {"a": a, "b": 0.2}, {"cost": 0.8 - a + 0.1 * rng.standard_normal(), "load": a + 0.2}
            )
    tuner.add({"a": 0.21, "b": 0.2}, {"cost": 0.0, "load": 0.41})
    tuner.add({"a": 0.9, "b": 0.9}, {"cost": -1.0, "load": 1.8})
    assert tuner.best().params == {"a": 0.5, "b": 0.2}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {"a": (1, 0), "b": (0, 1)}}, "'a'.*1.0 is not below 0.0"),
        ({"parameters": {"a": Range(0, math.inf), "b": (0, 1)}}, "'a' must be finite, not inf"),
        ({"parameters": {"a": Range(0, 1, log=True), "b": (0, 1)}}, "'a' is log-scaled"),
        ({"parameters": {"a": OneOf([0, 1]), "b": (0, 1)}}, "'a' is 0.2, not one of"),
        (
            {
                "parameters": {f"p{i}": (0, 1) for i in range(51)},
                "start": {f"p{i}": 0 for i in range(51)},
            },
            "at most 50",
        ),
        ({"start": {"a": 2, "b": 0}}, "'a' is 2.0, outside"),
        ({"start": {"a": 0}}, "missing start parameter 'b'"),
        ({"start": {"A": 0, "b": 0}}, "'A'; did you mean 'a'"),
        ({"start": {"a": "0", "b": 0}}, "must be a number"),
        ({"maximize": "load"}, "not both"),
        ({"constraints": {"load": 3}}, "AtMost"),
        ({"constraints": {"load": AtMost(math.nan)}}, "'load' must be finite"),
        ({"noise": {"lod": 1}}, "did you mean 'load'"),
        ({"priors": {"load": Prior({"a": 1}, 1)}}, "missing.*'b'"),
        ({"method": "isebo"}, "did you mean 'ise-bo'"),
        ({"beta": -1}, "beta must be above 0"),
        ({"safety": Safety(never_shrink=True)}, "explicit prior"),
    ],
)
def test_a_bad_definition_is_refused_with_name_and_value(change, message, tmp_path):
    with pytest.raises(InputError, match=message):
        bowl.tuner(**change, directory=tmp_path / "study")
    assert not list(tmp_path.iterdir())


def test_a_refused_tell_changes_nothing_and_can_be_repeated():
    tuner = bowl.tuner()
    trial = tuner.ask()
    for metrics, message in [
        ({"cots": 1, "load": 0}, "did you mean 'cost'"),
        ({"cost": [1, 2], "load": 0}, "must be a number"),
        (None, "missing metric"),
    ]:
        with pytest.raises(InputError, match=message):
            tuner.tell(trial, metrics)
    assert (tuner.trials, tuner.ask()) == ([], trial)
    told = tuner.tell(
        trial, {"cost": np.array([1.5]), "load": torch.tensor(0.5), "extra": np.float32(2)}
    )
    assert told.metrics == {"cost": 1.5, "load": 0.5, "extra": 2.0}
    with pytest.raises(InputError, match="already told"):
        tuner.tell(trial, told.metrics)


def test_changing_a_returned_trial_does_not_change_the_study():
    tuner = bowl.tuner(3)
    tuner.trials[0].metrics["cost"] = -1
    trial = tuner.ask()
    trial.params["a"] = 0.9
    with pytest.raises(InputError, match="use add"):
        tuner.tell(trial, {"cost": 1, "load": 0})
    assert tuner.trials[0].metrics["cost"] > 0


def in_context(params, context):
    return bowl.measure(params) | {"load": params["a"] + params["b"] + 0.2 * context["payload"]}


def test_knowledge_carries_to_near_contexts_only():
    tuner = bowl.tuner(contexts={"payload": (0, 2)}, start={"a": 0.2, "b": 0.2, "payload": 0})
    tuner.run(in_context, 15, context={"payload": 0})
    near = tuner.ask({"payload": 0.05})
    assert near.reason != "start"
    assert tuner.is_safe(near.params, near.context)
    assert tuner.best({"payload": 0.05}).metrics["cost"] < 0.3
    for call in (tuner.ask, tuner.best, tuner.safe_params):
        with pytest.raises(NothingCertified, match="payload=2"):
            call({"payload": 2})
    with pytest.raises(InputError, match="missing context 'payload'"):
        tuner.ask()


def test_a_start_for_all_contexts_is_measured_in_a_far_one():
    tuner = bowl.tuner(contexts={"payload": (0, 2)})
    tuner.run(in_context, 8, context={"payload": 0})
    with pytest.warns(SafetyWarning, match="nothing else is certified for payload=2"):
        assert tuner.ask({"payload": 2}).reason == "start"


def test_the_host_is_left_alone(tmp_path):
    program = f"""
import logging, os, random, sys, warnings, numpy, scipy.optimize, scipy.ndimage
from safe_tuner import AtMost, Tuner
def state():
    seeds = random.getstate(), numpy.random.get_state()
    return repr((seeds, numpy.geterr(), logging.root.handlers, dict(os.environ)))
before = state()
limits = {{"s": AtMost(1)}}
tuner = Tuner({{"x": (0, 1)}}, {{"x": 0.2}}, constraints=limits, directory={str(tmp_path)!r})
tuner.run(lambda params: {{"s": params["x"]}}, 5)
assert state() == before
assert not {{"torch", "matplotlib", "gymnasium"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
