"""The truths of the benchmarks with other people's laws."""

from dataclasses import replace

import numpy as np
import pytest

from safe_tuner.controllers import PID
from safe_tuner.experiments.benchmarks.jobs.listing import CASES, JOB_OPTIMA, job
from safe_tuner.experiments.benchmarks.yardstick.other_laws import LAWS, law_of, other_case
from safe_tuner.experiments.benchmarks.yardstick.population import LINEAR, stored_optima
from safe_tuner.rollout.controller import Loop


def test_each_start_and_stored_optimum_keeps_the_limits():
    for case in CASES:
        declared, best = job(case), stored_optima(JOB_OPTIMA)[case]
        scores = [declared.score(gains) for gains in (declared.start, best["params"])]
        assert declared.keeps_margins(declared.start) and declared.keeps_margins(best["params"])
        assert max(score["peak"] for score in scores) <= declared.most
        assert scores[0]["error"] / 2 > scores[1]["error"] == pytest.approx(best["error"])


@pytest.mark.parametrize(
    "case", ["sticky valve, Rockwell 1", "arm, WPILib 2", "water bath, ESPHome 3"]
)
def test_a_machine_turns_unstable_at_its_gain_margin(case):
    declared, gains = job(case), stored_optima(JOB_OPTIMA)[case]["params"]
    margin, smooth = (
        declared.loop.margins(gains)["gain_margin"],
        replace(declared.machine, friction=0),
    )
    near = replace(declared, machine=smooth, first=declared.goal - 1e-6, idle=0.01)
    for factor in (0.9, 1.1):
        log = near.record({n: factor * margin * v for n, v in gains.items()}, 1, None)
        early, *_, late = np.array_split(np.abs(log["output"] - log["setpoint"]), 4)
        assert (late.max() > early.max()) == (factor > 1)


@pytest.mark.parametrize("law", LAWS)
def test_a_loop_with_another_law_has_the_stored_cost_and_the_poles_of_its_run(law):
    case = other_case(next(name for name in LINEAR if law_of(name)[0] == law))
    assert case.score(case.optimum["params"])["error"] == pytest.approx(case.optimum["error"])
    above, below = case.loop.open_loop(case.start)
    nudge, still = 1e-6 * case.loop.step * np.eye(1, 60, 1)[0], np.zeros(60)
    readings = case.loop.run(case.start, still, still, nudge)["output"]
    characteristic = np.polynomial.polynomial.polyadd(above, below)
    left, right = np.convolve(characteristic, readings)[:60], np.convolve(below, nudge)[:60]
    assert left == pytest.approx(right, abs=1e-6 * np.abs(right).max())


def test_the_marlin_preset_is_the_law_of_its_job():
    declared = job("hot end, Marlin 0")
    log = declared.record(declared.start, 1, np.random.default_rng(0))
    gains = dict(zip("PID", declared.start.values(), strict=True))
    loop = Loop(declared.dt, np.array([-np.inf]), np.array([np.inf]))
    policy = PID.preset("marlin", "y", 200).start(gains, loop)
    assert [policy({"y": y}) for y in log["output"]] == pytest.approx(log["action"], abs=1e-4)
