"""Whatever our readers are given, they answer with a result or an `InputError`.

Each seed spoils a sound input in a few ways. FUZZ_SEEDS=100000 makes a long run of it.
"""

import os
import random
import re
from contextlib import suppress

import bowl
import numpy as np
import pytest

from safe_tuner import InputError
from safe_tuner.logs import read_log
from safe_tuner.storage import numbers, readings, spreadsheet
from safe_tuner.storage.table import open_table
from safe_tuner.study.definition import define
from safe_tuner.twins.learned import reading

pytestmark = pytest.mark.filterwarnings("ignore")

SEEDS = range(int(os.environ.get("FUZZ_SEEDS", 400)))
DEFINITION = define(**bowl.ARGUMENTS)
PIECES = [
    *",;\t|\n\r \"'#%=.-+e:/{}[]_\\\0\x1a\x1c\x85\xa0\ufeff\u200b\u2212\u0663\xb2\u0130",
    *("", "0", "-1", "1,5", "1.500", "1 000", "1e5", "1e-320", "1e308", "-1e308", "1e999"),
    *("9" * 400, "nan", "inf", "N/A", "#VALUE!", "true", "null", "_xD800_", "_x000D_", '""'),
    *("failed", "withdrawn", "violated", "pruned", "total", "status", "state", "params_a", "note"),
    *("cost (sd)", "trial", "log=", "12:30", "25:61:61 PM", "2024-02-30", "1/2/24 1:02", "(ms)"),
]
TRIALS = [
    "a,b,cost,load\n0.2,0.2,0.41,0.4\n0.3,0.2,0.32,0.5\n",
    "Monday\na;b;cost;load;status;failed\n0,2;0,2;0,41;0,4;ok;no\n0,9;0,9;;;failed;x\n",
    "trial,a,b,cost,cost (sd),load,more,status,reason,note\n1,0.2,0.2,4,0.1,0.4,7,safe,start,hi\n",
    "number,value,params_a,params_b,system_attrs_constraints:load,state\n0,4,0.2,0.2,-1,COMPLETE\n",
    "# a b cost load\n0.2 0.2 0.41 0.4\n",
]
RESULTS = ["cost=0.4 load=1e-3 failed=no note='a b'", '{"cost": 0.4, "load": null, "log": "a.csv"}']
CLOCKS = [
    *("{0}", "{0}.5", "17000000{0:02}", "23:59:{0:02}", "0:{0:02}.5"),
    *("2024-03-01T10:00:{0:02}", "13/02/2024 1:00:{0:02} PM", "1-Mar-24 10:00:{0:02}"),
]
LOG_KEYS = [
    *({}, {}, {}, {"step": "setpoint"}, {"window": [1, 9]}, {"period": 0.5}, {"decimal": ","}),
    *({"time": 1, "action": 4, "signals": {"output": 2}}, {"time": ["t", "u"]}, {"max_gap": 1}),
    *({"time_format": "%H:%M:%S"}, {"time_unit": "ms"}, {"step": {"before": 2, "duration": 5}}),
]
VALUES = [np.nan, np.inf, -1e99, 1e-320, 0, 1, 10**400, None, "", "x", "1", [], [1, 2], 1j, True]


def spoilt(text, draw):
    parts = re.split(r"([,;\t\n =])", text)
    for _ in range(draw.choice([0, 1, 1, 2, 3, 6])):
        at, piece = draw.randrange(len(parts) + 1), draw.choice(PIECES)
        to = draw.randrange(at, len(parts) + 1)
        parts = draw.choice(
            [
                *[[*parts[: at // 2 * 2], piece, *parts[at // 2 * 2 + 1 :]]] * 4,
                [*parts[:at], piece, *parts[at:]],
                parts[:at] + parts[to:],
                parts[:to] + parts[at:],
                parts[:at],
            ]
        )
    return "".join(parts)


def saved(text, draw, path):
    raw = text.encode(draw.choice(["utf-8"] * 6 + ["utf-8-sig", "utf-16", "cp1252"]), "replace")
    path.write_bytes(raw[: draw.randrange(len(raw) + 1)] if draw.random() < 0.1 else raw)
    return path


def a_number(draw, path):
    cell = "".join(draw.choices(PIECES, k=draw.randint(1, 3)))
    numbers.is_missing(cell)
    mark = numbers.decimal_mark([("here", cell), ("there", draw.choice(PIECES))], ";", "a flag")
    assert isinstance(numbers.read_number(cell, mark), float | None)


def a_result(draw, path):
    result = readings.from_text(spoilt(draw.choice(RESULTS), draw), ["cost", "load"])
    assert isinstance(result.failed, bool) and isinstance(result.note, str)


def a_table(draw, path):
    saved(spoilt(draw.choice(TRIALS), draw), draw, path)
    with open_table(path, draw.choice([[], ["a", "cost"]]), 2**20) as table:
        lines = [table.line, *(line for line, _ in table.rows)]
    assert lines == sorted(set(lines))


def past_trials(draw, path):
    saved(spoilt(draw.choice(TRIALS), draw), draw, path)
    for trial in spreadsheet.read_trials(path, DEFINITION):
        assert np.isfinite([trial.params["a"], trial.params["b"]]).all()
        assert trial.status != "safe" or trial.metrics.get("load", 0) <= 1.1


def a_log_file(draw, path):
    clock, delimiter = draw.choice(CLOCKS), draw.choice(",;\t")
    rows = [f"{clock.format(n)},{n / 4},{int(n > 2)},1" for n in range(draw.choice([3, 14]))]
    text = "\n".join(["t,y,r,u", *rows, ""]).replace(",", delimiter)
    table = {"time": "t", "action": "u", "signals": {"output": "y", "setpoint": "r"}}
    partial = draw.random() < 0.2
    log = read_log(
        saved(spoilt(text, draw), draw, path), table | draw.choice(LOG_KEYS), partial=partial
    )
    assert len({len(column) for column in log.values()}) == 1
    assert (np.diff(log["time"]) > 0).all()
    assert partial or all(np.isfinite(column).all() for column in log.values())


def a_log_of_arrays(draw, path):
    log = {name: [n / 10 for n in range(24)] for name in ("time", "action", "y", "spare")}
    for _ in range(draw.randint(0, 3)):
        name, value = draw.choice(list(log)), draw.choice(VALUES)
        column = log[name] if isinstance(log[name], list) else [0] * 24
        at, count = draw.randrange(len(column) + 1), draw.choice([1, 1, 2, 24])
        log[name] = draw.choice(
            [
                *[column[:at] + [value] * len(column[at : at + count]) + column[at + count :]] * 4,
                *(column[:at], column[::-1], [value] * 24, [[v, v] for v in column], value),
            ]
        )
    episode, _ = reading.read_log(log, ["action"], ["y"])
    assert 0 < episode.dt < np.inf
    assert all(np.isfinite(signal).all() for signal in episode.signals.values())


READERS = [a_number, a_result, a_table, past_trials, a_log_file, a_log_of_arrays]


@pytest.mark.parametrize("read", READERS)
def test_any_input_gives_a_result_or_an_input_error(read, tmp_path):
    results = 0
    for seed in SEEDS:
        try:
            with suppress(InputError):
                read(random.Random(seed), tmp_path / "input.csv")
                results += 1
        except Exception as error:
            error.add_note(f"with the seed {seed}")
            raise
    assert len(SEEDS) / 10 < results < len(SEEDS)  # Both answers were reached.


@pytest.mark.parametrize("times", [("1e308", "-1e308"), ("9" * 400 + ":00:00",) * 2])
def test_times_beyond_any_clock_are_refused(times, tmp_path):
    (tmp_path / "log.csv").write_text("t,y\n" + "".join(f"{time},1\n" for time in times))
    with pytest.raises(InputError):
        read_log(tmp_path / "log.csv", {"time": "t", "signals": {"y": "y"}})
