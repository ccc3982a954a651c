import io
import json
import os
import re
import select
import signal
import subprocess
import sys
from pathlib import Path

import bowl
import pytest

from safe_tuner import StudyStopped, Tuner

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and terminals")

CLIENT = [sys.executable, "-IS", str(Path(__file__).with_name("stand_in_rig.py"))]
RUN = ["run", "task.toml", "--no-report", "--no-tensorboard", "--trials"]
PROGRAM = [sys.executable, "-m", "safe_tuner.run", *RUN[1:]]
START = {"a": 0.2, "b": 0.2}


class Machine:
    def __init__(self, plan, seconds):
        self.process = subprocess.Popen(
            [*CLIENT, "serve", json.dumps(plan)], stdout=subprocess.PIPE, bufsize=0
        )
        port, self.seen = self.process.stdout.readline().decode().strip(), []
        Path("task.toml").write_text(
            f"{bowl.TOML}[rig]\napply = {json.dumps([*CLIENT, 'apply', port, '{gains}'])}\n"
            f"trial = {json.dumps([*CLIENT, 'trial', port])}\ntrial_timeout = {seconds}\n"
        )

    def wait_for(self, fault):
        while select.select([self.process.stdout], [], [], 120)[0]:
            self.seen.append(json.loads(self.process.stdout.readline()))
            if self.seen[-1]["fault"] == fault:
                return self.seen[-1]
        pytest.fail(f"the rig never came to {fault}")

    @property
    def events(self):
        while select.select([self.process.stdout], [], [], 0)[0]:
            self.seen.append(json.loads(self.process.stdout.readline()))
        return self.seen

    def after(self, fault):
        return self.events[[event["fault"] for event in self.events].index(fault) + 1]

    @property
    def measured(self):
        return [event["gains"] for event in self.events if event["verb"] == "trial"]


@pytest.fixture
def rig(cli):
    machines = []

    def start(plan=None, seconds=60):
        machines.append(Machine(plan or {}, seconds))
        return machines[-1]

    yield start
    for machine in machines:
        machine.process.kill()
        machine.process.communicate()


def study():
    return Tuner.load("runs/task")


def known_safe(before):
    return [START] + [t.params for t in study().trials if t.status == "safe" and t.number < before]


def is_running(group):
    listed = subprocess.check_output(["ps", "-A", "-o", "pgid=,stat="], text=True).splitlines()
    return any(int(pgid) == group and "Z" not in state for pgid, state in map(str.split, listed))


def test_a_run_drives_the_machine_and_leaves_it_on_the_best_gains(cli, rig):
    machine = rig()
    summary = json.loads(cli(*RUN, 6, "--json").out)
    assert machine.measured == [trial.params for trial in study().trials]
    assert [t.metrics["cost"] for t in study().trials] == [
        bowl.measure(gains)["cost"] for gains in machine.measured
    ]
    assert machine.events[-1]["gains"] == study().safe_params()
    assert (summary["trials"], summary["violations"]) == (6, 0)
    count = len(machine.events)
    cli(*RUN, 6)
    assert len(machine.events) == count


@pytest.mark.parametrize(
    ("fault", "status", "note"),
    [
        ("overload", "violated", ""),
        ("crash", "failed", "status 1: drive fault 17"),
        ("hang", "aborted", "more than 2 s"),
    ],
)
def test_safe_gains_come_back_before_anything_else(cli, rig, fault, status, note):
    machine = rig({"trial 4": fault}, seconds=2 if fault == "hang" else 60)
    assert "Safe gains are in place (trial 4" in cli(*RUN, 5).err
    bad = study().trials[3]
    assert (bad.status, note in bad.note, len(study().trials)) == (status, True, 5)
    assert machine.after(fault)["verb"] == "apply"
    assert machine.after(fault)["gains"] in known_safe(before=4)
    assert not any(is_running(event["pid"]) for event in machine.events if event["fault"])


@pytest.mark.parametrize(
    ("plan", "message", "told"),
    [
        ({"apply 4": "refuse"}, "apply command ended with status 1: drive fault 17", 3),
        ({"trial 4": "mute"}, "trial 4 stays open: missing metric 'cost'", 3),
        ({"trial 1": "crash"}, "trial 1 stays open: .* drive fault 17", 0),
    ],
)
def test_a_fault_of_the_rig_is_not_blamed_on_the_gains(cli, rig, plan, message, told):

    machine = rig(plan)
    assert re.search(message, cli(*RUN, 6, status=1).err)
    assert (len(study().trials), study().pending.number) == (told, told + 1)
    assert (machine.events[-1]["verb"], machine.events[-1]["fault"]) == ("apply", None)
    assert machine.events[-1]["gains"] == study().safe_params()


def test_a_revert_that_fails_is_loud_and_the_next_run_makes_up_for_it(cli, rig):
    machine = rig({"trial 4": "crash"} | {f"apply {n}": "refuse" for n in range(5, 8)})
    err = cli(*RUN, 9, status=1).err
    assert "!!! SAFE GAINS ARE NOT BACK" in err
    assert [trial.status for trial in study().trials] == ["safe"] * 3 + ["failed"]
    assert machine.events[-1]["gains"] == study().trials[3].params
    machine = rig()
    assert "!!! The last run did not end in order" in cli(*RUN, 4, "--seed", 1, status=2).err
    assert [event["gains"] for event in machine.events] == [START]
    machine = rig()
    cli(*RUN, 4)
    assert machine.events[0]["gains"] in known_safe(before=4)


def test_a_stopped_study_goes_back_to_the_start_loudly(cli, rig, monkeypatch):
    machine, safe_params = rig(), Tuner.safe_params

    def stops(tuner, context=None):
        if len(tuner.trials) == 4:
            raise StudyStopped("the plant has changed")
        return safe_params(tuner, context)

    monkeypatch.setattr(Tuner, "safe_params", stops)
    assert "!!! The study vouches for no gains: the plant has changed" in cli(*RUN, 4).err
    assert machine.measured[-1] != START == machine.events[-1]["gains"]


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_ends_the_trial_and_no_second_one_ends_the_revert(rig, name):
    machine = rig({"trial 4": "hang", "apply 5": "slow"})
    with subprocess.Popen([*PROGRAM, "9"], stderr=subprocess.PIPE, start_new_session=True) as run:
        hanging = machine.wait_for("hang")
        os.killpg(run.pid, getattr(signal, name))
        reverted = machine.wait_for("slow")
        os.killpg(run.pid, getattr(signal, name))
        err = run.communicate()[1].decode()
    assert (run.returncode, "Safe gains are in place" in err, "!!!" in err) == (1, True, False)
    assert reverted["gains"] in known_safe(before=4)
    assert machine.events[-1]["gains"] == study().safe_params()
    assert [(t.status, t.note) for t in study().trials[3:]] == [
        ("aborted", f"interrupted by {name}")
    ]
    assert not is_running(hanging["pid"])


def test_after_a_kill_the_next_run_first_ends_the_trial_and_reverts(cli, rig):
    machine = rig({"trial 4": "hang"})
    with subprocess.Popen([*PROGRAM, "9"]) as run:
        hanging = machine.wait_for("hang")
        assert "another run" in cli(*RUN, 9, status=1).err
        assert machine.events[-1] == hanging
        run.kill()
    assert is_running(hanging["pid"])
    cli(*RUN, 5)
    assert not is_running(hanging["pid"])
    assert (machine.after("hang")["verb"], machine.after("hang")["gains"]) == ("apply", START)
    assert [trial.status for trial in study().trials[3:]] == ["aborted", "safe"]
    assert machine.measured.count(hanging["gains"]) == 1


class Terminal:
    """The program on a pseudo-terminal that is its controlling one, so that Ctrl-C is real."""

    def __init__(self, *words):
        import fcntl
        import termios

        def take_the_terminal():
            fcntl.ioctl(0, termios.TIOCSCTTY, 0)
            # Tests that run under nohup or in the background would hand down ignored signals.
            for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT):
                signal.signal(number, signal.SIG_DFL)

        self.master, slave = os.openpty()
        self.process = subprocess.Popen(
            [*PROGRAM, *words],
            **dict.fromkeys(("stdin", "stdout", "stderr"), slave),
            start_new_session=True,
            preexec_fn=take_the_terminal,
        )
        os.close(slave)
        self.unread = ""

    def answer(self, question, keys=""):
        """Gives what was shown up to the question."""
        while question not in self.unread:
            assert select.select([self.master], [], [], 120)[0], self.unread
            self.unread += os.read(self.master, 4096).decode()
        shown, _, self.unread = self.unread.partition(question)
        os.write(self.master, keys.encode())
        return shown

    def __enter__(self):
        return self

    def __exit__(self, *error):
        if error[0]:
            self.process.kill()
        self.process.wait(120)
        os.close(self.master)


def test_confirm_waits_for_a_yes_and_remembers_a_no(cli, rig, monkeypatch):
    machine, question = rig(), "(yes, no, quit) "
    with Terminal("9", "--confirm") as terminal:
        for keys in ("\n", "yes\n", "y\n", "y\n"):
            terminal.answer(question, keys)
        shown = terminal.answer(question)
        old, declined = machine.events[-1]["gains"], study().pending
        os.write(terminal.master, b"no\n")
        terminal.answer(question, "quit\n")
    rows = [line.split() for line in shown.splitlines()]
    assert ["a", f"{old['a']:.6g}", f"{declined.params['a']:.6g}"] in rows
    assert ["load", f"{declined.predicted['load'].mean:.5g}"] in [row[:2] for row in rows]
    assert (terminal.process.returncode, len(machine.measured)) == (0, 3)
    monkeypatch.setattr(sys, "stdin", io.StringIO("y\n" * 3))
    cli(*RUN, 6, "--confirm")
    assert len(machine.measured) == 6
    assert study().history[declined.number - 1].status == "declined"
    assert study().history[declined.number].reason != "start"
    assert declined.params not in [event["gains"] for event in machine.events]


def test_a_person_sets_the_gains_by_hand(cli):
    Path("task.toml").write_text(bowl.TOML)

    def set_gains(terminal):
        shown = terminal.answer("(or quit) ", "\n")
        return shown, {
            line.split()[0]: float(line.split()[1]) for line in shown.splitlines()[-3:-1]
        }

    with Terminal("9") as terminal:
        for _ in range(3):
            _, gains = set_gains(terminal)
            terminal.answer("Result: ", "cost=1,5 load=1\n")
            words = " ".join(f"{name}={value}" for name, value in bowl.measure(gains).items())
            assert "decimal point, not '1,5'" in terminal.answer("Result: ", words + "\n")
        set_gains(terminal)
        terminal.answer("Result: ", "failed\n")
        shown, gains = set_gains(terminal)
        assert "PUT THESE SAFE GAINS BACK, as trial 4 failed" in shown
        assert gains in known_safe(before=4)
        terminal.answer("(or quit) ", "\x03")
        terminal.answer("SAFE GAINS ARE NOT BACK")
    assert terminal.process.returncode == 1
    assert [t.status for t in study().history] == ["safe"] * 3 + ["failed", "open"]
    assert all(t.metrics == bowl.measure(t.params) for t in study().trials[:3])


def test_no_shell_sees_an_argument_and_logs_are_handed_on(cli, monkeypatch):
    from safe_tuner.rig import session

    yaml = pytest.importorskip("yaml")
    keep = "import sys, json; open(sys.argv[1], 'w').write(json.dumps(sys.argv[2:]))"
    python = [sys.executable, "-IS", "-c", keep]
    apply = [[*python, "a", "{gains}", "$(id); {data: {P gain}} {{x}}"], [*python, "b", "{ros2}"]]
    Path("bench").mkdir()
    Path("bench/task.toml").write_text(
        'parameters = { "P gain" = [0, 1] }\nstart = { "P gain" = 1e-5 }\n'
        "constraints = { load = { at_most = 1 } }\n"
        f"[rig]\napply = {json.dumps(apply)}\ntrial = {json.dumps([*python, '{log}'])}\n"
        'trial_timeout = 60\nlog = "run {trial}.csv"\nnode = "/arm"'
    )
    logs = []

    def record(tuner, trial, result, reader):
        logs.append(result.log)
        return tuner.tell(trial, {"load": 0.5})

    monkeypatch.setattr(session, "record", record)
    cli("run", "bench/task.toml", *RUN[2:], 1)
    assert logs == [Path("bench/run 1.csv").absolute()]
    assert json.loads(Path("bench/a").read_text()) == ["P gain=1e-05", "$(id); {data: 1.0e-05} {x}"]
    [file] = json.loads(Path("bench/b").read_text())
    gains = pytest.approx({"P gain": 1e-5}, rel=1e-15, abs=0)
    assert yaml.safe_load(Path(file).read_text()) == {"/arm": {"ros__parameters": gains}}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('apply = "echo {gains}"', "list of quoted arguments"),
        ('apply = ["echo {gains}"]', "each argument is an entry of its own"),
        ('apply = ["echo", "{a}"]', "never gets 'b'"),
        ('apply = ["echo", "{gain}"]', "did you mean 'gains'"),
        ('apply = ["echo", "-p{gains}"]', "an argument of its own"),
        ('trial = ["echo"]', "needs trial_timeout"),
        ('trial = ["echo"]\ntrial_timeout = 0', "above 0"),
        ('aply = ["echo"]', "did you mean 'apply'"),
    ],
)
def test_mistakes_in_the_table_are_named_before_anything_runs(cli, table, message):
    Path("task.toml").write_text(f"{bowl.TOML}[rig]\n{table}")
    assert message in cli(*RUN, 3, status=2).err
    assert not Path("runs").exists()


def test_safe_gains_come_back_when_the_terminal_is_closed(rig):
    machine = rig({"trial 4": "hang"})
    with Terminal("9") as terminal:
        machine.wait_for("hang")
        os.dup2(os.open(os.devnull, os.O_RDONLY), terminal.master)  # Closes the terminal.
    assert machine.after("hang")["gains"] in known_safe(before=4)
    assert study().trials[3].note == "interrupted by SIGHUP"


def test_after_a_restart_the_rig_falls_back_on_the_new_start(cli, rig):
    rig()
    cli(*RUN, 2)
    cli("restart", "runs/task", "--start", "a=0.1", "b=0.1")
    machine = rig({"trial 1": "crash"})
    cli(*RUN, 3)
    assert [event["gains"] for event in machine.events] == [{"a": 0.1, "b": 0.1}] * 3
