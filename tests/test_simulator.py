import hashlib
import math
import os
import pickle
import shutil
import threading
import time
import warnings
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel

from safe_tuner import AtMost, InputError, SafetyWarning, Tuner
from safe_tuner.controllers import FurutaPD
from safe_tuner.envs import SetAttributes
from safe_tuner.experiments import simulator_tables
from safe_tuner.experiments.simulation import build_measure
from safe_tuner.experiments.task import Task
from safe_tuner.rollout import Rollout, Sum
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.study.definition import define
from safe_tuner.twins import EarlierStudy, Simulator
from safe_tuner.twins.simulated import workers
from safe_tuner.twins.simulated.simulation import Bench, Job
from safe_tuner.twins.simulated.surrogate import Scale, Surrogate

STUDY = {
    "parameters": {"k": (0, 100)},
    "start": {"k": 1},
    "minimize": "cost",
    "constraints": {"peak": AtMost(0.2)},
}


def plant(gain=1.0):
    """The peak is flat until gain * k is 6, and at its limit at 6 e^0.4 = 8.95."""

    def measure(params):
        loop = gain * params["k"] + 1e-9
        return {"cost": 1 / loop + 0.05, "peak": max(0.5 * math.log(loop / 6), 0.0)}

    return measure


def here(measure, budget=50):
    return Simulator(measure, workers=0, budget=budget)


def draws(tuner, metric, *gains, twin="simulator"):
    forecast = tuner._current({}).guidance.draws[twin].forecast
    return forecast.draws({"k": np.array(gains, float)}, [metric])[metric]


def gains_of(tuner):
    return [trial.params["k"] for trial in tuner.trials]


def test_a_surrogate_is_gpytorchs_posterior_and_has_the_right_gradient():
    rng = np.random.default_rng(0)
    points, new = rng.random((30, 3)), rng.random((5, 3))
    values, scale = np.sin(3 * points).sum(axis=1), Scale(0.0, 1.0, 1.0, 9.0)
    fit = {"scale": asdict(scale), "lengths": [0.5, 1, 2], "variance": 1.0, "noise": 1e-3}
    surrogate = Surrogate(points, values[:, None], fit)
    kernel = MaternKernel(2.5, ard_num_dims=3).double()
    kernel.lengthscale = torch.tensor(fit["lengths"])
    among, cross = (
        kernel(torch.tensor(x), torch.tensor(points)).to_dense().detach().numpy()
        for x in (points, new)
    )
    weights, latent = cross @ np.linalg.inv(among + 1e-3 * np.eye(30)), np.arcsinh(values)
    means, gradients = surrogate.with_gradient(new[None])
    expected = latent.mean() + weights @ (latent - latent.mean())
    assert means[0] == pytest.approx(expected, abs=1e-5)
    assert surrogate.mean(new[None]) == pytest.approx(means)
    assert surrogate.sd(new) ** 2 == pytest.approx(1 - (weights * cross).sum(axis=1), abs=1e-5)
    for axis, step in enumerate(1e-6 * np.eye(3)):
        slopes = (surrogate.mean(new[None] + step) - surrogate.mean(new[None] - step)) / 2e-6
        assert gradients[..., axis] == pytest.approx(slopes, abs=1e-5)


def test_a_simulator_whose_gain_is_off_finds_the_limit_sooner_and_keeps_it(capsys):
    state = torch.random.get_rng_state(), torch.get_default_dtype(), torch.get_num_threads()
    helped, alone = Tuner(**STUDY, twin=here(plant(0.75))), Tuner(**STUDY)
    for tuner in (helped, alone):
        tuner.run(plant(), 9)
    assert {trial.status for trial in helped.trials} == {"safe"}
    assert max(gains_of(alone)) < 6 < max(gains_of(helped))
    # The simulator alone would say 0.11 there, well within the limit.
    assert draws(helped, "peak", 10).mean() == pytest.approx(plant()({"k": 10})["peak"], abs=0.05)
    assert torch.equal(state[0], torch.random.get_rng_state())
    assert state[1:] == (torch.get_default_dtype(), torch.get_num_threads())
    assert capsys.readouterr() == ("", "")


def test_a_simulator_in_other_units_stands_down():
    tuner = Tuner(**STUDY, twin=here(lambda params: {"cost": 1000 / (params["k"] + 1e-9)}))
    with pytest.warns(SafetyWarning, match="stands down.*units"):
        tuner.run(plant(), 4)
    assert not any(
        "is trusted for" in trial.why.replace("no twin is", "") for trial in tuner.trials
    )


def test_gains_at_which_it_crashes_are_avoided_and_it_may_lack_metrics():
    def fragile(params):
        if params["k"] > 3:
            raise FloatingPointError("diverged")
        return {"cost": plant()(params)["cost"]}

    tuner = Tuner(**STUDY | {"constraints": {}}, twin=here(fragile))
    tuner.run(plant(), 8)
    assert 1.7 < max(gains_of(tuner)) < 3.3
    assert np.isnan(draws(tuner, "cost", 1, 5)).mean(axis=1) == pytest.approx([0, 1], abs=0.2)
    limited = Tuner(**STUDY, twin=here(fragile, 20))
    limited.run(plant(), 5)
    assert "for peak: the simulator does not predict it" in limited.trials[-1].why


def test_the_spread_of_variants_is_doubt_and_noise_is_averaged():
    def noisy(power):
        def measure(params, seed):
            noise = 0.03 * np.random.default_rng(seed).standard_normal()
            return {"cost": (params["k"] + 0.01) ** -power * math.exp(noise)}

        return measure

    logs = []
    for powers in ([1, 1], [0.5, 1.5]):
        tuner = Tuner(**STUDY | {"constraints": {}}, twin=here([*map(noisy, powers)], 40))
        tuner.tell(tuner.ask(), {"cost": 1.0})
        logs.append(np.log(draws(tuner, "cost", 3)))
    assert logs[0].mean() == pytest.approx(-math.log(3), abs=0.08)
    assert logs[0].std() < 0.1
    assert logs[1].std() == pytest.approx(0.5 * math.log(3), rel=0.25)


def test_resuming_repeats_no_simulation_and_proposes_the_same(tmp_path):
    calls = []

    def counted(params):
        if len(calls) == 7 and not (tmp_path / "cut").exists():
            (tmp_path / "cut").touch()
            raise KeyboardInterrupt
        calls.append(params["k"])
        return plant(0.8)(params)

    def opened(**twin):
        tuner = Tuner.load(tmp_path, **twin)
        tuner._board = None
        return tuner

    whole = Tuner(**STUDY, twin=here(plant(0.8), 40))
    whole.run(plant(), 6)
    with pytest.raises(KeyboardInterrupt):
        Tuner(**STUDY, twin=here(counted, 40), directory=tmp_path).ask()
    for _ in range(6):
        opened(twin=here(counted, 40)).run(plant(), 1)
    assert gains_of(opened()) == gains_of(whole)
    assert len(set(calls)) == len(calls) <= 40
    assert opened().predict({"k": 7}) == whole.predict({"k": 7})


def test_each_context_is_simulated_once_it_has_a_trial():
    loads = []

    def measure(params, context):
        loads.append(context["load"])
        return plant(1 / context["load"])(params)

    tuner = Tuner(**STUDY, contexts={"load": (1, 2)}, twin=here(measure, 10))
    for load, trials in [(1, 3), (1.5, 1), (2, 2)]:
        with warnings.catch_warnings(action="ignore", category=SafetyWarning):
            tuner.run(lambda p, c: plant(1 / c["load"])(p), trials, context={"load": load})
    assert loads == [1] * 10 + [2] * 10


def test_a_broken_simulator_costs_no_trial_and_is_not_remembered(tmp_path):
    tuner = Tuner(**STUDY, twin=here(lambda params: {"Cost": 1}), directory=tmp_path)
    tuner._board = None
    with pytest.warns(SafetyWarning, match="gives Cost, and none of cost, peak"):
        assert tuner.tell(tuner.ask(), plant()({"k": 1})).status == "safe"
    mended = Tuner.load(tmp_path, twin=here(plant(), 10))
    mended._board = None
    mended.ask()
    assert draws(mended, "cost", 1.5).mean() == pytest.approx(1 / 1.5 + 0.05, rel=0.1)


def furuta():
    env = gymnasium.make("safe_tuner/Furuta-v0", sensor_noise=0.01)
    controller = FurutaPD(fixed={"kp_theta": -2, "kd_theta": -1, "kd_alpha": 3})
    signals = {"theta": 0, "alpha": 1, "theta_dot": 2, "alpha_dot": 3}
    return Rollout(env, controller, {"cost": Sum("action")}, signals=signals, steps=20)


def test_a_hang_or_a_death_ends_only_its_own_simulation(tmp_path):
    def measure(params):
        os.write(1, b"chatter")
        if params["k"] == 1:
            (tmp_path / "pid").write_text(str(os.getpid()))
            time.sleep(600)
        if params["k"] == 2:
            os._exit(7)
        return {"cost": params["k"]}

    bench = workers.pickled(Bench([measure], define(**STUDY)))
    with closing(workers.Processes(bench, 1, timeout=1)) as runner:
        results = dict(runner.run([Job(0, {"k": k}, {}, 0) for k in (1, 2, 3)]))
    assert results == {
        0: ({}, True, "it took over 1 s"),
        1: ({}, True, "its process died with status 7"),
        2: ({"cost": 3}, False, ""),
    }
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


def test_processes_and_a_cluster_give_the_results_of_this_process(tmp_path, capsys):
    distributed = pytest.importorskip("distributed")
    study = {"parameters": {"kp_alpha": (15, 60)}, "start": {"kp_alpha": 35}, "minimize": "cost"}
    rollout, found = furuta(), []
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(processes=False, set_as_default=False, **options) as client:
        for where in ({"workers": 0}, {"workers": 2, "progress": True}):
            tuner = Tuner(**study, twin=Simulator(rollout, budget=10, **where))
            tuner.ask()
            found.append(tuner._record._documents)
        bench = Bench([rollout], define(**study))
        jobs = [Job(0, {"kp_alpha": 35}, {}, seed) for seed in range(3)]
        with closing(workers.Cluster(workers.pickled(bench), client, 60)) as cluster:
            assert dict(cluster.run(jobs)) == dict(enumerate(map(bench, jobs)))
    assert found[0] == found[1] != {}
    assert bench(jobs[0]) != bench(jobs[1])
    assert rollout.calls == 0
    assert "10/10" in capsys.readouterr().err


def test_an_environments_edits_reach_the_other_process():
    pytest.importorskip("Box2D")
    env = SetAttributes(gymnasium.make("LunarLander-v3"), gravity=-3.0)
    env.reset(seed=0)
    copy = pickle.loads(workers.pickled(env))
    assert copy.unwrapped.gravity == -3
    assert copy.reset(seed=1)[0].tolist() == env.reset(seed=1)[0].tolist()


def test_bad_simulators_are_refused():
    for arguments, words in [
        ({"measure": []}, "1 to 64 variants"),
        ({"measure": [plant(), 3]}, "not 3"),
        ({"budget": 5}, "budget"),
        ({"budget": 10**6}, "too large"),
        ({"timeout": 0}, "timeout"),
        ({"cluster": 8786}, "cluster"),
    ]:
        with pytest.raises(InputError, match=words):
            Simulator(**{"measure": plant()} | arguments)
    lock = threading.Lock()
    with pytest.raises(InputError, match="workers=0"):
        Tuner(**STUDY, twin=Simulator(lambda params: lock)).ask()


@pytest.fixture
def sister(tmp_path):
    study = STUDY | {"parameters": {"k": (0.5, 12)}, "constraints": {"peak": AtMost(0.3)}}
    tuner = Tuner(**study, directory=tmp_path / "sister")
    tuner._board = None
    for k in np.geomspace(1, 10, 14):
        tuner.add({"k": k}, plant(0.85)({"k": k}))
    tuner.withdraw(tuner.add({"k": 3}, {"cost": 50, "peak": 0}))
    return tmp_path / "sister"


def test_an_earlier_study_guides_is_only_read_and_may_then_go(sister, tmp_path):
    before = {path: path.read_bytes() for path in sister.rglob("*") if path.is_file()}
    tuner = Tuner(**STUDY, twin=EarlierStudy(sister), directory=tmp_path / "new")
    tuner._board = None
    tuner.run(plant(), 8)
    assert {trial.status for trial in tuner.trials} == {"safe"}
    assert max(gains_of(tuner)) > 6
    assert before == {path: path.read_bytes() for path in sister.rglob("*") if path.is_file()}
    shutil.rmtree(sister)
    assert Tuner.load(tmp_path / "new").predict({"k": 8}) == tuner.predict({"k": 8})


def test_an_earlier_study_does_not_vouch_for_what_it_never_tried(tmp_path):
    timid = Tuner(**STUDY, directory=tmp_path)
    timid._board = None
    for k in np.geomspace(1, 5, 12):
        timid.add({"k": k}, plant()({"k": k}))
    tuner = Tuner(**STUDY, twin=EarlierStudy(tmp_path))
    tuner.tell(tuner.ask(), plant()({"k": 1}))
    seen, unseen = draws(tuner, "peak", 3, 10, twin="earlier study").max(axis=1)
    assert seen < 0.05
    assert unseen > 0.15


def test_a_released_study_is_read_as_it_is(tmp_path):
    path = tmp_path / "study.sqlite"
    shutil.copy(Path(__file__).parent / "fixtures" / "format-1.sqlite", path)
    digest, old = hashlib.sha256(path.read_bytes()).digest(), StudyFile(tmp_path)
    arguments = vars(Tuner.load(tmp_path)._definition)
    objective = {"minimize" if arguments["direction"] < 0 else "maximize": arguments["objective"]}
    tuner = Tuner(
        arguments["parameters"],
        arguments["starts"],
        **objective,
        contexts=arguments["contexts"],
        twin=EarlierStudy(tmp_path),
    )
    tuner.ask(old.trusted[0].context)
    copied = tuner._record.document("earlier study: trials")
    assert [trial["params"] for trial in copied] == [trial.params for trial in old.trusted]
    assert hashlib.sha256(path.read_bytes()).digest() == digest


def test_names_that_do_not_match_are_refused_with_the_names(sister, tmp_path):
    for changes, words in [
        ({"parameters": {"kp": (0, 9)}, "start": {"kp": 1}}, "parameters k, and this one has kp"),
        ({"minimize": "error"}, "metrics cost, peak, and this one has error, peak"),
        ({"constraints": {"Peak": AtMost(1)}}, "this one has cost, Peak"),
    ]:
        with pytest.raises(InputError, match=words):
            Tuner(**STUDY | changes, twin=EarlierStudy(sister)).ask()
    with pytest.raises(InputError, match="no study"):
        EarlierStudy(tmp_path / "nowhere")


def test_task_files_declare_simulators_in_three_ways(tmp_path, sister):
    text = Task.load("furuta-4d").path.read_text()
    heavy = "[environment]\narguments = { physics = { pendulum_mass = 0.03 } }"
    (tmp_path / "real.toml").write_text(text.replace("[environment]", heavy))
    (tmp_path / "nominal.toml").write_text(text)
    (tmp_path / "toy_model.py").write_text("def run(gains):\n    return {'effort': 7}\n")
    task = Task.load(tmp_path / "real.toml")
    start = task.definition().starts[0]
    nominal, real = (build_measure(t)(start)["effort"] for t in (Task.load("furuta-4d"), task))
    assert nominal != real
    for table, efforts in [
        ({"measure": "toy_model:run"}, [7]),
        ({"task": ["nominal.toml", "furuta-4d"]}, [nominal, nominal]),
        ({"arguments": [{}, {"physics": {"pendulum_mass": 0.03}}]}, [nominal, real]),
    ]:
        twin = simulator_tables.simulator({"use": "simulator"} | table, task)
        bench = Bench(twin._variants, task.definition())
        jobs = [Job(variant, start, {}, 0) for variant in range(len(efforts))]
        assert [bench(job).metrics["effort"] for job in jobs] == efforts
    for table, words in [
        ({}, "has none"),
        ({"measure": "a:b", "task": "c.toml"}, "has measure and task"),
        ({"task": "lost.toml"}, "lost.toml is missing"),
        ({"arguments": {}, "budgte": 20}, "did you mean 'budget'"),
    ]:
        with pytest.raises(InputError, match=words):
            simulator_tables.simulator(table, task)
    twin = simulator_tables.earlier_study({"use": "study", "directory": "sister"}, task)
    assert twin.describe()["directory"] == str(sister.resolve())
