"""Which gains are recommended, and what a limit does that nothing can check."""

import json
import math
import re
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import bowl
import heater
import numpy as np
import pytest
from test_twin_habits import BOLD, METRICS, START, ladder, oven, study, true_phase_margin, twin
from test_twin_rollouts import START as CART_START
from test_twin_rollouts import Cart, cart

from safe_tuner import (
    AtLeast,
    AtMost,
    InputError,
    Lipschitz,
    Measurement,
    Prior,
    Safety,
    SafetyWarning,
    StudyStopped,
    Tuner,
)
from safe_tuner.controllers import FunctionController
from safe_tuner.twins import LearnedTwin

pytestmark = pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
LIMITS = {"overshoot": AtMost(0.3), "phase_margin": AtLeast(55)}


def misfed(gains):
    log = oven(gains)
    return log | {"action": log["action"] + 9 * np.sin(log["time"] / 7)}


def tune(tuner, trials, machine=oven):
    for _ in range(trials):
        trial = tuner.ask()
        tuner.tell(trial, log=machine(trial.params))
    return [trial.params for trial in tuner.trials[-trials:]]


def said_by(call):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return call(), " ".join(str(warning.message) for warning in said)


def test_a_margin_that_cannot_be_checked_holds_the_study_until_it_is_dropped(tmp_path):
    tuner = study(limits=LIMITS, directory=tmp_path)
    tried, said = said_by(lambda: tune(tuner, 4, misfed))
    assert tried == [START] * 4 and not tuner.converged
    assert re.search("down: the declared contr.*phase_margin is not checked.*`amend` drops", said)
    assert said.count("the declared controller does not give") == 1
    assert not tuner.is_safe(ladder(2)[1])
    for call in (tuner.best, tuner.safe_params, lambda: tuner.is_safe(START)):
        assert "the limit on phase_margin is not checked" in said_by(call)[1]
    tuner.amend(constraints={"phase_margin": None})
    assert tune(tuner, 1, misfed) != [START]
    assert "phase_margin" not in said_by(tuner.best)[1]
    without = study(limits={"overshoot": AtMost(0.3)}, directory=tmp_path)
    for resumed in (Tuner.load(tmp_path), without, study(limits=LIMITS, directory=tmp_path)):
        assert resumed.ask() == tuner.ask()
    with closing(sqlite3.connect(tmp_path / "study.sqlite")) as file:
        assert file.execute("PRAGMA user_version").fetchone() == (3,)


def test_a_twin_that_gives_up_leaves_the_gains_that_it_had_borne_out():
    tuner = study(limits=LIMITS)
    shown = tune(tuner, 4)[1:]
    for gains in ladder(6)[1:]:
        tuner.add(gains, log=misfed(gains))
    held = tune(tuner, 2)
    assert "not checked" in tuner.trials[-2].why
    assert held[0] in shown[:-1] and true_phase_margin(held[0]) > 55


def test_a_law_that_has_no_margins_is_held_though_its_twin_predicts():
    def law(signals, params):
        error = signals["r"] - signals["y"]
        return 20 + np.round(params["kp"] * error + params["ki"] * error, 1)

    def machine(gains):
        log = oven(gains | {"ki": 0})
        for _ in range(60):  # Until the action is the law's on the output that it causes.
            log = oven(gains, hand=law(log, gains))
        return log

    guide = LearnedTwin(FunctionController(law, signals=["y", "r"]), METRICS)
    tuner = Tuner(
        {"kp": (0, 9), "ki": (0, 9)},
        {"kp": 0.3, "ki": 0.002},
        minimize="error",
        constraints=LIMITS,
        twin=guide,
    )
    assert tune(tuner, 3, machine) == [{"kp": 0.3, "ki": 0.002}] * 3
    assert "not checked: the controller is not linear" in tuner.trials[-1].why


def test_a_twin_that_waits_for_other_gains_gets_one_step_and_says_so():
    rollout, start = cart(Cart()), CART_START
    box, limits = dict.fromkeys(start, (-50, 50)), {"phase_margin": AtLeast(30)}
    tuner = Tuner(box, start, minimize="error", constraints=limits, twin=LearnedTwin.of(rollout))
    while (trial := tuner.ask()).params == start and trial.number < 6:
        tuner.tell(trial, rollout(start))
    assert trial.params != start and "the limit on phase_margin is not checked" in trial.why
    tuner.tell(trial, dict(rollout(trial.params)))  # No log, so it is none the wiser.
    assert tuner.ask().params == start == tuner.best().params


def test_a_margin_binds_a_safe_set_that_never_shrinks():
    given = {"priors": {"overshoot": Prior(50, 0.01)}, "noise": {"overshoot": 0.001}}
    tuner = study(limits=LIMITS, safety=Safety(never_shrink=True), **given)
    tune(tuner, 2)
    assert true_phase_margin({"kp": 2.5, "ki": 0.1}) < 50
    assert tuner.is_safe(ladder(2)[1]) and not tuner.is_safe({"kp": 2.5, "ki": 0.1})


def test_a_limit_without_any_reading_holds_the_study_too():
    def measure(params):
        return Measurement(bowl.measure(params) | {"load": math.nan}, unknown=["load"])

    tuner = bowl.tuner()
    _, said = said_by(lambda: tuner.run(measure, 7))
    assert bowl.path(tuner) == [[0.2, 0.2]] * 7
    assert "the limit on load is not checked: no trial has a reading of it" in said
    assert "load is not checked" in said_by(tuner.safe_params)[1]
    tuner.run(bowl.measure, 4)
    assert bowl.path(tuner)[-1] != [0.2, 0.2]


def test_a_start_that_breaks_a_margin_is_nothing_to_fall_back_on():
    limits = {"overshoot": AtMost(0.5), "phase_margin": AtLeast(true_phase_margin(BOLD) + 5)}
    box = dict.fromkeys(BOLD, (0, 100))
    tuner = Tuner(box, BOLD, minimize="error", constraints=limits, twin=twin())
    tune(tuner, 1)
    assert re.search("phase_margin of these gains .* not at least", said_by(tuner.safe_params)[1])
    for gains in ladder(2):
        tuner.add(gains, log=oven(gains))
    tuner.tell(tuner.ask(), failed=True)
    fallback, said = said_by(tuner.safe_params)
    assert fallback == START and "first sound trial, because the plant may have changed" in said


def test_gains_that_once_broke_a_limit_are_not_the_best_however_often_they_keep_it():
    tuner = bowl.tuner(12, noise={"cost": 0.001, "load": 0.2})
    best = tuner.best().params
    for load in (0.6, 1.11, 0.6, 0.6):
        tuner.add(best, {"cost": 0.0, "load": load})
    assert (
        tuner.is_safe(best) and "went wrong in trial 14" in said_by(lambda: tuner.is_safe(best))[1]
    )
    assert best not in (tuner.best().params, tuner.safe_params())


def test_of_two_starts_the_one_that_went_wrong_comes_last():
    starts = [{"a": 0.9, "b": 0.9}, {"a": 0.2, "b": 0.2}]
    tuner = bowl.tuner(1, start=starts)
    assert tuner.safe_params() == starts[1]
    alone = bowl.tuner(1, start=starts[0])
    assert "went wrong in trial 1: load was 1.8" in said_by(alone.safe_params)[1]


def test_a_new_limit_is_said_to_be_unchecked_at_the_start():
    tuner = bowl.tuner(4)
    tuner.amend(constraints={"heat": AtMost(1)})
    with pytest.warns(SafetyWarning, match="the limit on heat is not checked"):
        assert tuner.safe_params() == bowl.ARGUMENTS["start"]


def test_a_dropped_limit_takes_its_settings_along_and_gets_them_back(tmp_path):
    safety = Safety(lipschitz={"load": Lipschitz(2, 0.01)})
    tuner = bowl.tuner(3, directory=tmp_path, safety=safety, **bowl.GIVEN)
    declared = tuner._definition
    tuner.add({"a": 0.7, "b": 0.6}, {"cost": 0.0, "load": 1.3})
    with pytest.raises(InputError, match="unknown limit 'lod'"):
        tuner.amend(constraints={"lod": None})
    tuner.amend(constraints={"load": None})
    assert Tuner.load(tmp_path).best().params == {"a": 0.7, "b": 0.6}
    tuner.tell(tuner.ask(), {"cost": 0.1})
    tuner.amend(constraints={"load": AtMost(1.1)})
    again = Tuner.load(tmp_path)
    assert again.trials[3].status == "violated"
    for part in ("safety", "noise", "priors"):
        assert getattr(again._definition, part) == getattr(declared, part)


def test_the_summary_the_json_and_the_banner_say_what_is_not_checked(cli):
    Path("t.toml").write_text(
        heater.TOML.replace("[log]", "phase_margin = { at_least = 45 }\n[log]")
    )
    cli("init", "study", "t.toml")
    cli("ask", "study")
    cli("tell", "study", "error=9", "hottest=1")
    answer = json.loads(cli("best", "study", "--json").out)
    assert answer["unchecked_limits"] == {"phase_margin": "no trial has a log yet"}
    assert not answer["certified"] and "phase_margin is not checked" in answer["caveats"][0]
    assert "phase_margin is not checked here" in cli("status", "study").out
    assert re.search("phase_margin is not checked.*\nNo new gains", cli("report", "study").out)
    banner = re.search('<p class="verdict(.*?)</p>', Path("study/report.html").read_text(), re.S)[1]
    assert banner.startswith(" alarm") and "phase_margin is not checked" in banner
    assert "phase_margin has no limit" in cli("amend", "study", "--drop", "phase_margin").out
    answer = json.loads(cli("best", "study", "--json").out)
    assert (answer["caveats"], answer["unchecked_limits"]) == ([], {})


def test_only_trials_that_a_twin_chose_count_as_guided():
    from safe_tuner.watch.twin_scene import records

    tuner = study()
    tune(tuner, 4)
    for gains in ladder(6)[1:]:
        tuner.add(gains, log=misfed(gains))
    tune(tuner, 2, misfed)
    assert "stands down" in tuner.trials[-1].why
    assert [row["trusted"] for row in records(tuner._current(), {})] == [[3, 4], [3, 4]]


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("change", "stops"), [(0.025, 0), (-0.025, 0), (-0.08, 0), (0.15, 1)])
def test_it_takes_a_change_of_a_tenth_to_stop_a_study(change, stops, exact):
    tuner = bowl.tuner()
    for index, factor in enumerate([1, 1, 1, 1 + change, 1 + change]):
        wobble = 1e-4 * (-1) ** index
        readings = {"cost": 4 * factor + wobble * (not exact), "load": 0.4 + wobble}
        tuner.add(bowl.ARGUMENTS["start"], readings)
    if stops:
        with pytest.raises(StudyStopped, match="plant has changed"):
            tuner.ask()
    else:
        assert tuner.ask().reason != "start"


def test_a_machine_that_changes_under_the_best_gains_puts_their_margins_in_doubt():
    def changed(gains):
        return oven(gains, valve=lambda u: 20 + 2.5 * (u - 20))

    tuner = study(limits={"overshoot": AtMost(0.9), "phase_margin": AtLeast(55)})
    tune(tuner, 4)
    tune(tuner, 1, changed)
    assert "does not explain the latest log, that of trial 5" in said_by(tuner.safe_params)[1]
    tune(tuner, 1, changed)
    assert tuner.safe_params() == START == tuner.ask().params
