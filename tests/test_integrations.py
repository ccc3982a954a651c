import importlib
import math
import pickle
import re
import sys
from pathlib import Path

import bowl
import pytest

from safe_tuner import InputError, SafetyWarning, StudyStopped, Tuner

START = {"a": 0.2, "b": 0.2}
pytestmark = pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")


def generator(**options):
    vocs = pytest.importorskip("gest_api.vocs")
    from safe_tuner.integrations.gest import SafeGenerator

    fields = {
        "variables": {"a": [0, 1], "b": [0, 1]},
        "objectives": {"cost": "MINIMIZE"},
        "constraints": {"load": ["LESS_THAN", 1.1]},
        "constants": {"mode": "fast"},
    }
    return SafeGenerator(vocs.VOCS(**fields | options.pop("vocs", {})), START, **options)


def in_xopt(function, made, **options):
    xopt = pytest.importorskip("xopt", "3")
    return xopt.Xopt(generator=made, evaluator=xopt.Evaluator(function=function), **options)


def test_xopt_runs_the_trials_that_the_tuner_would(tmp_path):
    run = in_xopt(bowl.measure, generator(directory=tmp_path))
    for _ in range(6):
        run.step()
    assert run.data[["a", "b"]].to_numpy().tolist() == bowl.path(bowl.tuner(6))
    assert set(run.data["mode"]) == {"fast"}
    assert "SafeGenerator" in repr(run)
    for directory in (tmp_path, None):  # Earlier data counts once, whether it is stored or not.
        resumed = in_xopt(bowl.measure, generator(directory=directory), data=run.data)
        assert bowl.path(resumed.generator.tuner) == bowl.path(run.generator.tuner)
    copy = pickle.loads(pickle.dumps(run.generator))
    assert copy.suggest(1) == run.generator.suggest()


@pytest.mark.parametrize("strict", [False, True])
def test_a_crash_inside_xopt_is_recorded_or_named(strict):
    def function(inputs):
        if len(run.generator.tuner.trials) == 3:
            raise RuntimeError("drive fault")
        return bowl.measure(inputs)

    run = in_xopt(function, generator(), strict=strict)
    for _ in range(3):
        run.step()
    if strict:  # Xopt raises before the generator hears of it.
        with pytest.raises(Exception, match="drive fault"):
            run.step()
        with pytest.warns(SafetyWarning, match="no result came"):
            run.generator.suggest(1)
    else:
        run.step()
        crash = run.generator.tuner.trials[-1]
        assert (crash.status, crash.note) == ("failed", "RuntimeError: drive fault")
        assert not run.generator.tuner.is_safe(crash.params)


def test_the_generator_reads_the_standards_kinds_and_refuses_what_it_cannot_certify():
    made = generator(
        vocs={
            "variables": {"a": {0.2, 0.25, 0.3}, "b": [0, 1]},
            "objectives": {"cost": "MAXIMIZE"},
            "constraints": {"load": ["BOUNDS", 0.1, 1.1], "flow": ["GREATER_THAN", 2]},
        }
    )
    results = [(0.5, 3, 1), (0.5, 3, 2), (0.05, 3, 9), (1.2, 3, 9), (0.5, 1, 9), (None, 3, 9)]
    made.ingest(
        [
            {"a": 0.2, "b": 0.2 + index / 10, "load": load, "flow": flow, "cost": cost}
            for index, (load, flow, cost) in enumerate(results)
        ]
    )
    assert [t.status for t in made.tuner.trials] == ["safe"] * 2 + ["violated"] * 3 + ["failed"]
    assert made.tuner._definition.direction == 1
    with pytest.raises(ValueError, match="one at a time"):
        made.suggest(2)
    with pytest.raises(ValueError, match="one objective"):
        generator(vocs={"objectives": {"cost": "MINIMIZE", "time": "MINIMIZE"}})
    with pytest.raises(ValueError, match="contextual"):
        generator(vocs={"variables": {"a": [0, 1], "b": "CONTEXTUAL"}})


@pytest.fixture
def optuna():
    return pytest.importorskip("optuna", "5")


def sampler(optuna, **options):
    from safe_tuner.integrations.optuna import SafeSampler

    space = dict.fromkeys("ab", optuna.distributions.FloatDistribution(0, 1))
    return SafeSampler(space, START, ["load"], **options)


def objective(trial):
    metrics = bowl.measure({name: trial.suggest_float(name, 0, 1) for name in "ab"})
    trial.set_constraint("load", metrics["load"] - 1.1)
    return metrics["cost"]


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_optuna_gets_only_certified_gains_and_improves(optuna, direction, sign):
    study = optuna.create_study(sampler=sampler(optuna), direction=direction)

    def checked(trial):
        value = objective(trial)
        assert study.sampler.tuner(study).is_safe(trial.params)
        return sign * value

    study.optimize(checked, n_trials=12)
    assert max(sum(trial.params.values()) for trial in study.trials) <= 1.1
    assert sign * study.best_value < 0.8 * bowl.measure(START)["cost"]
    assert study.sampler.tuner(study).best().params == study.best_params


def test_failed_and_pruned_trials_are_never_taken_for_readings(optuna, tmp_path, cli):
    def troubled(trial):
        if trial.number == 0:
            raise OSError("no connection")
        value = objective(trial)
        if trial.number == 4:
            raise OSError("drive fault")
        if trial.number == 6:
            trial.report(-100.0, 1)
            raise optuna.TrialPruned
        return math.nan if trial.number == 8 else value

    study = optuna.create_study(sampler=sampler(optuna, directory=tmp_path / "kept"))
    study.optimize(troubled, n_trials=10, catch=OSError)
    expected = ["safe"] * 3 + ["failed", "safe", "aborted", "safe", "failed", "safe"]
    for made in (
        study.sampler,
        pickle.loads(pickle.dumps(study.sampler)),
        sampler(optuna),
        sampler(optuna, directory=tmp_path / "kept"),
    ):
        trials = made.tuner(study).trials
        assert [trial.status for trial in trials] == expected
        assert [trial.params for trial in trials] == [trial.params for trial in study.trials[1:]]
        assert "value" not in trials[5].metrics

    pytest.importorskip("pandas")
    study.ask()
    study.trials_dataframe().to_csv("optuna.csv")
    imported = bowl.tuner(directory="study")
    assert "row 2 is left out" in cli("import", "study", "optuna.csv").err
    assert [trial.status for trial in imported.trials] == expected
    for trial in imported.trials:
        truth = bowl.measure(trial.params)
        assert trial.metrics == pytest.approx({"load": truth["load"]} if trial.failed else truth)


def test_whole_numbers_and_choices_come_in_their_own_type(optuna):
    from safe_tuner.integrations.optuna import SafeSampler

    space = {
        "n": optuna.distributions.IntDistribution(0, 100, step=2),
        "k": optuna.distributions.CategoricalDistribution([1, 2, 4]),
    }
    study = optuna.create_study(sampler=SafeSampler(space, {"n": 10, "k": 2}, "load"))
    for _ in range(5):
        trial = study.ask(space)
        assert trial.params == study.sampler.tuner(study).pending.params
        assert [type(value) for value in trial.params.values()] == [int, int]
        trial.set_constraint("load", trial.params["n"] - 50)
        study.tell(trial, -trial.params["n"])


@pytest.mark.parametrize(
    ("function", "fixed", "message"),
    [
        (lambda trial: trial.suggest_float("c", 0, 1), None, "unknown parameter 'c'"),
        (lambda trial: trial.suggest_float("a", 0, 9), None, "was declared"),
        (lambda trial: sum(trial.suggest_float(n, 0, 1) for n in "ab"), None, "missing key.*load"),
        (objective, {"b": 0.9}, "fix all or none"),
    ],
)
def test_the_sampler_refuses_what_it_cannot_certify(optuna, function, fixed, message):
    study = optuna.create_study(sampler=sampler(optuna))
    if fixed:
        study.enqueue_trial(fixed)
    with pytest.raises(InputError, match=message):
        study.optimize(function, n_trials=1)
    assert isinstance(tuner := study.sampler.tuner(study), Tuner) and not tuner.trials


@pytest.mark.parametrize(
    ("name", "module"), [("gest", "gest_api"), ("optuna", "optuna.distributions")]
)
def test_a_missing_library_gives_the_command(monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"safe_tuner.integrations.{name}", raising=False)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{name}\]"'):
        importlib.import_module(f"safe_tuner.integrations.{name}")


@pytest.mark.parametrize(("index", "package", "version"), [(0, "xopt", "3"), (1, "optuna", "5")])
def test_the_documented_examples_run(index, package, version):
    pytest.importorskip(package, version)
    page, names = (Path(__file__).parents[1] / "docs/integrations.md").read_text("utf-8"), {}
    exec(re.findall(r"^```py\n(.*?)^```", page, re.S | re.M)[index], names)
    tuner = names["sampler"].tuner(names["study"]) if index else names["run"].generator.tuner
    assert 1 < tuner.best().params["kp"] <= 8


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
def test_a_stopped_study_hands_optuna_no_more_gains(optuna):
    from safe_tuner.integrations.optuna import SafeSampler

    space, ran = {"a": optuna.distributions.FloatDistribution(0, 1)}, []

    def objective(trial):
        ran.append(trial.suggest_float("a", 0, 1))
        trial.set_constraint("load", 1.0)
        return 0.0

    study = optuna.create_study(sampler=SafeSampler(space, {"a": 0.2}, ["load"]))
    with pytest.raises(StudyStopped, match="breaks a limit"):
        study.optimize(objective, n_trials=5)
    assert ran == [0.2, 0.2]
    assert len(study.sampler.tuner(study).trials) == 2


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("pruner", ["MedianPruner", "HyperbandPruner"])
def test_a_sampler_that_is_resumed_at_every_trial_is_an_unbroken_one(
    optuna, tmp_path, pruner, stored
):
    def troubled(trial):
        value = objective(trial)
        trial.report(0.0, 1)
        trial.should_prune()
        if trial.number == 4:
            raise OSError("drive fault")
        return value

    def opened(storage, **options):
        made = getattr(optuna.pruners, pruner)(
            **{"max_resource": 27} if pruner == "HyperbandPruner" else {}
        )
        study = optuna.create_study(
            storage=storage,
            study_name="s",
            sampler=sampler(optuna, **options),
            pruner=made,
            load_if_exists=True,
        )
        if study.trials:
            made.prune(study, study.trials[-1])  # Hyperband now hands out single brackets.
        return study

    unbroken, storage = opened(None), optuna.storages.InMemoryStorage()
    unbroken.optimize(troubled, n_trials=8, catch=OSError)
    for _ in range(8):
        resumed = opened(storage, directory=tmp_path if stored else None)
        resumed.optimize(troubled, n_trials=1, catch=OSError)
    expected = unbroken.sampler.tuner(unbroken).history
    assert "has changed" in expected[5].why
    assert resumed.sampler.tuner(resumed).history == expected


def test_earlier_data_is_skipped_only_where_the_readings_are_the_same(tmp_path):
    pandas = pytest.importorskip("pandas")
    rows = [START | bowl.measure(START), {"a": 0.3, "b": 0.3, "cost": None, "load": None}]
    generator(directory=tmp_path).ingest(rows)
    resumed = generator(directory=tmp_path)
    rows += [rows[0] | {"load": 1.5}, rows[0] | {"a": 7}, rows[0]]
    with pytest.raises(InputError, match="'a'"):
        resumed.add_data(pandas.DataFrame(rows[::-1]))
    statuses = [trial.status for trial in resumed.tuner.trials]
    assert statuses == ["safe", "failed", "violated", "safe"]


def test_a_trial_that_broke_a_limit_and_never_ended_is_not_given_again(optuna):
    study = optuna.create_study(sampler=sampler(optuna))
    study.optimize(objective, n_trials=4)
    cut = study.ask()
    for name in "ab":
        cut.suggest_float(name, 0, 1)
    cut.set_constraint("load", 3.0)
    study.sampler = sampler(optuna)
    study.optimize(objective, n_trials=3)
    assert cut.params not in [trial.params for trial in study.trials[5:]]
    assert [t.status for t in study.sampler.tuner(study).trials].count("aborted") == 1
