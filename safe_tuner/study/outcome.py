"""Turn what the user reports into a finished trial."""

import math
from dataclasses import replace
from typing import Any

from safe_tuner.study import checks
from safe_tuner.study.definition import MAX_TRIALS, RECORD_COLUMNS, Definition
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Measurement, Traces, Trial, Values
from safe_tuner.study.variables import Limit, YesOrNo, same_gain

_FARTHEST = 1e6  # ranges away. Distances beyond that would overflow in the models.


def as_measurement(metrics: Any, failed: bool, aborted: bool, noise: Any, note: str) -> Measurement:
    """The keywords of `tell` joined with whatever `metrics` carries itself."""
    own = metrics if isinstance(metrics, Measurement) else Measurement()
    return Measurement(
        checks.named(metrics, "metrics"),
        failed=checks.flag(failed, "failed") or own.failed,
        aborted=checks.flag(aborted, "aborted") or own.aborted,
        noise=checks.named(own.noise, "noise") | checks.named(noise, "noise"),
        note=str(note or own.note),
        traces=own.traces,
        unknown=own.unknown,
    )


def finish(definition: Definition, trial: Trial, measurement: Measurement) -> Trial:
    """Metrics beyond the study's own are kept in the record and not modelled."""
    metrics = {name: _reading(definition, name, value) for name, value in measurement.items()}
    # Whoever has put a number in place of an unknown one knows it after all.
    unknown = [name for name in measurement.unknown if math.isnan(metrics.get(name, math.nan))]
    partial = measurement.failed or measurement.aborted
    _check_metric_names(definition, dict.fromkeys(unknown, math.nan) | metrics, partial)
    metrics = {name: value for name, value in metrics.items() if name not in unknown}
    noise = {
        name: definition.noise_at(name, trial.inputs)
        for name, sd in definition.noise.items()
        if callable(sd)
    }
    for name, sd in (measurement.noise or {}).items():
        checks.known(name, definition.metrics, "metric in noise:")
        noise[name] = checks.positive(sd, f"noise of {name!r}", or_zero=True)
    trial = replace(trial, metrics=metrics, noise=noise, note=measurement.note)
    if measurement.aborted:
        return replace(trial, status="aborted")
    if measurement.failed or any(
        trial.reading(name) is None for name in definition.metrics if name not in unknown
    ):
        return replace(trial, status="failed")
    return replace(trial, status="violated" if broken_limits(definition, trial) else "safe")


def unproposed(definition: Definition, params: Any, context: Any, result: Measurement) -> Trial:
    """A finished trial that the tuner did not ask for. It has no number yet."""
    trial = Trial(0, definition.checked_params(params), definition.checked_context(context))
    return finish(definition, trial, result)


def earlier(definition: Definition, params: Values, context: Values, result: Measurement) -> Trial:
    """As `unproposed`, for a row of old data: it may lie outside the box, and lack metrics."""
    inputs = params | context
    for name, domain in definition.inputs.items():
        value, width = checks.number(inputs[name], repr(name)), domain.high - domain.low
        nearest = min(max(value, domain.low), domain.high)
        if abs(value - nearest) > _FARTHEST * width:
            raise InputError(f"{name!r} is {value}, too far outside {domain} to be of use")
        inputs[name] = nearest if same_gain(value, nearest, domain) else value
    result = result.copy()
    result.unknown += tuple(name for name in definition.metrics if name not in result)
    if not result.failed and set(result.unknown) >= set(definition.metrics):
        raise InputError("it has no metric; fill one in, or write nan if the trial failed")
    trial = Trial(0, {n: inputs[n] for n in params}, {n: inputs[n] for n in context})
    return finish(definition, trial, result)


def judged_anew(definition: Definition, trial: Trial) -> Trial:
    """A trial that ran to its end, by the limits as they are now."""
    if trial.status not in ("safe", "violated"):
        return trial
    # It was no failure that a metric which had no limit then was not a number.
    lost = [name for name in definition.constraints if trial.reading(name) is None]
    kept = {n: _reading(definition, n, v) for n, v in trial.metrics.items() if n not in lost}
    trial = trial if kept == trial.metrics else replace(trial, metrics=kept)
    return replace(trial, status="violated" if broken_limits(definition, trial) else "safe")


def never_checked(definition: Definition, trial: Trial) -> bool:
    """Whether it lacks a limited metric because it is old data, or older than the limit."""
    is_old_data = trial.reason == "added" and not trial.predicted
    return any(
        is_old_data or trial.number <= definition.limited_after.get(name, 0)
        for name in definition.constraints
        if name not in trial.metrics
    )


def checked_traces(traces: Any) -> Traces:
    """Each signal thinned to what a plot can show."""
    thinned = {}
    for name, values in checks.named(traces, "traces").items():
        try:
            thinned[name] = [float(f"{value:.7g}") for value in values[:: len(values) // 501 + 1]]
        except (TypeError, ValueError):
            raise InputError(f"trace {name!r} must be a sequence of numbers") from None
    return thinned


def check_room(trials: int) -> None:
    if trials > MAX_TRIALS:
        raise InputError(f"{trials} trials are too many; a study holds at most {MAX_TRIALS}")


def bad_news(definition: Definition, trial: Trial) -> list[str]:
    """What the person at the machine should hear about a result."""
    if trial.reason == "added" and not trial.predicted:
        return []
    news = broken_limits(definition, trial)
    if trial.failed:
        what = "it failed" if trial.status == "failed" else "it was aborted"
        news.insert(0, f"{what} ({trial.note})" if trial.note else what)
    else:
        unknown = [name for name in definition.constraints if name not in trial.metrics]
        news += [f"{name} is unknown, so its limit was not checked" for name in unknown]
    for name in sorted(trial.surprises.keys() & trial.predicted.keys()):
        _, low, high = trial.predicted[name]
        caution = ", so the tuner grows more cautious for a while" * (trial.surprises[name] < 0)
        news.append(
            f"{name} = {trial.metrics[name]:.6g} lies well outside its predicted {low:.6g} to "
            f"{high:.6g}{caution}"
        )
    return news


def broken_limits(definition: Definition, trial: Trial) -> list[str]:
    """Each limit that the trial broke, in words."""
    return [
        f"{name} was {in_words(limit, trial.metrics[name])}, and must be {limit}"
        for name, limit in definition.constraints.items()
        if name in trial.metrics and limit.margin(trial.metrics[name]) < 0
    ]


def in_words(limit: Limit, value: float) -> str:
    if isinstance(limit, YesOrNo):
        return "yes" if value else "no"
    short = f"{value:.6g}"
    # Rounded, a reading just beyond its limit would seem to keep it.
    return repr(value) if limit.margin(value) < 0 <= limit.margin(float(short)) else short


def _reading(definition: Definition, name: str, value: Any) -> float:
    if isinstance(limit := definition.constraints.get(name), YesOrNo):
        return limit.reading(value, f"metric {name!r}")
    return checks.number(value, f"metric {name!r}", finite=False)


def _check_metric_names(definition: Definition, metrics: Values, partial: bool) -> None:
    extra = [name for name in metrics if name not in definition.metrics]
    for name in extra:
        if name in definition.inputs or name in RECORD_COLUMNS:
            raise InputError(f"{name!r} cannot be a metric: that name has another use in the study")
    if partial:  # What a crash left behind is never refused for being incomplete.
        return
    for name in definition.metrics:
        if name not in metrics:
            guess = checks.near(name, extra)
            hint = f"; got {guess!r}, did you mean {name!r}?" if guess else ""
            raise InputError(f"missing metric {name!r}{hint}")
