import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from twin_loops import METRICS, Machine, NoPID, first_trials, pid_twin, records_of, times

from safe_tuner import AtLeast, AtMost, InputError, SafetyWarning, Tuner
from safe_tuner.twins import LearnedTwin

pytestmark = pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
START = {"kp": 0.3, "ki": 0.05, "kd": 0.05}
MACHINE = Machine(noise=0.002)


def study(limits=None, twin=None, start=START, **more):
    limits = {"overshoot": AtMost(0.1)} | (limits or {})
    box = dict.fromkeys(START, (0, 100))
    return Tuner(box, start, minimize="error", constraints=limits, twin=twin or pid_twin(), **more)


def tune(tuner, trials, machine=MACHINE):
    for _ in range(trials):
        trial = tuner.ask()
        tuner.tell(trial, log=machine.log(trial.params, trial.number))
    return tuner


def measure(params, machine=MACHINE):
    return pid_twin().read(machine.log(params))[0]


def test_a_twin_earns_long_steps_and_says_so():
    tuner = tune(study(), 8)
    scalar = Tuner(
        dict.fromkeys(START, (0, 100)),
        START,
        minimize="error",
        constraints={"overshoot": AtMost(0.1)},
    )
    scalar.run(measure, 8)
    steps = np.linalg.norm(
        np.diff(np.log([list(t.params.values()) for t in tuner.trials]), axis=0), axis=1
    )
    assert steps[0] < 0.16 < 0.5 < steps.max()
    assert "has not predicted a new trial yet" in tuner.trials[1].why
    assert "the learned twin is trusted for error, overshoot" in tuner.trials[4].why
    assert {trial.status for trial in tuner.trials} == {"safe"}
    assert tuner.best().metrics["error"] < 0.5 * scalar.best().metrics["error"]


def test_a_miss_loses_the_trust_of_that_metric_alone():
    tuner = tune(study(), 3)
    trial = tuner.ask()
    log = MACHINE.log(trial.params)
    tuner.tell(trial, {"error": 1.01 * tuner.best().metrics["error"]}, log=log)
    why = tuner.ask().why
    assert "is trusted for overshoot" in why
    assert "no twin is trusted for error: in trial 4" in why


def test_a_limit_that_the_twin_does_not_predict_still_binds():
    tuner = study({"heat": AtMost(60)})
    for _ in range(14):
        trial = tuner.ask()
        tuner.tell(trial, {"heat": 20 + 300 * trial.params["ki"]}, log=MACHINE.log(trial.params))
    assert 45 < max(trial.metrics["heat"] for trial in tuner.trials) <= 60
    assert "for heat: the learned twin does not predict it" in tuner.trials[-1].why


@pytest.mark.parametrize(
    ("machine", "told", "cause"),
    [
        (NoPID(), False, "does not give the action"),
        (Machine(numerator=(0.5,)), True, "another plant"),
    ],
)
def test_a_misled_twin_stands_down_and_names_the_cause(machine, told, cause):
    tuner = study()
    with pytest.warns(SafetyWarning, match=cause):
        for _ in range(8):
            trial = tuner.ask()
            tuner.tell(
                trial, measure(trial.params) if told else None, log=machine.log(trial.params)
            )
    assert not any("twin is trusted for" in t.why.replace("no twin is", "") for t in tuner.trials)
    assert {trial.status for trial in tuner.trials} == {"safe"}


@pytest.mark.parametrize("start", [START, {"kp": 1.0, "ki": 0.25, "kd": 0.1}])
def test_a_limit_on_the_phase_margin_is_kept_or_reached(start):
    control = pytest.importorskip("control")
    limits = {"phase_margin": AtLeast(72), "overshoot": AtMost(0.3)}
    best = tune(study(limits, start=start), 8).best()
    z, gains, dt = control.tf([1, 0], [1], MACHINE.dt), best.params, MACHINE.dt
    law = (
        gains["kp"]
        + gains["ki"] * dt * z / (z - 1)
        + gains["kd"] * (z - 1) / ((0.2 + dt) * z - 0.2)
    )
    above, below = MACHINE.sampled()
    plant = control.tf(above, np.pad(below, (0, len(above) - len(below))), dt)
    truth = control.stability_margins(control.frd(law * plant, np.geomspace(0.01, 30, 800)))[1]
    assert 72 <= best.predicted["phase_margin"].low <= truth <= best.predicted["phase_margin"].high
    assert best.number > 1


def test_a_bad_log_leaves_the_trial_open_and_a_crash_is_never_refused():
    tuner = study()
    trial = tuner.ask()
    log = MACHINE.log(trial.params)
    del log["output"]
    with pytest.raises(InputError, match="output"):
        tuner.tell(trial, log=log)
    assert tuner.pending == trial
    assert tuner.tell(trial, log=log, failed=True).status == "failed"


def test_a_log_needs_a_twin():
    tuner = Tuner({"k": (0, 1)}, {"k": 0.5}, minimize="error")
    with pytest.raises(InputError, match="LearnedTwin"):
        tuner.add({"k": 0.5}, log=MACHINE.log(START))


def test_a_resumed_study_goes_on_as_an_unbroken_one(tmp_path):
    study(directory=tmp_path)
    for _ in range(4):
        resumed = tune(Tuner.load(tmp_path), 1)
    assert resumed.trials == tune(study(), 4).trials


def test_a_twin_with_code_must_be_passed_again(tmp_path):
    twin = pid_twin(METRICS | {"error": lambda trajectory: METRICS["error"](trajectory)})
    assert isinstance(twin, LearnedTwin)
    tune(study(twin=twin, directory=tmp_path), 2)
    with pytest.raises(InputError, match="pass the twin again"):
        Tuner.load(tmp_path)
    assert len(Tuner.load(tmp_path, twin=twin).trials) == 2


def test_format_1_is_read_unchanged_and_migrated_by_the_first_write(tmp_path):
    def stored():
        with closing(sqlite3.connect(tmp_path / "study.sqlite")) as connection:
            rows = connection.execute("SELECT body FROM events").fetchall()
            return connection.execute("PRAGMA user_version").fetchone()[0], rows

    shutil.copy(Path(__file__).parent / "fixtures/format-1.sqlite", tmp_path / "study.sqlite")
    _, rows = stored()
    tuner = Tuner.load(tmp_path)
    before = tuner.trials
    tuner.best(before[-1].context)
    assert stored() == (1, rows)
    tuner.restart(note="moved")
    version, now = stored()
    assert (version, now[: len(rows)]) == (2, rows)
    assert json.loads(now[-1][0])["change"]["note"] == "moved"
    assert Tuner.load(tmp_path).trials == before


@pytest.mark.parametrize("forward_euler", [False, True])
def test_an_integral_that_rests_in_saturation_is_recognised(forward_euler):
    machine = Machine(limits=(0, 0.75), forward_euler=forward_euler, dt=0.4, rows=100)
    twin, gains = pid_twin(action_range=(0, 0.75)), {"kp": 0.5, "ki": 0.3, "kd": 0.1}
    law = twin.fit(records_of(twin, machine, first_trials(gains))).loops[0].law
    bolder = times(gains, 1.2, 1.3)
    log = machine.log(bolder)
    signals = {name: log[name][None] for name in ("output", "setpoint")}
    replayed = law.replay({name: np.array([value]) for name, value in bolder.items()}, signals)
    assert (log["action"] == 0.75).any()
    assert replayed[0, 0] == pytest.approx(log["action"], abs=1e-5)


def test_a_log_that_is_cut_short_does_not_win():
    tuner = tune(study(), 2)
    trial = tuner.ask()
    short = {name: values[:40] for name, values in MACHINE.log(trial.params).items()}
    with pytest.raises(InputError, match="lasts 3.9 s, and the earlier ones 29.9"):
        tuner.tell(trial, log=short)
    assert tuner.tell(trial, log=short, aborted=True).status == "aborted"


def test_best_warns_of_a_log_that_belies_its_gains():
    tuner = tune(study(), 1)
    trial = tuner.ask()
    tuner.tell(trial, log=MACHINE.log(times(trial.params, 3)))
    with pytest.warns(SafetyWarning, match="does not give the action logged in trial 2"):
        tuner.best()
