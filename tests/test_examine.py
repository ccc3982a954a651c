"""The roles of a log's channels, found by their headings and by how they behave."""

import io

import numpy as np
import pytest
from one_log import DT, START, as_csv, file_of, record
from scipy.io import savemat
from scipy.signal import lfilter

from safe_tuner import InputError
from safe_tuner.suggestion import examine

LOG = record()
ROLES = {"time": "t", "setpoint": "r", "measurement": "y", "action": "u"}


def decoys(log):
    rng = np.random.default_rng(1)
    return {
        "error": log["r"] - log["y"],
        "speed": np.gradient(log["y"]),
        "room": 21 + rng.standard_normal(len(log["t"])).cumsum() / 30,
        "zero": 0 * log["t"],
        "row": np.arange(len(log["t"])),
    }


@pytest.mark.parametrize("seed", range(12))
def test_meaningless_headings_in_any_order_among_other_channels(seed):
    rng = np.random.default_rng(seed)
    gains = {"kp": rng.uniform(0.3, 1.5), "ki": rng.uniform(0.01, 0.04), "kd": seed % 2}
    sign = -1 if seed % 3 == 0 else 1
    log = record({name: sign * value for name, value in gains.items()}, sign=sign, seed=seed)
    columns = log | decoys(log)
    headings = {name: f"ch{index}" for index, name in enumerate(rng.permutation(list(columns)))}
    found = examine(as_csv({heading: columns[name] for name, heading in headings.items()}))
    assert found.roles == {role: headings[name] for role, name in ROLES.items()}
    assert not found.question and found.window is None


def test_headings_that_mean_either_thing_are_settled_by_behaviour():
    for measured, applied in (("Input", "Output"), ("Output", "Input")):
        columns = {"millis": 1000 * LOG["t"], "Setpoint": LOG["r"], measured: LOG["y"]}
        found = examine(as_csv(columns | {applied: LOG["u"]}))
        assert (found.roles["measurement"], found.roles["action"]) == (measured, applied)
        assert found.time[1] == pytest.approx(DT) and "milliseconds" in found.assumed["time"]


def test_a_file_without_times_asks_for_its_period():
    columns = {name: LOG[name] for name in "uyr"}
    assert "--period" in examine(as_csv(columns, headings=False)).question
    found = examine(as_csv(columns, headings=False), period=DT)
    assert found.table == {"period": DT, "signals": {"measurement": 2, "setpoint": 3}, "action": 1}


def test_a_count_of_the_rows_is_not_taken_for_seconds():
    columns = {"sample": np.arange(700), "SP": LOG["r"], "PV": LOG["y"], "OP": LOG["u"]}
    assert "--period" in examine(as_csv(columns)).question


def test_an_action_in_two_units_is_asked_about():
    columns = {"t": LOG["t"], "r": LOG["r"], "y": LOG["y"], "a": LOG["u"], "b": 2.55 * LOG["u"]}
    found = examine(as_csv(columns))
    assert found.choices == {"action": ["a", "b"]} and "--action" in found.question
    assert examine(as_csv(columns), action="5").table["action"] == "b"
    assert examine(as_csv(columns | {"b": LOG["u"]})).table["action"] == "a"


def test_the_measurement_is_the_one_that_the_controller_reads():
    smoothed = 40 + lfilter([0.1], [1, -0.9], LOG["y"] - 40)
    noisy = record(noise=0.2, seed=1)
    columns = {"t": LOG["t"], "r": LOG["r"], "a": smoothed, "b": noisy["y"], "u": noisy["u"]}
    assert examine(as_csv(columns)).roles["measurement"] == "b"


def test_a_trend_export_with_a_title_units_dates_and_words():
    rows = [
        f"03.05.2024;12:{int(t // 60):02}:{t % 60:04.1f};{r};{y:.3f};{u:.3f};AUTO".replace(
            ".", ","
        ).replace("03,05,", "03.05.")
        for t, r, y, u in zip(*(LOG[name] for name in "tryu"), strict=True)
    ]
    top = ["Export of 3 May 2024;;;;;", "Datum;Zeit;Soll;Ist;Ventil;Modus", ";;°C;°C;%;"]
    found = examine(io.BytesIO("\r\n".join([*top, *rows, ""]).encode("cp1252")))
    signals = {"measurement": "Ist", "setpoint": "Soll"}
    assert found.table == {"time": ["Datum", "Zeit"], "signals": signals, "action": "Ventil"}
    assert found.time[-1] == pytest.approx(LOG["t"][-1])


def test_other_formats_are_examined_too(tmp_path):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({name: LOG[name] for name in "tryu"})
    frame.to_parquet(tmp_path / "log.parquet")
    frame.to_excel(tmp_path / "log.xlsx", index=False)
    frame.to_csv(tmp_path / "with an index.csv")
    np.savetxt(tmp_path / "numpy.txt", frame.to_numpy(), header="t r y u")
    text = "".join("t={} r={} y={} u={}\n".format(*row) for row in frame.to_numpy())
    (tmp_path / "serial.log").write_text(f"booting\n{text}")
    for path in tmp_path.iterdir():
        assert examine(path).roles == ROLES, path
    savemat(tmp_path / "run3.mat", {"run3": {name: LOG[name] for name in "tryu"}})
    assert examine(tmp_path / "run3.mat").roles == {k: f"*.{name}" for k, name in ROLES.items()}


def test_of_two_heaters_it_takes_the_one_whose_set_point_moves():
    text = "".join(
        f"Stats {100 + t:.1f}: gcodein=0 mcu: bytes_write={7 * row} heater_bed: target=60 "
        f"temp={60 + row % 3 / 10} pwm={0.3 - row % 3 / 50:.3f} "
        f"extruder: target={r:g} temp={y:.2f} pwm={u:.3f}\n"
        for row, (t, r, y, u) in enumerate(zip(*(LOG[name] for name in "tryu"), strict=True))
    )
    found = examine(io.BytesIO(text.encode()))
    assert list(found.roles.values()) == [
        "timestamp",
        "extruder.target",
        "extruder.temp",
        "extruder.pwm",
    ]


@pytest.mark.parametrize("column", range(4))
def test_a_cell_that_is_no_number_is_named_unless_its_column_is_not_needed(column):
    rows = [row.split(",") for row in file_of(LOG).read().decode().splitlines()]
    rows[9][column] = "Bad"
    with pytest.raises(InputError, match="row 10: .* is 'Bad'"):
        examine(io.BytesIO("\n".join(map(",".join, rows)).encode()))
    sound = file_of(LOG).read().decode().splitlines()
    both = (
        f"{line},{row[column]}x" if not n else f"{line},{row[column]}"
        for n, (line, row) in enumerate(zip(sound, rows, strict=True))
    )
    assert examine(io.BytesIO("\n".join(both).encode())).roles["action"] == "OP"


def test_a_part_in_manual_is_left_out():
    log = record(goals=[45.0] * 250 + [55.0] * 650, manual=200)
    log["u"][:200] = log["u"][0]
    log["u"][-1] = log["u"][0] - 1  # so that the held value is no extreme
    begin, end = examine(file_of(log)).window
    assert begin == pytest.approx(200 * DT, abs=2 * DT) and end > 890 * DT


def test_a_set_point_that_follows_the_measurement_shows_manual():
    log = record(goals=[40.0] * 300 + [50.0] * 600, manual=200)
    log["r"][:200] = log["y"][:200]
    assert examine(file_of(log)).window[0] == pytest.approx(200 * DT, abs=2 * DT)


def test_two_loops_that_both_step_are_asked_about():
    other = record({"kp": 1.2, "ki": 0.02}, [40.0] * 200 + [30.0] * 500, seed=1)
    columns = {name: LOG[name] for name in "tryu"} | {f"{n}2": other[n] for n in "ryu"}
    assert examine(as_csv(columns)).choices["measurement"] in (["y", "y2"], ["y2", "y"])
    assert list(examine(as_csv(columns), setpoint="r2").roles.values()) == ["t", "r2", "y2", "u2"]


def test_of_a_long_log_one_step_is_taken_with_the_rest_before_it():
    log = record(goals=[40.0] * 3000 + [41.0] * 3000 + [51.0] * 3000 + [50.0] * 3000)
    begin, end = examine(file_of(log)).window
    assert 5500 * DT < begin < 5950 * DT and 6500 * DT < end < 9000 * DT


def test_the_cooling_after_the_heater_is_switched_off_is_left_out():
    log = record(START, [40.0] * 60 + [50.0] * 640 + [0.0] * 200, limits=(17, 100))
    assert examine(file_of(log)).window[1] == pytest.approx(699 * DT, abs=DT)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"measurement": "PVV"}, "did you mean 'PV'"),
        ({"measurement": "SP", "setpoint": "2"}, "two roles"),
        ({"window": (900, 1000)}, "fewer than 20 rows"),
        ({"window": (9, 1)}, "not after its start"),
        ({"setpoint": "SP", "setpoint_value": 3}, "not both"),
        ({"messages": "/etc"}, "unknown argument"),
    ],
)
def test_what_the_user_names_is_checked(given, cause):
    with pytest.raises(InputError, match=cause):
        examine(file_of(LOG), **given)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"just\nsome words\n", "no rows of numbers"),
        (b"%PDF-1.4", "a PDF file"),
        (b"t,y\n0,1\n1,2\n", "at least 20"),
    ],
)
def test_a_file_that_is_no_log_is_named_as_such(content, cause):
    with pytest.raises(InputError, match=cause):
        examine(io.BytesIO(content))


def test_a_bump_test_whose_measurement_ends_near_its_action_is_no_closed_loop():
    action = np.repeat([30.0, 70.0], [50, 250])
    reading = 40 + lfilter([0.02], [1, -0.97], action - 30)
    found = examine(as_csv({"t": np.arange(300) / 2, "MV": action, "PV": reading}))
    assert "as in manual" in found.question and "Record this test" in found.question
