import csv
import io
import json
import math
import signal
import subprocess
import sys
from pathlib import Path

import bowl
import pytest

from safe_tuner import AtMost, Tuner

EXAMPLES = Path(__file__).parents[1] / "docs/examples"
QUIET = ("--no-report", "--no-tensorboard")


def rows(folder):
    return list(csv.DictReader(Path(folder, "trials.csv").read_text().splitlines()))


def test_the_pendulum_run(cli):
    out = cli("run", "pendulum", "--trials", 6).out
    summary = json.loads(Path("runs/pendulum/summary.json").read_text())
    assert len(rows("runs/pendulum")) == summary["trials"] == 6
    assert max(float(row["peak_speed"]) for row in rows("runs/pendulum")) <= 0.5
    assert summary["best"]["metrics"]["episode_return"] > -0.325
    assert all(
        text in out for text in ("tensorboard --logdir runs/pendulum", "rad/s", "adds a constraint")
    )
    assert "\x1b" not in out
    assert Path("runs/pendulum/report.html").read_text().count("<img") >= 3
    cli("run", "pendulum", "--trials", 2, *QUIET)
    assert (len(rows("runs/pendulum")), len(rows("runs/pendulum-2"))) == (6, 2)


def test_a_run_resumes_and_never_overwrites_another(cli):
    task = (EXAMPLES / "inverted_pendulum.toml").read_text().replace("same_seeds = true", "")
    Path("task.toml").write_text(task)
    for out, trials in [("broken", 3), ("broken", 7), ("whole", 7)]:
        cli("run", "task.toml", "--out", out, "--trials", trials, *QUIET)
    assert rows("broken") == rows("whole")
    assert (
        "seed was 0 and is now 1"
        in cli("run", "task.toml", "--out", "whole", "--seed", 1, status=2).err
    )
    Path("task.toml").write_text(task.replace("episodes = 3", "episodes = 2"))
    assert "episodes was 3" in cli("run", "task.toml", "--out", "whole", status=2).err
    Path("whole/study.sqlite").unlink()
    assert "no study to resume" in cli("run", "task.toml", "--out", "whole", status=2).err


def test_the_mujoco_example_improves_and_never_drops_the_pole(cli):
    summary = json.loads(
        cli("run", EXAMPLES / "inverted_pendulum.toml", "--json", "--trials", 25, *QUIET).out
    )
    assert summary["failed"] == 0
    assert summary["violations"] <= 1
    assert summary["best"]["metrics"]["drift"] < 0.7 * summary["start"]["metrics"]["drift"]


def test_ctrl_c_keeps_all_finished_trials(tmp_path):
    command = [
        sys.executable,
        "-m",
        "safe_tuner.run",
        "furuta",
        "--trials",
        "900",
        "--no-twin",
        "--out",
        str(tmp_path),
    ]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stdout if line.startswith("5/"))
        process.send_signal(signal.SIGINT)
        _, err = process.communicate()
    assert (process.returncode, "interrupted" in err, "Traceback" in err) == (1, True, False)
    assert len(rows(tmp_path)) == len(Tuner.load(tmp_path).trials) >= 5


def test_help_and_status_need_no_heavy_library(tmp_path):
    bowl.tuner(1, directory=tmp_path)
    for words, expected in [
        (["run", "--help"], "furuta-wide"),
        (["status", str(tmp_path)], "1 trials"),
    ]:
        program = "import sys; sys.modules.update(torch=None, numpy=None)\n"
        program += f"from safe_tuner.cli.main import main; main({words})"
        assert expected in subprocess.check_output([sys.executable, "-c", program], text=True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run pendulm", "did you mean 'pendulum'"),
        ("run pendulum --trials 0", "--trials"),
        ("run pendulum --method mes", "ignores all limits"),
        ("run pendulum --seed x", "--seed"),
        ("run missing.toml", "cannot read"),
        ("status nowhere", "no study"),
        ("benchmark plant", "did you mean 'plants'"),
    ],
)
def test_bad_input_gives_one_line_and_makes_no_folder(cli, words, message):
    err = cli(*words.split(), status=2).err
    assert (message in err, err.count("\n"), list(Path().iterdir())) == (True, 1, [])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[constraints]", "[constraint]", "did you mean 'constraints'"),
        ("at_most = 0.12", "atmost = 0.12", "did you mean 'at_most'"),
        ("k_cart = 0.1", "k_cart = 0,1", "line 12"),
        ('use = "rms"', 'use = "rsm"', "did you mean 'rms'"),
        ('use = "rms"', 'use = "nowhere:f"', "cannot import"),
        ("episodes = 3", "episode = 3", "did you mean 'episodes'"),
        ("InvertedPendulum-v5", "Nothing-v0", "cannot make"),
        ("k_rate = 3 }", "k_rte = 3 }", "did you mean 'k_rte'"),
    ],
)
def test_mistakes_in_a_task_file_are_named(cli, old, new, message):
    Path("task.toml").write_text(
        (EXAMPLES / "inverted_pendulum.toml").read_text().replace(old, new)
    )
    assert message in cli("run", "task.toml", status=2).err
    assert not Path("runs").exists()


def test_a_rig_gets_the_trials_that_python_gets(cli, monkeypatch):
    Path("task.toml").write_bytes(bowl.TOML.replace("\n", "\r\n").encode("utf-16"))
    cli("init", "study", "task.toml")
    assert "ask first" in cli("tell", "study", "cost=1", "load=0", status=2).err
    for index in range(6):
        asked = json.loads(cli("ask", "study", "--json").out)
        assert cli("ask", "study").out.split() == [f"{k}={v!r}" for k, v in asked["params"].items()]
        assert json.loads(cli("status", "study", "--json").out)["open"]["trial"] == asked["trial"]
        metrics = bowl.measure(asked["params"])
        monkeypatch.setattr(sys, "stdin", io.StringIO(json.dumps(metrics)))
        cli(
            "tell",
            "study",
            "--json",
            *(["-"] if index % 2 else [f"{k}={v}" for k, v in metrics.items()]),
        )
    expected = bowl.tuner(6)
    assert bowl.path(Tuner.load("study")) == bowl.path(expected)
    assert json.loads(cli("best", "study", "--json").out)["params"] == expected.best().params

    right = bowl.measure(json.loads(cli("ask", "study", "--json").out)["params"])
    assert "must be at most 1.1" in cli("tell", "study", "cost=1", "load=50").err
    cli("withdraw", "study", 7, "--note", "typo")
    cli("tell", "study", "--trial", 7, json.dumps(right))
    assert [t.status for t in Tuner.load("study").history[-2:]] == ["withdrawn", "safe"]
    assert Tuner.load("study").ask().params == bowl.tuner(7).ask().params
    assert "withdrawn,improve,typo" in cli("export", "study", "--all").out.replace(
        "expand", "improve"
    )


def test_a_code_page_is_accepted_in_comments_and_never_guessed_in_values(cli):
    Path("task.toml").write_bytes(f"# Prüfstand\n{bowl.TOML}".encode("cp1252"))
    cli("init", "study", "task.toml")
    Path("task.toml").write_bytes(f'{bowl.TOML}[units]\nload = "°C"'.encode("gbk"))
    assert "save it as UTF-8" in cli("init", "other", "task.toml", status=2).err


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        (['{"cost": 1, "load": 1, "failed": 1}'], "failed"),
        (['{"Aborted": true}'], "aborted"),
        (["cost=1", "load=1", "failed=true"], "failed"),
        (['{"cost": 1, "load": 1, "failed": false}'], "safe"),
        (['{"cost": 1, "load": 1, "failed": "perhaps"}'], "must be true or false"),
        (['{"cost": 1, "load": 5, "load": 1}'], "'load' is given twice"),
        (['{"cost":' + "[" * 100_000], "nested too deeply"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_tell_never_takes_a_flag_for_a_metric(cli, result, expected):
    tuner = bowl.tuner(directory="study")
    tuner.ask()
    if " " in expected:
        assert expected in cli("tell", "study", *result, status=2).err
        assert tuner.pending
    else:
        cli("tell", "study", *result)
        assert tuner.trials[0].status == expected
        assert set(tuner.trials[0].metrics) <= {"cost", "load"}


AWKWARD = {
    "gains.elbow.p": 4.0,
    "gains.elbow.i": 1e-05,
    "gains.on": 1e16,
    "k": -0.1,
    "k.fine": 1 / 3,
    "P gain": 2.5,
    "$(touch x); it's #1: *": 0.0,
}


def awkward_study():
    ranges = dict.fromkeys(AWKWARD, (-1, 1e17))
    return Tuner(ranges, AWKWARD, minimize="cost", directory="study")


def test_a_ros_parameter_file_holds_every_gain_as_a_float(cli):
    yaml = pytest.importorskip("yaml")
    tuner = awkward_study()
    written = yaml.safe_load(cli("ask", "study", "--format", "ros2").out)
    flat = {name: value for name, value in AWKWARD.items() if not name.startswith("gains.")}
    small, large = (math.nextafter(value, math.inf) for value in (1e-05, 1e16))
    nested = {"gains": {"elbow": {"p": 4.0, "i": small}, "on": large}} | flat
    assert repr(written) == repr({"/**": {"ros__parameters": nested}})

    tuner.tell(1, {"cost": 1})
    Path("mine.yaml").write_text("update_rate: 100")
    best = ("best", "study", "--format", "ros2", "--node", "/arm/pid", "--out", "mine.yaml")
    assert "--force" in cli(*best, status=2).err
    assert Path("mine.yaml").read_text() == "update_rate: 100"
    cli(*best, "--force")
    assert json.loads(cli(*best, "--json").out)["params"] == AWKWARD
    assert yaml.safe_load(Path("mine.yaml").read_text()) == {"/arm/pid": written["/**"]}


def test_a_shell_reads_any_name_as_one_word(cli):
    awkward_study()
    script = cli("ask", "study", "--format", "shell").out
    program = """eval "$0"; printf '%s\\n' "$trial" "$@" """
    words = subprocess.check_output(["sh", "-c", program, script], text=True).splitlines()
    assert words == ["1", *(f"{name}={value}" for name, value in AWKWARD.items())]
    assert not Path("x").exists()


@pytest.mark.parametrize(
    "text", ["x'=1 y'=2 'peak load'=3", "x'=1 y'=2\npeak load=3\n", "x'=1\ny'=2 \"peak load=3\""]
)
def test_tell_reads_awkward_names_from_standard_input(cli, monkeypatch, text):
    expected = {"x'": 1, "y'": 2, "peak load": 3}
    tuner = bowl.tuner(
        directory="study", minimize="x'", constraints=dict.fromkeys(expected, AtMost(9))
    )
    tuner.ask()
    monkeypatch.setattr(sys, "stdin", io.StringIO(text))
    cli("tell", "study", "-")
    assert tuner.trials[0].metrics == expected


def test_restart_goes_on_from_the_gains_that_are_safe_now(cli):
    bowl.tuner(4, directory="study")
    assert (
        "missing start parameter 'b'" in cli("restart", "study", "--start", "a=0.1", status=2).err
    )
    cli("restart", "study", "--start", "a=0.1", "b=0.15", "--note", "new gearbox")
    assert cli("ask", "study").out.split() == ["a=0.1", "b=0.15"]
    assert json.loads(cli("status", "study", "--json").out)["best_measured"] is None
    answer = json.loads(cli("restart", "study", "--json").out)
    assert answer == {"start": [{"a": 0.1, "b": 0.15}], "trials": 4}
