"""From one log to the next gains, judged on a loop that the product does not know."""

import io
import json
import re
import sys
import tomllib
import warnings

import numpy as np
import pytest
from one_log import DT, GAIN, LAGS, START, as_csv, file_of, peak_sensitivity, record, true_metrics

from safe_tuner import InputError, SafetyWarning
from safe_tuner.controllers import PID
from safe_tuner.suggestion import suggest
from safe_tuner.suggestion.task_text import task_text
from safe_tuner.workbench import Workbench

pytestmark = pytest.mark.filterwarnings("error::safe_tuner.SafetyWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rounds(found, count, **machine):
    bench = Workbench(found.directory)
    for seed in range(1, count + 1):
        trial = bench.ask()
        assert (
            bench.tell(trial.number, file_of(record(trial.params, seed=seed, **machine))).status
            == "safe"
        )
    return bench


@pytest.mark.parametrize("present", [START, START | {"kd": 1.0}], ids=["PI", "PID"])
def test_it_reads_the_gains_and_the_plant_and_predicts_better_gains(present):
    found = suggest(file_of(record(present)))
    assert found.present == present and found.params.keys() == present.keys()
    assert found.plant.gain.low < GAIN < found.plant.gain.high
    assert found.plant.time_constants[0].mean == pytest.approx(LAGS[0], rel=0.1)
    error, overshoot = true_metrics(found.params)
    assert error < 0.7 * true_metrics(present)[0] and overshoot < 0.1
    assert found.trial.predicted["error"].low < error < found.trial.predicted["error"].high
    for gains, predicted in ((present, found.before), (found.params, found.trial.predicted)):
        assert (
            predicted["peak_sensitivity"].low
            < peak_sensitivity(gains)
            < predicted["peak_sensitivity"].high
            <= 2
        )
    assert all(1 / 2.5 <= found.params[name] / value <= 2.5 for name, value in present.items())


def test_the_verbs_go_on_from_its_folder(cli, tmp_path):
    (tmp_path / "loop 7.csv").write_bytes(file_of(record()).read())
    answer = json.loads(cli("suggest", "loop 7.csv", "--json").out)
    folder = answer["directory"]
    assert folder == "runs/loop-7" and answer["present"] == START
    with pytest.warns(SafetyWarning, match="never told"):
        assert Workbench(folder).tuner.ask().params == answer["params"]
    warnings.simplefilter("default", SafetyWarning)
    assert json.loads(cli("ask", folder, "--json").out)["params"] == answer["params"]
    assert "told for trial 1" in cli("tell", folder, "--log", "loop 7.csv", status=2).err
    (tmp_path / "new.csv").write_bytes(file_of(record(answer["params"])).read())
    assert "trial 2: safe" in cli("tell", folder, "--log", "new.csv").out

    (tmp_path / "rig.py").write_text(
        f"import sys; sys.path[:0] = {sys.path!r}\nimport one_log\n"
        "gains = {n: float(v) for n, v in (w.split('=') for w in sys.argv[2:])}\n"
        "open(sys.argv[1], 'wb').write(one_log.file_of(one_log.record(gains)).read())\n"
    )
    trial = json.dumps([sys.executable, str(tmp_path / "rig.py"), "{log}", "{gains}"])
    with open(answer["task"], "a") as task:
        task.write(
            '[rig]\napply = ["true", "{gains}"]\n'
            f'trial = {trial}\nlog = "{{trial}}.csv"\ntrial_timeout = 60\n'
        )
    summary = json.loads(cli("run", folder, "--trials", 3, "--json", "--no-report").out)
    assert summary["directory"] == str(tmp_path / folder) and summary["safe"] == 3
    assert (
        "loop 7.csv"
        in (tmp_path / json.loads(cli("report", folder, "--json").out)["report"]).read_text()
    )


def test_the_text_says_what_was_assumed_and_what_to_try(cli, tmp_path):
    (tmp_path / "log.csv").write_bytes(file_of(record()).read())
    text = cli("suggest", "log.csv", "--overshoot", 4, "--peak-sensitivity", 1.4).out
    assert re.search(r"measurement +'PV'", text) and "Try next: kp=" in text
    assert re.search(r"overshoot .* at most 4 %", text) and re.search(r"peak_s.* at most 1.4", text)
    task = (tmp_path / "runs/log/task.toml").read_text()
    assert tomllib.loads(task)["start"] == START and task.count("#") > 10
    assert "per cent" in cli("suggest", "log.csv", "--overshoot", 0.1, status=2).err
    assert "holds a study already" in cli("suggest", "log.csv", "--out", "runs/log", status=2).err


def test_in_a_terminal_it_asks_what_is_in_doubt(cli, tmp_path, monkeypatch):
    log = record()
    columns = {"r": log["r"], "y": log["y"], "a": log["u"], "b": 2 * log["u"]}
    (tmp_path / "log.csv").write_bytes(as_csv(columns).read())
    refusal = cli("suggest", "log.csv", status=2).err
    assert "--period" in refusal and "'a' or 'b': name it with --action" in refusal
    monkeypatch.setattr(sys, "stdin", io.StringIO(f"7\n2\n{DT}\n"))
    for stream in (sys.stdin, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: True, raising=False)
    answer = json.loads(cli("suggest", "log.csv", "--json").out)
    assert answer["present"] == {name: 2 * value for name, value in START.items()}


def test_a_start_that_overshoots_is_brought_to_the_aim():
    present = {"kp": 0.8, "ki": 0.07}
    assert true_metrics(present)[1] > 0.25
    found = suggest(file_of(record(present)))
    assert "that is the aim" in found.assumed["overshoot"]
    best = rounds(found, 3).tuner.best().params
    assert true_metrics(best)[1] < 0.105 and true_metrics(best)[0] < true_metrics(present)[0]


def test_a_start_that_is_not_robust_gets_more_robust():
    present = {"kp": 3.5, "ki": 0.08}
    found = suggest(file_of(record(present)))
    assert peak_sensitivity(found.params) < 2 < 2.5 < peak_sensitivity(present)
    assert "not robust enough" in found.remarks[0]


def test_the_noise_of_the_action_rises_only_as_far_as_allowed():
    def noise(gains):
        return np.diff(record(gains, [40.0] * 3000, noise=0.1)["u"]).std()

    bench = rounds(suggest(file_of(record(noise=0.1)), noise_rise=1.5, overshoot=0.2), 3, noise=0.1)
    limit = bench.tuner._definition.constraints["action_noise"].limit
    assert 1.1 < noise(bench.tuner.best().params) / noise(START) < limit / (0.1 * START["kp"])


def test_a_reverse_acting_loop_keeps_its_sign():
    present = {name: -value for name, value in START.items()}
    found = suggest(file_of(record(present, sign=-1)))
    assert found.present == present and found.params["kp"] < present["kp"]
    assert "lowers the measurement" in found.plant.in_words()


def test_saturation_is_found_and_declared():
    present = {"kp": 1.5, "ki": 0.02}
    found = suggest(file_of(record(present, limits=(0, 28))))
    assert found.present == pytest.approx(present, rel=0.02)
    assert found.assumed["actuator"] == "it saturates at 28"


def test_a_preset_gives_the_targets_names_and_units():
    found = suggest(file_of(record()), preset="rockwell_dependent")
    assert found.present == pytest.approx({"Kc": 0.5, "Ti": 0.5 / 0.012 / 60}, rel=0.01)
    acting = {"kp": found.params["Kc"], "ki": found.params["Kc"] / found.params["Ti"] / 60}
    assert true_metrics(acting)[0] < 0.7 * true_metrics(START)[0]


def test_whole_numbers_stay_whole():
    factors = PID.preset("betaflight")._options.factors
    found = suggest(file_of(record({"kp": 16 * factors[0], "ki": 0.0})), preset="betaflight")
    assert found.present["p_roll"] == 16 and all(v == round(v) for v in found.params.values())


def test_a_controller_without_an_integral_gets_one():
    found = suggest(file_of(record({"kp": 1.0, "ki": 0.0})))
    assert found.present == {"kp": 1.0, "ki": 0.0} and found.params["ki"] > 0
    assert peak_sensitivity(found.params) < 2


def test_without_an_action_it_needs_the_gains_and_says_what_it_cannot_check():
    log = record()
    columns = {name: log[name] for name in "try"}
    with pytest.raises(InputError, match="--gains"):
        suggest(as_csv(columns))
    with pytest.warns(SafetyWarning, match="Nothing checks that declaration"):
        found = suggest(as_csv(columns), gains={"KP": 0.5, "ki": 0.012})
    assert true_metrics(found.params)[0] < 0.7 * true_metrics(START)[0]


def test_gains_that_the_log_contradicts_are_warned_of():
    with pytest.warns(SafetyWarning, match="P acts 0.1 times and I acts 0.1 times"):
        suggest(file_of(record()), gains={"kp": 5, "ki": 0.12})


def test_a_constant_set_point_need_not_be_logged():
    log = record(goals=[50.0] * 700)
    found = suggest(as_csv({name: log[name] for name in "tyu"}), setpoint_value=50)
    assert found.present == START and true_metrics(found.params)[0] < true_metrics(START)[0]


def with_a_bump():
    log = record(manual=700)
    log["u"][100:] += 3
    log["y"][100:] += 6 * (1 - np.exp(-np.arange(600) * DT / 35))
    return log | {"r": np.full(700, 40.0)}


TOO_LITTLE = {
    "never moves": lambda: record(goals=[40.0] * 700),
    "too small beside its noise": lambda: record(goals=[40.0] * 60 + [40.4] * 640, noise=0.1),
    "rows follow the step": lambda: record(goals=[40.0] * 100 + [50.0] * 12),
    "of the way": lambda: record(goals=[40.0] * 60 + [50.0] * 28),
    "as in manual": with_a_bump,
}


@pytest.mark.parametrize("cause", TOO_LITTLE)
def test_a_log_that_shows_too_little_gets_a_test_that_shows_enough(cause, tmp_path):
    log = TOO_LITTLE[cause]()
    with pytest.raises(InputError, match=cause) as refusal:
        suggest(file_of(log), tmp_path / "study")
    assert not (tmp_path / "study").exists()
    size = float(re.search(r"by ([\d.]+) or more", str(refusal.value))[1])
    seconds = re.search(r"log ([\d.]+) s more", str(refusal.value))
    goals = [40.0] * 60 + [40 + size] * (int(float(seconds[1]) / DT) if seconds else 640)
    found = suggest(file_of(record(goals=goals, noise=0.1 if "noise" in cause else 0.02)))
    assert peak_sensitivity(found.params) < 2 and found.params != START


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
def test_a_refusal_after_the_fit_leaves_the_folder_as_it_was(tmp_path):
    log = record()
    log["y"] += 12 * np.sin(np.arange(700) / 40) ** 3 * (np.arange(700) > 200)
    log["u"] = (
        20 + START["kp"] * (log["r"] - log["y"]) + START["ki"] * DT * np.cumsum(log["r"] - log["y"])
    )
    (tmp_path / "mine.txt").write_text("keep")
    with pytest.raises(InputError, match="shows too little.*(model|plant)"):
        suggest(file_of(log), tmp_path, gains=START)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


@pytest.mark.parametrize("name", ["../../up.csv", "C:\\logs\\a b.csv", "", "..", "\n<b>.csv"])
def test_a_name_cannot_lead_out_of_runs(name, tmp_path):
    found = suggest(file_of(record()), name=name)
    assert found.directory.resolve().parent == tmp_path / "runs"


def test_any_heading_survives_the_task_file():
    headings = ['a"b', "c\\d", "line\nbreak", "# no comment", "\x7f\x01", "温度 😀", "]\n[rig"]
    document = {"minimize": "e", "log": {"signals": dict(zip(headings, headings, strict=True))}}
    assert tomllib.loads(task_text(document)) == document


def test_a_long_noisy_log_is_cut_to_its_step_and_a_later_one_needs_its_window():
    goals = [40.0] * 600 + [50.0] * 14_000
    found = suggest(file_of(record(goals=goals, noise=0.25)))
    assert found.present == START and "one step" in found.assumed["window"]
    assert (
        found.before["peak_sensitivity"].low
        < peak_sensitivity(START)
        < found.before["peak_sensitivity"].high
    )
    bench, later = Workbench(found.directory), record(found.params, goals, noise=0.25, seed=1)
    with pytest.raises(InputError, match="max_duration .* steps at 300 s") as refusal:
        bench.tell(2, file_of(later))
    window = tuple(map(float, re.search(r"--window (\S+) ([\d.]+)", str(refusal.value)).groups()))
    assert bench.tell(2, file_of(later), window=window).status == "safe"
    with pytest.raises(InputError, match="would be thinned"):
        suggest(file_of(later), window=(0, 7000))


@pytest.mark.parametrize("goal", [75.0, 90.0])
def test_a_step_that_saturates_throughout_gets_a_smaller_one(goal):
    log = record({"kp": 1.0, "ki": 0.012}, [40.0] * 60 + [goal] * 640, limits=(0, 30))
    with pytest.raises(InputError, match="actuator saturates.*a step of about [45]"):
        suggest(as_csv({"t": log["t"], "sp": log["r"], "pv": log["y"], "out": log["u"]}))


def test_an_unstable_start_is_named_and_its_next_gains_are_predicted():
    present = {"kp": 8.0, "ki": 0.5}
    log = record(present, [40.0] * 30 + [41.0] * 300, noise=0.005)
    assert np.ptp(log["y"][-60:]) > np.ptp(log["y"][60:120])
    found = suggest(file_of(log))
    assert "do not go back" in found.remarks[0]
    overshoot = found.trial.predicted["overshoot"]
    assert overshoot.low < true_metrics(found.params)[1] < overshoot.high
    assert found.before["overshoot"].mean == pytest.approx(log["y"].max() - 41, rel=0.03)
    (piece,) = Workbench(found.directory).safe_set()["slices"]
    shown = [{"kp": piece["x"][x], "ki": piece["y"][y]} for y, x in np.argwhere(piece["certified"])]
    assert [gains for gains in shown[::20] if peak_sensitivity(gains) > 2] == []


@pytest.mark.parametrize(
    ("gains", "cause"),
    [
        ({"kp": 0.5}, "ki was not given, and the log shows about 0.012"),
        ({"Kp": 0.5, "Ti": 40}, "give its preset"),
    ],
)
def test_gains_that_cannot_be_right_are_not_blamed_on_the_log(gains, cause):
    with pytest.raises(InputError, match=cause):
        suggest(file_of(record()), gains=gains)


def servo_log(every, seed):
    """A PD position loop at 500 Hz: kp = 0.25, kd = 0.008, and no integral."""
    rng, rows, waiting = np.random.default_rng(seed), [], [0.0] * 3
    angle = speed = rate = before = 0.0
    for step in range(1000):
        goal, reading = 30.0 * (step >= 100), angle + 0.02 * rng.standard_normal()
        rate, before = (0.008 * rate + before - reading) / 0.01, reading
        waiting.append(0.25 * (goal - reading) + 0.008 * rate)
        rows.append((0.002 * step, goal, reading, waiting[-1]))
        speed += (60 * waiting.pop(0) - speed) * 0.002 / 0.12
        angle += 0.002 * speed
    return dict(zip("tryu", np.array(rows)[::every].T, strict=True))


def test_a_slow_logger_gives_about_the_true_gains_or_none():
    warnings.simplefilter("ignore", SafetyWarning)
    refusals = []
    for seed in range(5):
        try:
            assert suggest(file_of(servo_log(10, seed))).present["kp"] == pytest.approx(0.25, 0.2)
        except InputError as error:
            refusals.append(str(error))
    assert refusals and all("two laws fit the action" in words for words in refusals)


def test_a_clock_that_may_count_milliseconds_is_not_passed_over():
    log = servo_log(1, 0)
    millis = (1000 * log["t"]).round()
    with pytest.raises(InputError, match="from 5000 in steps of 2.*--time-unit"):
        suggest(file_of(log | {"t": millis + 5000}))
    found = suggest(file_of(log | {"t": millis + 5000}), time_unit="ms")
    assert found.present["kd"] == 0.008 and not any("--time-unit" in r for r in found.remarks)
    assert "Check that the log lasts 1998 s" in suggest(file_of(log | {"t": millis})).remarks[-1]
    with pytest.raises(InputError, match="kd was given as 0.008, and the log shows 8.*--time-unit"):
        suggest(file_of(log | {"t": millis}), gains={"kp": 0.25, "kd": 0.008})


def test_a_measurement_that_the_controller_cannot_have_read_is_named():
    log = record()
    with pytest.raises(InputError, match="is -9999 at 150 s"):
        suggest(file_of(log | {"y": np.where(log["t"] == 150, -9999, log["y"])}))
    warnings.simplefilter("ignore", SafetyWarning)
    without = {name: values[log["t"] != 150] for name, values in log.items()}
    assert suggest(file_of(without)).present == pytest.approx(START, rel=0.02)
    with pytest.raises(InputError, match="in the same unit"):
        suggest(file_of(log | {"y": log["y"] + 273.15}), setpoint="SP", measurement="PV")


def test_it_says_if_the_log_ends_early_and_which_gains_it_leaves_alone():
    found = suggest(file_of(record(goals=[40.0] * 60 + [50.0] * 110)))
    assert "before the loop has settled" in found.remarks[-1]
    assert found.assumed["not tuned"] == "kd=0"
    assert suggest(file_of(record())).remarks == []


def test_a_reader_names_the_flag_since_there_is_no_task_file_yet():
    rows = "".join(f"{row};40,000;39,979\n" for row in range(30))
    with pytest.raises(InputError, match="give the decimal mark with --decimal$"):
        suggest(io.BytesIO(f"t;SP;PV\n{rows}".encode()))
