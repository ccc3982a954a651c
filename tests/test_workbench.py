"""What a person sees of a study, against the true loop."""

import json
import re

import control
import numpy as np
import one_log
import pytest
from one_log import DT, START, file_of, record

from safe_tuner import AtMost, InputError, Measurement, Range, Tuner
from safe_tuner.suggestion import suggest
from safe_tuner.watch.comparison import comparison
from safe_tuner.watch.zoom import differing_span
from safe_tuner.workbench import Workbench


def begun(folder, **machine):
    bench = Workbench(suggest(file_of(record(**machine)), folder).directory)
    trial = bench.ask()
    bench.tell(trial.number, file_of(record(trial.params, seed=1, **machine)))
    return bench


@pytest.fixture
def bench(tmp_path):
    return begun(tmp_path)


def compared(bench):
    tuner = bench.tuner
    return comparison(tuner._current(), tuner._record, tuner.trials[0], tuner.best(), {})


@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (0, 26)], ids=["linear", "saturating"])
def test_the_predicted_step_is_the_true_one(tmp_path, limits):
    gains = {"kp": 1.3, "ki": 0.035}
    step = begun(tmp_path, limits=limits).preview(gains)["setpoint_step"]
    truth = record(gains, noise=0, limits=limits)
    for part, name in (("signal", "y"), ("action", "u")):
        true = np.interp(step["time"], truth["t"], truth[name])
        assert np.abs(step[part]["mean"] - true).max() < 0.04 * np.ptp(true)
    assert step["setpoint"][0] == 40 and step["setpoint"][-1] == 50
    moving = truth["t"][np.abs(truth["y"] - 50) > 0.3]
    assert moving[-1] < step["settled"] < 2 * moving[-1]


def test_the_predicted_load_step_is_that_of_python_control(bench):
    gains = {"kp": 1.3, "ki": 0.035}
    load = bench.preview(gains)["load_step"]
    plant, law, time = one_log.plant(), one_log.controller(gains), DT * np.arange(700)
    loads = load["size"] * (np.arange(700) >= 35)
    for part, loop in (
        ("signal", control.feedback(plant, law)),
        ("action", -control.feedback(plant * law)),
    ):
        true = np.interp(load["time"], time, control.forced_response(loop, time, loads).outputs)
        assert np.abs(load[part]["mean"] - true).max() < 0.03 * np.ptp(true)
        assert (np.array(load[part]["low"]) <= load[part]["high"]).all()


def test_a_preview_agrees_with_the_tuner_and_names_the_limit_in_doubt(bench):
    rng, verdicts = np.random.default_rng(0), set()
    for kp, ki in np.exp(rng.uniform(np.log([0.3, 0.004]), np.log([12, 0.2]), (25, 2))):
        preview = bench.preview({"kp": kp, "ki": ki})
        assert preview["certified"] == bench.tuner.is_safe({"kp": kp, "ki": ki})
        assert bool(preview["objections"]) != preview["certified"]
        if one_log.peak_sensitivity({"kp": kp, "ki": ki}) > 2:
            assert "peak_sensitivity" in preview["in_doubt"]
        json.dumps(preview, allow_nan=False)
        verdicts.add(preview["certified"])
    assert verdicts == {True, False}
    assert bench.preview({"kp": 1e9, "ki": 0.01})["params"]["kp"] == 15


def test_the_safe_set_is_what_the_tuner_certifies(bench):
    (piece,) = bench.safe_set()["slices"]
    certified = np.array(piece["certified"], dtype=bool)
    assert piece["names"] == ["kp", "ki"] and 0 < certified.mean() < 1
    for row, column in np.random.default_rng(0).integers(len(certified), size=(30, 2)):
        gains = {"kp": piece["x"][column], "ki": piece["y"][row]}
        assert bench.tuner.is_safe(gains) == certified[row, column]


def test_the_shell_and_a_workbench_take_turns(bench, cli):
    before = bench.revision
    asked = json.loads(cli("ask", bench.directory, "--json").out)
    assert bench.revision != before and bench.overview()["next"]["params"] == asked["params"]
    bench.set_limit("overshoot", 0.15)
    assert "at most 0.15" in cli("status", bench.directory).out
    cli("withdraw", bench.directory, 2)
    assert [trial["status"] for trial in bench.overview()["trials"]] == ["safe", "withdrawn"]
    assert bench.best_gains().splitlines()[1:] == ["kp=0.5", "ki=0.012"]


def test_gains_of_ones_own_are_added_once(bench):
    gains = {"kp": 0.8, "ki": 0.02}
    assert bench.add(gains, file_of(record(gains))).reason == "added"
    with pytest.raises(InputError, match="told for trial 3"):
        bench.add(START, file_of(record(gains)))


def test_a_study_without_logs_takes_typed_readings(tmp_path):
    Tuner(
        {"x": (1, 9)},
        {"x": 2},
        minimize="cost",
        constraints={"load": AtMost(8)},
        directory=tmp_path,
    )
    bench = Workbench(tmp_path)
    assert bench.safe_set() is None and bench.overview()["typed_metrics"] == ["cost", "load"]
    for _ in range(4):
        trial = bench.ask()
        bench.tell(trial.number, metrics={"cost": 1 / trial.params["x"], "load": trial.params["x"]})
    assert "too far" in bench.preview({"x": 7})["objections"][-1]
    assert bench.preview({"x": 2})["setpoint_step"] is None and bench.safe_set()["slices"]


def test_the_report_begins_with_what_is_signed(bench):
    page = bench.report().read_text("utf-8")
    first = page[page.index('<div class="first">') : page.index("<img")]
    for words in (
        "action/error",
        f"{bench.tuner.best().params['kp']:g}",
        "peak_sensitivity",
        "run only once",
        "Signature",
    ):
        assert words in first
    assert re.search(r"<td>-\d\d %</td>", first)


def test_the_reports_responses_have_the_set_point_and_the_limit(bench):
    scene = compared(bench)
    signal = scene["panels"][0]
    assert not scene["is_predicted"] and set(signal["setpoint"]) == {40, 50}
    assert np.nanmedian(signal["limits"]["overshoot"][0]) == pytest.approx(51, abs=0.02)


def test_the_report_compares_a_step_down_with_a_step_up_on_one_test(bench):
    trial = bench.ask()
    bench.tell(trial.number, file_of(record(trial.params, [40.0] * 60 + [33.0] * 640)))
    scene = compared(bench)
    assert bench.tuner.best().number == 3 and scene["is_predicted"]
    assert [curve[-1] for curve in scene["panels"][0]["curves"]] == pytest.approx([50, 50], abs=0.3)


def test_a_brief_difference_fills_the_picture():
    time, rng = np.arange(500) / 5, np.random.default_rng(0)
    curves = [
        (time, (time > 60) * np.exp(-(time - 60).clip(0) / lag) + rng.normal(0, 0.005, 500))
        for lag in (2, 0.25)
    ]
    begin, end = differing_span([curves])
    assert 55 < begin < 60 and 64 < end < 75


def test_a_small_error_beside_a_moving_set_point_gets_its_own_panel():
    time = np.arange(300) / 10

    def measure(params):
        traces = {
            "time": time,
            "setpoint": 100 * np.sin(time),
            "output": 100 * np.sin(time) + np.cos(time) / params["k"],
        }
        return Measurement({"cost": 1 / params["k"]}, traces=traces)

    tuner = Tuner({"k": (1, 9)}, {"k": 1}, minimize="cost")
    for k in (1, 8):
        tuner.add({"k": k}, measure({"k": k}))
    error = comparison(tuner._current(), tuner._record, *tuner.trials, {})["panels"][1]
    assert [np.abs(curve).max() for curve in error["curves"]] == pytest.approx([1, 1 / 8], rel=0.01)


def test_the_report_shows_each_trials_own_set_point_and_which_way_a_negative_return_moved(tmp_path):
    time = np.arange(50.0)
    tuner = Tuner(
        {"k": (1, 9)}, {"k": 1}, maximize="reward", noise={"reward": 0}, directory=tmp_path
    )
    for k, reward in ((1, -4), (2, -3)):
        traces = {"time": time, "setpoint": 0 * time + k, "output": k * (1 - np.exp(-time / 9))}
        tuner.add({"k": k}, Measurement({"reward": reward}, traces=traces))
    panel = comparison(tuner._current(), tuner._record, *tuner.trials, {})["panels"][0]
    assert set(panel["start's setpoint"]) == {1} and set(panel["setpoint"]) == {2}
    assert "<td>+25 %</td>" in Workbench(tmp_path).report().read_text()


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
def test_a_study_goes_on_once_the_log_that_held_it_is_withdrawn(tmp_path):
    bench = Workbench(suggest(file_of(record()), tmp_path).directory)
    odd = record(seed=1)
    odd["u"] = 20 + 5 * np.sin(odd["t"] / 7)
    added = bench.add({"kp": 0.7, "ki": 0.02}, file_of(odd))
    assert bench.ask().params == START
    assert sum("withdraw" in words for words in bench.overview()["caveats"]) == 1
    bench.tuner.withdraw(added)
    assert bench.ask().params["kp"] > START["kp"]


def test_a_slider_reaches_the_last_step_of_its_range(tmp_path):
    tuner = Tuner({"k": Range(0, 1, step=0.1)}, {"k": 0.1}, minimize="cost", directory=tmp_path)
    tuner.add({"k": 0.1}, {"cost": 1})
    bench = Workbench(tmp_path)
    assert [bench.preview({"k": k})["params"]["k"] for k in (0.26, 0.98, 5)] == [0.3, 1, 1]
