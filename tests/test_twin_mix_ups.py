"""Gains that were noted wrongly, and columns that were named in each other's place."""

import control
import numpy as np
import pytest
from firmware_logs import (
    ACTING,
    DT,
    METRICS,
    PLANT,
    ROWS,
    plain_twin,
    record,
    small_study,
)

from safe_tuner import AtLeast, InputError, SafetyWarning, StudyStopped
from safe_tuner.controllers import PID
from safe_tuner.experiments.benchmarks.firmware import Firmware
from safe_tuner.rollout import IAE
from safe_tuner.twins import LearnedTwin


def test_a_tenfold_typo_in_the_only_log_is_warned_of():
    typo = ACTING | {"ki": 0.8}
    tuner = small_study(plain_twin(Firmware()), typo)
    with pytest.warns(SafetyWarning, match="I acts 0.1 times as strongly as noted.*noted wrongly"):
        tuner.add(typo, log=record(Firmware(), ACTING))
        tuner.ask()


OTHER = {"kp": 1.0, "ki": 0.09, "kd": 0.7}
TYPO, SWAPPED = ACTING | {"ki": 0.8}, ACTING | {"kp": 0.08, "ki": 0.8}


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
@pytest.mark.parametrize(
    ("start", "others"), [(SWAPPED, []), (TYPO, [OTHER]), (TYPO, [OTHER, OTHER | {"kp": 0.6}])]
)
def test_a_start_that_its_log_belies_is_never_handed_out(start, others):
    tuner = small_study(plain_twin(Firmware()), start)
    tuner.add(start, log=record(Firmware(), ACTING))
    for gains in others:
        tuner.add(gains, log=record(Firmware(), gains))
    for call in (tuner.ask, tuner.best, tuner.safe_params):
        with pytest.raises(StudyStopped, match="may never have run.*that of ki=0.08.*new study"):
            call()
    assert not tuner.is_safe(start)

    tuner.amend(start=OTHER)
    assert not tuner.is_safe(start) and tuner.ask().params["ki"] < 0.2
    assert tuner.safe_params()["ki"] < 0.2


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
def test_a_start_with_one_wrong_file_goes_on_once_that_is_withdrawn_or_another_is_right():
    tuner = small_study(plain_twin(Firmware()), ACTING)
    tuner.add(ACTING, log=record(Firmware(), ACTING | {"ki": 0.02}))
    tuner.add(OTHER, log=record(Firmware(), OTHER))
    with pytest.raises(StudyStopped, match="withdraw trial 1"):
        tuner.ask()
    right = tuner.add(ACTING, log=record(Firmware(), ACTING))
    assert tuner.is_safe(ACTING)
    tuner.withdraw(right)
    tuner.withdraw(1)
    assert tuner.ask().params == ACTING


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
def test_a_start_is_not_blamed_for_a_law_that_explains_no_log():
    twin = LearnedTwin(lambda s, p: 3 * p["kp"] * (s["r"] - s["y"]), METRICS)
    tuner = small_study(twin, {"kp": 0.8})
    for kp in (0.8, 1.0):
        tuner.add({"kp": kp}, log=record(Firmware(), {"kp": kp, "ki": 0.0}))
    assert "The action is that of kp=" in tuner.ask().why


def test_a_mistyped_trial_is_not_the_best_while_the_twin_stands_down():
    tuner = small_study(plain_twin(Firmware()), ACTING)
    tuner.amend(constraints={"phase_margin": AtLeast(40)})
    tuner.add(ACTING, log=record(Firmware(), ACTING))
    tuner.add(OTHER | {"ki": 0.9}, log=record(Firmware(), OTHER))
    with pytest.warns(SafetyWarning) as caught:
        assert tuner.best().params == ACTING
    assert sum("not of ki=0.9" in str(each.message) for each in caught) == 1
    with pytest.warns(SafetyWarning):
        assert not tuner.is_safe(OTHER | {"ki": 0.9}) and tuner.safe_params() == ACTING


def test_gains_that_may_be_a_typo_are_no_fallback():
    tuner = small_study(plain_twin(Firmware()), ACTING)
    tuner.add(OTHER | {"ki": 0.9}, log=record(Firmware(), OTHER))
    assert tuner.safe_params() == ACTING
    with pytest.warns(SafetyWarning) as caught:
        tuner.best()
    assert any("the best gains may be mistyped" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
@pytest.mark.parametrize("firmware", [Firmware(), Firmware(limits=(-7, 7))])
def test_a_column_of_mistyped_gains_sends_the_study_to_its_start(firmware):
    tuner = small_study(plain_twin(firmware), ACTING)
    for kp, ki in [(1.0, 0.09), (0.6, 0.05), (0.9, 0.07), (1.1, 0.06)]:
        ran = {"kp": kp, "ki": ki, "kd": 0.7}
        tuner.add(ran | {"ki": 10 * ki}, log=record(firmware, ran))
    assert tuner.safe_params() == ACTING
    trial = tuner.ask()
    assert trial.params == ACTING

    tuner.tell(trial, log=record(firmware, ACTING))
    assert tuner.best().params["ki"] < 0.2 and tuner.ask().params["ki"] < 0.2


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
def test_one_log_in_the_declared_units_outweighs_several_with_the_same_typo():
    twin, ran = plain_twin(Firmware()), [ACTING, OTHER, OTHER | {"kp": 0.6}, OTHER | {"kp": 0.9}]
    noted = [ACTING] + [gains | {"ki": 0.9} for gains in ran[1:]]
    logs = [twin.read(record(Firmware(), gains))[1] for gains in ran]
    forecast = twin.fit([(n + 1, noted[n], {}, "safe", log) for n, log in enumerate(logs)])
    assert set(forecast.left_out) == {2, 3, 4}


@pytest.mark.parametrize("ramp", [15, 60, 120])
def test_a_ramped_setpoint_is_refused_only_in_the_measurements_place(ramp):
    log, twin = record(Firmware(), ACTING, ramp=ramp), plain_twin(Firmware())
    assert twin.read(log)[0]["error"] > 0
    with pytest.raises(InputError, match="two columns swapped"):
        twin.read(log | {"r": log["y"], "y": log["r"]})


def test_a_bump_test_under_a_gain_of_one_and_a_drifting_setpoint_is_no_swap():
    action = 20.0 + 5 * (np.arange(ROWS) >= 20)
    answer = 20 + control.forced_response(PLANT / 2, U=action - 20).outputs
    log = {"time": DT * np.arange(ROWS), "r": np.linspace(20, 30, ROWS), "y": answer}
    twin = LearnedTwin(PID("y", "r"), {"error": IAE("y", "r")})
    assert twin.read(log | {"action": action})[0]["error"] > 0


@pytest.mark.parametrize("rows", [slice(None), slice(20, None), slice(20), slice(None, None, 4)])
@pytest.mark.parametrize("digits", [2, 6])
def test_a_setpoint_and_a_measurement_that_are_swapped_are_refused(rows, digits):
    log = {name: v[rows].round(digits) for name, v in record(Firmware(), ACTING).items()}
    twin = LearnedTwin(PID("y", "r"), {"error": IAE("y", "r")})
    assert twin.read(log)[0]["error"] > 0
    with pytest.raises(InputError, match="two columns swapped"):
        twin.read(log | {"r": log["y"], "y": log["r"]})


@pytest.mark.parametrize("column", ["r", "y"])
@pytest.mark.parametrize("unit", [1, 2])  # With 2 the plant's gain is 1: all three end alike.
@pytest.mark.parametrize("firmware", [Firmware(), Firmware(weights=(1, 1), limits=(-9, 9))])
def test_an_action_that_is_swapped_with_a_signal_is_refused(column, unit, firmware):
    log, twin = record(firmware, ACTING), plain_twin(Firmware())
    log["action"] = unit * (log["action"] - 20) + (50 if unit == 2 else 20)
    assert twin.read(log)[0]["error"] > 0
    with pytest.raises(InputError, match=f"columns of the action and of '{column}' swapped"):
        twin.read(log | {"action": log[column], column: log["action"]})


def test_a_bump_test_whose_setpoint_tracks_the_measurement_is_no_swap():
    action = 20.0 + 5 * (np.arange(ROWS) >= 20)
    answer = 20 + control.forced_response(PLANT / 2, U=action - 20).outputs
    log = {"time": DT * np.arange(ROWS), "r": answer, "y": answer, "action": action}
    assert LearnedTwin(PID("y", "r"), {"error": IAE("y", "r")}).read(log)[0]["error"] == 0


@pytest.mark.parametrize("goal", [np.linspace(0, 3, ROWS), np.sin(np.arange(ROWS) / 9)])
@pytest.mark.parametrize("follows", [0, 1])
def test_a_coarse_or_stuck_machine_under_a_moving_setpoint_is_no_swap(goal, follows):
    log = {"time": np.arange(ROWS), "r": goal, "y": np.round(follows * goal)}
    assert LearnedTwin(PID("y", "r"), {"error": IAE("y", "r")}).read(log)[0]["error"] > 0


def test_columns_and_gains_in_each_others_place_are_named():
    twin, log = plain_twin(Firmware()), record(Firmware(), ACTING)

    def fit(gains, action):
        return twin.fit([(1, gains, {}, "safe", twin.read(log | {"action": action})[1])])

    assert "equals the column 'y'" in fit(ACTING, log["y"]).declined["*"]
    assert "equals 'r' less 'y'" in fit(ACTING, log["r"] - log["y"]).declined["*"]
    assert "equals the column 'r'" in fit(ACTING, log["r"]).remarks[0]
    assert "shows no integral" in fit(ACTING, 0.8 * (log["r"] - log["y"])).declined["*"]
    swapped = ACTING | {"kp": 0.08, "ki": 0.8}
    reason = fit(swapped, log["action"]).declined["*"]
    assert "that of ki=0.08, kp=0.8, not of" in reason and "withdraw that trial" in reason
    log = record(Firmware(), unit := {"kp": 1.0, "ki": 0.0, "kd": 0.0})
    assert "*" not in fit(unit, log["action"] - 20).declined


def test_minutes_that_look_like_a_swap_are_taken_for_minutes():
    firmware = Firmware((1, 1 / 60, 60))
    twin, gains = plain_twin(firmware), {"kp": 0.8, "ki": 1.2, "kd": 0.02}
    forecast = twin.fit([(1, gains, {}, "safe", twin.read(record(firmware, gains))[1])])
    assert 'time_unit="minute"' in forecast.plant().law


def test_factors_that_look_like_a_swap_in_one_log_are_settled_by_the_next():
    firmware, twin = Firmware((0.1, 10, 1)), plain_twin(Firmware())
    ran = [{"kp": 0.1, "ki": 0.01, "kd": 0.8}, {"kp": 4.0, "ki": 0.005, "kd": 0.8}]
    logs = [(n, g, {}, "safe", twin.read(record(firmware, g))[1]) for n, g in enumerate(ran, 1)]
    assert "swapped" in twin.fit(logs[:1]).declined["*"]
    assert not twin.fit(logs).plant().left_out
