"""What a rig makes of its commands' output, and how it learns that gains were not set."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import bowl
import heater
import numpy as np
import pytest
from test_twin_habits import BOLD, START, oven, twin

from safe_tuner import Tuner
from safe_tuner.rig import orphans, process
from safe_tuner.rig.read_back import gains_in
from safe_tuner.storage.gains import as_ros2

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a shell and signals")
RUN = ["run", "task.toml", "--out", "study", "--no-report", "--no-tensorboard", "--trials"]


def rig(trial, apply="true", task=bowl.TOML, **more):
    table = {"apply": ["sh", "-c", apply, "-", "{gains}"], "trial": ["sh", "-c", trial]}
    table = table | {"trial_timeout": 30} | more
    lines = (f"{key} = {json.dumps(value)}" for key, value in table.items())
    Path("task.toml").write_text("\n".join([task, "[rig]", *lines]))


def first_trial(cli, output, status=0, encoding="utf-8"):
    Path("output").write_text(output, encoding)
    rig("cat output")
    cli(*RUN, 1, status=status)
    return Tuner.load("study").history[0]


@pytest.mark.parametrize(
    "output",
    [
        "failed=true note=motor stalled\ncost=1 load=0.5",
        "cost=1 load=0.5 failed=true note=motor stalled",
        "failed=true\nhoming\ncost=1 load=0.5\nDone.",
        "failed=1\nfailed=0\ncost=1 load=0.5",
        "[WARN] FAILED = True\ncost=1 load=0.5",
        "status: 3, failed: yes\ncost=1 load=0.5",
        "\x1b[31mfailed=true\x1b[0m\ncost=1 load=0.5",
        'failed="true"\n{"cost": 1, "load": 0.5}',
        '{"failed": true}\n{"cost": 1, "load": 0.5}',
        "{'failed': True}\ncost=1 load=0.5",
        "cost=1 load=0.5\nfailed",
        "FAILED: overcurrent trip\ncost=1 load=0.5",
        "Trial 1 failed - no brake\ncost=1 load=0.5",
        pytest.param("failed=true\n" + "homing\n" * 160_000 + "cost=1 load=0.5", id="long ago"),
    ],
)
def test_a_failure_counts_however_it_is_printed_and_keeps_its_metrics(cli, output):
    trial = first_trial(cli, output)
    assert (trial.status, trial.metrics) == ("failed", {"cost": 1, "load": 0.5})


def test_a_failure_counts_on_standard_error_in_utf_16_and_with_unusable_metrics(cli):
    assert first_trial(cli, "failed=true\r\n", encoding="utf-16").status == "failed"
    rig("echo failed=true >&2; echo cost=1 load=0.5")
    cli(*RUN, 2)
    assert Tuner.load("study").trials[1].status == "failed"
    cli("restart", "study")
    rig("""echo '{"failed": true, "cost": [1]}'""")
    cli(*RUN, 3)
    assert Tuner.load("study").trials[2].status == "failed"


@pytest.mark.parametrize(
    "output",
    [
        "0 failed, homing_failed=true, packets failed: 3\nfailed=false cost=1 load=0.5",
        "Failed to connect, retrying\nfailed: none\nt=0.1 load=7\ncost=1 load=0.5",
        "step 1: cost=9\ncost=7\ncost=1 load=0.5",
    ],
)
def test_other_talk_is_no_failure(cli, output):
    trial = first_trial(cli, output)
    assert (trial.status, trial.metrics) == ("safe", {"cost": 1, "load": 0.5})


@pytest.mark.parametrize(
    "output",
    [
        "failed=maybe\ncost=1 load=0.5",
        "hottest=1,1",
        "hottest = 1.1 K\nerror=3",
        "hottest=1.1\nDone.",
        '{"hottest": 1.1}\nDone.',
        "hottest: 1.1",
    ],
)
def test_a_result_that_cannot_be_read_leaves_the_trial_open_though_the_log_would_do(cli, output):
    Path("output").write_text(output)
    heater.record("one.csv", 1, 0.1)
    rig("cp one.csv log.csv; cat output", task=heater.TOML.partition("[twin]")[0], log="log.csv")
    assert "trial 1 stays open" in cli(*RUN, 1, status=1).err
    assert not Tuner.load("study").trials
    cli(*RUN, 1, status=1)
    assert Path("study/rig/trial-1.1.out").read_text() == output
    assert Path("study/rig/trial-1.1.log.csv").read_text() == Path("one.csv").read_text()


@pytest.mark.parametrize(
    "output", ["cost=0 load=9\nretrying\ncost=0 load=0.5", "cost=0 load=9\nDone.", "load=9 cost=?"]
)
def test_a_violation_counts_though_its_trial_stays_open(cli, output):
    tuner = bowl.tuner(3, directory="study")
    Path("output").write_text(output)
    rig("cat output")
    assert "load=9 breaks a limit, and is kept as trial 5" in cli(*RUN, 4, status=1).err
    asked, kept = tuner.history[3:]
    assert (asked.status, kept.params, kept.metrics) == ("open", asked.params, {"load": 9})
    assert not tuner.is_safe(asked.params)


def test_what_a_trial_printed_before_its_time_ran_out_is_kept(cli, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    bowl.tuner(1, directory="study")
    script = "import time; print('load=7'); print('cost=', end=''); time.sleep(60)"
    rig(f'{sys.executable} -S -c "{script}"', trial_timeout=1)
    cli(*RUN, 2)
    trial = Tuner.load("study").trials[1]
    assert (trial.status, trial.metrics) == ("aborted", {"load": 7})


@pytest.mark.parametrize(
    "output",
    [
        "gains.p=1.5 i=1e-05",
        "gains.p = 1.5, i = 0.00001\n",
        "connecting\ngains.p: 1.5\ni: 1.0e-05",
        'ready\n{"gains": {"p": 1.5}, "i": 1e-5, "on": true}',
        "/arm:\n  ros__parameters:\n    gains:\n      i: 7\n      p: 1.5\n    i: 1.0e-05\n    p: 9",
    ],
)
def test_gains_are_read_back_from_words_json_and_yaml(output):
    assert gains_in(output, ["gains.p", "i", "d"]) == {"gains.p": 1.5, "i": 1e-5}


def test_an_apply_command_that_sets_nothing_is_found_out(cli):
    Path("drive").write_text("a=0.2000000030 b=0.2")
    trial = "echo ran >> trials; echo cost=1 load=0.4"
    rig(trial, apply="echo Set parameter a failed >&2", read_back=["cat", "drive"])
    err = cli(*RUN, 6, status=1).err
    assert "did not set the gains" in err and "Set parameter a failed" in err
    tuner = Tuner.load("study")
    assert bowl.path(tuner) == [[0.2, 0.2]] * len(Path("trials").read_text().split())
    Path("drive").write_text("a=0.2")
    err = cli(*RUN, 6, status=1).err
    assert "no number for 'b'" in err and "SAFE GAINS ARE NOT BACK" in err
    rig(trial, apply='echo "$@" > drive', read_back=["cat", "drive"])
    cli(*RUN, 4)
    assert len(tuner.trials) == 4
    assert "in steps of 0.1" in cli("amend", "study", "--range", "a=::0.1").out
    assert round(tuner.ask().params["a"], 9) in (0.1, 0.2, 0.3)


@pytest.mark.parametrize("value", [1e-5, -2e-7, 1e16, 1.5e-5, 4.0, 0.0])
def test_ros_reads_every_gain_as_a_number(value):
    yaml = pytest.importorskip("yaml")
    loaded = yaml.safe_load(as_ros2({"k": value}, None))["/**"]["ros__parameters"]["k"]
    for read in (loaded, yaml.safe_load(str(loaded))):  # at launch, and by `ros2 param load`
        assert type(read) is float and read == pytest.approx(value, rel=1e-15, abs=0)


def test_a_log_of_the_old_gains_ends_the_run(cli):
    heater.record("old.csv", 1, 0.1)
    # Another length, as a copy would be known by its samples.
    trial = "n=$(ls study/rig/trial-*.out | wc -l); head -n $((152 - n)) old.csv > log.csv"
    rig(trial, task=heater.TOML, log="log.csv")
    err = cli(*RUN, 4, status=1).err
    assert (
        "does not show the gains of trial 2" in err and "no change in kp, ki since trial 1" in err
    )
    assert "Safe gains are in place" not in err and "Check which gains it runs on" in err
    assert len(Tuner.load("study").trials) == 1


def test_a_channel_with_a_gains_name_is_checked_and_bad_news_goes_to_the_gains_that_ran(cli):
    task = heater.TOML.partition("[twin]")[0].replace('"SP" }', '"SP", ki = "Ki" }')
    Path("task.toml").write_text(task)
    cli("init", "study", "task.toml")
    cli("ask", "study")
    for ki, status in [(0.2, []), (2.0, ["violated"]), (0.1, ["safe", "violated"])]:
        rows = np.column_stack([heater.rows(1, ki), np.full(150, np.float32(ki))])
        np.savetxt("log.csv", rows, "%.8g", ",", header="Time (s),SP,PV,CV,Ki", comments="")
        err = cli("tell", "study", "--log", "log.csv", status=2 * (ki != 0.1)).err
        assert (f"it has ki={ki:g}, not ki=0.1" in err) == (ki != 0.1)
        assert [t.status for t in Tuner.load("study").history if t.status != "open"] == status
    assert Tuner.load("study").history[1].params == {"kp": 1, "ki": 2}


@pytest.mark.parametrize("scale", [1, 3])
@pytest.mark.parametrize("bounds", [None, (0, 28)])
@pytest.mark.parametrize("unmoved", [[], ["kp"], ["ki"], ["kp", "ki"]])
def test_gains_that_did_not_move_are_told_from_a_law_that_is_declared_wrongly(
    unmoved, bounds, scale
):
    guide, ran = twin(bounds), BOLD | {name: START[name] for name in unmoved}

    def stored(gains):
        log = oven(gains, bounds=bounds, rule="clamped" if bounds else "none")
        return guide.read(log)[1]

    asked, before = ({n: v / scale for n, v in gains.items()} for gains in (BOLD, START))
    assert guide._unmoved_gains((asked, stored(ran)), [(before, stored(START))]) == [unmoved]


def left_behind(folder, script):
    """A command whose run was killed. It has shed its descriptors."""
    program = (
        "import sys; from pathlib import Path; from safe_tuner.rig import process\n"
        "process.run(['sh', '-c', sys.argv[1]], Path(), 60, Path('trial').absolute())"
    )
    shed = "exec 3>&- 4>&- 5>&- 6>&- 7>&- 8>&- 9>&-; sleep 0.1; echo $$ > pid; "
    done = subprocess.run([sys.executable, "-c", program, shed + script], cwd=folder)
    assert done.returncode == -signal.SIGKILL
    return int((folder / "pid").read_text())


@pytest.mark.parametrize(
    "script",
    [
        "kill -9 $PPID; exec env -i sleep 60",
        "sleep 60 & kill -9 $PPID",
        "timeout 60 sleep 60 & kill -9 $PPID; wait",
    ],
)
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_an_orphan_is_found_whatever_it_has_shed(tmp_path, script):
    session = left_behind(tmp_path, script)
    assert orphans.orphan(tmp_path) == session
    assert process.end_session(session) and orphans.orphan(tmp_path) is None
    listed = subprocess.check_output(["ps", "-A", "-o", "sid=,stat="], text=True).splitlines()
    assert not [line for line in listed if int(line.split()[0]) == session and "Z" not in line]


def test_a_stranger_with_the_orphans_number_is_left_alone(tmp_path):
    session = left_behind(tmp_path, "kill -9 $PPID; exec sleep 60")
    os.kill(session, signal.SIGKILL)
    marker = tmp_path / "command.pid"
    with subprocess.Popen(["sleep", "60"], start_new_session=True) as stranger:
        try:
            renumbered = marker.read_text().replace(f": {session},", f": {stranger.pid},")
            for text in (renumbered, str(stranger.pid), "0", "{"):
                assert text != marker.read_text()
                marker.write_text(text)
                assert orphans.orphan(tmp_path) is None
        finally:
            stranger.kill()


def test_a_refuted_start_never_comes_back_even_if_the_study_cannot_be_opened(cli):
    task = bowl.TOML.replace("[start]", "[[start]]\na = 0.9\nb = 0.9\n[[start]]")
    trial = ". ./drive; [ -e kill ] && kill -9 $PPID; [ $a = 0.9 ] && l=2; echo cost=1 load=$l.1"
    rig(trial, 'echo "$@" | tee drive >> applied', task)
    cli(*RUN, 2)
    Path("kill").touch()
    if not (child := os.fork()):
        os._exit(cli(*RUN, 3) and 0)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
    Path("kill").unlink()
    assert "not known to be safe" in cli(*RUN, 3, "--seed", 1, status=2).err
    cli(*RUN, 3)
    assert Path("applied").read_text().count("a=0.9") == 1
