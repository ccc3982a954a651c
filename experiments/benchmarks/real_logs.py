"""Logs of real machines: is a run that was left out predicted from the others?

The files are their owners', and are not part of this project. `folder` holds a clone of each:

    git clone https://github.com/cellularmitosis/logs
    git clone https://github.com/Oshlo/ENME303-PID-Control-Assignment
    git clone https://github.com/fred-corp/ECAM-Control_Theory-TCLab
"""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.logs import read_log
from safe_tuner.models.space import Array
from safe_tuner.rollout import IAE, Peak
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError, SafetyWarning
from safe_tuner.study.trial import Measurement, Trial, Values
from safe_tuner.study.variables import AtMost
from safe_tuner.tuning.advising import judged
from safe_tuner.tuning.logs import with_log
from safe_tuner.tuning.tuner import Tuner
from safe_tuner.twins import LearnedTwin

Logged = tuple[Values, dict[str, Array]]


@dataclass(frozen=True)
class Machine:
    """As its owner would declare it. `runs` reads them from the `folder` within the clones."""

    folder: str
    runs: Callable[[Path], Iterator[Logged]]
    law: PID
    action_range: tuple[float, float]
    highest: float

    def study(self, runs: Sequence[Logged]) -> Tuner:
        metrics = {"error": IAE("output", "setpoint"), "highest": Peak("output")}
        start = runs[0][0]
        tuner = Tuner(
            dict.fromkeys(start, (0, 1000)),
            start,
            minimize="error",
            constraints={"highest": AtMost(self.highest)},
            twin=LearnedTwin(self.law, metrics, self.action_range),
        )
        for gains, log in runs:
            tuner.add(gains, log=log)
        return tuner


def _oven(folder: Path) -> Iterator[Logged]:
    """The gains are those in the files' names, two of which are wrong.

    The Arduino library took its period for 0.1 s, so ki acts 0.4 times as named and kd 2.5 times.
    """
    table = {"period": 0.25, "action": 3, "signals": {"setpoint": 1, "output": 2}}
    for number in range(5, 21):
        for path in folder.glob(f"run{number}-*.csv"):
            kp, ki, kd = map(float, re.findall(r"-[pid]([\d.]+)", path.name))
            yield {"kp": kp, "ki": 0.4 * ki, "kd": 2.5 * kd}, read_log(path, table)


def _cart(folder: Path) -> Iterator[Logged]:
    """The second of the lab's two carts, which has the most runs. Each file holds its gains."""
    for path in sorted(folder.glob("*/acf60p*.mat")):
        channels = {"output": 1, "setpoint": 3, "kd": 5, "ki": 6, "kp": 7}
        signals = {name: f"{path.stem}.Y({number}).Data" for name, number in channels.items()}
        table = {"time": f"{path.stem}.X.Data", "action": f"{path.stem}.Y(4).Data"}
        log = read_log(path, table | {"signals": signals})
        yield {name: float(log.pop(name)[0]) for name in ("kp", "ki", "kd")}, log


def _heater(folder: Path) -> Iterator[Logged]:
    """Each run begins in manual. Its automatic part counts up to the step in the second heater,
    which two of the three runs feed forward. Then come the two bump tests."""
    gains = {"kp": 4.2623, "ki": 4.2623 / 172.4}
    signals = {"output": "PV", "setpoint": "SP", "manual": "Man", "other": "DV"}
    for path in sorted(folder.glob("Real_Time*Auto_Mode*")):
        log = read_log(path, {"time": "t", "action": "MV", "signals": signals})
        manual, other = log.pop("manual"), log.pop("other")
        automatic = (manual == 0) & (other == other[0])
        yield gains, {name: values[automatic] for name, values in log.items()}
    for path in sorted(folder.glob("Open_loop_experiment_on_MV*")):
        log = read_log(path, {"time": "t", "action": "MV", "signals": {"output": "PV"}})
        yield gains, log | {"setpoint": np.full(len(log["time"]), 65.0)}


MACHINES = {
    "oven": Machine(
        "logs/20180114-pid-oven-tuning",
        _oven,
        PID("output", "setpoint", scale=11.3),
        (0, 255),
        28.5,
    ),
    "cart": Machine(
        "ENME303-PID-Control-Assignment/enme303-lab-results",
        _cart,
        PID("output", "setpoint", derivative_weight=1),
        (-12, 12),
        0.2,
    ),
    "heater": Machine(
        "ECAM-Control_Theory-TCLab/Code/Data",
        _heater,
        PID("output", "setpoint", {"kd": 0}),
        (0, 100),
        80.0,
    ),
}


def table(folder: Path | None, only: Sequence[str] = ()) -> list[dict[str, str]]:
    if folder is None:
        raise InputError("this benchmark needs --data, the folder that holds the clones")
    names = [checks.known(name, MACHINES, "machine") for name in only] or list(MACHINES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        return [_row(name, MACHINES[name], folder) for name in names]


def _foreseen(tuner: Tuner, gains: Values, log: dict[str, Array]) -> Trial:
    """The run with what the study predicts for its set-point and start, as a told trial has it."""
    result, stored, _ = with_log(tuner._definition, Measurement(), None, log, tuner._record)
    trial = Trial(0, gains, metrics=dict(result), predicted=tuner.predict(gains))
    return judged(tuner._definition, trial, stored, tuner._current)


def _row(name: str, machine: Machine, clones: Path) -> dict[str, str]:
    runs = list(machine.runs(clones / machine.folder))
    if not runs:
        raise InputError(f"the {name}'s logs are not in {clones / machine.folder}")
    tuner = machine.study(runs)
    guidance: Any = tuner._current().guidance
    errors, inside = [], []
    for index in (n for n in range(len(runs)) if n + 1 not in guidance.logs.left_out):
        others = machine.study(runs[:index] + runs[index + 1 :])
        trial = _foreseen(others, *runs[index])
        errors.append(abs(trial.predicted["error"].mean / trial.metrics["error"] - 1))
        inside += [
            p.low <= trial.metrics[n] <= p.high
            for n, p in trial.predicted.items()
            if n in trial.metrics
        ]
    return {
        "machine": name,
        "runs": str(len(runs)),
        "in manual": str(len(guidance.logs.manual)),
        "left out as odd": str(len(guidance.logs.left_out) - len(guidance.logs.manual)),
        "the twin guides": ", ".join(guidance.trusted) or "nothing",
        "median error of the IAE": f"{np.median(errors):.1%}",
        "largest": f"{max(errors):.1%}",
        "intervals that hold": f"{sum(inside)} of {len(inside)}",
    }
