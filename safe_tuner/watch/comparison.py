"""What the report's picture of the start against the best shows, as plain data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_tuner.advice.advisor import Advisor
from safe_tuner.models.space import Array
from safe_tuner.storage.record import Record
from safe_tuner.study.trial import Trial
from safe_tuner.watch import guides, twin_scene
from safe_tuner.watch.zoom import differing_span

Traces = dict[str, Array]

_MOST_PANELS = 12


def comparison(
    advisor: Advisor, record: Record, start: Trial, best: Trial, labels: Mapping[str, str]
) -> dict[str, Any] | None:
    """Different experiments cannot be laid over each other, so then the twin reruns both."""
    forecast = twin_scene.forecast_now(advisor)
    is_predicted = bool(forecast) and start.experiment != best.experiment
    first, last = (
        _predicted(forecast, trial) if is_predicted else _measured(record, trial)
        for trial in (start, best)
    )
    metrics = _metric_tables(advisor, record)
    targets = {"output": "setpoint", "measurement": "setpoint"} | guides.targets_in(metrics)
    targets = {
        name: goal
        for name, goal in targets.items()
        if name in first and (not isinstance(goal, str) or goal in first.keys() & last.keys())
    }
    names = [n for n in first if n in last and n != "time" and n not in targets.values()]
    names = [n for n in names if len({*first[n], *last[n]}) > 1] or names
    if not names:
        return None
    is_timed = all(len(t.get("time", ())) == len(t[n]) for t in (first, last) for n in names)
    panels: list[dict[str, Any]] = []
    for name in sorted(names, key=lambda name: name not in targets):
        times = [t["time"] if is_timed else np.arange(len(t[name])) for t in (first, last)]
        goals = [_goal(t, name, targets.get(name)) for t in (first, last)]
        lines = (
            guides.limit_lines(metrics, advisor.definition.constraints, name, last)
            if len(last[name])
            else {}
        )
        panel = {"times": times, "curves": [first[name], last[name]], "setpoint": goals[1]}
        panels.append(panel | {"label": labels.get(name, name), "limits": lines})
        if goals[0] is None or goals[1] is None:
            continue
        if not np.array_equal(goals[0], goals[1]):
            panels[-1]["start's setpoint"] = goals[0]
        # Beside a set-point that moves much, even a far smaller error looks the same.
        errors = [first[name] - goals[0], last[name] - goals[1]]
        if np.ptp(np.concatenate(errors)) < 0.5 * np.ptp(goals[1]):
            panel = {"times": times, "curves": errors, "setpoint": 0 * goals[1], "limits": {}}
            panels.append(panel | {"label": f"error of {labels.get(name, name)}"})
    judged = [panel for panel in panels if panel["setpoint"] is not None] or panels
    return {
        "panels": panels[:_MOST_PANELS],
        "span": differing_span([list(zip(p["times"], p["curves"], strict=True)) for p in judged]),
        "across": "time" if is_timed else "sample",
        "is_predicted": is_predicted,
        "has_best": start.number != best.number,
    }


def _measured(record: Record, trial: Trial) -> Traces:
    return {name: np.array(v, float) for name, v in (record.traces(trial.number) or {}).items()}


def _predicted(forecast: Any, trial: Trial) -> Traces:
    time, curves = forecast.response(trial.params)
    return {"time": time} | {name: twin_scene.band(draws)[0] for name, draws in curves.items()}


def _goal(traces: Traces, name: str, target: str | float | None) -> Array | None:
    if isinstance(target, str):
        return traces[target] if len(traces[target]) == len(traces[name]) else None
    return None if target is None else np.full(len(traces[name]), float(target))


def _metric_tables(advisor: Advisor, record: Record) -> guides.Tables:
    """From the learned twin, or else from what the command line has kept of the task file."""
    if name := twin_scene.responder(advisor):
        return advisor.definition.twins[name].describe()["metrics"]
    tasks = [record.document("simulation"), *(t["tables"] for t in record.series("task {}"))]
    return next((task["metrics"] for task in reversed(tasks) if task and "metrics" in task), {})
