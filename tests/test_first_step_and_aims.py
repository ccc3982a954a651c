"""The two settings with which a study begins from one log, and the metrics that go with them."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from one_log import START, peak_sensitivity, record, true_metrics

from safe_tuner import AtLeast, AtMost, Between, InputError, Safety, Tuner
from safe_tuner.controllers import PID
from safe_tuner.rollout import IAE, Noise, Overshoot
from safe_tuner.rules.trust import first_stride
from safe_tuner.twins import LearnedTwin
from safe_tuner.twins.learned.episode import unpack

LAW = PID("y", "r", {"kd": 0})


def log_of(gains=START, **machine):
    log = record(gains, **machine)
    return {"time": log["t"], "r": log["r"], "y": log["y"], "action": log["u"]}


def study(safety=None, limits=None, **more):
    twin = LearnedTwin(LAW, {"error": IAE("y", "r"), "overshoot": Overshoot("y", "r")})
    limits = limits or {"overshoot": AtMost(0.2), "peak_sensitivity": AtMost(2)}
    box = {"kp": (0, 50), "ki": (0, 5)}
    return Tuner(box, START, minimize="error", constraints=limits, safety=safety, twin=twin, **more)


@pytest.mark.parametrize("factor", [None, 1.5, 2.5])
def test_the_first_step_is_as_long_as_allowed_and_no_certificate_reaches_farther(factor):
    tuner = study(Safety(first_step=factor))
    tuner.add(START, log=log_of())
    params = tuner.ask().params
    length = np.linalg.norm([np.log(params[name] / START[name]) for name in START])
    longest = np.log(factor) if factor else 0.15
    assert 0.85 * longest < length <= longest and peak_sensitivity(params) < 2
    assert not tuner.is_safe(START | {"kp": START["kp"] * np.exp(1.05 * longest)})


def test_a_model_that_fits_worse_gets_a_shorter_first_step():
    strides = [first_stride(2.5, explained) for explained in (0.3, 0.6, 0.75, 0.9, 1.0)]
    assert strides == pytest.approx(np.log(2.5) * np.array([0, 0, 0.5, 1, 1]))


def test_a_first_step_needs_a_margin_to_guard_it():
    with pytest.raises(InputError, match="needs a limit on a stability margin"):
        study(Safety(first_step=2), {"overshoot": AtMost(0.2)})
    with pytest.raises(InputError, match="from 1.2 to 3"):
        Safety(first_step=10)


@pytest.mark.parametrize("sign", [1, -1])
def test_trials_move_to_an_aim_and_keep_to_it_without_any_twin(sign):
    limit = AtMost(10) if sign > 0 else AtLeast(-10)
    tuner = Tuner(
        {"x": (0.1, 20)},
        {"x": 8},
        minimize="cost",
        constraints={"load": limit},
        safety=Safety(aims={"load": 4 * sign}),
    )
    tuner.run(lambda params: {"cost": 1 / params["x"], "load": sign * params["x"]}, 25)
    assert {trial.status for trial in tuner.trials} == {"safe"}
    assert 3.7 < tuner.best().params["x"] < 4.1
    assert max(trial.params["x"] for trial in tuner.trials[-8:]) < 4.15


@pytest.mark.parametrize("limit", [AtMost(0.1), AtMost(0.05), Between(0, 0.3)])
def test_an_aim_must_lie_inside_a_limit_with_one_side(limit):
    with pytest.raises(InputError, match="must lie inside"):
        study(Safety(aims={"overshoot": 0.1}), {"overshoot": limit})


def test_a_new_limit_ends_its_aim_also_after_the_study_is_opened_again(tmp_path):
    tuner = study(Safety(aims={"overshoot": 0.1}), directory=tmp_path)
    tuner.amend(constraints={"peak_sensitivity": AtMost(1.8)})
    assert Tuner.load(tmp_path)._definition.safety.aims == {"overshoot": 0.1}
    tuner.amend(constraints={"overshoot": AtMost(0.05)})
    assert Tuner.load(tmp_path)._definition.safety.aims == {}
    assert "overshoot has no aim" in str(tuner._record.changes[-1])


@pytest.mark.parametrize(("safety", "version"), [(None, 2), (Safety(first_step=2), 3)])
def test_only_a_study_with_these_settings_is_of_format_3(tmp_path, safety, version):
    study(safety, directory=tmp_path)
    with closing(sqlite3.connect(tmp_path / "study.sqlite")) as connection:
        assert connection.execute("PRAGMA user_version").fetchone()[0] == version


@pytest.mark.parametrize("step", [0.0, 10.0, 30.0])
def test_the_noise_is_the_standard_deviation_whatever_the_step(step):
    log = log_of(goals=[40.0] * 200 + [40 + step] * 3000, noise=0.1)
    (noise,) = LearnedTwin(LAW, {"noise": Noise()}).read(log)[0].values()
    assert noise == pytest.approx(0.1 * START["kp"], rel=0.06)


def test_an_overshoot_can_skip_the_motion_with_which_a_log_begins():
    gains = {"kp": 0.8, "ki": 0.07}
    log = log_of(gains, goals=[50.0] * 700 + [60.0] * 700, noise=0)
    log = {name: values[np.argmax(log["y"] > 48) :] for name, values in log.items()}
    metrics = {"all": Overshoot("y", "r"), "steps": Overshoot("y", "r", skip_start=True)}
    twin = LearnedTwin(LAW, metrics)
    read, stored, _ = twin.read(log)
    assert read["steps"] == pytest.approx(true_metrics(gains)[1], abs=0.01) and read["all"] > 0.6
    forecast = twin.fit([(1, gains, {}, "safe", stored)])
    assert forecast.gauges["steps"].at_once
    assert LearnedTwin.from_description(twin.describe()).read(log)[0] == read


def test_a_thinned_set_point_stands_exactly_still():
    log = log_of(goals=[40.0] * 500 + [40.1] * 8000, noise=0)
    twin = LearnedTwin(LAW, {"error": IAE("y", "r")})
    (episode,) = unpack(twin.read(log)[1])
    assert episode.stride == 8 and np.count_nonzero(np.diff(episode.signals["r"])) <= 5
