"""One self-contained HTML file, for the person who signs off the gains."""

import math
import platform
from base64 import b64encode
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2

from safe_tuner import __version__
from safe_tuner.advice.advisor import Advisor
from safe_tuner.advice.assurance import not_checked
from safe_tuner.advice.summary import accuracy, certified_words, summarise
from safe_tuner.storage.record import Record
from safe_tuner.storage.text import write_text
from safe_tuner.study.checks import describe
from safe_tuner.study.outcome import broken_limits
from safe_tuner.study.trial import Trial, Values
from safe_tuner.study.twin import MARGINS
from safe_tuner.watch import twin_scene
from safe_tuner.watch.board import Board
from safe_tuner.watch.comparison import comparison
from safe_tuner.watch.curves import bounds, yes_or_no
from safe_tuner.watch.scene import outdated, scene_of
from safe_tuner.watch.settings_text import settings_text

_LIBRARIES = ("numpy", "scipy", "gymnasium", "torch", "gpytorch", "botorch", "stable-baselines3")


def write_report(path: Path, title: str, advisor: Advisor, record: Record, board: Board) -> None:
    definition, trials = advisor.definition, advisor.models.trials
    summary = summarise(advisor, record.finished)
    best = summary["best"] and summary["best"]["params"]
    older, labels = outdated(advisor, record.finished), board.labels
    jobs: dict[str, tuple[Any, ...]] = {}
    if trials:
        scene = scene_of(advisor, best, None, older, labels, board.true_margins)
        jobs["safe_set"] = "pictures.safe_set", scene
    if record.finished:
        series = [_series(advisor, record, older, name, labels) for name in definition.metrics]
        jobs["history"] = "pictures.history", series
    if summary["start"] and summary["best"]:
        first, last = (record.by_number[summary[key]["trial"]] for key in ("start", "best"))
        if compared := comparison(advisor, record, first, last, labels):
            jobs["trajectories"] = "pictures.trajectories", compared
    recommended = best and advisor.recommendation(summary["context"]).best()
    twins = None
    if advisor.guidance and trials:
        twins = _twins(advisor, record, board, best)
        jobs |= twins["jobs"]

    pages = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    pages.filters |= {"figure": _figure, "describe": describe, "change": _change}
    pages.filters |= {"base64": lambda png: b64encode(png).decode()}
    pages.filters["margin"] = lambda value, limit: limit.margin(value)
    template = pages.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    page = template.render(
        title=title,
        definition=definition,
        summary=summary,
        certified=certified_words(summary) if summary["safe_spans"] else "",
        check=summary["best"] and record.document(f"check {summary['best']['trial']}"),
        not_checked=not_checked(advisor, recommended) if recommended else [],
        withdrawn=sum(trial.status == "withdrawn" for trial in record.by_number.values()),
        changes=record.changes,
        wild=advisor.evidence.wild,
        units=board.units,
        pictures={name: board.painter.draw(*job) for name, job in jobs.items()},
        twins=twins,
        margins=_margins(advisor, summary),
        yes_or_no=yes_or_no(definition),
        outdated={trial.number for trial in older},
        incidents=[
            (trial, broken_limits(definition, trial))
            for trial in record.by_number.values()
            if trial.status != "safe"
        ],
        accuracy={name: accuracy(trials, name) for name in definition.metrics},
        settings=settings_text(definition),
        versions=_versions(),
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    )
    write_text(path, page)


def _figure(value: float, digits: int = 5) -> str:
    return f"{value:.{digits}g}"


def _change(before: float | None, after: float | None) -> str:
    """The sign says which way it moved, also for a negative value."""
    if not before or after is None or before * after <= 0 or before == after:
        return ""
    factor, share = after / before, (after - before) / abs(before)
    return f"{share:+.0%}".replace("%", " %") if factor < 2 else f"{factor:.3g} times"


def _margins(advisor: Advisor, summary: dict[str, Any]) -> dict[str, list[Any]]:
    """For start and best: those that the twin gives, and those that have a limit all the same."""
    sides = [summary[key] for key in ("start", "best")]
    found = [twin_scene.margins(advisor, side["params"]) if side else {} for side in sides]
    shown = {*found[0], *found[1], *advisor.definition.margins}
    names = dict.fromkeys([*MARGINS, *found[0], *found[1]])
    return {name: [side.get(name) for side in found] for name in names if name in shown}


def _twins(advisor: Advisor, record: Record, board: Board, best: Values | None) -> dict[str, Any]:
    assert advisor.guidance
    proposal, labels = twin_scene.next_trial(advisor), board.labels
    jobs = twin_scene.scenes(advisor, best, proposal, labels)
    shown = twin_scene.worth_showing(advisor, best)
    forecast = twin_scene.forecast_now(advisor)
    if forecast:
        jobs["fits"] = "twin_pictures.fits", twin_scene.fits(forecast, labels)
    return {
        "jobs": jobs,
        "plant": forecast.plant().sections() if forecast else [],
        "remarks": advisor.guidance.logs.remarks if advisor.guidance.logs else [],
        "next": proposal,
        "asked": proposal and proposal.number in record.by_number,
        "records": jobs["record"][1] if "record" in jobs else [],
        "untrusted": advisor.guidance.untrusted(),
        "no_bode": forecast and forecast.declined.get(MARGINS[0]),
        "responses": {
            t.number: png for t in shown if (png := board.responses.picture(advisor, t, labels))
        },
        "left_out": len(advisor.guidance.situation.trials) > len(shown) + 1,
    }


def _series(
    advisor: Advisor, record: Record, older: Sequence[Trial], metric: str, labels: dict[str, str]
) -> dict[str, Any]:
    trials, unknown = advisor.models.trials, (math.nan,) * 3
    return {
        "label": labels.get(metric, metric),
        "limits": bounds(advisor.definition.constraints.get(metric)),
        "yes_or_no": metric in yes_or_no(advisor.definition),
        "changes": [change.after for change in record.changes],
        "statuses": ["no longer trusted"] * len(older) + [trial.status for trial in trials],
        "points": [
            (t.number, t.metrics.get(metric, math.nan), *t.predicted.get(metric, unknown)[1:])
            for t in [*older, *trials]
        ],
    }


def _versions() -> dict[str, str]:
    versions = {"safe_tuner": __version__, "Python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions
