"""Make safe-set.png, twin.png and page.png, beside this file."""

import io
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import chdir
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from safe_tuner import Tuner
from safe_tuner.experiments.benchmarks.yardstick.population import case
from safe_tuner.experiments.benchmarks.yardstick.study import run_study
from safe_tuner.page.server import Server
from safe_tuner.watch import drawing, twin_pictures, twin_scene

LOOP, TRIALS = "2-6", 20


def safe_set() -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "safe_tuner.run", "pendulum", "--out", folder]
        subprocess.run(command, check=True)
        return EventAccumulator(folder).Reload().Images("safe_set")[-1].encoded_image_string


def twin() -> bytes:
    loop = case(LOOP)
    figure = Figure((9, 3.3), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2)
    plain = Tuner(**loop.arguments("generous"))
    guided = Tuner(**loop.arguments("generous"), twin=loop.twin())
    for tuner, report, label, color in [
        (plain, None, "metrics only", "0.45"),
        (guided, lambda _, log: {"log": log}, "with logs and a twin", "#0b57a4"),
    ]:
        result = run_study(loop, tuner, 0, TRIALS, report)
        label += f" ({result['violations']} violations)"
        cost = 1 + np.array(result["regret"])
        left.plot(range(1, TRIALS + 1), cost, "o-", markersize=3.5, color=color, label=label)
    left.axhline(1, color="k", linestyle=":", linewidth=1, label="the best safe gains")
    left.set(xticks=[1, *range(5, TRIALS + 1, 5)], ylim=(0, None))
    drawing.name_axes(left, "trial", "best cost so far / lowest possible")
    left.set_title("The same loop, tuned twice", fontsize=10)

    # The trial that cut the cost by the largest factor.
    advisor, trial = guided._current(), guided.trials[np.argmin(cost[1:] / cost[:-1]) + 1]
    scene = twin_scene.response(advisor, twin_scene.forecast_before(advisor, trial), trial, {})
    start = guided._record.traces(1)
    right.plot(start["time"], start["output"], color="#ff9f1c", linewidth=1, label="the start")
    twin_pictures.draw_response([right], scene | {"panels": scene["panels"][:1]})
    right.set_title(f"Trial {trial.number}, predicted from the trials before it", fontsize=10)
    for axes, place in ((left, "upper right"), (right, "lower right")):
        axes.legend(fontsize=8, frameon=False, loc=place)
    return drawing.as_png(figure, legend=False)


def page() -> bytes:
    with tempfile.TemporaryDirectory() as folder, chdir(folder), Server(None) as server:
        threading.Thread(target=server.run, daemon=True).start()
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            tab = browser.new_page(viewport={"width": 1200, "height": 800})
            tab.goto(server.url)
            for button in ("#example", "#suggest", "#simulate"):
                tab.wait_for_selector("#busy", state="hidden")
                tab.click(button)
                tab.wait_for_timeout(500)
            tab.wait_for_selector("#busy", state="hidden")
            bottom = tab.locator("#plant").bounding_box()["y"]
            picture = tab.screenshot(clip={"x": 0, "y": 0, "width": 1200, "height": bottom})
        server.stop()
    return picture


if __name__ == "__main__":
    makers = {"twin.png": twin, "safe-set.png": safe_set, "page.png": page}
    for name, make in ((name, makers[name]) for name in sys.argv[1:] or makers):
        Image.open(io.BytesIO(make())).save(Path(__file__).with_name(name), optimize=True)
