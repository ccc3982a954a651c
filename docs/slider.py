"""How long the page takes from a key on a slider until all is drawn anew, in a real browser.

It needs the `test` extra, and Chromium.
"""

import io
import shutil
import sys
import tempfile
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np

from safe_tuner.experiments.benchmarks import summary
from safe_tuner.experiments.benchmarks.firmware import Firmware, smoothing
from safe_tuner.experiments.benchmarks.yardstick.one_log import as_file
from safe_tuner.experiments.benchmarks.yardstick.other_laws import other_case
from safe_tuner.page.server import Server
from safe_tuner.study.trial import Values
from safe_tuner.suggestion import suggest
from safe_tuner.workbench import Workbench

_LOOP, _TRIALS, _PRESSES = "1-8", 4, 30
_TIMED_PRESS = """() => new Promise((done) => {
    const [slider, began] = [document.querySelector("#sliders input"), performance.now()];
    const drawn = () => requestAnimationFrame(() => done(performance.now() - began));
    const watcher = new MutationObserver(() => (watcher.disconnect(), drawn()));
    watcher.observe(document.getElementById("verdict"), { attributeFilter: ["data-gains"] });
    slider.stepDown();
    slider.dispatchEvent(new Event("input"));
})"""


def _study(folder: str, rows: int, saturates: bool) -> None:
    """A PID loop whose trials step up and down, so that a verdict rests on several experiments."""
    case, rng = other_case(_LOOP), np.random.default_rng(0)
    most = 1.3 * case.holding(0.0) / 6 if saturates else np.inf
    law = Firmware(rate=smoothing(2.0), windup="rests", limits=(-most, most))
    loop = replace(case.loop, firmware=law)

    def recorded(gains: Values, number: int) -> io.BytesIO:
        goals = (np.arange(rows) >= rows // 10) * loop.step * (-0.8) ** number
        log = loop.run(gains, goals, np.zeros(rows), loop.noise * rng.standard_normal(rows))
        return io.BytesIO(as_file(log, 0, np.random.default_rng(1)))

    start = dict(zip(case.start, case.loop.firmware.acting(case.start), strict=False))
    suggest(recorded(start, 0), folder, action_range=(-most, most))
    bench = Workbench(folder)
    for number in range(1, _TRIALS):
        trial = bench.ask()
        bench.tell(trial.number, recorded(trial.params, number))


def _milliseconds(folder: str) -> list[float]:
    from playwright.sync_api import sync_playwright

    with Server(Path(folder)) as server, sync_playwright() as playwright:
        threading.Thread(target=server.run, daemon=True).start()
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        tab.goto(server.url)
        tab.wait_for_selector("#safe-set .plot")
        tab.wait_for_selector("#busy", state="hidden")
        found = [tab.evaluate(_TIMED_PRESS) for _ in range(_PRESSES)]
        server.stop()
    return found


def table() -> list[dict[str, str]]:
    rows = []
    for length, saturates in ((600, False), (2000, False), (600, True), (2000, True)):
        with tempfile.TemporaryDirectory() as folder:
            _study(folder, length, saturates)
            times = _milliseconds(folder)
        case = {"rows": str(length), "the action saturates": "yes" if saturates else "no"}
        rows.append(case | {"median ms": f"{np.median(times):.0f}", "most": f"{max(times):.0f}"})
    return rows


if __name__ == "__main__":
    sys.stdout.write(summary.markdown(table()))
