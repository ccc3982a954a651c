"""The files of results in a study's folder."""

from pathlib import Path
from typing import Any

from safe_tuner.advice.summary import summarise
from safe_tuner.storage.export import as_csv
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.storage.text import as_json, write_text
from safe_tuner.tuning.tuner import Tuner


def write_results(tuner: Tuner, directory: Path, report: bool = True) -> dict[str, Any]:
    """The table first: it matters most, and the pictures take longest."""
    advisor, labels = tuner._current(), StudyFile(directory).document("labels") or {}
    write_text(directory / "trials.csv", as_csv(advisor.definition, tuner.trials))
    summary = {"task": labels.get("task", directory.resolve().name)} | summarise(
        advisor, tuner.trials
    )
    summary["units"] = labels.get("units", {})
    write_text(directory / "summary.json", as_json(summary, indent=2) + "\n")
    tuner.flush()
    if not report:
        return summary
    tuner.report(directory / "report.html", title=summary["task"])
    return summary | {"report": str(directory / "report.html")}
