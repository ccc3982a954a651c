"""What the pictures of twins show, as plain data. A twin is known only by what it can do."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from safe_tuner.advice.advisor import Advisor
from safe_tuner.advice.consultation import situation_of
from safe_tuner.advice.guidance import was_guided
from safe_tuner.rules.trust import is_trusted
from safe_tuner.storage.record import Record
from safe_tuner.study.checks import describe
from safe_tuner.study.errors import NothingCertified
from safe_tuner.study.evidence import Evidence
from safe_tuner.study.health import stop_reason
from safe_tuner.study.trial import Trial, Values
from safe_tuner.study.twin import MARGINS, kind_of, margins_among
from safe_tuner.watch.curves import bounds
from safe_tuner.watch.guides import targets_in

Scene = dict[str, Any]

_MOST_SIGNALS, _MOST_ACTIONS = 3, 2
_LATEST = 60  # trials in a twin's record
_MOST_FITS = 24
_FIRST, _MISHAPS = 20, 4
_MOST_TO_PROPOSE_FROM = 200  # trials


def responder(advisor: Advisor) -> str | None:
    """The name of the twin that predicts whole responses."""
    twins = advisor.definition.twins if advisor.guidance else {}
    return next((name for name, twin in twins.items() if hasattr(twin, "traces")), None)


def forecast_now(advisor: Advisor) -> Any:
    """That twin's forecast from all trials, or None if it stands down."""
    name = responder(advisor)
    return (
        _if_responsive(advisor.guidance.draws[name].forecast) if advisor.guidance and name else None
    )


def forecast_before(advisor: Advisor, trial: Trial) -> Any:
    """That twin's forecast from the trials that were told before this one. It takes a fit."""
    name, trials = responder(advisor), advisor.evidence.as_told
    assert advisor.guidance and name
    earlier = trials[: [other.number for other in trials].index(trial.number)]
    situation = situation_of(
        Evidence(advisor.definition, earlier), trial.context, advisor.guidance.situation.store
    )
    return _if_responsive(advisor.definition.twins[name].forecast(situation))


def _if_responsive(forecast: Any) -> Any:
    return forecast if getattr(forecast, "loops", None) else None


def next_trial(advisor: Advisor) -> Trial | None:
    """The open trial, or else what `ask` would give, if that takes no slow work. None is stored."""
    assert advisor.guidance
    context, store = advisor.guidance.situation.context, advisor.guidance.situation.store
    assert isinstance(store, Record)
    if not forecast_now(advisor) or stop_reason(advisor.evidence, context):
        return None
    if (trial := store.pending) and advisor.still_stands(trial, context):
        return trial
    slow = any(hasattr(twin, "prepare") for twin in advisor.definition.twins.values())
    if not slow and len(advisor.models.trials) <= _MOST_TO_PROPOSE_FROM:
        with suppress(NothingCertified):
            return advisor.propose(store.next_number, context, store.declined)
    return None


def scenes(
    advisor: Advisor, best: Values | None, proposal: Trial | None, labels: Mapping[str, str]
) -> dict[str, tuple[str, Any]]:
    """Name -> the painter's function and its scene, for those that have something to show."""
    assert advisor.guidance
    starts = advisor.definition.starts_in(advisor.guidance.situation.context)
    forecast = forecast_now(advisor)
    found = {
        "next trial": (
            "twin_pictures.response",
            proposal and forecast and response(advisor, forecast, proposal, labels),
        ),
        "open loop": ("twin_pictures.bode", bode(advisor, next(iter(starts), None), best)),
        "record": ("twin_pictures.records", records(advisor, labels)),
    }
    return {name: job for name, job in found.items() if job[1]}


def worth_showing(advisor: Advisor, best: Values | None) -> list[Trial]:
    """The first new gains, the latest mishaps, the best and the newest: each may take a fit."""
    if not (advisor.guidance and responder(advisor)):
        return []
    trials = advisor.guidance.situation.trials
    first_visits: dict[tuple[float, ...], Trial] = {}
    for trial in trials:
        first_visits.setdefault(tuple(trial.params[n] for n in sorted(trial.params)), trial)
    new = list(first_visits.values())[1:]
    mishaps = [trial for trial in trials[1:] if trial.status != "safe"][-_MISHAPS:]
    at_best = [trial for trial in new if trial.params == best]
    chosen = {t.number: t for t in [*new[:_FIRST], *mishaps, *at_best, *new[-1:]]}
    return [chosen[number] for number in sorted(chosen)]


def response(advisor: Advisor, forecast: Any, trial: Trial, labels: Mapping[str, str]) -> Scene:
    """The band that a forecast gives for a trial's gains, and what the trial logged, if it has."""
    assert advisor.guidance
    log = None if trial.status == "open" else advisor.guidance.situation.store.log(trial.number)
    time, curves = forecast.response(trial.params, log)
    loop = forecast.loops[0].machine
    signals = list(loop.signals)[:_MOST_SIGNALS]
    actions = [name for name in curves if name not in (*loop.signals, *loop.inputs)]
    measured = _measured(advisor, trial, actions)
    panels = [
        {
            "label": labels.get(name, name),
            "band": band(curves[name]),
            "measured": measured.get(name),
            "setpoint": curves["setpoint"][0]
            if [name] == signals and "setpoint" in curves
            else None,
        }
        for name in [*signals, *actions[:_MOST_ACTIONS]]
    ]
    state = {"safe": "", "open": ", next"}.get(trial.status, f", {trial.status}")
    short = {name: float(f"{value:.4g}") for name, value in trial.params.items()}
    title = f"Trial {trial.number}{state}: {describe(short)}"
    note = ""
    if not log and any(
        _departs(time, curves[n], measured, n, whole=n in loop.inputs)
        for n in (*loop.signals, *loop.inputs)
    ):
        note = f"predicted for the reference test, with the inputs of trial {forecast.reference}"
    return {
        "title": title,
        "note": note,
        "time": time,
        "measured_time": measured.get("time"),
        "panels": panels,
    }


def setpoint_of(advisor: Advisor, signal: str, curves: Mapping[str, Any]) -> Any:
    """From (draws, times) curves: the target that a metric gives the signal, if any does."""
    twin: Any = advisor.definition.twins[responder(advisor) or ""]
    goal = targets_in(twin.describe()["metrics"]).get(signal, "setpoint")
    if isinstance(goal, str):
        return curves[goal][0] if goal in curves else None
    return np.full(curves[signal].shape[1], float(goal))


def _measured(advisor: Advisor, trial: Trial, actions: Sequence[str]) -> dict[str, Any]:
    """A crash leaves no log, but may have left traces."""
    assert advisor.guidance
    store: Any = advisor.guidance.situation.store
    twin: Any = advisor.definition.twins[responder(advisor) or ""]
    if trial.status == "open":
        return {}
    if log := store.log(trial.number):
        traces = twin.traces(log)
        rows = len(traces["time"])
        return traces | dict(zip(actions, np.atleast_2d(log["action"][:rows].T), strict=False))
    traces = {name: np.array(v, float) for name, v in (store.traces(trial.number) or {}).items()}
    return {name: v for name, v in traces.items() if len(v) == len(traces.get("time", ())) > 0}


def band(draws: Any) -> Any:
    """(draws, times) -> their median, lowest and highest. A loop that ran away leaves a gap."""
    with np.errstate(all="ignore"):
        return np.quantile(np.where(np.abs(draws) < 1e30, draws, np.nan), [0.5, 0, 1], axis=0)


def _departs(time: Any, draws: Any, measured: Mapping[str, Any], name: str, whole: bool) -> bool:
    """Whether the trial began elsewhere than the replayed episode, or had other inputs."""
    if name not in measured:
        return False
    logged = np.interp(time, measured["time"], measured[name])
    gaps = np.abs(logged - draws[0])
    size = np.abs(logged).max() if whole and not np.ptp(logged) else np.ptp(logged)
    return bool((gaps.mean() if whole else gaps[0]) > 0.15 * size)


def fits(forecast: Any, labels: Mapping[str, str]) -> list[Scene]:
    """The first signal of each log under the model's response. Of many logs, the first and last."""
    found = [
        {
            "title": f"Trial {number}",
            "time": time,
            "label": labels.get(name, name),
            "curves": curves,
        }
        for number, (time, signals) in forecast.fits().items()
        for name, curves in list(signals.items())[:1]
    ]
    del found[_MOST_FITS // 2 : -_MOST_FITS // 2]
    return found


def margins(advisor: Advisor, params: Values) -> dict[str, tuple[float, ...]]:
    """Each margin with its interval. Where some plants are unstable, the median of the rest."""
    name, robustness = responder(advisor), advisor.safe_set.robustness
    if not (advisor.guidance and name and robustness):
        return {}
    point = advisor.space.points([params | advisor.guidance.situation.context])
    draws, found = advisor.guidance.draws[name], dict[str, tuple[float, ...]]()
    for margin in margins_among(draws.forecast.metrics):
        values = draws.at(point, margin)
        if 2 * np.isfinite(values).sum() > values.size:
            found[margin] = (float(np.nanmedian(values)),)
    return found | robustness.predict(point)


def bode(advisor: Advisor, start: Values | None, best: Values | None) -> list[Scene]:
    """The loop gain of the start and of the best, where the loop has one."""
    forecast, loops = forecast_now(advisor), []
    for name, params in (("start", start), ("best", best)):
        if params and forecast and MARGINS[0] in forecast.metrics:
            frequencies, gains = forecast.bode(params)
            # Of several loops, the first is drawn. Its margins follow the three that are the worst.
            found, own = margins(advisor, params), margins_among(forecast.metrics)[3:6] or MARGINS
            stated = {kind_of(margin): found[margin][0] for margin in own if margin in found}
            scene = {"name": name, "loop": own[0][len(MARGINS[0]) + 1 : -1]}
            loops.append(scene | {"frequencies": frequencies, "gains": gains} | stated)
    return loops


def _uncorrected(forecast: Any, metric: str, trials: Sequence[Trial]) -> Any:
    """What a twin's own samples say at the trials' gains. Its draws are fitted to those trials."""
    surrogate = getattr(forecast, "surrogates", {}).get(metric)
    if surrogate is None or not trials:
        return None
    points = forecast._samples.points([trial.params for trial in trials])
    latent = surrogate.mean(np.tile(points, (surrogate.variants, 1, 1)))
    return surrogate.scale.values(latent).mean(axis=0)


def records(advisor: Advisor, labels: Mapping[str, str]) -> list[Scene]:
    """For each twin and metric: what it predicted before each trial, and whether it guided."""
    guidance, found = advisor.guidance, []
    if guidance is None:
        return []
    trials = [t for t in guidance.situation.trials if advisor.definition.in_box(t.params)]
    trials = trials[-_LATEST:]
    for (twin, metric), verdicts in guidance.records.items():
        unknown = [np.nan, np.nan]
        foreseen = np.array([t.forecasts.get(twin, {}).get(metric, unknown) for t in trials], float)
        draws = guidance.draws[twin]
        raw = _uncorrected(draws.forecast, metric, trials)
        if raw is None and not np.isfinite(foreseen).any():
            continue
        errors = [abs(v.predicted - v.measured) for v in verdicts if np.isfinite(v.measured)]
        found.append(
            {
                "twin": twin,
                "metric": metric,
                "label": labels.get(metric, metric),
                "limits": bounds(advisor.definition.constraints.get(metric)),
                "numbers": np.array([trial.number for trial in trials]),
                "measured": np.array([t.metrics.get(metric, np.nan) for t in trials]),
                "safe": np.array([trial.status == "safe" for trial in trials]),
                "foreseen": foreseen,
                "raw": raw,
                "tested": len(verdicts),
                "missed": [verdict.trial for verdict in verdicts if not verdict.hit],
                "median_error": float(np.median(errors)) if errors else None,
                "trusted": [t.number for t in trials if was_guided(t, twin, metric)],
                "guides": guidance.trusted.get(metric) == twin,
                "is_trusted": is_trusted(verdicts) and metric in draws.forecast.metrics,
            }
        )
    return found
