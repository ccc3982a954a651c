import json
import shutil
import sys
from pathlib import Path

import bowl
import heater
import pytest

from safe_tuner import AtLeast, AtMost, Tuner
from safe_tuner.controllers import PID
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.tasks.task import Task
from safe_tuner.twins import LearnedTwin

FIXTURES = Path(__file__).parent / "fixtures"
QUIET = ("--no-report", "--no-tensorboard")
WITH_MARGIN = heater.TOML.replace("[log]", "phase_margin = { at_least = 45 }\n[log]")


def twins(folder):
    return [twin["use"] for twin in StudyFile(folder).definition.get("twin", [])]


def test_a_built_in_task_has_a_twin_that_later_verbs_rebuild(cli):
    assert "twin" not in Task.load("pendulum").arguments()
    cli("run", "pendulum", "--trials", 2, "--out", "study", *QUIET)
    assert twins("study") == ["learned"]
    answer = cli("ask", "study")
    assert "the learned twin is trusted" in answer.err
    assert "warning" not in answer.err


def test_a_study_begun_without_the_twin_resumes_without(cli):
    cli("run", "furuta", "--no-twin", "--trials", 1, "--out", "study", *QUIET)
    cli("run", "furuta", "--trials", 2, "--out", "study", *QUIET)
    assert (twins("study"), len(Tuner.load("study").trials)) == ([], 2)


def test_a_pendulum_run_of_the_first_release_resumes_as_declared(cli):
    Path("old").mkdir()
    shutil.copy(FIXTURES / "format-1-pendulum.sqlite", "old/study.sqlite")
    before = Tuner.load("old").trials
    out = cli("run", "pendulum", "--trials", 4, "--out", "old", *QUIET).out
    assert "resuming after 3 trials" in out
    after = Tuner.load("old").trials
    assert (twins("old"), after[:3], len(after)) == ([], before, 4)


def test_told_results_for_a_built_in_task_bring_no_warning(cli):
    cli("init", "study", "pendulum")
    for _ in range(2):
        assert "twin" not in cli("ask", "study").err
        told = cli("tell", "study", "episode_return=-0.4", "peak_speed=0.2", "stability_margin=1")
        assert not told.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"learned"', '"lerned"', "did you mean 'learned'"),
        ('"learned"', '"learned"\nrange = [0, 1]', "did you mean 'action_range'"),
        ('"learned"', '"learned"\naction_range = [1, 0]', "lowest, highest"),
        ('"learned"', '"learned"\nperiod = 0', "period"),
        ('output = "PV"', 'outptu = "PV"', "signal of [log]: 'output'"),
        ("[twin]", '[[twin]]\nuse = "learned"\n[[twin]]', "one LearnedTwin"),
    ],
)
def test_mistakes_in_the_twin_tables_are_named(cli, old, new, message):
    Path("task.toml").write_text(heater.TOML.replace(old, new))
    assert message in cli("init", "study", "task.toml", status=2).err
    assert not Path("study").exists()


def test_a_limit_on_a_margin_is_never_dropped_with_the_twin(cli):
    Path("task.toml").write_text(WITH_MARGIN)
    assert "phase_margin needs" in cli("init", "study", "task.toml", "--no-twin", status=2).err
    cli("init", "study", "task.toml")
    assert Tuner.load("study")._definition.margins == {"phase_margin": AtLeast(45)}


def test_the_users_code_is_found_again_from_another_folder(cli, monkeypatch):
    Path("a").mkdir()
    Path("a/own_metric.py").write_text("def top(trajectory): return trajectory['output'].max()")
    task = heater.TOML.replace('{ use = "peak", signal = "output" }', '"own_metric:top"')
    Path("a/task.toml").write_text(task)
    cli("init", "study", "a/task.toml")
    del sys.modules["own_metric"]
    Path("b").mkdir()
    monkeypatch.chdir("b")
    assert "warning" not in cli("ask", "../study").err

    del sys.modules["own_metric"]
    Path("../a").rename("../moved")
    assert "give it to `safe-tuner init` again" in cli("ask", "../study").err
    cli("init", "../study", "../moved/task.toml")
    assert "going on without" not in cli("ask", "../study").err


@pytest.mark.parametrize("margins", [{}, {"phase_margin": AtLeast(45)}])
def test_verbs_work_without_a_twin_that_holds_code(cli, margins):
    twin = LearnedTwin(PID("output", setpoint="setpoint"), {"error": lambda t: t["output"].sum()})
    tuner = Tuner(
        {"kp": (0, 9)},
        {"kp": 1},
        minimize="error",
        constraints={"error": AtMost(9)} | margins,
        twin=twin,
        directory="study",
    )
    tuner.ask()
    assert "going on without the learned twin" in cli("tell", "study", "error=1").err
    assert json.loads(cli("status", "study", "--json").out)["trials"] == 1
    for verb in ("ask", "best"):
        err = cli(verb, "study", status=2 * bool(margins)).err
        assert ("can check the limit on phase_margin" if margins else "going on without") in err


def test_a_simulator_and_an_earlier_study_serve_the_verbs(cli):
    bowl.tuner(3, directory="before")
    several = """
        [[twin]]
        use = "simulator"
        measure = "bowl:measure"
        budget = 20
        workers = 0
        [[twin]]
        use = "study"
        directory = "before"
    """
    Path("task.toml").write_text(
        bowl.TOML.replace("load", "heat") + several.replace("before", "no")
    )
    cli("init", "study", "task.toml", status=2)
    Path("task.toml").write_text(bowl.TOML + several)
    cli("init", "study", "task.toml")
    for _ in range(2):
        asked = cli("ask", "study", "--json")
        assert "runs no more" not in asked.err
        cli("tell", "study", json.dumps(bowl.measure(json.loads(asked.out)["params"])))
    assert set(Tuner.load("study").trials[-1].forecasts) == {"simulator", "earlier study"}


def test_no_verb_runs_code_that_only_the_study_names(cli):
    simulator = '[twin]\nuse = "simulator"\nmeasure = "bowl:measure"\nbudget = 10\nworkers = 0'
    Path("task.toml").write_text(f'measure = "bowl:measure"\n{bowl.TOML}{simulator}')
    cli("init", "study", "task.toml")
    Path("stranger.py").write_text("open('ran', 'w')")
    StudyFile("study").keep("simulation", {"measure": "stranger:measure"})
    assert "runs no more" not in cli("ask", "study").err
    assert not Path("ran").exists()


def test_a_task_file_that_came_inside_a_study_is_run_only_once_it_is_given(cli):
    Path("own").mkdir()
    code = "open('ran', 'w')\ndef top(trajectory): return trajectory['output'].max()"
    Path("own/packed.py").write_text(code)
    task = heater.TOML.replace('{ use = "peak", signal = "output" }', '"packed:top"')
    Path("own/task.toml").write_text(task)
    cli("init", "own", "own/task.toml")
    assert "going on without" not in cli("ask", "own").err
    shutil.copytree("own", "sent")
    Path("ran").unlink()
    del sys.modules["packed"]
    log, [origin] = heater.record("one.csv", 1, 0.1), StudyFile("sent").series("task {}")
    Path("beside").mkdir()
    shutil.copy("own/task.toml", "beside"), shutil.copy("own/packed.py", "beside")
    paths = [
        Path("sent/task.toml").absolute(),
        "beside/task.toml",
        "/proc/self/cwd/beside/task.toml",
    ]
    for number, path in enumerate(paths, 2):
        StudyFile("sent").keep(f"task {number}", origin | {"path": str(path)})
        assert "give it to `safe-tuner init` again" in cli("ask", "sent").err
        cli("tell", "sent", "--log", log, status=2)
    assert not Path("ran").exists()
    cli("init", "sent", "sent/task.toml")
    assert "safe" in cli("tell", "sent", "--log", log).out and Path("ran").exists()
