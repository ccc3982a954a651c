"""Lines of name=value, Parquet, MAT files named after their variable, and streams."""

import io
import os
import sys
import threading
import warnings

import numpy as np
import pytest
from scipy.io import savemat

from safe_tuner import InputError
from safe_tuner.logs import read_log, spooling
from safe_tuner.suggestion import example_log, suggest
from safe_tuner.workbench import Workbench

ROWS = 40
TIME, READING, DUTY = np.arange(ROWS) / 2, 20.25 + np.arange(ROWS), 0.75 - np.arange(ROWS) / 100


def lines(form):
    rows = zip(TIME, READING, DUTY, strict=True)
    return [form.format(t=t, y=y, u=round(u, 2)) for t, y, u in rows]


def read(tmp_path, rows, table, end="\n"):
    (tmp_path / "serial.log").write_text("\n".join(rows) + end, "utf-8")
    return read_log(tmp_path / "serial.log", table)


def table_of(output, setpoint, action, **clock):
    return {"signals": {"output": output, "setpoint": setpoint}, "action": action, **clock}


def is_the_recording(log):
    wanted = {"time": TIME, "output": READING, "setpoint": np.full(ROWS, 80), "action": DUTY}
    return all(np.allclose(log[name], values) for name, values in wanted.items())


@pytest.mark.parametrize(
    ("form", "table"),
    [
        ("t={t} goal=80 reading={y} duty={u}", table_of("reading", "goal", "duty", time="t")),
        ("SP:80,PV:{y},OP:{u}", table_of("pv", "sp", "op", period=0.5)),
        ("I (pid) SP: 80.0\tPV: {y}°C\tOP = {u}%", table_of("PV", "SP", "OP", period=0.5)),
        ("12:30:{t:06.3f} -> SP:80 PV:{y} OP:{u}", table_of("PV", "SP", "OP", time="timestamp")),
        ("[ {t}] ctl: sp=80; pv={y}; op={u}", table_of("pv", "sp", "ctl.op", time="timestamp")),
        (">goal:80\n>temp:{y}\n>duty:{u}", table_of("temp", "goal", "duty", period=0.5)),
        ("ok T:{y} /80.0 B:21.0 /0.0 @:{u} B@:0", table_of("T", "T.target", "@", period=0.5)),
        (
            "wanted speed: 80, real speed: {y}, duty: {u}, flags=0x1F",
            table_of("real speed", "wanted speed", "duty", period=0.5),
        ),
        (
            "Stats {t}: gcodein=0 mcu: freq=72000123 heater_bed: target=60 temp=59.8 pwm=0.250 "
            "sysload=0.2 extruder: target=80 temp={y} pwm={u}",
            table_of("extruder.temp", "extruder.target", "extruder.pwm", time="timestamp"),
        ),
    ],
)
def test_lines_of_names_and_values_are_read_among_other_text(tmp_path, form, table):
    rows = lines(form)
    rows = ["booting, please wait", "kp=2 ki=0.1", *rows[:9], "", "wifi: retry 2", *rows[9:], "bye"]
    assert is_the_recording(read(tmp_path, rows, table))


def test_lines_may_have_decimal_commas(tmp_path):
    rows = [row.replace(".", ",") for row in lines("t={t} goal=80 y={y} u={u}")]
    assert is_the_recording(read(tmp_path, rows, table_of("y", "goal", "u", time="t")))


def test_a_remark_and_a_torn_line_are_no_samples(tmp_path):
    rows = lines("t={t} goal=80 y={y} u={u}")
    rows = [
        *rows[:5],
        "next goal=5",
        *rows[5:20],
        "t=9.7 goal=8",
        *rows[20:],
        "t=20 goal=80 y=9 u=0",
    ]
    assert is_the_recording(read(tmp_path, rows, table_of("y", "goal", "u", time="t"), end=""))


def test_a_set_point_may_be_printed_only_as_it_changes(tmp_path):
    rows = lines("t={t} y={y} u={u}")
    rows = ["goal=20", *rows[:10], "goal=80", *rows[10:]]
    log = read(tmp_path, rows, table_of("y", "goal", "u", time="t"))
    assert np.allclose(log["output"], READING) and set(log["setpoint"][:9]) == {20}
    assert set(log["setpoint"][10:]) == {80}


def test_a_name_that_two_sections_have_is_refused_with_both(tmp_path):
    rows = lines("Stats {t}: bed: temp=60 pwm=0 tip: temp={y} pwm={u}")
    with pytest.raises(InputError, match="'temp' could be 'bed.temp' or 'tip.temp'"):
        read(tmp_path, rows, {"time": "timestamp", "signals": {"output": "temp"}})
    with pytest.raises(InputError, match="did you mean 'tip.temp'"):
        read(tmp_path, rows, {"time": "timestamp", "signals": {"output": "tip.tmp"}})


def test_a_table_with_a_column_of_such_remarks_stays_a_table(tmp_path):
    rows = ["t,goal,y,u,note", *lines("{t},80,{y},{u},kp=2 ki=1")]
    assert is_the_recording(read(tmp_path, rows, table_of("y", "goal", "u", time="t")))


@pytest.mark.parametrize("root", ["", "*."])
def test_one_table_reads_mat_files_whose_variable_is_named_after_them(tmp_path, root):
    for name in ("rec1", "rec2"):
        inner = {"t": TIME, "y": READING, "u": DUTY, "r": np.full(ROWS, 80)}
        savemat(tmp_path / f"{name}.mat", {name: inner})
        table = table_of(f"{root}y", f"{root}r", f"{root}u", time=f"{root}t")
        assert is_the_recording(read_log(tmp_path / f"{name}.mat", table))
    with pytest.raises(InputError, match="Write \\* for rec2"):
        read_log(tmp_path / "rec2.mat", table_of("rec1.y", "rec1.r", "rec1.u", time="rec1.t"))


def test_a_star_stands_for_the_only_matrix_but_not_for_one_of_two(tmp_path):
    matrix = np.column_stack([TIME, READING, np.full(ROWS, 80), DUTY])
    table = table_of("*(:,2)", "*(:,3)", "*(:,4)", time="*(:,1)")
    savemat(tmp_path / "a.mat", {"run7": matrix})
    assert is_the_recording(read_log(tmp_path / "a.mat", table))
    savemat(tmp_path / "a.mat", {"run7": matrix, "run8": matrix})
    with pytest.raises(InputError, match="there is no channel"):
        read_log(tmp_path / "a.mat", table)


@pytest.mark.parametrize("clock", ["seconds", "stamps", "durations", "text", "index"])
def test_parquet_is_read_with_any_kind_of_time(tmp_path, clock):
    pandas, _ = pytest.importorskip("pandas"), pytest.importorskip("pyarrow")
    durations = pandas.to_timedelta(TIME, unit="s")
    stamps = pandas.Timestamp("2024-05-03 23:59:50", tz="Europe/Rome") + durations
    times = {"seconds": TIME, "durations": durations, "text": [s.isoformat() for s in stamps]}
    frame = pandas.DataFrame({"t": times.get(clock, stamps), "y": READING, "r": 80, "u": DUTY})
    (frame.set_index("t") if clock == "index" else frame).to_parquet(tmp_path / "log")
    assert is_the_recording(read_log(tmp_path / "log", table_of("y", "r", "u", time="t")))


def test_a_parquet_file_is_refused_with_the_cause(tmp_path, monkeypatch):
    pandas, _ = pytest.importorskip("pandas"), pytest.importorskip("pyarrow")
    path = tmp_path / "log.parquet"
    pandas.DataFrame({"t": TIME, "y": READING, "mode": "auto", "xyz": [[1, 2]] * ROWS}).to_parquet(
        path
    )
    for name, cause in {"yy": "did you mean 'y'", "mode": "no numbers", "xyz": "lists"}.items():
        with pytest.raises(InputError, match=cause):
            read_log(path, {"time": "t", "signals": {"output": name}})
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut off or damaged"):
        read_log(path, {"time": "t", "signals": {"output": "y"}})
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match='pip install ".\\[parquet\\]"'):
        read_log(path, {"time": "t", "signals": {"output": "y"}})


def test_messages_name_a_stream_and_not_its_file(monkeypatch):
    with pytest.raises(InputError, match="^the upload: there is no channel"):  # noqa: SIM117
        with spooling.as_file(io.BytesIO(b"t,y\n0,1\n1,2\n"), "the upload") as path:
            read_log(path, {"time": "t", "signals": {"output": "z"}})
    assert not path.exists()
    with (
        pytest.warns(UserWarning, match="^the log is odd$"),
        spooling.as_file(io.BytesIO()) as path,
    ):
        warnings.warn(f"{path} is odd", stacklevel=1)
    monkeypatch.setattr(spooling, "MOST_BYTES", 5)
    with pytest.raises(InputError, match="too large"), spooling.as_file(io.BytesIO(b"123456")):
        pass


def test_the_program_that_writes_to_tell_may_be_the_one_that_asks(cli, monkeypatch, tmp_path):
    class Rig(io.BytesIO):
        def read(self, size):
            return example_log(Workbench(tmp_path).ask().params)

    found = suggest(io.BytesIO(example_log()), tmp_path)
    Workbench(tmp_path).tell(2, io.BytesIO(example_log(found.params)))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Rig()))
    assert "trial 3: safe" in cli("tell", tmp_path, "--log", "-").out


def test_a_log_may_come_on_standard_input_or_through_a_pipe(cli, monkeypatch, tmp_path):
    def on_standard_input(content):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))

    def next_log():
        words = cli("ask", "study").out.split()
        return example_log({name: float(value) for name, value in (w.split("=") for w in words)})

    on_standard_input(example_log())
    cli("suggest", "-", "--out", "study")
    on_standard_input(b"a,b\n1,2\n")
    assert "error: standard input:" in cli("tell", "study", "--log", "-", status=2).err
    assert "not both" in cli("tell", "study", "-", "--log", "-", status=2).err
    on_standard_input(next_log())
    assert "trial 2: safe" in cli("tell", "study", "--log", "-").out
    if hasattr(os, "mkfifo"):
        os.mkfifo(pipe := tmp_path / "pipe")
        threading.Thread(target=pipe.write_bytes, args=[next_log()], daemon=True).start()
        assert "trial 3: safe" in cli("tell", "study", "--log", pipe).out
