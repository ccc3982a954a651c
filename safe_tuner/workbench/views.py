"""What a person sees of a study, as plain data: dictionaries, lists, numbers and text."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from safe_tuner.advice.advisor import Advisor
from safe_tuner.advice.objections import objections
from safe_tuner.storage.record import Record
from safe_tuner.study import review
from safe_tuner.study.checks import describe
from safe_tuner.study.definition import LEARNED
from safe_tuner.study.errors import InputError, NothingCertified, StudyStopped
from safe_tuner.study.outcome import broken_limits
from safe_tuner.study.trial import Prediction, Trial, Values
from safe_tuner.study.variables import AtLeast, AtMost, Domain
from safe_tuner.tuning import notices
from safe_tuner.watch import scene, twin_scene
from safe_tuner.watch.zoom import transient_end

View = dict[str, Any]

_MOST_POINTS = 300  # of a curve
_MOST_TRACED = 12  # the latest trials, besides the first
_SLIDER_REACH = 4.0  # the factor beyond the gains that have run


def overview(advisor: Advisor, record: Record) -> View:
    definition, recommendation = advisor.definition, advisor.recommendation({})
    best, pending = recommendation.best_or_none(), record.pending
    trials = [t for t in record.by_number.values() if t.status not in ("open", "abandoned")]
    traced = {t.number for t in record.trusted[:1] + record.trusted[-_MOST_TRACED:]}
    ran = [*definition.starts, *(t.params for t in record.by_number.values())]
    latest = max((trial.number for trial in record.finished), default=record.restarted_after)
    replaced = [
        t for t in record.by_number.values() if t.status == "abandoned" and t.number > latest
    ]
    return {
        "objective": definition.objective,
        "metrics": definition.metrics,
        "gains": {
            name: _slider(domain, [each[name] for each in ran], definition.fixed.get(name))
            for name, domain in definition.parameters.items()
        },
        "limits": {
            name: {
                "words": str(limit),
                "value": limit.limit if isinstance(limit, AtMost | AtLeast) else None,
                "aim": definition.safety.aims.get(name),
            }
            for name, limit in (definition.constraints | definition.margins).items()
        },
        "start": definition.starts[0],
        "best": best and {"trial": best.number, "params": best.params},
        "next": pending
        and {"trial": pending.number, "params": pending.params, "why": _why(pending)},
        "converged": review.converged(definition, record.trusted),
        "stopped": recommendation.stopped,
        "replaced": [{"trial": trial.number, "params": trial.params} for trial in replaced],
        "caveats": _caveats(advisor, replaced),
        "trials": [_trial(advisor, t, record if t.number in traced else None) for t in trials],
        "plant": (plant := _plant(advisor)),
        "law": _law(advisor) if plant else "",
    }


def preview(advisor: Advisor, params: Values) -> View:
    if forecast := twin_scene.forecast_now(advisor):
        forecast.run_ahead(params)
    reasons = objections(advisor, params, {})
    found = {
        "params": params,
        "certified": not reasons,
        "is_start": advisor.definition.is_start(params, {}),
        "objections": list(reasons.values()),
        "in_doubt": [name for name in reasons if name],
        "caveats": [] if reasons else advisor.recommendation({}).caveats(params),
        "predicted": _predictions(advisor.predict(params, {})),
        "setpoint_step": None,
        "load_step": None,
    }
    if forecast:
        machine = forecast.loops[0].machine
        time, curves = forecast.response(params)
        shown = {"signal": machine.signals[0], "action": "action"}
        goal = twin_scene.setpoint_of(advisor, machine.signals[0], curves)
        found["setpoint_step"] = _response(time, curves, shown, goal) | {"name": shown["signal"]}
        if forecast.has_load_response:
            size, time, curves = forecast.load_response(params)
            found["load_step"] = _response(time, curves, shown) | {"size": size}
    return found


def safe_set(advisor: Advisor, record: Record) -> View | None:
    if not advisor.models.trials:
        return None
    older = scene.outdated(advisor, record.finished)
    shown = scene.scene_of(advisor, scene.best_of(advisor, {}), record.pending, older, {}, None)
    pieces = shown.get("slices") or [shown | {"names": [shown["name"]], "y": np.zeros(0)}]
    return {
        "logarithmic": shown["log"],
        "slices": [
            {
                "names": piece["names"],
                "x": _plain(piece["x"]),
                "y": _plain(piece["y"]),
                "certified": (piece["certified"] & (not shown["stopped"])).astype(int).tolist(),
            }
            for piece in pieces
        ],
    }


def _why(trial: Trial) -> str:
    """Without what the caveats say, and without which twin guides."""
    return (
        review.HELD
        if trial.why.startswith(review.HELD)
        else trial.why.partition(" (the ")[0].partition(" (no twin")[0]
    )


def _caveats(advisor: Advisor, replaced: list[Trial]) -> list[str]:
    found = []
    for trial in (t for t in advisor.evidence.as_told[-1:] if t.status != "safe"):
        with suppress(NothingCertified, StudyStopped):
            fallback = describe(advisor.recommendation({}).fallback())
            found.append(f"trial {trial.number} went wrong. Put the machine back on {fallback}")
    found += [
        f"trial {trial.number} is no longer proposed. If it has run already, choose it under the "
        "gains that ran"
        for trial in replaced
    ]
    troubles = [*notices.of_best(advisor, {}), *notices.of_troubles(advisor, set())]
    # A limit that holds the study is named twice, and the second time with the way out.
    return found + [t for t in dict.fromkeys(troubles) if not any(t in o != t for o in troubles)]


def _slider(domain: Domain, ran: list[float], fixed: float | None) -> View:
    """A wide range would leave the gains that matter on a few pixels."""
    low, high = domain.low, domain.high
    by_factors = min(ran) * max(ran) > 0
    if by_factors:
        sizes = np.outer(ran, [1 / _SLIDER_REACH, _SLIDER_REACH])
        low, high = max(low, float(sizes.min())), min(high, float(sizes.max()))
    elif any(ran):
        low, high = np.clip(_SLIDER_REACH * np.array([min(ran), max(ran)]), low, high).tolist()
    return {
        "low": low if fixed is None else fixed,
        "high": high if fixed is None else fixed,
        "by_factors": by_factors and low * high > 0,
    }


def _trial(advisor: Advisor, trial: Trial, record: Record | None) -> View:
    traces = (record and record.traces(trial.number)) or {}
    return {
        "trial": trial.number,
        "params": trial.params,
        "status": trial.status,
        "metrics": trial.metrics,
        "remarks": list(filter(None, [*broken_limits(advisor.definition, trial), trial.note])),
        "traces": {name: _plain(np.array(values, float)) for name, values in traces.items()},
    }


def _plant(advisor: Advisor) -> View | None:
    if forecast := twin_scene.forecast_now(advisor):
        with suppress(InputError):
            plant, fits = forecast.plant(), []
            for number, (time, signals) in list(forecast.fits().items())[-_MOST_TRACED:]:
                name, rows = next(iter(signals)), _rows(time)
                measured, model = (_plain(values[rows]) for values in signals[name])
                fit = {"trial": number, "name": name, "time": _plain(time[rows])}
                fits.append(fit | {"measured": measured, "model": model})
            return {"words": plant.in_words(), "sections": plant.sections(), "fits": fits}
    return None


def _law(advisor: Advisor) -> str:
    twin = advisor.definition.twins[LEARNED].describe()["controller"]
    if twin["use"] != "pid":
        return ""
    absent = [
        name for name, value in twin["fixed"].items() if not isinstance(value, float) or not value
    ]
    terms = "".join(
        t for t, name in zip("PID", twin["names"].values(), strict=True) if name not in absent
    )
    found = twin_scene.forecast_now(advisor).fitting.findings
    beyond = [words for name, words in found.items() if name != "first integral"]
    shown = f" From the logs: {'; '.join(beyond)}." if beyond else ""
    return f"The controller is a {terms} in {twin['form']} form.{shown}"


def _predictions(predicted: Mapping[str, Prediction]) -> View:
    return {name: ends._asdict() for name, ends in predicted.items()}


def _response(
    time: Any, curves: Mapping[str, Any], shown: Mapping[str, str], goal: Any = None
) -> View:
    """Most points go to the transient, which may be a small part of a long log."""
    settled = transient_end([(time, twin_scene.band(curves[shown["signal"]])[0])])
    indices, last = np.arange(len(time)), np.searchsorted(time, settled)
    rows = np.union1d(indices[:last][_rows(time[:last], 0.8)], indices[_rows(time, 0.2)])
    bands = {
        key: dict(zip(("mean", "low", "high"), map(_plain, band), strict=True))
        for key, name in shown.items()
        if name in curves
        for band in [twin_scene.band(curves[name][:, rows])]
    }
    setpoint = None if goal is None else _plain(goal[rows])
    return {"time": _plain(time[rows]), "settled": settled, "setpoint": setpoint, **bands}


def _rows(time: Any, share: float = 1.0) -> slice:
    return slice(None, None, math.ceil(len(time) / (share * _MOST_POINTS)))


def _plain(values: Any) -> list[float | None]:
    """Seven digits draw a curve as well as seventeen. None stands where there is no value."""
    return [float(f"{value:.7g}") if math.isfinite(value) else None for value in values.tolist()]
