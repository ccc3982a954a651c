"""What the browser may ask for. A request's body is a log file, and its query holds the rest."""

import io
import json
from collections.abc import Callable
from importlib.resources import files
from typing import Any

from flask import Flask, Response, request, send_file
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge

from safe_tuner import InputError, NothingCertified, StorageError, StudyStopped
from safe_tuner.page.desk import Desk
from safe_tuner.page.guard import MOST_UPLOAD_BYTES
from safe_tuner.storage.text import as_json
from safe_tuner.suggestion import examine, example_log, suggest

Arguments = dict[str, Any]
Calls = dict[str, tuple[Callable[..., Any], tuple[str, ...]]]

_MOST_POINTS = 2000  # of a channel
# Only these are handed on, so that no request can name a file or a folder.
_OF_A_LOG = (
    *("name", "time", "setpoint", "measurement", "action", "setpoint_value", "period", "window"),
    *("time_unit", "time_format", "sheet", "decimal", "encoding"),
)
_OF_A_LOOP = (
    *("preset", "gains", "action_range", "controller_period"),
    *("overshoot", "peak_sensitivity", "noise_rise"),
)
_OF_A_RESULT = ("name", "window", "metrics", "failed", "aborted")


def application(desk: Desk) -> Flask:
    app = Flask(__package__ or __name__)
    app.add_url_rule("/", "index", lambda: app.send_static_file("index.html"))
    plotly = str(files("plotly") / "package_data" / "plotly.min.js")
    app.add_url_rule("/plotly.js", "plotly", lambda: send_file(plotly, "text/javascript"))
    app.add_url_rule("/api/progress", "progress", lambda: _json({"result": desk.progress}))
    of_studies = {
        n: (_on_a_study(call), ("study", *keys)) for n, (call, keys) in _OF_A_STUDY.items()
    }
    for name, (call, keys) in (_OF_THE_DESK | of_studies).items():
        view = _view(desk, call, keys)
        app.add_url_rule(f"/api/{name}", name, view, methods=["POST"])
    app.register_error_handler(HTTPException, _refusal)
    return app


def _view(desk: Desk, call: Callable[..., Any], keys: tuple[str, ...]) -> Callable[[], Response]:
    def view() -> Response:
        body, said = request.get_data(), list[str]()
        try:
            arguments = _arguments(keys)
            with desk.working(said):
                result = call(desk, io.BytesIO(body) if body else None, **arguments)
        except (InputError, NothingCertified, StorageError, StudyStopped) as error:
            return _json({"error": str(error), "warnings": said}, 400)
        except Exception as error:  # The page must go on, and say what happened.
            return _json({"error": f"{type(error).__name__}: {error}", "warnings": said}, 500)
        return _json({"result": result, "warnings": said})

    return view


def _arguments(keys: tuple[str, ...]) -> Arguments:
    try:
        given = json.loads(request.args.get("arguments", "{}"))
    except (ValueError, RecursionError):
        given = None
    if not isinstance(given, dict) or given.keys() - set(keys):
        raise InputError(f"the arguments must be a JSON object with keys among {list(keys)}")
    for key in given.keys() & {"window", "action_range"}:  # JSON has no infinity.
        ends = given[key] if isinstance(given[key], list) else []
        given[key] = tuple(float(end) if end in ("inf", "-inf") else end for end in ends)
    return given


def _examine(desk: Desk, log: io.BytesIO | None, **arguments: Any) -> Arguments:
    found = examine(log or io.BytesIO(), **arguments)
    rows = slice(None, None, -(-len(found.time) // _MOST_POINTS))
    shown = {source: values[rows].tolist() for source, values in found.channels.items()}
    return {
        "time": found.time[rows].tolist(),
        "channels": [
            {"source": source, "label": label, "values": shown.get(source)}
            for source, label in found.labels.items()
        ],
        **{key: vars(found)[key] for key in ("roles", "choices", "question", "window", "assumed")},
    }


def _suggest(desk: Desk, log: io.BytesIO | None, **arguments: Any) -> Arguments:
    found = suggest(log or io.BytesIO(), desk.given, progress=desk.report_progress, **arguments)
    return {
        "study": desk.open(found.directory),
        **{key: vars(found)[key] for key in ("present", "assumed", "remarks")},
    }


def _on_a_study(call: Callable[..., Any]) -> Callable[..., Any]:
    return lambda desk, log, study=None, **given: call(desk.bench(study), log, **given)


# Name -> the call, and the arguments that it takes after the desk or the study, and the log.
_OF_THE_DESK: Calls = {
    "example": (lambda desk, _, **given: example_log(**given).decode(), ("gains", "seed")),
    "examine": (_examine, _OF_A_LOG),
    "suggest": (_suggest, _OF_A_LOG + _OF_A_LOOP),
    "latest": (lambda desk, _: {"study": desk.latest(), "may_begin": not desk.given}, ()),
}
_OF_A_STUDY: Calls = {
    "overview": (lambda bench, _: bench.overview(), ()),
    "revision": (lambda bench, _: bench.revision, ()),
    "preview": (lambda bench, _, params: bench.preview(params), ("params",)),
    "safe-set": (lambda bench, _: bench.safe_set(), ()),
    "ask": (lambda bench, _: bench.ask().number, ()),
    "tell": (
        lambda bench, log, trial, **given: bench.tell(trial, log, **given).status,
        ("trial", *_OF_A_RESULT),
    ),
    "add": (
        lambda bench, log, params, **given: bench.add(params, log, **given).status,
        ("params", *_OF_A_RESULT),
    ),
    "withdraw": (lambda bench, _, trial: bench.tuner.withdraw(trial).status, ("trial",)),
    "limit": (
        lambda bench, _, **given: bench.set_limit(**given),
        ("name", "value", "from_the_best"),
    ),
    "report": (lambda bench, _: bench.report().read_text("utf-8"), ()),
    "gains": (lambda bench, _: bench.best_gains(), ()),
}


def _refusal(error: HTTPException) -> Response:
    words = error.description or error.name
    if isinstance(error, RequestEntityTooLarge):
        words = (
            f"The file is too large for the page, which takes {MOST_UPLOAD_BYTES // 2**20} MB. "
            "Cut it, or use the command line."
        )
    if request.path.startswith("/api/"):
        return _json({"error": words, "warnings": []}, error.code)
    return Response(words, error.code, mimetype="text/plain")


def _json(answer: Arguments, status: int | None = 200) -> Response:
    return Response(as_json(answer), status, mimetype="application/json")
