import json
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import bowl
import gpytorch
import heater
import pytest

from safe_tuner import AtMost, Between, InputError, Prior, SafetyWarning, StorageError, Tuner

HERE = Path(__file__).parent
WORKER = """
import sys, bowl
from safe_tuner import InputError
tuner = bowl.tuner(directory=sys.argv[1])
tuner._board.live_pictures = False
while len(tuner.trials) < int(sys.argv[2]):
    trial = tuner.ask()
    try:
        print(tuner.tell(trial, bowl.measure(trial.params)).number, flush=True)
    except InputError as error:
        assert "already told" in str(error)
"""


def worker(directory, trials):
    command = [sys.executable, "-W", "ignore", "-c", WORKER, str(directory), str(trials)]
    return subprocess.Popen(command, cwd=HERE, stdout=subprocess.PIPE, text=True)


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
def test_kills_at_random_moments_lose_no_trial_and_change_no_proposal(tmp_path):
    rng = random.Random(0)
    for _ in range(8):
        with worker(tmp_path, 5000) as process:
            first = process.stdout.readline()
            time.sleep(rng.uniform(0, 0.05))
            process.kill()
            told = {int(number) for number in (first + process.stdout.read()).split()}
        assert told
        assert told <= {trial.number for trial in Tuner.load(tmp_path).trials}
    survived = bowl.path(Tuner.load(tmp_path))
    assert survived == bowl.path(bowl.tuner(len(survived)))


def test_two_processes_share_a_study(tmp_path):
    with worker(tmp_path, 25) as first, worker(tmp_path, 25) as second:
        told = sorted(int(n) for process in (first, second) for n in process.stdout.read().split())
    assert (first.returncode, second.returncode) == (0, 0)
    assert (
        told
        == [trial.number for trial in Tuner.load(tmp_path).trials]
        == list(range(1, len(told) + 1))
    )


def test_an_untold_trial_is_shown_and_comes_with_a_warning(tmp_path):
    asked = bowl.tuner(2, directory=tmp_path).ask()
    resumed = Tuner.load(tmp_path)
    assert resumed.pending == asked
    with pytest.warns(SafetyWarning, match="asked before and never told"):
        assert resumed.ask() == asked


def test_the_same_definition_resumes_and_another_is_refused(tmp_path):
    bowl.tuner(1, directory=tmp_path)
    resumed = bowl.tuner(5, directory=tmp_path, parameters={"b": (0, 1), "a": (0, 1)})
    assert bowl.path(resumed) == bowl.path(bowl.tuner(6))
    with pytest.raises(InputError, match="constraints.load.at_most was 1.1 and is now 2.0"):
        bowl.tuner(directory=tmp_path, constraints={"load": AtMost(2)})


def test_code_is_not_stored_and_must_be_given_again(tmp_path):
    code = {
        "noise": {"load": lambda _: 0.1},
        "priors": {"load": Prior(kernel=gpytorch.kernels.RQKernel())},
    }
    bowl.tuner(2, directory=tmp_path, **code)
    with pytest.raises(InputError, match="Python code"):
        Tuner.load(tmp_path)
    assert Tuner.load(tmp_path, **code).ask() == bowl.tuner(2, **code).ask()


def newer_version(data):
    return data[:60] + (99).to_bytes(4) + data[64:]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: data[:1], "damaged|not a safe_tuner study"),
        (lambda data: b"something else" * 100, "damaged"),
        (lambda data: data.replace(b'"load":0.4', b'"load":0.1'), "checksum"),
        (newer_version, "format version 99"),
    ],
)
def test_a_damaged_file_is_refused_and_left_alone(tmp_path, damage, message):
    bowl.tuner(2, directory=tmp_path)
    file = tmp_path / "study.sqlite"
    file.write_bytes(broken := damage(file.read_bytes()))
    for opening in (Tuner.load, lambda folder: bowl.tuner(directory=folder)):
        with pytest.raises(StorageError, match=message):
            opening(tmp_path)
    assert file.read_bytes() == broken


def test_a_full_disk_refuses_the_tell_and_it_can_be_repeated(tmp_path, monkeypatch):
    tuner, connect = bowl.tuner(1, directory=tmp_path), sqlite3.connect
    trial = tuner.ask()

    def cramped(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA max_page_count = 1")
        return connection

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", cramped)
        with pytest.raises(StorageError, match="full"):
            tuner.tell(trial, bowl.measure(trial.params), note="x" * 50_000)
    assert len(tuner.trials) == 1
    tuner.tell(trial, bowl.measure(trial.params))
    assert len(Tuner.load(tmp_path).trials) == 2


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
def test_a_study_of_format_1_opens_whole(tmp_path):
    shutil.copy(HERE / "fixtures/format-1.sqlite", tmp_path / "study.sqlite")
    with closing(sqlite3.connect(tmp_path / "study.sqlite")) as connection:
        stored = {
            row["number"]: row
            for (body,) in connection.execute("SELECT body FROM events")
            for row in [json.loads(body)]
        }
    tuner = Tuner.load(tmp_path)
    assert [t.status for t in tuner.history] == ["safe"] * 6 + [
        "withdrawn",
        "violated",
        "failed",
        "aborted",
        "open",
    ]
    for trial in tuner.history:
        assert (trial.inputs, trial.metrics) == (
            stored[trial.number]["params"] | {"payload": 1.0},
            stored[trial.number]["metrics"],
        )
    assert tuner.is_safe(tuner.ask({"payload": 1}).params, {"payload": 1})


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
def test_a_study_of_format_2_opens_whole(tmp_path):
    shutil.copy(HERE / "fixtures/format-2.sqlite", tmp_path / "study.sqlite")
    tuner = Tuner.load(tmp_path)
    statuses = ["safe", "safe", "failed", "safe", "safe", "declined", "violated", "open"]
    assert [trial.status for trial in tuner.history] == statuses
    for trial in (t for t in tuner.trials if not t.failed):
        assert trial.metrics == pytest.approx(heater.metrics(**trial.params))
        logged = tuner._definition.twins["learned twin"].traces(tuner._record.log(trial.number))
        assert logged["output"] == pytest.approx(heater.rows(**trial.params)[:, 2], abs=1e-5)
    assert set(tuner.history[4].forecasts["learned twin"]) == {"error", "hottest"}
    assert [change.note for change in tuner._record.changes] == ["new element", "softer"]
    assert [trial.number for trial in tuner._record.trusted] == [4, 5, 7]
    assert tuner._definition.constraints == {"hottest": Between(0.5, 1.05)}
    assert tuner.is_safe(tuner.ask().params)
