"""The truths of the benchmark whose best gains lie on a limit, far from the start."""

from dataclasses import replace

import control
import numpy as np
import pytest

from safe_tuner.experiments.benchmarks.far_optima.arm import LEVEL, Arm, Link
from safe_tuner.experiments.benchmarks.far_optima.listing import FAR_OPTIMA, GROUPS, PROBLEMS
from safe_tuner.experiments.benchmarks.far_optima.optima import safe_optimum
from safe_tuner.experiments.benchmarks.far_optima.study import figures
from safe_tuner.experiments.benchmarks.yardstick.population import stored_optima

OPTIMA = stored_optima(FAR_OPTIMA)


def test_the_groups_are_whole():
    assert [len(names) for names in GROUPS.values()] == [8, 20]
    assert list(OPTIMA) == list(PROBLEMS) and len(PROBLEMS) == 28


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_start_is_safe_and_the_optimum_is_far_away_on_a_limit(name):
    problem, gains = PROBLEMS[name], OPTIMA[name]["params"]
    start, best = problem.score(problem.start), problem.score(gains)
    assert 3 <= len(gains) <= 6
    assert start["radius"] < 1 and min(problem.room(start).values()) > 0.3
    assert best["radius"] < 1 and best["peak_sensitivity"] <= 2.5
    assert 0 <= min(problem.room(best).values()) < 0.005
    assert start["error"] / 3 > best["error"] == pytest.approx(OPTIMA[name]["error"])
    assert max(gains[gain] / value for gain, value in problem.start.items()) >= 5
    assert all(g.range.low < gains[n] < g.range.high for n, g in problem.gains.items())

    # The tuner's readings are near the truth, so the optimum is not hidden by the noise.
    log = problem.record(gains, np.random.default_rng(0))
    read = problem.arguments()["twin"].read(log)[0]
    assert read["error"] == pytest.approx(best["error"], rel=0.05)
    assert all(abs(read[n] - best[n]) < 0.08 * most for n, (_, most) in problem.limits.items())


def test_the_roll_loop_is_that_of_python_control():
    problem = replace(PROBLEMS["light aircraft's roll"], load=0)
    gains, dt, s = OPTIMA["light aircraft's roll"]["params"], problem.dt, control.tf("s")
    z, to_rate = control.tf([1, 0], [1], dt), 14 / (s + 2.5) / (0.06 * s + 1)
    rate, bank = (control.ss(control.c2d(path, dt) / z) for path in (to_rate, to_rate / s))
    pi = control.ss(gains["kp_rate"] + gains["ki_rate"] * dt * z / (z - 1))
    outer = gains["kp_bank"] * bank * control.feedback(pi, rate)
    loops = [outer, pi * (rate + gains["kp_bank"] * bank)]

    log = problem.record(gains, None)
    closed = control.feedback(outer)
    expected = control.forced_response(closed, log["time"], log["bank_goal"]).outputs
    assert log["bank"] == pytest.approx(expected, abs=1e-6)

    points = np.exp(1j * np.geomspace(0.01, np.pi, 3000))
    values, score = np.array([loop(points) for loop in loops]), problem.score(gains)
    crossings = values[[0, 1], np.abs(np.abs(values) - 1).argmin(axis=1)]
    assert score["peak_sensitivity"] == pytest.approx(1 / np.abs(1 + values).min(), rel=1e-3)
    assert score["phase_margin"] == pytest.approx(np.angle(-crossings, deg=True).min(), abs=0.2)


def test_a_loop_of_two_has_its_margin_with_the_other_closed():
    problem, gains = PROBLEMS["extruder's two zones"], OPTIMA["extruder's two zones"]["params"]
    z, dt = np.exp(1j * np.geomspace(0.001, np.pi, 1000)), problem.dt
    plant = control.ss(*problem.machine.linearised({}, dt), 0, dt)(z) / z**problem.delay
    pis = np.array([gains[f"kp{n}"] + gains[f"ki{n}"] * dt * z / (z - 1) for n in (1, 2)])
    sensitivity = np.linalg.inv(np.eye(2) + np.moveaxis(pis[:, None] * plant, -1, 0))
    highest = np.abs(np.diagonal(sensitivity, axis1=1, axis2=2)).max()
    assert problem.score(gains)["peak_sensitivity"] == pytest.approx(highest, rel=1e-3)


@pytest.mark.parametrize("name", ["kiln", "rotary table", "elastic joint", "two-joint arm"])
def test_a_run_grows_as_its_largest_pole_says(name):
    problem, gains = PROBLEMS[name], OPTIMA[name]["params"]
    # So small a move keeps the arm linear and the action within its range.
    tiny = replace(problem, moves=dict.fromkeys(problem.moves, 1e-10), load=0, rows=800)
    low, high = 1.0, 100.0
    for _ in range(14):
        factor = (low * high) ** 0.5
        scaled = {gain: np.array([factor * value]) for gain, value in gains.items()}
        radius = tiny.small_signals.radius(scaled)[0]
        low, high = (factor, high) if radius < 1.015 else (low, factor)
    scaled = {gain: factor * value for gain, value in gains.items()}
    signal = tiny.record(scaled, None)[next(iter(problem.moves))]
    earlier, later = np.ptp(signal[400:600]), np.ptp(signal[600:])
    assert (later / earlier) ** (1 / 200) == pytest.approx(radius, abs=0.002)
    assert radius > 1.01
    # The sensitivity has a sharp peak where the poles cross the circle.
    factors = np.geomspace(1, factor, 40)
    loop, batch = tiny.small_signals, {gain: factors * value for gain, value in gains.items()}
    edge = np.argmax(loop.radius(batch) > 1)
    assert loop.margins(batch)["peak_sensitivity"][edge] > 15


def test_an_arm_swings_like_a_pendulum():
    length, payload, armature, torque, dt = 0.5, 2.0, 0.1, 0.01, 0.001
    link = Link(LEVEL, length, 1e-6, armature, 0.0, np.pi / 2)
    advance = Arm((link,), payload, 1e-6, is_balanced=False).start(1, dt)
    angles = np.array([advance(np.array([[torque]]), 0.0)[0, 0] for _ in range(2000)])
    stiffness, inertia = payload * 9.81 * length, armature + payload * (length**2 + 0.4 * 0.04**2)
    phases = np.sqrt(stiffness / inertia) * dt * np.arange(1, 2001)
    assert (angles - np.pi / 2) * stiffness / torque == pytest.approx(1 - np.cos(phases), abs=0.01)


def test_the_search_finds_a_stored_optimum_again():
    found = safe_optimum(PROBLEMS["elastic joint"], None, restarts=0)
    assert found["error"] == pytest.approx(OPTIMA["elastic joint"]["error"], rel=0.005)


def test_a_best_trial_that_breaks_a_limit_is_not_counted():
    good = {"regret": [3, 0.1, 0], "excess": 0.1, "best_is_safe": True, "converged_at": 1.1}
    good |= {"violations": 0, "unstable": 0}
    unsafe = good | {"regret": [3, 2, 0.1], "excess": -0.1, "best_is_safe": False, "violations": 2}
    stuck = good | {"regret": [3, 1, 1], "excess": 1, "converged_at": 2}
    found = figures([good, unsafe, stuck | {"unstable": 1}])
    assert list(found.values()) == ["3", "1", "3", "10.0%", "1", "1", "1"]
