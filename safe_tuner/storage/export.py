"""Trials as a CSV file that spreadsheets open as data, and that `import` reads back."""

import csv
import io
from collections.abc import Sequence

from safe_tuner.study.definition import Definition
from safe_tuner.study.trial import Trial

NOISE_SUFFIX = " (sd)"
# A spreadsheet would run a cell that begins with one of these. An apostrophe keeps it text.
_ESCAPED = ("=", "+", "-", "@", "\t", "\r", "'")


def as_csv(definition: Definition, trials: Sequence[Trial], delimiter: str = ",") -> str:
    metrics = list(dict.fromkeys([*definition.metrics, *(n for t in trials for n in t.metrics)]))
    noisy = [name for name in definition.metrics if any(name in trial.noise for trial in trials)]
    names = [*definition.inputs, *metrics, *(name + NOISE_SUFFIX for name in noisy)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerow(["trial", *map(_as_text, names), "status", "reason", "note"])
    for trial in trials:
        values = [trial.inputs[name] for name in definition.inputs]
        readings = [trial.metrics.get(n, "") for n in metrics] + [
            trial.noise.get(n, "") for n in noisy
        ]
        writer.writerow(
            [trial.number, *values, *readings, trial.status, trial.reason, _as_text(trial.note)]
        )
    return text.getvalue()


def _as_text(cell: str) -> str:
    return f"'{cell}" if cell.lstrip(" ").startswith(_ESCAPED) else cell


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].lstrip(" ").startswith(_ESCAPED) else cell
