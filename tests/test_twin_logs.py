import json
import subprocess
import sys

import numpy as np
import pytest
from twin_loops import METRICS, Machine, pid_twin

from safe_tuner import InputError
from safe_tuner.controllers import PID, Cascade, FurutaPD, LinearFeedback, MultiLoop
from safe_tuner.rollout import metrics as kinds
from safe_tuner.rollout.controller import Loop
from safe_tuner.twins import LearnedTwin
from safe_tuner.twins.learned import description, scoring

LOG = Machine().log({"kp": 1.0, "ki": 0.4, "kd": 0.1})
ROWS = np.arange(300)


def rows(kept):
    return {name: values[kept] for name, values in LOG.items()}


def with_values(name, at, value):
    values = LOG[name].copy()
    values[at] = value
    return LOG | {name: values}


def test_metrics_come_from_the_log():
    metrics, stored, notes = pid_twin().read(LOG)
    assert metrics["error"] == pytest.approx(np.abs(LOG["output"][1:] - 1).sum() * 0.1)
    assert metrics["overshoot"] == pytest.approx(LOG["output"].max() - 1)
    assert metrics["action"] == pytest.approx(np.sqrt(np.mean(LOG["action"][:-1] ** 2)))
    assert not notes
    assert all(np.allclose(stored[name], LOG[name]) for name in LOG)


@pytest.mark.parametrize(
    ("log", "note"),
    [
        (rows(np.delete(ROWS, [50, 51, 120])), "3 missing rows"),
        (with_values("output", [40, 299], np.nan), "2 missing values of 'output'"),
        (LOG | {"action": [None, *LOG["action"][1:]]}, "1 missing values of 'action'"),
        (LOG | {"output": np.ma.masked_array(LOG["output"], ROWS == 9)}, "1 missing values"),
        (with_values("time", 70, np.nan), "without a time"),
        (rows(ROWS[::-1]), "newest first"),
        (rows(np.sort(np.append(ROWS, [3, 3, 80]))), "3 rows that were logged twice"),
        (LOG | {"output": np.append(LOG["output"], 1.0)}, "last row of output"),
        (LOG | {"mode": ["auto"] * 300}, "'mode' was left out"),
        (LOG | {"spare": np.full(300, np.nan)}, "'spare' was left out"),
        (LOG | {"episode": ROWS}, "'episode' was left out"),
    ],
)
def test_harmless_flaws_are_mended_and_named(log, note):
    metrics, stored, notes = pid_twin().read(log)
    assert any(note in each for each in notes), notes
    assert metrics == pytest.approx(pid_twin().read(LOG)[0], rel=2e-3)
    assert np.allclose(stored["output"], LOG["output"], atol=5e-3)


def test_a_jittery_clock_and_a_constant_set_point_need_no_mending():
    jitter = np.random.default_rng(0).uniform(-0.015, 0.015, 300)
    log = LOG | {"time": 1.7e9 + LOG["time"] + jitter, "setpoint": 1}
    metrics, _, notes = pid_twin().read(log)
    assert not notes
    assert metrics == pytest.approx(pid_twin().read(LOG)[0], rel=2e-3)


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        ([1, 2, 3], "must map names to columns"),
        ({}, "no 'time'"),
        ({"outptu" if n == "output" else n: v for n, v in LOG.items()}, "is it 'outptu'"),
        (LOG | {"output": LOG["output"][:250]}, "unequal lengths: .*output 250"),
        (rows(ROWS[:10]), "10 rows"),
        (rows(np.delete(ROWS, range(100, 130))), "gap of 30 rows, 10 after its start"),
        (with_values("output", slice(20, 40), np.nan), "gap of 20 values of 'output'"),
        (with_values("output", slice(0, 300, 4), np.nan), "lacks 25%"),
        (with_values("time", 299, 1e30), "gap"),
        (with_values("action", 7, np.inf), "'action' is infinite in row 7"),
        (with_values("time", 100, 2.0), "runs backwards in row 100"),
        (LOG | {"time": np.floor(LOG["time"])}, "stands still"),
        (LOG | {"time": np.random.default_rng(0).uniform(0.2, 1.7, 300).cumsum()}, "unevenly"),
        (LOG | {"output": ["1,5"] * 300}, "'output' must be numbers"),
        (LOG | {"output": LOG["output"] * 1j}, "complex"),
        (LOG | {"output": np.ones((300, 2))}, "one column"),
        (LOG | {f"c{n}": 0 for n in range(70)}, "limit is 64"),
        (LOG | {"time": range(2_000_000)}, "1,000,000 rows"),
    ],
)
def test_other_flaws_are_refused_with_the_cause(log, cause):
    with pytest.raises(InputError, match=cause):
        pid_twin().read(log)


def test_data_frames_and_structured_arrays_read_like_arrays():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(LOG)
    stamps = pandas.Timestamp("2024-03-31", tz="UTC") + pandas.to_timedelta(LOG["time"], unit="s")
    for log in (
        frame,
        frame.set_index("time"),
        frame.astype("Float64"),
        frame.assign(time=stamps),
        frame.drop(columns="time").set_index(stamps.tz_localize(None)),
        frame.to_records(index=False),
    ):
        assert pid_twin().read(log)[0] == pytest.approx(pid_twin().read(LOG)[0])


def test_long_logs_are_thinned_without_aliasing_and_judged_in_full():
    time = np.arange(64_000) * 1e-3
    slow, hum = np.sin(0.5 * time), 0.5 * np.sin(2 * np.pi * (1000 / 32 + 0.3) * time)
    twin = pid_twin({"peak": kinds.Peak("output")})
    metrics, stored, _ = twin.read({"time": time, "setpoint": 0, "output": slow + hum, "action": 0})
    assert len(stored["time"]) == 2000
    assert metrics["peak"] == pytest.approx(1.5, abs=1e-3)
    # Every 32nd sample would show the hum as a slow wave of its full size.
    assert np.abs(stored["output"] - np.sin(0.5 * stored["time"]))[3:-3].max() < 1e-3


@pytest.mark.parametrize("window", [None, (0.5, 3.2)])
def test_array_forms_give_what_the_metrics_give(window):
    rng = np.random.default_rng(0)
    goal = np.repeat([0.0, 2.0, -1.0, 0.5], 10)
    signals = {"r": goal, "y": goal + rng.normal(0, 0.3, (3, 4, 40))}
    loop = Loop(0.1, np.full(2, -9.0), np.full(2, 9.0))
    batch = scoring.Batch(signals, rng.normal(size=(2, 3, 4, 40)), rng.random((3, 4, 39)), loop)
    arguments = {
        kinds.Return: [()],
        kinds.Effort: [(1.5,)],
        kinds.Lowest: [("y",), ("action[1]",)],
        kinds.Travel: [(), ("y",)],
        kinds.Noise: [(), ("y",)],
        kinds.Sum: [(["y", "action"], 0.2)],
        kinds.SettlingTime: [("y", "r", 0.5)],
    }
    for kind in scoring._FORMS:
        for given in arguments.get(kind, [("y", "r"), ("y", 1.5)]):
            metric = kind(*given, window=window)
            truth = scoring.one_by_one(metric, batch, np.ones((3, 4), bool))
            assert np.allclose(scoring.all_at_once(metric, batch), truth), metric


@pytest.mark.parametrize(
    "controller",
    [
        PID("y", "r", {"ti": np.inf}, 0.1, form="standard", names={"gain": "Kc"}, bias="b"),
        PID("y", 2.0, feedforward={"kf": "r"}, scale=-2, limits=(-1, np.inf), setpoint_weight=0.5),
        LinearFeedback([{"a": "y"}, {"b": "r", "c": "y"}], {"c": 2}, {"a": "r", "b": 1}),
        FurutaPD({"kp_theta": -2}, ["y", "r", "y", "r"]),
        Cascade([PID("y", "r", limits=(-1, 1)), PID("r", names={"kp": "inner"})]),
        MultiLoop([PID("y", "r", derivative_weight=1), LinearFeedback({"k": "y"})]),
    ],
)
def test_a_description_rebuilds_the_same_law(controller):
    metrics = METRICS | {"late": kinds.Peak("y", window=(1, np.inf))}
    described = LearnedTwin(controller, metrics, (0, np.inf)).describe()
    rebuilt = LearnedTwin.from_description(json.loads(json.dumps(described, allow_nan=False)))
    assert rebuilt.describe() == described
    count = 2 if described["controller"]["use"] == "multi_loop" else 1
    loop = Loop(0.1, np.full(count, -5.0), np.full(count, 5.0))
    gains = {name: 0.3 + index for index, name in enumerate(controller.parameters)}
    again = description.rebuild_controller(described["controller"])
    first, second = controller.start(gains, loop), again.start(gains, loop)
    for y, r in np.random.default_rng(0).normal(0, 0.1, (20, 2)).tolist():
        assert first({"y": y, "r": r}) == second({"y": y, "r": r})


def test_code_is_marked_and_must_be_passed_again():
    def my_law(signals, params):
        return 0.0

    described = LearnedTwin(my_law, METRICS).describe()
    assert described["controller"]["use"] == "code"
    with pytest.raises(InputError, match="my_law.*pass the twin again"):
        LearnedTwin.from_description(described)
    with pytest.raises(InputError, match="the metric 'own'.*pass the twin again"):
        LearnedTwin.from_description(pid_twin({"own": lambda t: 0.0}).describe())
    with pytest.raises(InputError, match="does not describe"):
        LearnedTwin.from_description({"metrics": {}})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((PID(0), METRICS), "only names"),
        ((3, METRICS), "must be a function"),
        ((PID("y"), {"error": 1}), "function of a trajectory"),
        ((PID("y"), {"phase_margin": kinds.Peak("y")}), "another name"),
        ((PID("y"), METRICS, (5, 1)), "action_range"),
        ((PID("y"), METRICS, "wide"), "action_range"),
    ],
)
def test_a_bad_declaration_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        LearnedTwin(*arguments)


def test_it_loads_neither_torch_nor_gymnasium():
    code = "import sys, safe_tuner.twins; sys.exit(bool({'torch', 'gymnasium'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
