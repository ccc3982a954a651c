"""What the trials go after, when a study says that it has converged, and what it does then."""

import json
import math
import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize
from twin_loops import METRICS, Machine, pid_twin

from safe_tuner import AtLeast, AtMost, InputError, Safety, Tuner
from safe_tuner.acquisition.climbing import climb, merits
from safe_tuner.acquisition.region import Region
from safe_tuner.acquisition.search import Search
from safe_tuner.experiments.benchmarks.random_scores import random_scores
from safe_tuner.models.twin_model import _scatter, _short_misses
from safe_tuner.models.warp import Warp
from safe_tuner.rollout import Peak
from safe_tuner.study.review import CONFIRM, EXPLORE

pytestmark = pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")


def study(ranges, start, limit=12.0, **more):
    return Tuner(ranges, start, minimize="error", constraints={"force": AtMost(limit)}, **more)


def valley(p):
    return {"error": 1 + math.log(p["k"] / 3) ** 2, "force": p["k"]}


def slope(p):
    return {"error": 1 / p["k"], "force": p["k"]}


def ridge(p):
    """Only `a` lowers the error, and it may grow only as far as `b` does."""
    return {"error": 1 / p["a"], "force": 6 * p["a"] / p["b"]}


@pytest.mark.parametrize("seed", range(3))
def test_a_limit_is_followed_to_better_gains_and_random_scores_do_not_get_there(seed):
    def best(method):
        box, start = {"a": (0, 100), "b": (0, 10)}, {"a": 1, "b": 1}
        tuner = study(box, start, method=method, seed=seed)
        tuner.run(ridge, 35)
        assert {trial.status for trial in tuner.trials} == {"safe"}
        return tuner.best().params["a"]

    assert best("ise-bo") > 17  # of 20
    with random_scores() as method:
        assert best(method) < 10


@pytest.mark.parametrize("seed", range(4))
def test_climbing_finds_the_optimum_between_two_limits_in_five_dimensions(seed):
    rng = np.random.default_rng(seed)
    goal, normals = rng.normal(2, 0.5, 5), np.abs(rng.standard_normal((2, 5)))

    def values(x):
        slacks = 0.5 * normals @ goal - x @ normals.T - 0.05 * (x**2).sum(-1, keepdims=True)
        return np.column_stack([-((x - goal) ** 2).sum(-1) / 20, slacks / 10])

    truth = minimize(
        lambda x: -values(x[None])[0, 0],
        np.zeros(5),
        constraints={"type": "ineq", "fun": lambda x: values(x[None])[0, 1:]},
    )
    known = np.vstack([np.zeros(5), 0.5 * rng.standard_normal((20, 5))])
    for reach in np.geomspace(1.6, 0.15, 7):
        radii = reach * np.linspace(1, 0.3, 17)
        leader = known[merits(values(known)).argmax()]
        known = np.vstack([known, climb(known, values(known), leader, radii, lambda x: x, rng)])
    assert merits(values(known)).max() == pytest.approx(-truth.fun, rel=0.03)


def test_information_is_recorded_in_nats():
    tuner = study({"k": (0, 100)}, {"k": 1})
    tuner.run(slope, 15)
    nats = [trial.information["ise"] for trial in tuner.trials if "ise" in trial.information]
    assert nats and 0 < max(nats) <= math.log(2)


def test_a_study_has_not_converged_before_every_gain_was_moved_far_enough():
    tuner = study({"k": (0, 100), "idle": (0, 100)}, {"k": 2, "idle": 1})
    tuner.run(valley, 60, stop_when_converged=True)
    idle = [trial.params["idle"] for trial in tuner.trials]
    assert tuner.converged and max(idle) / min(idle) > 2.5


@pytest.mark.parametrize("seed", range(3))
def test_a_gain_that_is_too_small_to_matter_is_grown_before_the_study_converges(seed):
    def measure(p):
        return valley(p) | {"error": valley(p)["error"] - 0.5 / (1 + (12 / p["small"]) ** 4)}

    tuner = study({"k": (0, 100), "small": (0, 100)}, {"k": 2, "small": 1}, seed=seed)
    tuner.run(measure, 90, stop_when_converged=True)
    assert tuner.converged and tuner.best().metrics["error"] < 0.55


def test_a_study_that_creeps_has_not_converged():
    def measure(p):
        return {"error": p["k"] ** -0.1, "force": 1.0}

    tuner = study({"k": (0, 1e12)}, {"k": 1})
    tuner.run(measure, 60, stop_when_converged=True)
    assert len(tuner.trials) == 60 and not tuner.converged


@pytest.mark.parametrize(("highest", "what"), [(100, "limit on force"), (8, "range of k")])
def test_what_binds_is_named_with_what_relaxing_it_would_buy(highest, what):
    tuner = study({"k": (0, highest)}, {"k": 4})
    tuner.run(slope)
    found = re.search(
        rf"the {what} binds: (\S+) in place of (\S+) would improve error \S+ by about (\S+)",
        tuner.trials[-1].why,
    )
    relaxed, declared, gain = map(float, found.groups())
    assert declared == min(highest, 12) < relaxed
    best = tuner.best().params["k"]
    assert gain == pytest.approx(1 / best - 1 / (best + relaxed - declared), rel=0.3)


def test_nothing_binds_at_an_optimum_inside_the_limits():
    tuner = study({"k": (0, 100)}, {"k": 1})
    tuner.run(valley)
    assert tuner.converged and tuner.trials[-1].why == CONFIRM
    assert len(tuner.trials) < 30


def test_a_number_of_trials_that_was_asked_for_is_run():
    tuner = study({"k": (0, 100)}, {"k": 1})
    tuner.run(valley, 35)
    assert len(tuner.trials) == 35


@pytest.mark.parametrize("seed", range(6))
def test_the_best_keeps_the_distance_that_the_noise_calls_for(seed):
    rng = np.random.default_rng(seed)
    tuner = study({"k": (0, 100)}, {"k": 4}, noise={"force": 0.4}, seed=seed)
    tuner.run(lambda p: slope(p) | {"force": p["k"] + 0.4 * rng.standard_normal()}, 50)
    assert 12 - 6 * 0.4 < tuner.best().params["k"] < 12 - 2 * 0.4


def test_added_gains_within_the_noise_of_a_limit_are_not_recommended():
    tuner = study({"k": (0, 100)}, {"k": 4}, noise={"force": 0.4})
    for k in [4, 6, 8, 9, 10, *[11.3] * 20]:
        tuner.add({"k": k}, slope({"k": k}))
    assert tuner.is_safe({"k": 11.3})
    assert tuner.best().params == {"k": 10}
    region = Region(tuner._current().safe_set, {})
    candidates = Search(region, np.random.default_rng(0)).certified
    assert region.space.to_user(candidates).max() < 12 - 2.5 * 0.4


def test_a_twins_misses_after_short_steps_count_as_scatter_near_them():
    places = np.array([[0.0], [0.1], [0.2], [0.25], [2.0], [4.0], [4.1], [4.2]])
    misses = np.array([9.0, 0.1, -0.1, 0.1, 9.0, 9.0, -0.4, 0.4])
    seen = SimpleNamespace(points=places, values=1 + misses)
    short = _short_misses(seen, np.ones((8, 2)), SimpleNamespace(spread=1.0))
    assert _scatter(np.array([[0.1], [4.0]]), *short) == pytest.approx([0.1, 0.4])


@pytest.mark.parametrize("seed", [0, 5])
def test_repeats_of_a_twins_best_gains_keep_a_noisy_limit(seed):
    machine, twin = (
        Machine(noise=0.01),
        pid_twin({"error": METRICS["error"], "force": Peak("action")}),
    )
    start = {"kp": 0.4, "ki": 0.12, "kd": 0.1}
    tuner = study(dict.fromkeys(start, (0, 50)), start, limit=2.0, twin=twin, seed=seed)
    for count in range(12):
        trial = tuner.ask()
        tuner.tell(trial, log=machine.log(trial.params, 100 * seed + count))
    best = tuner.best().params
    forces = [twin.read(machine.log(best, 1000 + count))[0]["force"] for count in range(100)]
    assert np.mean(forces) > 1.5 and np.sum(np.array(forces) > 2) <= 2


def test_the_way_back_to_the_best_keeps_to_max_step():
    safety = Safety(max_step={"k": 0.4})
    tuner = study({"k": (1, 6)}, {"k": 2}, safety=safety, explore=True)
    tuner.run(valley, 60)
    assert tuner.converged and any(trial.why.startswith(CONFIRM) for trial in tuner.trials)
    assert np.abs(np.diff([trial.params["k"] for trial in tuner.trials])).max() <= 0.4


def test_best_gains_that_were_declined_are_not_offered_for_confirming():
    tuner = study({"k": (0, 100)}, {"k": 1})
    tuner.run(valley)
    declined = tuner.decline(tuner.ask())
    assert tuner.ask().params != declined.params


def two_valleys(p):
    near, far = (math.log(p["k"] / centre) for centre in (1.5, 40))
    return {"error": min(2 + near**2, 1 + 4 * far**2), "force": p["k"] / 10}


def test_exploring_grows_the_safe_set_and_finds_a_better_optimum():
    plain, exploring = (
        study({"k": (0, 100)}, {"k": 1}, explore=explore) for explore in (False, True)
    )
    for tuner in (plain, exploring):
        tuner.run(two_valleys, 110)
        assert {trial.status for trial in tuner.trials} == {"safe"}
    assert not plain.is_safe({"k": 20}) and plain.best().metrics["error"] > 1.99
    assert exploring.is_safe({"k": 20}) and exploring.best().metrics["error"] < 1.05
    first = next(trial.number for trial in exploring.trials if trial.why == EXPLORE)
    assert plain.trials[: first - 1] == exploring.trials[: first - 1]


def test_explore_may_change_from_run_to_run_and_a_loaded_study_keeps_it(tmp_path):
    def opened(**more):
        return study({"k": (0, 100)}, {"k": 1}, directory=tmp_path, **more)

    def next_why(tuner):
        tuner.run(valley, 1)
        return tuner.trials[-1].why

    opened().run(valley)
    assert next_why(Tuner.load(tmp_path)) == CONFIRM
    count = len(opened().trials)
    opened(explore=True).run(valley, 1)
    assert next_why(Tuner.load(tmp_path)) == EXPLORE
    assert next_why(Tuner.load(tmp_path, explore=False)) == CONFIRM
    assert len(opened().trials) == count + 3
    with pytest.raises(InputError, match="explore"):
        opened(explore="no")


def test_an_open_trial_that_explores_is_dropped_when_exploring_is_turned_off(tmp_path):
    tuner = study({"k": (0, 100)}, {"k": 1}, directory=tmp_path)
    tuner.run(valley)
    assert Tuner.load(tmp_path, explore=True).ask().why == EXPLORE
    assert Tuner.load(tmp_path, explore=False).ask().why == CONFIRM


def test_a_run_that_has_converged_goes_on_once_it_is_to_explore(tmp_path):
    tuner = study({"k": (0, 100)}, {"k": 1}, directory=tmp_path)
    tuner.run(valley)
    count, exploring = len(tuner.trials), Tuner.load(tmp_path, explore=True)
    exploring.run(valley)
    assert count + 5 < len(exploring.trials) and exploring.is_safe({"k": 9})


@pytest.mark.parametrize(("flags", "explores"), [((), True), (("--no-explore",), False)])
def test_a_built_in_task_explores_and_a_run_with_nothing_left_to_do_ends(cli, flags, explores):
    said = cli(
        "run", "furuta", "--no-twin", "--no-report", "--no-tensorboard", "--out", "a", *flags
    )
    assert ("unless --trials asks for more" in said.out) == explores
    whys = [trial.why for trial in Tuner.load("a").trials]
    assert (EXPLORE in whys) == explores
    assert explores or (len(whys) < 25 and whys[-1].startswith(CONFIRM))
    with open("a/summary.json") as file:
        assert "the range of kd_alpha binds" in " ".join(json.load(file)["binding"])


@pytest.mark.parametrize(("flags", "explores"), [((), False), (("--explore",), True)])
def test_a_built_in_task_does_not_explore_on_a_machine_unless_told_to(cli, flags, explores):
    cli("init", "a", "furuta", *flags)
    assert Tuner.load("a")._definition.explore == explores


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("others", [0, 2])
def test_an_offset_with_a_wide_range_breaks_no_limit(seed, others):
    def measure(p):
        x = (p["x"] - 300) / 3
        return {"error": 2 + (x - 2) ** 2, "force": 6 + 2 * abs(x)}

    gains = [f"k{index}" for index in range(others)]
    box, start = {"x": (0, 1000)} | dict.fromkeys(gains, (0, 10)), dict.fromkeys(gains, 1)
    tuner = study(box, start | {"x": 300}, seed=seed)
    tuner.run(measure, 12)
    assert {trial.status for trial in tuner.trials} == {"safe"}


@pytest.mark.parametrize("seed", range(3))
def test_an_offset_with_a_wide_range_does_not_hold_back_the_other_gain(seed):
    def measure(p):
        x = (p["x"] - 300) / 3
        return {"error": 1 + (x - 1) ** 2 / 4 + math.log(p["k"] / 4) ** 2, "force": 6 + x}

    tuner = study({"x": (0, 1000), "k": (0, 100)}, {"x": 300, "k": 1}, seed=seed)
    tuner.run(measure, 35)
    assert {trial.status for trial in tuner.trials} == {"safe"}
    assert tuner.best().metrics["error"] < 1.05


@pytest.mark.parametrize("seed", range(6))
def test_noise_is_not_taken_for_the_effect_of_a_probe(seed):
    rng = np.random.default_rng(seed)
    tuner = Tuner({"x": (-10, 10)}, {"x": 0}, maximize="s", constraints={"s": AtLeast(0)})
    tuner.run(lambda p: {"s": 1.5 + p["x"] + 0.2 * rng.standard_normal()}, 35)
    assert max(trial.params["x"] for trial in tuner.trials) > 1


@pytest.mark.parametrize("bend", [0.0, 3.0])
def test_a_tapered_warp_can_be_undone_and_knows_its_slope(bend):
    warp, values = Warp(1, 2.0, 0.5, bend, taper=0.3), np.linspace(1.2, 9, 40)
    latent = warp.to_latent(values)
    assert warp.to_metric(latent) == pytest.approx(values)
    slopes = (warp.to_latent(values + 1e-6) - latent) / 1e-6
    assert warp.slope(latent) == pytest.approx(slopes, rel=1e-4)
