import re
import shutil
import sys
from datetime import datetime, timedelta
from pathlib import Path

import bowl
import numpy as np
import pytest
from scipy.io import savemat

from safe_tuner import InputError
from safe_tuner.logs import digest, read_log, read_manifest
from safe_tuner.study.definition import define

TABLE = {"time": "t", "action": "CV", "signals": {"output": "PV", "setpoint": "SP"}}
T = np.arange(40) * 0.25
SP = np.where(T < 2, 20.0, 50.0)
PV = np.round(20 + 30 * (T >= 2) * (1 - np.exp(2 - T)), 3)
CV = np.round(2 * (SP - PV), 3)
TRUTH = {"time": T, "output": PV, "setpoint": SP, "action": CV}
NOON = datetime(2026, 3, 4, 11, 59, 55)
MIDNIGHT = datetime(2026, 3, 24, 23, 59, 55)


def csv(time=lambda t: f"{t:g}", heading="t"):
    rows = (
        f"{time(t)},{y:.3f},{r:.3f},{u:.3f}\n" for t, y, r, u in zip(T, PV, SP, CV, strict=True)
    )
    return f"{heading},PV,SP,CV\n{''.join(rows)}"


def dated(pattern, start=NOON):
    return csv(lambda t: (start + timedelta(seconds=t)).strftime(pattern))


@pytest.fixture
def read(tmp_path):
    def call(content, options=None, **changes):
        file = tmp_path / "log.csv"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = {key: value for key, value in (TABLE | changes).items() if value is not None}
        return read_log(file, table, **options or {})

    return call


def assert_same(log, expected=TRUTH, tolerance=1e-6):
    assert list(log) == list(expected)
    for name, values in expected.items():
        assert (log[name].dtype, log[name].shape) == (np.float64, values.shape)
        np.testing.assert_allclose(log[name], values, atol=tolerance, err_msg=name)


def part(first, last):
    return {name: values[first:last] for name, values in TRUTH.items()} | {
        "time": T[: last - first]
    }


BODY = csv().partition("\n")[2]
NUMBERED = {"time": 1, "action": 4, "signals": {"output": 2, "setpoint": 3}}


@pytest.mark.parametrize(
    ("content", "changes"),
    [
        (csv(), {}),
        (csv().rstrip(), {}),
        (csv().replace(",", "\t").encode("utf-16"), {}),
        ("Prüfstand;3\n\n" + csv().replace(",", ";").replace(".", ","), {}),
        ("# " + csv().replace(",", "  ") + "# end of run\n", {}),
        ("t,PV,SP,CV\n" + "".join(reversed(BODY.splitlines(True))), {}),
        (csv(lambda t: f"{t * 1000:g}").replace("\n", "\nms,°C,°C,%\n", 1), {}),
        (csv(lambda t: f"{7 + t * 1000:g}", "Time (ms)"), {"time": "time (ms)"}),
        (csv(lambda t: f"{t * 1e6:.0f}"), {"time_unit": "us"}),
        (csv(lambda t: str(1_780_000_000 * 10**9 + int(t * 1e9))), {}),
        (csv(), {"time": None, "period": 0.25}),
        (BODY, NUMBERED),
        ("logger 3\n" + csv().replace(",", ";").replace(".", ","), NUMBERED),
        (dated("%Y-%m-%dT%H:%M:%S.%f+02:00"), {}),
        (dated("%Y-%m-%d %H:%M:%S"), {}),  # Four rows share each second.
        (dated("%m/%d/%Y %I:%M:%S.%f %p"), {}),
        (dated("%d %b %Y %H:%M:%S.%f", MIDNIGHT), {}),
        (dated("%d/%m/%y %H:%M:%S.%f", MIDNIGHT), {}),
        (dated("%H:%M:%S.%f", MIDNIGHT), {}),
        (dated("%M:%S.%f"), {}),
        ("day," + dated("%d.%m.%Y,%H:%M:%S.%f", MIDNIGHT), {"time": ["day", "t"]}),
        (dated("%Hh%Mm%S.%f"), {"time_format": "%Hh%Mm%S.%f"}),
    ],
    ids=lambda _: "",
)
def test_tables_as_loggers_save_them_give_the_same_log(read, content, changes):
    assert_same(read(content, **changes))


def test_several_actions_and_other_units(read):
    log = read(csv(), action=["CV", {"channel": "PV", "scale": 1.8, "offset": 32}])
    assert_same(log, TRUTH | {"action": np.column_stack([CV, PV * 1.8 + 32])})


@pytest.mark.parametrize("delay", [-0.02, 0.02, 0.125, 0.16])
@pytest.mark.parametrize("seed", range(4))
def test_jitter_and_a_late_action_shift_no_sample_to_another_cycle(read, seed, delay):
    rng, rows = np.random.default_rng(seed), []
    for t, y, u in zip(T, PV, CV, strict=True):
        rows += [(t + rng.uniform(0, 0.05), f"{y},,"), (t + delay + rng.uniform(0, 0.05), f",,{u}")]
    rows += [(-0.02, ",20,"), (2 + min(delay, 0.02), ",50,")]
    text = "".join(f"{1.78e9 + t:.6f},{cells}\n" for t, cells in sorted(rows))
    log = read("t,PV,SP,CV\n" + text)
    # The last action may come after the last reading, which as the peak then moves up a cycle.
    assert (len(log["time"]) in (39, 40), log["output"].max()) == (True, PV.max())
    log = {name: values[:38] for name, values in log.items()}
    np.testing.assert_allclose(log["time"], T[:38], atol=0.04)
    assert_same(log | {"time": T[:38]}, part(0, 38))
    cut = read("t,PV,SP,CV\n" + text, step="setpoint")
    assert list(cut["setpoint"][:3]) in ([20, 50, 50], [20, 20, 50])


def test_a_slow_channel_is_interpolated_and_a_fast_one_keeps_its_peak(read):
    rows = (f"{i / 100},{'' if i % 10 else i / 50},{99 * (i == 333)}\n" for i in range(1001))
    text, signals = "t,slow,fast\n" + "".join(rows), {"slow": "slow", "fast": "fast"}
    log = read(text, signals=signals, action=None)
    np.testing.assert_allclose(log["slow"], 2 * np.arange(1001) / 100, atol=1e-9)
    coarse = read(text, signals=signals, action=None, period=0.1)
    assert (len(coarse["time"]), coarse["fast"].max(), coarse["fast"].argmax()) == (101, 99, 33)


TWO_STEPS = csv().replace(",50.000,", ",70.000,").replace(",70.000,", ",50.000,", 16)


def test_a_trial_is_cut_by_a_window_or_a_step(read):
    assert_same(read(csv(), window=[1, 5]), part(4, 21))
    assert_same(read(csv(), {"window": (3, np.inf)}, window=[1, 5]), part(12, 40))
    assert_same(read(csv(), step="setpoint"), part(7, 40))
    assert_same(read(csv(), step={"before": 1, "duration": 3}), part(4, 21))
    assert_same(read(TWO_STEPS, step={"number": 1}), part(7, 24))
    second = read(TWO_STEPS, {"step": 2}, step={"before": 0})
    assert_same(second, part(24, 40) | {"setpoint": np.full(16, 70.0)})


def test_a_step_is_found_in_a_noisy_set_point(read):
    noisy = SP + np.random.default_rng(0).normal(0, 0.1, 40)
    text = "".join(f"{t},{y},{r},0\n" for t, y, r in zip(T, PV, noisy, strict=True))
    assert list(read("t,PV,SP,CV\n" + text, step="setpoint")["output"]) == list(PV[7:])


LINES = csv().splitlines(True)


@pytest.mark.parametrize(
    ("content", "changes", "message"),
    [
        (csv(), {"action": "MV"}, "no channel 'MV'; did you .* it has 't', 'PV', 'SP', 'CV'"),
        ("Run 7\n" + csv().replace("t,PV,SP,CV", "a,b,c,d"), {}, "it has 'a', 'b', 'c', 'd'"),
        (csv()[:-10], {}, "cut off: it stops in the middle of row 41, after 9.5 s"),
        (csv()[:-3], {}, "cut off"),
        (csv().encode() + bytes(500), {}, "cut off"),
        (csv(), {"window": [0, 12]}, "cut off, or .* ends at 9.75 s"),
        (csv(), {"step": {"duration": 9}}, "cut off, or"),
        (csv(), {"window": [20, 30]}, "lasts 9.75 s"),
        (TWO_STEPS, {"step": "setpoint"}, "2 steps, at 2, 6 s"),
        (TWO_STEPS, {"step": {"number": 1, "duration": 5}}, "steps again at 6 s"),
        (csv(), {"step": "setpoint", "window": [3, 9]}, "no step"),
        ("".join(LINES[:10] + LINES[25:]), {}, "'PV' has no samples from 2 s to 6 s"),
        (re.sub(r"(?m)^([6-9][.\d]*),[^,]*", r"\1,nan", csv()), {}, "from 5.75 s to 9.75 s"),
        (csv().replace("\n5,48.506", "\n5,inf"), {}, "infinite at 5 s"),
        (csv() + BODY, {}, "goes back by 9.75 s"),
        (csv().replace("48.506", "#DIV/0!"), {}, "row 22: 'PV' is '#DIV/0!'"),
        (csv().replace("\n5,", "\n,"), {}, "row 22 has a value and no time"),
        (csv().replace(".", ","), {}, "decimal comma"),
        ("t;PV;SP;CV\n0;950;0;0\n1;1.050;0;0\n", {}, "could be 1.05 or 1050"),
        ("t PV SP CV\n0 1 2\n1 1 2\n", {}, "row 2 has 3 cells"),
        (csv(lambda t: 46085.5 + t / 86400), {}, "could count days"),
        (dated("%H:%M"), {}, "hours or minutes"),
        (
            csv(lambda t: f"0{1 + int(t) // 5}/02/2026 10:00:{t:05.2f}"),
            {},
            "day or the month could come first",
        ),
        (csv(), {"time": None}, "needs time.* or period"),
        (csv(), {"period": 1e-9}, "2000000 samples"),
        (csv(), {"peroid": 1}, "did you mean 'period'"),
        (csv(), {"signals": {"time": "t"}}, "cannot name a signal"),
        ("t,PV,SP,CV\n", {}, "no samples"),
        ("t,PV,SP,CV\n0,1,1,1\n", {}, "fewer than two"),
        ('{"t": [0, 1]}', {}, "it is JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_trusted_is_named(read, content, changes, message):
    with pytest.raises(InputError, match=message):
        read(content, **changes)


def test_a_cut_off_file_gives_what_is_whole_when_asked(read):
    with pytest.warns(UserWarning, match="cut off after 9.5 s"):
        assert_same(read(csv()[:-10], window=[0, 5]), part(0, 21))
    with pytest.warns(UserWarning, match="cut off"):
        assert_same(read(csv()[:-10], {"partial": True}, window=[0, 60]), part(0, 39))


def test_a_digest_knows_a_copy_and_tells_parts_apart(read):
    copy = read(csv().replace(",", ";").encode("utf-16"))
    assert digest(read(csv())) == digest(copy) == digest({k: list(v) for k, v in TRUTH.items()})
    others = read(csv(), window=[0, 5]), read(csv().replace("48.506", "48.507"))
    assert len({digest(log) for log in (copy, *others)}) == 3


def test_workbooks(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes about the run"])
    for name in ("first", "second"):
        sheet = book.create_sheet(name)
        for row in [["Heater"], [], ["t", "PV", "SP", "CV"]]:
            sheet.append(row)
        for t, *values in zip(T, PV, SP, CV, strict=True):
            sheet.append([MIDNIGHT + timedelta(seconds=t), *values])
        book.save(tmp_path / f"{name}.xlsx")
    assert_same(read_log(tmp_path / "first.xlsx", TABLE))
    assert_same(read_log(tmp_path / "second.xlsx", TABLE | {"sheet": "second"}))
    with pytest.raises(InputError, match="'first', 'second' all fit"):
        read_log(tmp_path / "second.xlsx", TABLE)
    assert_refused_when_cut(tmp_path / "first.xlsx", TABLE)


def assert_refused_when_cut(file, table):
    whole = file.read_bytes()
    for share in (0.3, 0.6, 0.97):
        file.write_bytes(whole[: int(len(whole) * share)])
        with pytest.raises(InputError, match="cut off"):
            read_log(file, table)


SCOPE = {
    "time": "scope.time",
    "action": "data(:, 2)",
    "signals": {"output": "scope.signals(1).values", "setpoint": "scope.signals(2).values"},
}


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_files(tmp_path, compressed):
    file, signals = tmp_path / "log.mat", np.array([(PV,), (SP,)], dtype=[("values", object)])
    variables = {"scope": {"time": T, "signals": signals}, "data": np.column_stack([T, CV])}
    savemat(file, variables, do_compression=compressed)
    assert_same(read_log(file, SCOPE))
    with pytest.raises(InputError, match=re.escape("(2).values', 'data(:,1)', 'data(:,2)'")):
        read_log(file, SCOPE | {"action": "data"})
    assert_refused_when_cut(file, SCOPE)
    savemat(file, {"t": T, "PV": PV, "SP": SP, "CV": CV}, format="4")
    assert_same(read_log(file, TABLE))


def test_matlab_files_of_version_7_3(tmp_path):
    h5py, file = pytest.importorskip("h5py"), tmp_path / "log.mat"
    with h5py.File(file, "w", userblock_size=512) as made:  # MATLAB stores arrays transposed.
        made["scope/time"], made["data"] = T[None], np.stack([T, CV])
        made["#refs#/a"], made["#refs#/b"] = PV[None], SP[None]
        references = [[made["#refs#/a"].ref], [made["#refs#/b"].ref]]
        made.create_dataset("scope/signals/values", data=references, dtype=h5py.ref_dtype)
    with file.open("r+b") as opened:
        opened.write(b"MATLAB 7.3 MAT-file")
    assert_same(read_log(file, SCOPE))
    assert_refused_when_cut(file, SCOPE)


ROS = {
    "action": "/loop.effort",
    "signals": {"output": "/joint_states.position[elbow]", "setpoint": "/goal"},
}


def write_bag(path, kind):
    pytest.importorskip("rosbags")
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg("float64 effort", "arm_msgs/msg/Loop"))
    types, messages = store.types, []
    for index, (t, y, u) in enumerate(zip(T, PV, CV, strict=True)):
        stamp = types["builtin_interfaces/msg/Time"](100 + int(t), int(t % 1 * 1e9))
        header = types["std_msgs/msg/Header"](*[0] * (kind == "ros1"), stamp, "")
        order = slice(None, None, 1 if index % 2 else -1)  # Joints come in any order.
        joints = ["wrist", "elbow"][order], np.array([0, y][order]), np.zeros(0), np.zeros(0)
        messages.append((t, "/joint_states", types["sensor_msgs/msg/JointState"](header, *joints)))
        messages.append((t + 0.001, "/loop", types["arm_msgs/msg/Loop"](u)))
    messages += [(t, "/goal", types["std_msgs/msg/Float64"](r)) for t, r in [(0, 20.0), (2, 50.0)]]
    if kind == "ros1":
        writer, serialize = rosbag1.Writer(path), store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin[kind.upper()]
        writer, serialize = (
            rosbag2.Writer(path, version=9, storage_plugin=plugin),
            store.serialize_cdr,
        )
    with writer:
        topics = {topic: message.__msgtype__ for _, topic, message in messages}
        connections = {t: writer.add_connection(t, n, typestore=store) for t, n in topics.items()}
        for t, topic, message in sorted(messages, key=lambda entry: entry[0]):
            writer.write(
                connections[topic], int((100 + t) * 1e9), serialize(message, topics[topic])
            )


@pytest.mark.parametrize("kind", ["ros1", "sqlite3", "mcap"])
def test_bags(tmp_path, kind):
    bag = tmp_path / ("log.bag" if kind == "ros1" else "log")
    write_bag(bag, kind)
    assert_same(read_log(bag, ROS))
    assert_same(read_log(bag, ROS | {"step": "setpoint"}), part(7, 40))
    stamped = {"output": {"channel": "joint_states/position/elbow", "time": "header.stamp"}}
    assert_same(read_log(bag, {"signals": stamped}), {"time": T, "output": PV})
    with pytest.raises(InputError, match=r"did you mean '/loop.effort'.*position\[elbow\]"):
        read_log(bag, ROS | {"action": "/lop.effort"})
    with pytest.raises(InputError, match="it has '/loop.effort'$"):
        read_log(bag, ROS | {"action": "/loop.force"})
    file = bag if kind == "ros1" else next(bag.glob("log*"))
    assert_same(read_log(shutil.copy(file, tmp_path / "renamed.bak"), ROS))
    if bag.is_dir():
        (bag / "metadata.yaml").unlink()
        with pytest.raises(InputError, match="cut off.*ros2 bag reindex"):
            read_log(bag, ROS)
    assert_refused_when_cut(file, ROS)


def test_a_bag_without_definitions_takes_them_from_msg_files(tmp_path):
    import sqlite3
    from contextlib import closing

    write_bag(tmp_path / "log", "sqlite3")
    file = next((tmp_path / "log").glob("*.db3"))
    with closing(sqlite3.connect(file)) as database, database:
        database.execute("DELETE FROM message_definitions")
    with pytest.raises(InputError, match="does not define arm_msgs/msg/Loop"):
        read_log(file, ROS)
    (tmp_path / "arm_msgs/msg").mkdir(parents=True)
    (tmp_path / "arm_msgs/msg/Loop.msg").write_text("float64 effort  # N m\n")
    assert_same(read_log(file, ROS | {"messages": "arm_msgs"}, folder=tmp_path))


def test_ulog_files(tmp_path, capsys):
    pytest.importorskip("pyulog")
    from struct import pack

    def message(kind, body):
        return pack("<HB", len(body), ord(kind)) + body

    parts = [b"ULog\x01\x12\x35\x01" + pack("<Q", 0)]
    parts.append(message("F", b"loop:uint64_t timestamp;double[2] value;"))
    parts += [message("A", pack("<BH", number, number) + b"loop") for number in (0, 1)]
    for t, y, r, u in zip(T, PV, SP, CV, strict=True):
        for number, values in enumerate([(y, r), (u, 0)]):
            parts.append(message("D", pack("<HQdd", number, int((5 + t) * 1e6), *values)))
    file = tmp_path / "log.ulg"
    file.write_bytes(b"".join(parts))
    signals = {"output": "loop.value[0]", "setpoint": "loop.value[1]"}
    table = {"signals": signals, "action": "loop:1.value[0]"}
    assert_same(read_log(file, table))
    with pytest.raises(InputError, match=re.escape("'loop.value[1]', 'loop:1.value[0]'")):
        read_log(file, table | {"action": "motor.value"})
    assert_refused_when_cut(file, table)
    assert capsys.readouterr().out == ""

    def with_dropout(milliseconds):  # after the sample at 5 s
        file.write_bytes(
            b"".join([*parts[:46], message("O", pack("<H", milliseconds)), *parts[46:]])
        )

    with_dropout(1500)
    with pytest.raises(InputError, match=r"dropped 1\.5 s at 5 s"):
        read_log(file, table)
    assert_same(read_log(file, table, window=(0, 4)), part(0, 17))
    with pytest.warns(UserWarning, match=r"dropped 1\.5 s"):
        read_log(file, table | {"max_gap": 2})
    with_dropout(30)
    with pytest.warns(UserWarning, match=r"dropped 0\.03 s"):
        assert_same(read_log(file, table))


@pytest.mark.parametrize(
    ("content", "module", "extra"),
    [(b"ULog\x01\x12\x35", "pyulog", "px4"), (b"\x89MCAP0", "rosbags.highlevel", "ros")],
)
def test_a_missing_library_gives_the_command(read, monkeypatch, content, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=re.escape(f'pip install ".[{extra}]"')):
        read(content)


def test_a_manifest_gives_each_recording_with_its_gains(tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "old/day.csv").write_text(csv())
    manifest, definition = tmp_path / "runs.csv", define(**bowl.ARGUMENTS)
    text = "log;a;b;from;to;load;status\nold/day.csv;0,1;0,2;;5;0,5;\nold\\day.csv;0,3;0,4;5;;;\n"
    manifest.write_text(text + ";0,9;0,9;;;;failed\n")
    first, second, crash = read_manifest(manifest, definition, TABLE)
    assert (first.params, first.given, second.given) == ({"a": 0.1, "b": 0.2}, {"load": 0.5}, {})
    assert_same(first.log, part(0, 21))
    assert_same(second.log, part(20, 40))
    assert (crash.log, crash.given.failed) == (None, True)
    shutil.copy(tmp_path / "old/day.csv", tmp_path / "copy.csv")
    for row, message in [
        ("copy.csv;0;0;0;5", "same as that of row 2"),
        ("gone;0;0", "cannot read"),
    ]:
        manifest.write_text(text + row)
        with pytest.raises(InputError, match=f"row 4: .*{message}.*Nothing was imported"):
            read_manifest(Path(manifest), definition, TABLE)


@pytest.mark.parametrize("hold", [False, True])
def test_resampling_keeps_the_highest_and_the_lowest_sample(read, hold):
    rng = np.random.default_rng(0)
    for _ in range(60):
        values, period = rng.normal(size=rng.integers(40, 80)), float(rng.choice([2.5, 4, 7]))
        first = rng.choice([0, len(values) - 2, rng.integers(len(values) - 1)])
        values[first : first + 2] = rng.permutation([9.0, -9.0])
        text = "t,y\n" + "".join(f"{t},{y:.3f}\n" for t, y in enumerate(values))
        signals = {"y": {"channel": "y", "hold": hold}}
        log = read(text, action=None, signals=signals, period=period)
        assert (log["y"].min(), log["y"].max()) == (-9, 9)
        assert abs(log["time"][log["y"].argmax()] - values.argmax()) <= 2 * period


def test_a_gap_that_is_allowed_is_still_named(read):
    text = "t,y\n" + "".join(f"{t},1\n" for t in range(400) if not 100 < t < 115)
    with pytest.warns(UserWarning, match="'y' has no samples from 100 s to 115 s"):
        assert len(read(text, action=None, signals={"y": "y"})["y"]) == 400


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [
        ("seconds_of_day", 1),
        ("SecondsOfDay", 1),
        ("time of day (s)", 1),
        ("time_of_day", 1),
        ("ms_of_the_day", 1e-3),
        ("minute_of_hour", 60),
        ("time_since_start_ms", 1e-3),
        ("day_time [ms]", 1e-3),
        ("t1_ms", 1e-3),
        ("time (1 ms)", 1e-3),
        ("time_days", 86400),
        ("TIMEMS", 1e-3),
        ("Time x10ms", None),
        ("Time [samples]", None),
        ("day_seconds", None),
        ("DayTime", None),
        ("time_10ms", None),
        ("ticks (0.1 s)", None),
    ],
)
def test_a_heading_gives_the_right_unit_or_none(read, heading, seconds):
    text = csv(lambda t: f"{1000 + 4 * t:g}", heading)
    if seconds:
        assert read(text, time=heading)["time"][1] == pytest.approx(seconds)
    else:
        with pytest.raises(InputError, match="set time_unit"):
            read(text, time=heading)


@pytest.mark.parametrize("row", ["{k},{y},5", "12:00:{k:02},{k},OK", "0;{k};{y}"])
@pytest.mark.parametrize("name", ["2", "3"])
def test_no_row_of_samples_is_taken_for_the_headings(read, row, name):
    text = "".join(row.format(k=k, y=20 + k / 2) + "\n" for k in range(40))
    with pytest.raises(InputError, match="without quotes"):
        read(text, time=None, action=None, period=1, signals={"y": name})


@pytest.mark.parametrize("header", ["t,2,1", "0,2,x", ",2,3"])
def test_a_number_can_be_a_heading(read, header):
    text = f"{header}\n" + "".join(f"{k},{20 + k},7\n" for k in range(40))
    log = read(text, time=None, action=None, period=1, signals={"y": "2"})
    assert list(log["y"]) == list(range(20, 60))


def test_a_matlab_structure_with_one_element_may_be_indexed_and_its_name_is_no_unit(tmp_path):
    savemat(tmp_path / "a.mat", {"h": {"time": T, "signals": {"values": PV}}})
    log = read_log(tmp_path / "a.mat", {"time": "h.time", "signals": {"y": "h.signals(1).values"}})
    assert_same(log, {"time": T, "y": PV})


def test_one_file_of_a_bag_is_read_only_if_it_is_all_of_it(tmp_path):
    write_bag(tmp_path / "bag", "sqlite3")
    file, metadata = tmp_path / "bag" / "bag.db3", tmp_path / "bag" / "metadata.yaml"
    assert_same(read_log(file, ROS))
    listed = r"( *- )bag\.db3\n"
    metadata.write_text(re.sub(listed, r"\g<0>\1bag_1.db3\n", metadata.read_text()))
    with pytest.raises(InputError, match="one of the 2 files of a split bag"):
        read_log(file, ROS)
    metadata.unlink()
    with pytest.raises(InputError, match="recorder was killed"):
        read_log(file.rename(file.with_name("bag_0.db3")), ROS)


@pytest.mark.parametrize(("top", "time"), [("# t_ms,y", 1), ("t,y\n#ms,V", "t"), ("# t_ms y", 1)])
def test_the_unit_is_found_in_a_comment_above_the_samples(read, top, time):
    text = top + "".join(f"\n{k}{',' if ',' in top else ' '}7" for k in range(30)) + "\n"
    log = read(text, time=time, action=None, signals={"y": 2 if time == 1 else "y"})
    assert log["time"][1] == 1e-3


@pytest.mark.parametrize(
    ("late", "rows"), [("u", range(20)), ("y", range(4)), ("y", range(96, 100))]
)
def test_no_peak_is_cut_off_because_another_channel_is_missing(read, late, rows):
    def text(peak):
        lines = ["t,y,i,u"]
        for k in range(100):
            cells = {"y": k / 100, "i": peak if k == rows[2] else k % 2, "u": 1}
            cells |= {late: ""} if k in rows else {}
            lines.append(",".join(map(str, [k, *cells.values()])))
        return "\n".join([*lines, ""])

    channels = {"action": "u", "signals": {"i": "i"} | ({"y": "y"} if late == "y" else {})}
    assert len(read(text(1), **channels)["i"]) == 100 - len(rows)
    with pytest.raises(InputError, match=f"'i' reaches 50 at {rows[2]} s"):
        read(text(50), **channels)
    assert read(text(50), {"window": (30, 90)}, **channels)["i"].max() == 1
