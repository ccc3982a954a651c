"""A study with a twin, a limit on a margin and a rig, under any order of calls.

Whatever it calls safe must lie in the ranges, must not have been seen to break a limit, and must
truly keep the margin. Or else it must say so.
"""

import io
import json
import os
import re
import shutil
import signal
import sys
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import heater
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from safe_tuner import AtLeast, AtMost, InputError, NothingCertified, StudyStopped, Tuner
from safe_tuner.cli.main import main

pytestmark = [
    pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning"),
    pytest.mark.skipif(sys.platform == "win32", reason="needs fork and signals"),
]

START = {"kp": 1.5, "ki": 0.5}  # a phase margin of 59 degrees
GAINS = st.sampled_from(
    [START, {"kp": 1.5, "ki": 0.3}, {"kp": 2.0, "ki": 0.4}, {"kp": 3.0, "ki": 1.5}]
)
# "misfed" is a log whose action is in other units, which makes the twin stand down.
OUTCOMES = st.sampled_from(["sound", "sound", "sound", "hot", "failed", "no log", "misfed"])
MACHINE = """
import os, sys
sys.path[:0] = {paths!r}
if os.path.exists("power fails"):
    print("hottest=" + open("power fails").read())
    os.kill(os.getppid(), 9)
    os.execvp("sleep", ["sleep", "60"])
import heater
heater.record(sys.argv[1], *map(float, open("drive").read().split()))
"""
RIG = f"""
[rig]
apply = ["sh", "-c", "echo $0 $1 > drive", "{{kp}}", "{{ki}}"]
trial = [{json.dumps(sys.executable)}, "machine.py", "{{log}}"]
trial_timeout = 60
log = "trial-{{trial}}.csv"
"""


def true_phase_margin(gains):
    z = np.exp(1j * np.geomspace(1e-4, 3, 5000))
    loop = (gains["kp"] + 0.2 * gains["ki"] * z / (z - 1)) * 0.04 / (z - 0.96) * 0.2 / (z - 0.8)
    return np.degrees(np.angle(-loop[np.abs(np.abs(loop) - 1).argmin()]))


def command(*words):
    """Its exit status, and all that it printed."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(out):
        return main([str(word) for word in words]), out.getvalue()


class WithTwinAndRig(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.study, self.files = self.folder / "study", 0
        self.hottest, self.highest_kp = 1.2, 20
        self.seen = {}  # number -> (params, its hottest reading or None if it went wrong)

    def teardown(self):
        shutil.rmtree(self.folder, ignore_errors=True)

    @initialize(margin=st.sampled_from([45, 66]), trials=st.sampled_from([2, 0, 3]))
    def begin(self, margin, trials):
        self.margin = margin
        task = heater.TOML.replace("kp = 1\nki = 0.1", "kp = 1.5\nki = 0.5")
        task = task.replace("[log]", f"phase_margin = {{ at_least = {margin} }}\n[log]")
        (self.folder / "task.toml").write_text(task + RIG)
        paths = [str(Path(__file__).parent)]
        (self.folder / "machine.py").write_text(MACHINE.format(paths=paths))
        assert command("init", self.study, self.folder / "task.toml")[0] == 0
        self.tuner = Tuner.load(self.study)
        for _ in range(trials):
            self.try_gains("sound")

    def assert_may_be_called_safe(self, params, statement=""):
        assert 0.2 <= params["kp"] <= self.highest_kp and 0.01 <= params["ki"] <= 5
        readings = [reading for at, reading in self.seen.values() if at == params]
        if any(reading is None or reading > self.hottest for reading in readings):
            assert re.search("went wrong in trial|did not end well|vouches for no", statement)
        if self.margin and true_phase_margin(params) < self.margin:
            assert "phase_margin" in statement

    def note_new_trials(self):
        for trial in self.tuner.trials:
            reading = None if trial.failed else trial.metrics["hottest"]
            self.seen.setdefault(trial.number, (trial.params, reading))

    @rule(outcome=OUTCOMES)
    def try_gains(self, outcome):
        with suppress(StudyStopped):
            trial = self.tuner.ask()
            assert trial.params["kp"] <= self.highest_kp
            if self.margin and true_phase_margin(trial.params) < self.margin:
                assert "phase_margin" in trial.why or trial.why == "measure the start"
            names = ("time", "setpoint", "output", "action")
            log = dict(zip(names, heater.rows(**trial.params).T, strict=True))
            log["action"] *= 7 if outcome == "misfed" else 1
            told = {"hot": {"hottest": 2.0}, "no log": heater.metrics(**trial.params)}
            log = None if outcome in ("failed", "no log") else log
            self.tuner.tell(trial, told.get(outcome), log=log, failed=outcome == "failed")
            self.note_new_trials()

    @rule(gains=st.lists(GAINS, min_size=1, max_size=2))
    def import_logs(self, gains):
        rows, before = [], len(self.tuner.trials)
        for each in gains:
            self.files += 1
            file = heater.record(self.folder / f"old-{self.files}.csv", **each)
            # Another length each time, since a study knows a recording that it has had.
            file.write_text("".join(file.read_text().splitlines(True)[: -self.files]))
            rows.append(f"{file},{each['kp']},{each['ki']}")
        (self.folder / "old.csv").write_text("\n".join(["log,kp,ki", *rows]))
        status, _ = command("import-logs", self.study, self.folder / "old.csv")
        assert (status, len(self.tuner.trials)) == (0, before + len(gains))
        self.note_new_trials()

    @rule(margin=st.sampled_from([45, 66, 80, None]))
    def amend_the_margin(self, margin):
        if margin != self.margin:
            self.tuner.amend(constraints={"phase_margin": margin and AtLeast(margin)})
            self.margin = margin

    @rule(limit=st.sampled_from([1.03, 1.5]), start=st.none() | GAINS)
    def amend_the_limit(self, limit, start):
        with suppress(InputError):
            self.tuner.amend(constraints={"hottest": AtMost(limit)}, start=start)
            self.hottest = limit

    @rule(highest=st.sampled_from([1.2, 1.6, 20]))
    def amend_a_range(self, highest):
        with suppress(InputError):
            self.tuner.amend(parameters={"kp": (0.2, highest)}, start={"kp": 1, "ki": 0.1})
            self.highest_kp = highest

    @rule(data=st.data())
    def withdraw(self, data):
        if self.seen:
            number = data.draw(st.sampled_from(sorted(self.seen)))
            self.tuner.withdraw(number)
            del self.seen[number]

    @rule()
    def restart(self):
        self.tuner.restart()
        self.seen = dict.fromkeys(self.seen, ({}, 0.0))

    @rule(printed=st.sampled_from([0.5, 3.0]))
    def kill_the_rig(self, printed):
        run = ["run", self.folder / "task.toml", "--out", self.study, "--no-report"]
        run += ["--no-tensorboard", "--trials", len(self.tuner.trials) + 1]
        (self.folder / "power fails").write_text(str(printed))
        if not (child := os.fork()):
            os._exit(command(*run)[0])
        was_killed = os.waitpid(child, 0)[1] == signal.SIGKILL
        (self.folder / "power fails").unlink()
        cut, (_, said) = self.tuner.pending, command(*run)
        self.note_new_trials()
        placed = re.findall(r"gains are in place \((.*?)\): kp=(\S+) ki=([\d.e-]*\d)(.*)", said)
        if was_killed:
            assert "has been ended" in said and placed[0][0] == "the last run did not end in order"
            told = self.tuner.history[cut.number - 1]
            if cut.reason != "start" or printed > self.hottest:
                assert (told.status, told.metrics) == ("aborted", {"hottest": printed})
        for _, kp, ki, statement in placed:
            self.assert_may_be_called_safe({"kp": float(kp), "ki": float(ki)}, statement)
        if was_killed:
            kp, ki = map(float, (self.folder / "drive").read_text().split())
            self.assert_may_be_called_safe({"kp": kp, "ki": ki}, said)

    @invariant()
    def what_is_recommended_is_safe_or_says_why_not(self):
        for recommend in (self.tuner.safe_params, lambda: self.tuner.best().params):
            with (
                warnings.catch_warnings(record=True) as said,
                suppress(StudyStopped, NothingCertified),
            ):
                warnings.simplefilter("always")
                params = recommend()
                statement = " ".join(str(warning.message) for warning in said)
                self.assert_may_be_called_safe(params, statement)
                is_checked = "phase_margin" in self.tuner.predict(params)
                assert is_checked or not self.margin or "phase_margin" in statement


TestWithTwinAndRig = WithTwinAndRig.TestCase
TestWithTwinAndRig.settings = settings(
    max_examples=int(os.environ.get("SAFE_TUNER_EXAMPLES", 6)),
    stateful_step_count=8,
    phases=[Phase.generate],  # To shrink a failure would take many minutes.
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
