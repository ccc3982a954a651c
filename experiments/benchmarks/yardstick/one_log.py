"""`suggest` on the yardstick: one file of each loop's start, as a logger would write it."""

import io
import json
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.experiments.benchmarks.benchmark import Benchmark, Run
from safe_tuner.experiments.benchmarks.yardstick.habits import HABITS, StepCase, step_case
from safe_tuner.experiments.benchmarks.yardstick.loop import Log
from safe_tuner.experiments.benchmarks.yardstick.other_laws import OTHER_LAW, OtherCase, other_case
from safe_tuner.experiments.benchmarks.yardstick.population import HELD_OUT, LINEAR
from safe_tuner.study.document import Document
from safe_tuner.study.trial import Values

_HABITS = (*HABITS, OTHER_LAW)
# Of the time, the set-point, the measurement, the action and two further columns.
_HEADINGS = (
    ("time", "setpoint", "output", "action", "error", "ambient"),
    ("Time (s)", "TIC101.SP", "TIC101.PV", "TIC101.OP", "TIC101.DEV", "TI204.PV"),
    ("a", "b", "c", "d", "e", "f"),
    ("millis", "Setpoint", "Input", "Output", "err", "vbat"),
    ("Channel 1", "Channel 2", "Channel 3", "Channel 4", "Channel 5", "Channel 6"),
    ("Zeit", "Sollwert", "Istwert", "Stellgröße", "Abweichung", "Umgebung"),
    ("", "", "", "", "", ""),
    ("t", "r", "y", "u", "e", "d"),
    ("Date", "AI_0417", "AI_0032", "AO_0008", "CALC_77", "AI_0033"),
    ("stamp", "期望", "实际", "输出", "误差", "环境"),
    ("x1", "x2", "x3", "x4", "x5", "x6"),
)
_ALLOWED_PEAK, _ABOUT_THE_STARTS, _SECONDS = 2.3, 1.05, 10.0


def habit_of(name: str) -> str:
    """They take turns, among the held-out loops and among the others."""
    own = [other for other in LINEAR if (other in HELD_OUT) == (name in HELD_OUT)]
    return _HABITS[(own.index(name) + own.index(name) // len(_HABITS)) % len(_HABITS)]


def as_file(log: Log, kind: int, rng: np.random.Generator) -> bytes:
    """With the headings of this kind, in any order, and some with the error and another sensor."""
    headings = _HEADINGS[kind % len(_HEADINGS)]
    error, rows = log["setpoint"] - log["output"], len(log["time"])
    other = 20 + np.cumsum(rng.standard_normal(rows)) / 50
    columns: list[Any] = [log["setpoint"], log["output"], log.get("action"), error, other]
    kept = [i for i, values in enumerate(columns[: rng.choice([3, 4, 5])]) if values is not None]
    cells = {
        headings[i + 1] or str(i): [f"{v:.7g}" for v in columns[i]] for i in rng.permutation(kept)
    }
    clock = [f"{t * (1000 if headings[0] == 'millis' else 1):.7g}" for t in log["time"]]
    if headings[0] == "Date":
        clock = [
            (datetime(2024, 5, 3, 23, 58) + timedelta(seconds=t)).isoformat(" ", "microseconds")
            for t in log["time"]
        ]
    table = [[headings[0], *cells]] * bool(headings[0]) + list(
        map(list, zip(clock, *cells.values(), strict=True))
    )
    text = io.StringIO()
    for row in table:
        if headings[0] == "Zeit":
            text.write(";".join(row).replace(".", ",") + "\r\n")
        elif headings[0] != "millis":
            text.write(",".join(row) + "\n")
        elif row is not table[0]:
            text.write(" ".join(f"{n}:{v}" for n, v in zip(table[0], row, strict=True)) + "\n")
    return text.getvalue().encode()


def _suggested(run: Run) -> Document:
    """In a process of its own, so that the time is the one that a user waits."""
    habit = habit_of(run.case) if run.method == "in turn" else run.method
    declared = other_case(run.case) if habit == OTHER_LAW else step_case(run.case, habit)
    rng = np.random.default_rng([run.seed, zlib.crc32(run.case.encode())])
    log = declared.record(declared.start, 1 + run.seed, rng)
    flags = [] if "action" in log else ["--gains", *(f"{n}={v}" for n, v in declared.start.items())]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "log.csv").write_bytes(
            as_file(log, LINEAR.index(run.case) // 3 + run.seed, rng)
        )
        command = "from safe_tuner.cli.main import main; raise SystemExit(main())"
        began = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", command, "suggest", "log.csv", "--json", *flags],
            cwd=folder,
            capture_output=True,
            encoding="utf-8",
        )
    result = {"habit": habit, "seconds": time.perf_counter() - began, "said": done.stderr}
    if done.returncode:
        return result
    answer = json.loads(done.stdout)
    gains = _as_typed(declared, answer["params"])
    scores = [declared.score(each) for each in (declared.start, gains)]
    acting = _acting(declared)
    return result | {
        "answer": {key: answer[key] for key in ("present", "params", "why", "limits", "predicted")},
        "start": acting,
        "stable": declared.loop.is_stable(gains),
        "peaks": [
            declared.loop.margins(each)["peak_sensitivity"] for each in (declared.start, gains)
        ],
        "cost": float(scores[1]["error"] / scores[0]["error"]),
        "overshoots": [float(each["overshoot"]) for each in scores],
        "overshoot limit": float(answer["limits"]["overshoot"].split()[-1]),
        "gain error": max(abs(answer["present"][n] / acting[n] - 1) for n in ("kp", "ki")),
    }


def _acting(declared: StepCase) -> Values:
    if not isinstance(declared, OtherCase):
        return declared.start
    return dict(zip(declared.start, declared.loop.firmware.acting(declared.start), strict=False))


def _as_typed(declared: StepCase, params: Values) -> Values:
    """A gain that was not suggested stays as it is."""
    acting = {name: params.get(name, value) for name, value in _acting(declared).items()}
    if "kd" in params:
        acting["kd"] = params["kd"]
    return declared.loop.firmware.typed(acting) if isinstance(declared, OtherCase) else acting


def _figures(runs: Sequence[Document]) -> dict[str, str]:
    answers = [run for run in runs if "cost" in run]
    quick = sum(run["seconds"] <= _SECONDS for run in answers)
    peaks = np.array([run["peaks"] for run in answers]).reshape(-1, 2)
    too_high = peaks[:, 1] > np.maximum(_ALLOWED_PEAK, _ABOUT_THE_STARTS * peaks[:, 0])
    costs = [run["cost"] for run in answers] or [np.nan]
    return {
        "loops": str(len(runs)),
        "answered": str(len(answers)),
        "within 10 s": str(quick),
        "median seconds": f"{np.median([run['seconds'] for run in runs]):.1f}",
        "kp and ki within 10 %": str(sum(run["gain error"] <= 0.1 for run in answers)),
        "unstable": str(sum(not run["stable"] for run in answers)),
        "highest peak sensitivity": f"{peaks[:, 1].max(initial=1.0):.2f}",
        "over 2.3 and the start's": str(too_high.sum()),
        "over the limit on overshoot": str(
            sum(r["overshoots"][1] > r["overshoot limit"] for r in answers)
        ),
        "median cost of the start's": f"{np.median(costs):.2f}",
        "highest": f"{max(costs):.2f}",
    }


SUGGEST = Benchmark(
    "`suggest` on one file of each linear loop, with the eight habits in turn",
    _suggested,
    dict.fromkeys(LINEAR, 1),
    ("in turn",),
    seeds=1,
    groups={
        "development": [name for name in LINEAR if name not in HELD_OUT],
        "held out": [name for name in LINEAR if name in HELD_OUT],
    },
    figures=_figures,
)
