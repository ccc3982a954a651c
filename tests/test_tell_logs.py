import io
import itertools
import json
import os
import shutil
import signal
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import bowl
import heater
import numpy as np
import pytest

from safe_tuner import Tuner
from safe_tuner.cli.main import main
from safe_tuner.study.twin import NoForecast
from safe_tuner.twins import LearnedTwin
from safe_tuner.watch.board import Board

QUIET = ("--no-report", "--no-tensorboard")


def begin(cli, *flags, task=heater.TOML):
    Path("task.toml").write_text(task)
    cli("init", "study", "task.toml", *flags)
    return heater.asked(cli)["params"]


@pytest.mark.parametrize("flags", [[], ["--no-twin"]])
def test_tell_computes_the_metrics_from_a_log_in_another_folder(cli, monkeypatch, flags):
    gains = begin(cli, *flags)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    heater.record("one.csv", **gains)
    told = json.loads(cli("tell", "../study", "--log", "one.csv", "oil=40", "--json").out)
    assert told["metrics"] == pytest.approx(heater.metrics(**gains) | {"oil": 40}, rel=1e-5)
    record = Tuner.load("../study")._record
    assert (record.log(1) is None, "output" in record.traces(1)) == (bool(flags), True)


def test_a_window_cuts_the_trial_out(cli):
    gains = begin(cli)
    heater.record("one.csv", **gains)
    assert "go with --log" in cli("tell", "study", "--window", 0, 10, status=2).err
    told = json.loads(cli("tell", "study", "--log", "one.csv", "--window", 0, 10, "--json").out)
    assert told["metrics"]["hottest"] == pytest.approx(heater.rows(**gains)[:51, 2].max(), 1e-5)


def test_a_recording_that_is_told_twice_is_named(cli):
    gains = begin(cli)
    cli("tell", "study", "--log", heater.record("one.csv", **gains))
    assert heater.asked(cli)["params"] != gains
    shutil.copy("one.csv", "copy.csv")
    for name in ("one.csv", "copy.csv"):
        assert "told for trial 1" in cli("tell", "study", "--log", name, status=2).err
    assert Tuner.load("study").pending.number == 2
    cli("withdraw", "study", 1)
    cli("tell", "study", "--trial", 1, "--log", "one.csv")


def test_a_repeat_without_noise_is_taken_and_the_same_file_is_not(cli):
    gains = begin(cli, "--no-twin")
    cli("tell", "study", "--log", heater.record("one.csv", **gains))
    assert heater.asked(cli)["params"] == gains
    cli("tell", "study", "--log", "one.csv", status=2)
    assert "very samples" in cli("tell", "study", "--log", heater.record("two.csv", **gains)).err


def test_a_bad_log_leaves_the_trial_open_but_never_loses_a_crash(cli):
    gains = begin(cli, task=heater.TOML.replace('"PV"', '"Temp"'))
    heater.record("one.csv", **gains)
    assert "PV" in cli("tell", "study", "--log", "one.csv", status=2).err
    assert "is left out" in cli("tell", "study", "--log", "one.csv", "--failed").err
    assert Tuner.load("study").trials[0].status == "failed"
    cli("ask", "study")
    Path("task.toml").write_text(heater.TOML)
    assert "takes it over" in cli("tell", "study", "--log", "one.csv", status=2).err
    cli("init", "study", "task.toml")
    assert "safe" in cli("tell", "study", "--log", "one.csv").out


def test_a_metric_that_the_log_cannot_tell_is_no_failure(cli):
    late = '[metrics]\nlate = { use = "peak", signal = "output", window = [100, 200] }'
    task = heater.TOML.replace("[metrics]", late).replace("[log]", "late = { at_most = 2 }\n[log]")
    told = cli("tell", "study", "--log", heater.record("one.csv", **begin(cli, task=task)))
    assert ("safe" in told.out, "late is unknown" in told.err) == (True, True)


def test_a_rig_hands_over_its_logs_and_keeps_a_limit_on_a_margin(cli):
    Path("record.py").write_text(
        f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); import heater\n"
        "heater.record(sys.argv[1], *map(float, sys.argv[2:]))"
    )
    command = json.dumps([sys.executable, "record.py", "{log}", "{kp}", "{ki}"])
    rig = f'[rig]\napply = ["true", "{{gains}}"]\ntrial = {command}\ntrial_timeout = 60\n'
    limits = "{ at_least = 0.9, at_most = 1.2 }\nphase_margin = { at_least = 60 }"
    task = heater.TOML.replace("{ at_most = 1.2 }", limits).replace("ki = 0.1", "ki = 0.2")
    Path("task.toml").write_text(f'{task}{rig}log = "trial-{{trial}}.csv"')
    assert "phase_margin" in cli("run", "task.toml", "--trials", 6, *QUIET).out
    tuner = Tuner.load("runs/task")
    assert "twin is trusted" in tuner.trials[-1].why
    s = 1j * np.geomspace(0.01, 10, 2000)
    for trial in tuner.trials:
        assert trial.status == "safe"
        assert trial.metrics == pytest.approx(heater.metrics(**trial.params), rel=1e-5)
        loop = (trial.params["kp"] + trial.params["ki"] / s) / (5 * s + 1) / (s + 1)
        assert 180 + np.angle(loop[np.argmin(np.abs(np.abs(loop) - 1))], deg=True) > 60
    assert tuner.best().metrics["error"] < 0.8 * tuner.trials[0].metrics["error"]


def test_a_person_names_the_log_at_the_prompt(cli, monkeypatch):
    Path("task.toml").write_text(heater.TOML + "[rig]")
    heater.record("my log.csv", 1, 0.1)
    monkeypatch.setattr(sys, "stdin", io.StringIO("\n'my log.csv'\n\n"))
    cli("run", "task.toml", "--trials", 1, *QUIET)
    assert Tuner.load("runs/task").trials[0].metrics == pytest.approx(heater.metrics(1, 0.1), 1e-5)


def test_old_recordings_come_in_bulk_and_only_once(cli):
    Path("task.toml").write_text(heater.TOML)
    cli("init", "study", "task.toml")
    gains = [(1, 0.1), (2, 0.3), (0.1, 0.05)]
    rows = [f"{heater.record(f'{kp}.csv', kp, ki)},{kp},{ki}," for kp, ki in gains]
    table = "\n".join(["log,kp,ki,status", *rows, ",19,4,failed"])
    Path("old.csv").write_text(table + "\nmissing.csv,3,1,")
    assert "row 6" in cli("import-logs", "study", "old.csv", status=2).err
    assert not Tuner.load("study").trials
    Path("old.csv").write_text(table)
    assert "outside the box" in cli("import-logs", "study", "old.csv").err
    tuner = Tuner.load("study")
    assert [t.status for t in tuner.trials] == ["safe"] * 3 + ["failed"]
    assert tuner.trials[1].metrics == pytest.approx(heater.metrics(2, 0.3), rel=1e-5)
    tuner.withdraw(2)
    assert "already holds" in cli("import-logs", "study", "old.csv", status=2).err
    assert "stands down" not in cli("ask", "study").err


def manifest(lengths):
    rows = ["log,kp,ki"]
    for index, length in enumerate(lengths):
        file = heater.record(f"{index}.csv", 1 + index, 0.1)
        file.write_text("".join(file.read_text().splitlines(True)[: length + 1]))
        rows.append(f"{file},{1 + index},0.1")
    Path("old.csv").write_text("\n".join(rows))


@pytest.mark.parametrize("flags", [[], ["--no-twin"]])
def test_a_log_that_is_short_among_the_others_is_refused_or_named(cli, flags):
    Path("task.toml").write_text(heater.TOML)
    cli("init", "study", "task.toml", *flags)
    manifest([25, 150, 150])
    assert "row 2: the log lasts 4.8 s" in cli("import-logs", "study", "old.csv", status=2).err
    manifest([80, 150, 150])
    assert "in row 2, the log lasts 15.8 s" in cli("import-logs", "study", "old.csv").err
    file = heater.record("short.csv", **heater.asked(cli)["params"])
    file.write_text("".join(file.read_text().splitlines(True)[:91]))
    assert "the log lasts 17.8 s" in cli("tell", "study", "--log", file).err


def killed_at(statement, *words):
    """Whether the verb got as far as that statement of SQL."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] == signal.SIGKILL
    connect, count = sqlite3.connect, itertools.count()

    def watched(*given, **named):
        connection, writing = connect(*given, **named), []

        def watch(sql):  # A transaction that only reads has one moment that matters.
            writing.extend(["BEGIN IMMEDIATE"] * (sql == "BEGIN IMMEDIATE"))
            if (writing or sql.startswith("BEGIN")) and next(count) == statement:
                os.kill(os.getpid(), signal.SIGKILL)

        connection.set_trace_callback(watch)
        return connection

    sqlite3.connect = watched
    os._exit(main(list(words)))


def contents(study):
    with closing(sqlite3.connect(f"{study}/study.sqlite")) as file:
        tables = ("events", "documents", "logs")
        return [file.execute(f"SELECT * FROM {table}").fetchall() for table in tables]


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
@pytest.mark.parametrize("words", [("tell", "--log", "0.csv"), ("import-logs", "old.csv")])
def test_a_kill_at_any_statement_stores_all_or_nothing(cli, monkeypatch, words):
    monkeypatch.setattr(Board, "told", lambda *_, **__: None)
    monkeypatch.setattr(LearnedTwin, "forecast", lambda *_: NoForecast({"*": "to save time"}))
    Path("task.toml").write_text(heater.TOML)
    cli("init", "before", "task.toml")
    if words[0] == "tell":
        cli("ask", "before")
    manifest([150, 150])
    shutil.copytree("before", "after")
    cli(words[0], "after", *words[1:])
    outcomes, states = [], [contents("before"), contents("after")]
    for statement in itertools.count():
        shutil.copytree("before", study := f"killed-{statement}")
        was_killed = killed_at(statement, words[0], study, *words[1:])
        outcomes.append(states.index(contents(study)))
        if not was_killed:
            break
    assert outcomes == sorted(outcomes) and outcomes.count(0) > 10 and outcomes[-1] == 1


def test_an_import_that_fails_half_way_leaves_the_study_as_it_was_in_memory_too(tmp_path):
    tuner = bowl.tuner(3, directory=tmp_path)
    before = tuner.history, tuner.best()
    with pytest.raises(KeyboardInterrupt), tuner._record.all_or_none():
        tuner.add({"a": 0.3, "b": 0.3}, bowl.measure({"a": 0.3, "b": 0.3}))
        assert len(tuner.trials) == 4
        raise KeyboardInterrupt
    assert (tuner.history, tuner.best()) == before
    assert tuner.ask() == bowl.tuner(3).ask()


@pytest.mark.parametrize("flags", [[], ["--no-twin"]])
def test_a_told_metric_that_hides_a_violation_in_the_log_is_named(cli, flags):
    gains = begin(cli, *flags, task=heater.TOML.replace("at_most = 1.2", "at_most = 0.5"))
    told = cli("tell", "study", "--log", heater.record("one.csv", **gains), "hottest=0.4")
    truth = heater.metrics(**gains)["hottest"]
    assert f"hottest is taken as told, 0.4, but its log gives {truth:.6g}" in told.err
