"""The PID's options and presets, against transfer functions, hand-written laws and simple-pid."""

import json
import math

import numpy as np
import pytest
from scipy import signal
from test_controllers import episode, loop, replay

from safe_tuner import AtLeast, InputError, Range, Tuner
from safe_tuner.controllers import PID, presets
from safe_tuner.rollout import IAE, Overshoot, Peak
from safe_tuner.rollout.controller import Loop
from safe_tuner.tasks.simulation import build_controller
from safe_tuner.tasks.task import Task
from safe_tuner.twins import LearnedTwin

DT, STEPS = 0.1, np.arange(400)
R = 20 + 8.0 * (STEPS > 20) - 12.0 * (STEPS > 250)
Y = 20 + 9 * np.sin(STEPS / 60) + np.random.default_rng(0).normal(0, 0.05, 400)
METRICS = {"error": IAE("y", "r"), "peak": Peak("y")}


def actions(pid, gains, bound=math.inf, y=Y, r=R):
    policy = pid.start(dict(zip(pid.parameters, gains, strict=True)), loop(bound))
    return replay(policy, {"y": y, "r": r})


def lagged(values, time, first):
    return first + signal.lfilter([DT], [time + DT, -time], values - first)


@pytest.mark.parametrize(
    ("options", "typed"),
    [
        ({"form": "series"}, (2, 4, 2)),
        ({"form": "standard", "proportional_band": True}, (100 / 3, 6, 4 / 3)),
        ({"form": "standard", "repeats": True, "time_unit": "minute"}, (3, 10, 4 / 180)),
        ({"time_unit": "sample"}, (3, 0.05, 40)),
        ({"time_unit": 2.5, "scale": 2}, (1.5, 0.625, 0.8)),
        ({"factors": (0.5, 0.25, 4)}, (6, 2, 1)),
    ],
)
def test_each_form_and_unit_is_a_parallel_pid(options, typed):
    expected = actions(PID("y", "r", derivative_filter=0.2 * 4 / 3), (3, 0.5, 4))
    share = 0.2 * (4 / 3) / 2 if options.get("form") == "series" else 0.2
    assert actions(PID("y", "r", derivative_ratio=share, **options), typed) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("initial_step", [False, True])
def test_a_slew_limit_drags_the_action_behind_that_of_the_plain_law(initial_step):
    options = {"initial_step": initial_step, "bias": 2.0, "limits": (-20, 20)}
    wanted = actions(PID("y", "r", **options), (3, 0.5, 0), r=R + 3)
    expected = [2.0 if initial_step else wanted[0]]
    for each in wanted:
        expected.append(np.median([each, expected[-1] - 5 * DT, expected[-1] + 5 * DT]))
    limited = actions(PID("y", "r", slew_limit=5, **options), (3, 0.5, 0), r=R + 3)
    assert limited == pytest.approx(expected[1:]) and np.abs(limited - wanted).max() > 10


def test_the_velocity_form_forgets_what_the_slew_limit_cuts_off():
    wanted = actions(PID("y", "r"), (3, 0.5, 0))
    steps = np.clip(np.diff(wanted), -5 * DT, 5 * DT)
    limited = actions(PID("y", "r", slew_limit=5, anti_windup="velocity"), (3, 0.5, 0))
    assert np.diff(limited) == pytest.approx(steps) and np.abs(limited - wanted).max() > 10


@pytest.mark.parametrize(
    ("rule", "weights"), [("backward", [1]), ("forward", [0, 1]), ("trapezoid", [0.5, 0.5])]
)
@pytest.mark.parametrize("initial_step", [False, True])
def test_the_filters_are_their_transfer_functions(rule, weights, initial_step):
    first = Y[0] if initial_step else R[0] + 3
    y, r = lagged(Y, 0.3, Y[0]), lagged(R + 3, 0.7, first)
    rate = np.diff(r - y, prepend=first - Y[0]) / DT
    raw = 2 * (r - y) + 0.5 * DT * signal.lfilter(weights, [1, -1], r - y) + 0.1 * rate
    options = {"measurement_filter": 0.3, "setpoint_filter": 0.7, "output_filter": 0.2}
    pid = PID("y", "r", derivative_weight=1, integration=rule, initial_step=initial_step, **options)
    expected = lagged(raw, 0.2, 0 if initial_step else raw[0])
    assert actions(pid, (2, 0.5, 0.1), r=R + 3) == pytest.approx(expected)


def clip(value, bound=10):
    return min(max(value, -bound), bound)


def skipping(i, e):
    i += 0.3 * e * (abs(2 * e + i + 0.3 * e) <= 10)
    return i, 2 * e + i


def conditional(i, e):
    i = min(max(i + 0.3 * e, min(i, -10 - 2 * e)), max(i, 10 - 2 * e))
    return i, 2 * e + i


def tracking(share):
    def step(i, e):
        wanted = 2.3 * e + i
        return i + 0.3 * e + share * (clip(wanted) - wanted), wanted

    return step


def stored(integral):
    return lambda i, e: (integral(i, e), 2 * e + integral(i, e))


@pytest.mark.parametrize(
    ("options", "step"),
    [
        ({}, conditional),
        ({"anti_windup": "skip"}, skipping),
        ({"anti_windup": "velocity"}, tracking(1)),
        ({"anti_windup": "back_calculation"}, tracking(0.15)),
        ({"anti_windup": "back_calculation", "tracking_time": 0.25}, tracking(0.4)),
        ({"anti_windup": "clamp"}, stored(lambda i, e: clip(i + 0.3 * e))),
        (
            {"anti_windup": "freeze"},
            lambda i, e: (i + 0.3 * e * (abs(2.3 * e + i) <= 10), 2.3 * e + i),
        ),
        (
            {"anti_windup": "none", "integral_limits": (-4, 4)},
            stored(lambda i, e: clip(i + 0.3 * e, 4)),
        ),
        (
            {"anti_windup": "none", "integral_zone": 2},
            stored(lambda i, e: (i + 0.3 * e) * (abs(e) <= 2)),
        ),
        (
            {"anti_windup": "none", "integral_zone": 2, "outside_zone": "hold"},
            stored(lambda i, e: i + 0.3 * e * (abs(e) <= 2)),
        ),
        ({"anti_windup": "none", "dead_band": 1}, lambda i, e: tracking(0)(i, e * (abs(e) > 1))),
    ],
)
def test_each_integral_is_its_plain_recurrence(options, step):
    integral, expected = 0.0, []
    for error in R - Y:
        integral, wanted = step(integral, error)
        expected.append(clip(wanted))
    assert 0.02 < np.mean(np.abs(expected) == 10) < 0.98
    assert actions(PID("y", "r", {"kd": 0}, **options), (2, 3), 10) == pytest.approx(expected)


@pytest.mark.parametrize("on_measurement", [False, True])
def test_the_preset_is_simple_pid(on_measurement):
    real = pytest.importorskip("simple_pid").PID(
        3, 5, 0.2, sample_time=None, output_limits=(-40, 40)
    )
    real.proportional_on_measurement, expected = on_measurement, []
    for real.setpoint, reading in zip(R, Y, strict=True):
        expected.append(real(reading, dt=DT))
    pid = PID.preset("simple-pid", "y", "r", setpoint_weight=1 - on_measurement)
    assert actions(pid, (3, 5, 0.2), 40) == pytest.approx(expected)


def test_arduinos_p_on_the_measurement_shares_the_clamp():
    total, expected = 0.0, []
    for error, change in zip(R - Y, np.diff(Y, prepend=Y[0]), strict=True):
        total = min(max(total + 2 * error - 30 * change, 0), 255)
        expected.append(min(max(total - 20 * change, 0), 255))
    pid = PID.preset("arduino", "y", "r", setpoint_weight=0)
    assert actions(pid, (30, 20, 2)) == pytest.approx(expected)


@pytest.mark.parametrize("name", presets._presets())
def test_a_preset_is_stored_whole_and_runs_in_batches(name):
    pid = PID.preset(name, "y", "r")
    described = json.loads(json.dumps(LearnedTwin(pid, METRICS).describe(), allow_nan=False))
    again = LearnedTwin.from_description(described)._declaration.controller
    gains = np.random.default_rng(0).uniform(0.05, 3, (len(pid.parameters), 2))
    together = actions(again, gains, 5)
    for index in range(2):
        assert together[:, index] == pytest.approx(actions(pid, gains[:, index].tolist(), 5))


def test_a_plain_declaration_is_stored_as_the_releases_stored_it():
    described = LearnedTwin(PID("y", "r"), METRICS).describe()
    assert len(described["controller"]) == 13
    assert set(described["metrics"]["error"]) == {"use", "signal", "target", "window"}


def test_whole_numbers_are_proposed_where_the_target_takes_no_others(tmp_path):
    box, start = dict.fromkeys(("p_roll", "i_roll"), (0.5, 250)), {"p_roll": 45, "i_roll": 80}
    twin = LearnedTwin(PID.preset("betaflight", "y", "r", {"d_roll": 0}), METRICS)
    tuner = Tuner(box, start, minimize="error", twin=twin)
    for _ in range(4):
        trial = tuner.ask()
        tuner.tell(trial, {"error": 1 / trial.params["p_roll"]})
    assert trial.params != start and all(value == int(value) for value in trial.params.values())
    (tmp_path / "task.toml").write_text(
        'minimize = "error"\nparameters = { p_roll = [0.5, 250] }\nstart = { p_roll = 45 }\n'
        'controller = { preset = "betaflight", signal = "y", fixed = { i_roll = 80, d_roll = 0 } }'
    )
    task = Task.load(tmp_path / "task.toml")
    assert task.definition().parameters["p_roll"] == Range(1, 250, step=1)
    assert build_controller(task).parameters == ("p_roll",)


def closed_loop(pid, gains, first, goal, held=0.0, turn=None):
    """A lag of 5 s behind one of 1 s, that rests at `first`."""
    bounds = Loop(DT, np.array([-50.0]), np.array([50.0]), offset=np.array([held]))
    policy, y, push, rows = pid.start(gains, bounds), first, 0.0, []
    for step in range(300):
        r = first if step < 20 else goal
        shown = [(value + turn / 2) % turn - turn / 2 if turn else value for value in (y, r)]
        rows.append((*shown, policy(dict(zip("yr", shown, strict=True))) + held))
        y += (first + push - y) / 50
        push += (rows[-1][2] - held - push) / 10
    return dict(zip(("y", "r", "action"), np.array(rows).T, strict=True), time=DT * np.arange(300))


@pytest.mark.parametrize(
    ("options", "held"),
    [
        ({"setpoint_weight": 0, "operating_point": "first", "measurement_filter": 0.2}, 0.0),
        ({"anti_windup": "none", "integral_limits": (0, 15.5)}, 10.0),
        ({"integral_zone": 2, "outside_zone": "hold"}, 10.0),
    ],
)
def test_a_twin_predicts_under_the_declared_options(options, held):
    pid = PID("y", "r", {"kd": 0}, **options)
    twin, bold = LearnedTwin(pid, METRICS), {"kp": 3.0, "ki": 2.0}
    ran = [{"kp": 2.0, "ki": 0.4}, {"kp": 2.3, "ki": 0.5}]
    logs = [twin.read(closed_loop(pid, gains, 20.0, 25.0, held))[1] for gains in ran]
    forecast = twin.fit([(n + 1, ran[n], {}, "safe", log) for n, log in enumerate(logs)])
    truth, draws = twin.read(closed_loop(pid, bold, 20.0, 25.0, held))[0], forecast.draws(bold)
    assert np.median(draws["error"]) == pytest.approx(truth["error"], rel=0.03)
    assert np.isfinite(draws["phase_margin"]).all()


def test_a_presets_limits_do_not_clip_a_log_that_passes_them():
    log = closed_loop(PID("y", "r", {"kd": 0}), {"kp": 2.0, "ki": 0.4}, 20.0, 25.0)
    twin = LearnedTwin(PID.preset("esphome", "y", "r", {"kd": 0}), METRICS)
    forecast = twin.fit([(1, {"kp": 2.0, "ki": 0.4}, {}, "safe", twin.read(log)[1])])
    assert "action_range=(-1, inf)" in forecast.plant().law
    assert forecast.response({"kp": 2.0, "ki": 0.4})[1]["action"].max() > 5


@pytest.mark.parametrize("said_by", ["controller", "metric", "nothing"])
def test_an_angle_that_wraps_reads_as_one_that_does_not(said_by):
    gains, plain = {"kp": 2.0, "ki": 2.0}, PID("y", "r", {"kd": 0})
    wrapping = PID("y", "r", {"kd": 0}, wrap=360)
    log = closed_loop(wrapping, gains, 175.0, 185.0, turn=360)
    assert np.ptp(log["y"]) > 300
    metrics = {"error": IAE("y", "r"), "over": Overshoot("y", "r")}
    truth = LearnedTwin(plain, metrics).read(closed_loop(plain, gains, 175.0, 185.0))[0]
    if said_by == "metric":
        metrics["over"] = Overshoot("y", "r", wrap=360)
    found, _, notes = LearnedTwin(wrapping if said_by == "controller" else plain, metrics).read(log)
    assert found == pytest.approx(truth) and truth["over"] > 0.1
    assert bool(notes) == (said_by == "nothing")


def test_a_metric_wraps_without_a_twin():
    trajectory = episode(PID("height", 1.0), steps=300)
    truth = Overshoot("height", 1.0)(trajectory), IAE("height", 1.0)(trajectory)
    trajectory.signals["height"] = (trajectory["height"] + 2) % 3 - 2
    assert np.ptp(trajectory["height"]) > 2.5
    found = Overshoot("height", -2.0, wrap=3)(trajectory), IAE("height", -2.0, wrap=3)(trajectory)
    assert found == pytest.approx(truth)


def test_a_sensor_that_drops_out_is_no_angle():
    log = {"time": STEPS, "r": 350, "y": np.where(STEPS == 99, 0, 350 + Y / 100), "action": Y}
    assert not LearnedTwin(PID("y", "r"), METRICS).read(log)[2]


def test_formulas_mean_the_same_on_logs_and_in_rollouts():
    assert episode(PID("height - 2", -1.0)).actions == pytest.approx(
        episode(PID("height", 1.0)).actions
    )
    pid = PID("y - 20", "r - 20", {"kd": 0}, setpoint_weight=0)
    twin = LearnedTwin(pid, {"error": IAE("y - r"), "over": Overshoot("y - 20", "r - 20")})
    machine = PID("y", "r", {"kd": 0}, setpoint_weight=0, operating_point=20)
    start, limits = {"kp": 2.0, "ki": 0.6}, {"phase_margin": AtLeast(40)}
    tuner = Tuner(
        dict.fromkeys(start, (0, 50)), start, minimize="error", constraints=limits, twin=twin
    )
    for _ in range(4):
        trial = tuner.ask()
        told = tuner.tell(trial, log=(log := closed_loop(machine, trial.params, 20.0, 25.0)))
    assert told.metrics["error"] == pytest.approx(np.abs(log["y"] - log["r"])[1:].sum() * DT)
    assert "twin is trusted for error" in trial.why


@pytest.mark.parametrize("name", ["Law", "law"])
def test_a_task_file_names_a_law_with_state(tmp_path, name):
    (tmp_path / f"own_{name}_with_state.py").write_text(
        "class Law:\n"
        "    def reset(self):\n        self.total = 0.0\n"
        "    def __call__(self, signals, params):\n"
        "        self.total += signals['r'] - signals['y']\n"
        "        return params['k'] * self.total\n"
        "law = Law()\n"
    )
    (tmp_path / "task.toml").write_text(
        'minimize = "error"\nparameters = { k = [0.1, 10] }\nstart = { k = 1 }\n'
        f'controller = {{ use = "own_{name}_with_state:{name}", signals = ["y", "r"] }}'
    )
    policy = build_controller(Task.load(tmp_path / "task.toml")).start({"k": 2}, loop())
    assert replay(policy, {"y": Y, "r": R}) == pytest.approx(2 * np.cumsum(R - Y))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: PID.preset("ardiuno"), "did you mean 'arduino'"),
        (lambda: PID(anti_windup="clamped"), "did you mean 'clamp'"),
        (lambda: PID(repeats=True), "need the form"),
        (lambda: PID(tracking_time=1), "needs anti_windup"),
        (lambda: PID(integral_limits=(1, -1)), "integral_limits must be"),
        (lambda: PID(factors=(1, 2)), "three numbers"),
        (lambda: PID(time_unit="minutes"), "did you mean 'minute'"),
        (lambda: PID(output_filter=-1), "0 or more"),
        (lambda: PID(steps={"kq": 1}), "gain in steps"),
        (lambda: PID(form="standard", proportional_band=True, fixed={"band": 0}), "above 0"),
        (lambda: IAE("y", wrap=0), "wrap of 'y'"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(InputError, match=words):
        make()
