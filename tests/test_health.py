import copy
import json
import pickle
import threading
import warnings

import numpy as np
import pytest

from safe_tuner import AtLeast, AtMost, Measurement, Prior, SafetyWarning, StudyStopped, Tuner

pytestmark = pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
START = {"kp": 4.1, "kd": 1.1}


def arm(p, *_, wear=1.0):
    return {"error": 1 / p["kp"] + 0.1 * p["kd"], "force": wear * (p["kp"] - p["kd"])}


def worn(wear):
    return lambda p, *_: arm(p, wear=wear)


def study(trials=0, **more):
    box = {"kp": (1.0, 30.0), "kd": (0.1, 5.0)}
    tuner = Tuner(box, START, minimize="error", constraints={"force": AtMost(12.0)}, **more)
    if trials:
        tuner.run(arm, trials)
    return tuner


def stopped(wear, **more):
    tuner = study(15, **more)
    with pytest.raises(StudyStopped):
        tuner.run(worn(wear), 5)
    return tuner


def test_a_stopped_study_gives_no_gains_silently(cli, tmp_path):
    tuner = stopped(2.5, directory=tmp_path / "s")
    with pytest.raises(StudyStopped, match="plant has changed"):
        tuner.best()
    with pytest.warns(SafetyWarning, match="start's, because.*plant has changed"):
        assert tuner.safe_params() == START
    assert not cli("best", "s", status=1).out
    assert json.loads(cli("status", "s", "--json").out)["best_measured"] is None
    assert "no gains are recommended" in cli("report", "s").out
    assert json.loads((tmp_path / "s/summary.json").read_text())["best"] is None
    assert "recommends no gains" in (tmp_path / "s/report.html").read_text()


def test_a_start_that_has_become_unsafe_is_no_fall_back():
    with pytest.raises(StudyStopped, match="no gains are known to be safe"):
        stopped(5).safe_params()


def test_between_the_first_sign_and_the_verdict_it_warns():
    tuner = study(15)
    tuner.run(worn(2.5), 1)
    for call in (tuner.best, tuner.safe_params):
        with pytest.warns(SafetyWarning, match="may have changed"):
            call()
    assert tuner.ask().params == START


@pytest.mark.parametrize("seed", range(4))
def test_recommended_gains_are_always_certified(seed):
    tuner, rng = study(seed=seed), np.random.default_rng(seed)
    for _ in range(30):
        trial = tuner.ask()
        metrics = {k: v * (1 + 0.03 * rng.standard_normal()) for k, v in arm(trial.params).items()}
        tuner.tell(trial, metrics, failed=trial.number == 12)
        assert tuner.is_safe(tuner.best().params)
        assert tuner.is_safe(tuner.safe_params())


@pytest.mark.parametrize("start", [None, {"kp": 2.0, "kd": 1.0}])
def test_after_a_restart_older_trials_are_kept_and_not_trusted(start, tmp_path, cli):
    tuner = stopped(2.5, directory=tmp_path / "s")
    before = tuner.trials
    tuner.restart(start, note="new gearbox")
    tuner = study(directory=tmp_path / "s")
    assert not tuner.is_safe(before[14].params)
    tuner.run(worn(2.5), 15)
    assert tuner.trials[: len(before)] == before
    new = tuner.trials[len(before) :]
    assert new[0].params == (start or START)
    assert {trial.status for trial in new} == {"safe"}
    assert tuner.best().number > len(before)
    assert json.loads(cli("status", "s", "--json").out)["stopped"] is None


@pytest.mark.parametrize("wobble", [0.001, 0.3, 8.0])
def test_a_measured_context_neither_holds_the_study_at_the_start_nor_hides_a_crash(wobble):
    tuner, rng = study(contexts={"room": (10.0, 40.0)}), np.random.default_rng(0)

    def step(**result):
        trial = tuner.ask({"room": 22 + wobble * rng.uniform(-1, 1)})
        tuner.tell(trial, arm(trial.params), **result)

    for _ in range(25):
        step()
    assert sum(trial.reason == "start" for trial in tuner.trials) <= (3 if wobble < 1 else 10)
    with pytest.raises(StudyStopped, match="failed twice"):
        for _ in range(5):
            step(failed=True)


@pytest.mark.parametrize("stored", [lambda v: float(np.float32(v)), lambda v: float(f"{v:.3g}")])
def test_gains_that_are_read_back_with_fewer_digits_let_the_study_go_on(stored):
    tuner = study()
    for _ in range(15):
        params = {name: stored(value) for name, value in tuner.ask().params.items()}
        tuner.add(params, arm(params))
    assert tuner.best().metrics["error"] < 0.2
    assert tuner.is_safe({name: stored(value) for name, value in START.items()})
    assert (
        tuner.add({"kp": 4, "kd": float(np.float32(0.1)) - 1e-8}, failed=True).params["kd"] == 0.1
    )


@pytest.mark.parametrize("rate", [0.005, 0.02, 0.05])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_slow_drift_never_gives_three_violations_in_a_row(rate, noise):
    tuner, rng = study(15), np.random.default_rng(0)
    try:
        for count in range(40):
            trial = tuner.ask()
            metrics = arm(trial.params, wear=1 + rate * count)
            tuner.tell(trial, metrics | {"force": metrics["force"] + noise * rng.standard_normal()})
    except StudyStopped as error:
        assert "plant has changed" in str(error)
    assert "vvv" not in "".join(trial.status[0] for trial in tuner.trials)


@pytest.mark.parametrize("how", ["add", "import"])
@pytest.mark.parametrize("where", ["start", "best", "others"])
def test_a_lasting_change_is_noticed_however_many_trials_follow(how, where, cli, tmp_path):
    tuner = study(15, directory=tmp_path / "s")
    places = {
        "start": [START] * 40,
        "best": [tuner.best().params] * 40,
        "others": [{"kp": 4.2 + 0.05 * n, "kd": 1.05} for n in range(40)],
    }[where]
    rows = [(p, arm(p, wear=2 + 1e-6 * n)) for n, p in enumerate(places)]
    if how == "add":
        for params, metrics in rows:
            tuner.add(params, metrics)
    else:
        lines = [",".join(map(str, (p | m).values())) for p, m in rows]
        (tmp_path / "later.csv").write_text("\n".join(["kp,kd,error,force", *lines]))
        cli("import", "s", "later.csv")
    with warnings.catch_warnings(), pytest.raises((SafetyWarning, StudyStopped)):
        warnings.simplefilter("error", SafetyWarning)
        tuner.best()
    with pytest.raises(StudyStopped, match="plant has changed"):
        tuner.run(worn(2), 3)


@pytest.mark.parametrize("metric", ["force", "error"])
@pytest.mark.parametrize("when", [1, 2, 5, 12])
def test_a_wild_reading_is_named_and_does_not_end_progress(metric, when):
    tuner = study()
    with pytest.warns(
        SafetyWarning, match=f"{metric} = -999 in trial {when} .* fault of the sensor"
    ):
        for number in range(1, 26):
            trial = tuner.ask()
            tuner.tell(trial, arm(trial.params) | ({metric: -999} if number == when else {}))
    assert 0 < tuner.best().metrics["error"] < 0.16
    assert tuner.best().number != when
    assert {trial.status for trial in tuner.trials} == {"safe"}


def test_unknown_noise_is_not_taken_for_none():
    missed = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        box, start = dict.fromkeys("abcd", (0.0, 1.0)), dict.fromkeys("abcd", 0.5)
        tuner = Tuner(box, start, minimize="cost", constraints={"cost": AtMost(20.0)})
        for point in [start, *(dict(zip("abcd", rng.random(4), strict=True)) for _ in range(29))]:
            tuner.add(point, {"cost": 10 + point["a"] + rng.normal()})
        low, high = tuner.best().interval
        missed += not low <= 10 + tuner.best().params["a"] <= high
    assert missed <= 2


def test_a_noise_function_applies_to_imported_rows(cli, tmp_path):
    given = {"priors": {"s": Prior(0.3, 1.0)}, "noise": {"s": lambda p: 0.2}}
    made = {"x": (0, 1)}, {"x": 0.1}
    tuner = Tuner(*made, constraints={"s": AtLeast(0)}, **given, directory=tmp_path / "s")
    (tmp_path / "rows.csv").write_text("x,s\n0.1,0.5\n")
    cli("import", "s", "rows.csv")
    mean, _, high = tuner.predict({"x": 0.1})["s"]
    assert high - mean == pytest.approx(3 * (0.04 / 1.04) ** 0.5)


def test_an_unknown_metric_is_neither_a_crash_nor_a_reading():
    tuner = study(6)
    trial = tuner.ask()
    with pytest.warns(SafetyWarning, match="force is unknown"):
        told = tuner.tell(trial, Measurement({"error": 0.01, "force": np.nan}, unknown=["force"]))
    assert (told.status, told.metrics) == ("safe", {"error": 0.01})
    assert tuner.best().number != told.number


@pytest.mark.parametrize(
    "change", [lambda m: m | {"b": 2}, lambda m: {"b": 2} | m, Measurement.copy, copy.deepcopy]
)
def test_a_measurement_keeps_its_flags(change):
    merged = change(Measurement({"a": 1}, aborted=True, note="trip", noise={"a": 0.1}))
    assert (merged["a"], merged.aborted, merged.note, merged.noise) == (1, True, "trip", {"a": 0.1})


def test_reader_threads_never_keep_a_stale_safe_set():
    tuner, done = study(8), threading.Event()

    def read():
        while not done.wait(0.0005):
            tuner.is_safe(START)

    reader = threading.Thread(target=read)
    reader.start()
    try:
        for count in range(10):
            params = {"kp": 4.2 + 0.3 * count, "kd": 1.1}
            tuner.add(params, failed=True)
            assert not tuner.is_safe(params)
    finally:
        done.set()
        reader.join()


def test_a_pickled_tuner_goes_its_own_way():
    tuner = study(6)
    twin = pickle.loads(pickle.dumps(tuner))
    assert twin.ask() == tuner.ask()
    twin.run(arm, 1)
    assert len(tuner.trials) == 6


def test_the_summary_gives_estimates_and_how_far_each_gain_may_go(cli, tmp_path):
    box, limits = {"kp": (0, 1e4)}, {"force": AtMost(12)}
    tuner = Tuner(box, {"kp": 4}, minimize="error", constraints=limits, directory=tmp_path / "s")
    for error in (0.9, 1.1) * 4:
        tuner.add({"kp": 4}, {"error": error, "force": 4})
    summary = json.loads(cli("report", "s", "--json").out)
    assert summary["start"]["estimates"]["error"] == pytest.approx(1, abs=0.01)
    low, high = summary["safe_spans"]["kp"]
    assert low < 4 < high
    assert tuner.is_safe({"kp": high})
    assert not tuner.is_safe({"kp": 2 * high})
    assert "0%" not in cli("report", "s").out


def proportional(factor=1.0):
    return lambda p: {"e": 1 / p["kp"], "f": factor * p["kp"]}


def one_gain(**more):
    return Tuner({"kp": (0, 100)}, {"kp": 2}, minimize="e", constraints={"f": AtMost(10)}, **more)


@pytest.mark.parametrize("factor", [1.2, 1.5])
def test_a_change_that_is_small_against_the_starts_margin_stops_the_study_too(factor):
    tuner = one_gain()
    tuner.run(proportional(), 18)
    with pytest.raises(StudyStopped, match="plant has changed"):
        tuner.run(proportional(factor), 4)
    assert sum(trial.status != "safe" for trial in tuner.trials) == 1


def test_repeats_that_agree_by_chance_do_not_make_noise_a_change_of_the_plant():
    tuner = Tuner({"k": (0, 9)}, {"k": 1}, minimize="e", constraints={"f": AtMost(3)})
    for k, readings in ((1, [1.0, 1.15, 0.9]), (1.2, [1.91, 1.89, 1.92, 1.70, 1.69])):
        for reading in readings:
            tuner.add({"k": k}, {"e": 1 / k, "f": reading})
    assert tuner.best().params == {"k": 1.2}


def test_drift_in_repeated_gains_is_not_taken_for_noise():
    tuner = one_gain()
    with pytest.raises(StudyStopped, match="plant has changed"):
        for count in range(45):
            tuner.run(proportional(1 + 0.01 * count), 1)
    assert sum(trial.status != "safe" for trial in tuner.trials) <= 1


@pytest.mark.parametrize("reading", [0.0, 3.0])
def test_an_odd_objective_is_repeated_and_never_the_best(reading):
    tuner = one_gain()
    tuner.run(proportional(), 6)
    with pytest.warns(SafetyWarning, match="fault of the sensor"):
        tuner.run(lambda p: proportional()(p) | {"e": reading}, 1)
    tuner.run(proportional(), 13)
    assert tuner.trials[7].params == tuner.trials[6].params
    assert 0.1 < tuner.best().metrics["e"] < 0.115


def test_a_start_exactly_on_its_limit_is_named():
    tuner = Tuner({"kp": (0, 9)}, {"kp": 1}, minimize="e", constraints={"crashes": AtMost(0)})
    with pytest.warns(SafetyWarning, match="crashes lies exactly on its limit"):
        tuner.run(lambda p: {"e": 1 / p["kp"], "crashes": 0}, 6)


def test_a_mistyped_further_start_is_tried_once_and_stops_nothing():
    tuner = one_gain()
    tuner.run(proportional(), 4)
    tuner.amend(start={"kp": 25})
    tuner.run(proportional(), 8)
    assert [trial.params["kp"] for trial in tuner.trials if trial.status != "safe"] == [25]
    assert not tuner.is_safe({"kp": 25})
    assert tuner.best().params["kp"] > 3
