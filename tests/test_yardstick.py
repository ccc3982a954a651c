import numpy as np
import pytest
from scipy.signal import lfilter

from safe_tuner.controllers import PID
from safe_tuner.experiments.benchmarks.outside import OUTSIDE
from safe_tuner.experiments.benchmarks.yardstick.habits import HABITS, step_case
from safe_tuner.experiments.benchmarks.yardstick.population import HELD_OUT, LINEAR, ROUGH, case
from safe_tuner.experiments.benchmarks.yardstick.processes import PROCESSES, Process
from safe_tuner.experiments.benchmarks.yardstick.study import figures, run_study
from safe_tuner.rollout.controller import Loop
from safe_tuner.study.trial import Trial


def test_the_batch_is_whole():
    assert (len(LINEAR), len(ROUGH), len(HELD_OUT)) == (133 + 20, 51, 68)


def test_the_ultimate_point_of_three_equal_lags():
    assert PROCESSES["4-1"].ultimate() == pytest.approx((8, 2 * np.pi / 3**0.5), rel=2e-3)


def test_sampling_is_exact_for_a_fractional_delay():
    time = 0.3 * np.arange(20)
    response = lfilter(*Process(((2, 1),), delay=1).sampled(0.3), np.ones(20))
    assert response == pytest.approx(1 - np.exp(-np.maximum(time - 1, 0) / 2))


@pytest.mark.parametrize("name", (LINEAR + ROUGH)[::7])
def test_start_and_optimum_are_safe_and_the_optimum_is_still_true(name):
    declared = case(name)
    loop, best = declared.loop, declared.optimum
    start, optimum = (loop.metrics(loop.episode(g)) for g in (declared.start, best["params"]))
    assert declared.keeps_limits(start)
    assert start["overshoot"] < 0.25
    assert declared.keeps_limits({key: value * (1 - 1e-6) for key, value in optimum.items()})
    assert start["error"] > optimum["error"] == pytest.approx(best["error"], rel=1e-5)
    assert loop.is_stable(declared.start)


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_the_poles_tell_whether_the_episode_diverges(factor):
    loop, gains = case("1-8").loop, case("1-8").start
    while loop.is_stable(gains):
        gains = {name: 1.01 * value for name, value in gains.items()}
    errors = np.abs(loop.episode({k: factor * v for k, v in gains.items()})["output"] - loop.step)
    assert (errors[200:300].max() > errors[:100].max()) == (factor > 1)


def test_the_law_is_that_of_the_built_in_pid():
    declared = case("2-5")
    loop, log = declared.loop, declared.loop.episode(declared.start, np.random.default_rng(0))
    pid = PID("output", setpoint=loop.step, derivative_filter=loop.derivative_filter)
    policy = pid.start(declared.start, Loop(loop.dt, np.array([-np.inf]), np.array([np.inf])))
    assert [policy({"output": value}) for value in log["output"]] == pytest.approx(log["action"])


def test_a_reckless_study_is_scored_as_one():
    declared = case("1-8")

    class Reckless:
        plan = iter([declared.start, {k: 50 * v for k, v in declared.start.items()}] * 2)

        def ask(self):
            return Trial(0, next(self.plan))

        def tell(self, trial, metrics):
            pass

    row = figures([run_study(declared, Reckless(), 0, 4)])
    assert (row["with a violation"], row["unstable trials"], row["got there"]) == (
        "100.0%",
        "2",
        "0%",
    )


@pytest.mark.parametrize(
    ("name", "simulator", "cost"),
    [("reactor", "pcgym", 5.078817), ("lab", "tclab", 3833.790), ("lander", "Box2D", -279.0817)],
)
def test_the_outside_tasks_give_their_reference_values(name, simulator, cost):
    pytest.importorskip(simulator)
    plant = OUTSIDE[name]
    assert plant.simulate(**plant.arguments()["start"])["cost"] == pytest.approx(cost, rel=1e-3)


@pytest.mark.parametrize("habit", HABITS)
def test_a_habit_changes_the_recording_and_not_the_plant(habit):
    declared, how = step_case("7-6", habit), HABITS[habit]
    rng, step = np.random.default_rng(0), declared.loop.step
    first, second = (declared.record(declared.start, number, rng) for number in (1, 2))
    moves = [np.diff(log["setpoint"]).sum() / step for log in (first, second)]
    assert (moves[0] * moves[1] < 0) == how.up_and_down and 0.5 <= abs(moves[1]) <= 1.5
    assert len(first["time"]) == 600 // how.every and ("action" in first) == how.logs_action
    before = np.abs(first["output"] - first["setpoint"])[: 60 // how.every].mean() / step
    assert (before < 0.003) == (not (how.not_at_rest or how.drifting_load))
    truth, read = declared.score(declared.start), declared.twin().read(first)[0]
    if not (how.not_at_rest or how.drifting_load):
        assert read["error"] == pytest.approx(moves[0] * truth["error"], rel=0.04)
    assert declared.may_be_best(declared.optimum["params"])
    assert declared.score(declared.optimum["params"])["error"] == pytest.approx(
        declared.optimum["error"]
    )
