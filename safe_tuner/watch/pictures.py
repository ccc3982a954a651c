"""Pictures of the safe set and of the trials, as PNG."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from safe_tuner.watch.drawing import (
    LIGHT_BLUE,
    RED,
    STYLES,
    Scene,
    as_png,
    draw_limits,
    entitle,
    grid,
    mark,
    name_axes,
)
from safe_tuner.watch.zoom import shown_range


def safe_set(scene: Scene) -> bytes:
    if "bands" in scene:
        figure, panels = grid(len(scene["bands"]), 1, 6.4, 2.4)
        for axes, metric in zip(panels, scene["bands"], strict=True):
            _bands(axes, scene, metric)
    else:
        count = len(scene["slices"])
        figure, panels = grid(count, 3, *((6.4, 4.4) if count == 1 else (3.1, 2.7)))
        for axes, piece in zip(panels, scene["slices"], strict=True):
            _map(axes, scene, piece)
    title = f"Safe set after {scene['count']} trial{'s' * (scene['count'] != 1)}"
    if scene["stopped"]:
        title = f"Stopped after {scene['count']} trials: nothing is certified"
    title += "".join(f", {name} = {value:g}" for name, value in scene["context"].items())
    if len(scene.get("slices", ())) > 1 and not scene["stopped"]:
        centre = "best trial" if scene["marks"]["best"][0] else "start"
        title += f": slices through the {centre}, with all trials projected on them"
    entitle(figure, title)
    extra: list[Any] = [Patch(color=LIGHT_BLUE, label="certified")] * (not scene["stopped"])
    if scene.get("true_margins") is not None:
        extra.append(Line2D([], [], color="k", linestyle="--", linewidth=1, label="true boundary"))
    return as_png(figure, extra)


def card(scene: Scene) -> bytes:
    """The first panel alone, at the size of a card in TensorBoard, which blurs what it shrinks."""
    figure = Figure((3.3, 2.2), dpi=100)
    axes = figure.add_axes((0.2, 0.2, 0.76, 0.68))
    if "bands" in scene:
        _bands(axes, scene, list(scene["bands"])[-1])
    else:
        _map(axes, scene, scene["slices"][0])
    what = "A slice of the safe set" if len(scene.get("slices", ())) > 1 else "Safe set"
    entitle(figure, "Stopped: nothing is certified" if scene["stopped"] else what, 9)
    return as_png(figure, legend=False)


def notice(words: str) -> bytes:
    figure = Figure((3.3, 2.2), dpi=100)
    text = textwrap.fill(words, 46, max_lines=13, placeholder=" …")
    figure.text(0.02, 0.96, text, va="top", fontsize=8.5, parse_math=False)
    return as_png(figure)


def history(series: Sequence[Scene]) -> bytes:
    """Each metric over the trials, with what was predicted for it."""
    figure, panels = grid(len(series), 1, 9.2, 2.0, footer=0.3)
    for axes, metric in zip(panels, series, strict=True):
        numbers, values, lows, highs = np.array(metric["points"], dtype=float).reshape(-1, 4).T
        calm = np.isin(metric["statuses"], ("safe", "no longer trusted"))
        shown = shown_range(values, calm, metric["limits"])
        if metric["yes_or_no"]:
            shown = _no_and_yes(axes)
        else:
            axes.vlines(numbers, lows, highs, "#9ec5e0", linewidth=2, label="predicted interval")
        for status in dict.fromkeys(metric["statuses"]):
            rows = np.array(metric["statuses"]) == status
            # A crash may have left no reading, and must be seen all the same.
            crashed = status in ("failed", "aborted")
            heights = np.nan_to_num(values[rows], nan=shown[1]) if crashed else values[rows]
            mark(axes, status, numbers[rows], np.clip(heights, *shown))
        draw_limits(axes, metric["limits"])
        for after in metric["changes"]:
            axes.axvline(after + 0.5, color="0.4", linestyle=":", label="change to the study")
        axes.set_ylim(shown)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        name_axes(axes, "trial", metric["label"])
    return as_png(figure)


def trajectories(scene: Scene) -> bytes:
    """The start against the best, where they differ."""
    count = len(scene["panels"])
    figure, panels = grid(count, 3, 9.3 / min(max(count, 2), 3), 2.5, footer=0.3)
    for axes, panel in zip(panels, scene["panels"], strict=True):
        _compared(axes, panel, scene["span"], ("start", "best")[: 1 + scene["has_best"]])
        name_axes(axes, scene["across"], panel["label"])
    how = "as the model gives them on one test" if scene["is_predicted"] else "as measured"
    entitle(figure, f"The start and the best, {how}" if scene["has_best"] else f"The start, {how}")
    return as_png(figure)


def _compared(axes: Axes, panel: Scene, span: Any, kinds: Sequence[str]) -> None:
    first, last = span or (-np.inf, np.inf)
    time, seen = panel["times"][1], [np.zeros(0)]
    inside = (time >= first) & (time <= last)
    for kind, times, values in zip(kinds, panel["times"], panel["curves"], strict=False):
        axes.plot(times, values, color=STYLES[kind]["color"], linewidth=1.3, label=kind)
        seen.append(values[(times >= first) & (times <= last)])
    if panel["setpoint"] is not None:
        axes.plot(time, panel["setpoint"], ":", color="0.3", linewidth=1.1, label="set-point")
        seen.append(panel["setpoint"][inside])
    if (goal := panel.get("start's setpoint")) is not None:
        style = {"color": STYLES["start"]["color"], "linewidth": 1.1}
        axes.plot(panel["times"][0], goal, ":", label="the start's set-point", **style)
    drawn = np.concatenate(seen)
    # A limit that is far away would flatten the curves, so it is named instead.
    near, beyond = shown_range(drawn, np.isfinite(drawn), padding=1.0), []
    for name, lines in panel["limits"].items():
        for line in (line for line in lines if np.isfinite(line[inside]).any()):
            if near[0] <= np.nanmin(line[inside]) and np.nanmax(line[inside]) <= near[1]:
                axes.plot(time, line, "--", color=RED, linewidth=1, label="limit")
                seen.append(line[inside])
            else:
                beyond.append(f"{name} at {np.nanmedian(line[inside]):.4g}")
    if beyond:
        words = f"off the scale: {', '.join(beyond)}"
        axes.set_title(words[:60], fontsize=7.5, color=RED, pad=2, parse_math=False)
    drawn = np.concatenate(seen)
    axes.set(xlim=span, ylim=shown_range(drawn, np.isfinite(drawn), padding=0.06))


def _map(axes: Axes, scene: Scene, piece: Scene) -> None:
    (across, up), x, y = piece["names"], piece["x"], piece["y"]
    certified = piece["certified"] & (not scene["stopped"])
    axes.contourf(x, y, certified.astype(float), [0.5, 2], colors=LIGHT_BLUE)
    if scene["true_margins"] is not None:
        ticks = [np.linspace(v[0], v[-1], len(scene["true_margins"])) for v in (x, y)]
        axes.contour(*ticks, scene["true_margins"], [0], colors="k", linestyles="--", linewidths=1)
    groups: dict[str, list[Any]] = {}
    for params, status, _ in scene["trials"]:
        groups.setdefault(status, []).append(params)
    for kind, members in (groups | scene["marks"]).items():
        xs, ys = (np.array([p[name] for p in members if p]) for name in (across, up))
        outside = _beyond(xs, x) | _beyond(ys, y)
        mark(axes, kind, np.clip(xs, x[0], x[-1]), np.clip(ys, y[0], y[-1]), outside)
    _scale(axes, "x", x, across in scene["log"])
    _scale(axes, "y", y, up in scene["log"])
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    name_axes(axes, scene["labels"][across], scene["labels"][up])


def _bands(axes: Axes, scene: Scene, metric: str) -> None:
    name, x, (mean, low, high) = scene["name"], scene["x"], scene["bands"][metric]
    tall = axes.get_xaxis_transform()
    axes.fill_between(
        x, 0, 1, where=scene["certified"] & (not scene["stopped"]), color=LIGHT_BLUE, transform=tall
    )
    axes.fill_between(x, low, high, color="0.5", alpha=0.25, linewidth=0, label="confidence band")
    axes.plot(x, mean, color="0.3", linewidth=1)
    readings = [(p[name], status, m.get(metric, math.nan)) for p, status, m in scene["trials"]]
    values = np.array([value for _, _, value in readings])
    safe = np.array([status == "safe" for _, status, _ in readings], dtype=bool)
    shown = shown_range(values, safe, scene["limits"].get(metric, ()), padding=0.6)
    if metric in scene["yes_or_no"]:
        shown = _no_and_yes(axes)
    for kind in dict.fromkeys(status for _, status, _ in readings):
        places, heights = np.array([(at, v) for at, status, v in readings if status == kind]).T
        if kind in ("failed", "aborted"):
            heights = np.nan_to_num(heights, nan=shown[1])
        mark(axes, kind, np.clip(places, x[0], x[-1]), np.clip(heights, *shown), _beyond(places, x))
    for kind, members in scene["marks"].items():
        places = np.array([params[name] for params in members if params])
        mark(axes, kind, places, np.clip(np.interp(places, x, mean), *shown))
    draw_limits(axes, scene["limits"].get(metric, ()))
    _scale(axes, "x", x, name in scene["log"])
    axes.set(xlim=(x[0], x[-1]), ylim=shown)
    name_axes(axes, scene["labels"][name], scene["labels"][metric])


def _no_and_yes(axes: Axes) -> tuple[float, float]:
    axes.set_yticks([0, 1], ["no", "yes"])
    return -0.25, 1.25


def _beyond(values: Any, axis: Any) -> Any:
    return ~np.isclose(values, np.clip(values, axis[0], axis[-1]), atol=0)


def _scale(axes: Axes, which: str, values: Any, log: bool) -> None:
    """Matplotlib labels only whole decades of a negative axis, and a window may hold none."""
    axis, set_scale = getattr(axes, f"{which}axis"), getattr(axes, f"set_{which}scale")
    if not log:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        return
    sign = np.sign(values[0])
    least, most = sorted(np.abs([values[0], values[-1]]))
    if sign > 0:
        set_scale("log")
    else:
        set_scale("symlog", linthresh=least / 10)
    ticks = np.array(MaxNLocator(4).tick_values(least, most))
    if most > 5 * least:
        steps = (1, 2, 5) if most < 100 * least else (1,)
        ticks = np.array(LogLocator(subs=steps, numticks=6).tick_values(least, most))
    ticks = sign * ticks[(least <= ticks * 1.001) & (ticks <= 1.001 * most)]
    axis.set_ticks(ticks, [f"{tick:.4g}" for tick in ticks])
    axis.set_minor_locator(NullLocator())
