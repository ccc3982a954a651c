"""What all pictures share. They are drawn in the painter's process, from plain data."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from PIL import Image

Scene = Mapping[str, Any]

RED, LIGHT_BLUE = "#d62728", "#bfe0f5"
STYLES: dict[str, dict[str, Any]] = {
    "safe": {"marker": "o", "color": "#33475b", "markersize": 3.5},
    "violated": {"marker": "X", "color": "#d62728", "markersize": 8},
    "failed": {"marker": "s", "color": "#7a1fa2", "markersize": 6},
    "aborted": {"marker": "^", "color": "#e377c2", "markersize": 7},
    "no longer trusted": {"marker": "o", "color": "0.6", "markersize": 4, "fillstyle": "none"},
    "start": {"marker": "D", "color": "#ff9f1c", "markersize": 7, "markeredgecolor": "k"},
    "best": {"marker": "*", "color": "#2ca02c", "markersize": 14, "markeredgecolor": "k"},
    "next": {"marker": "P", "color": "#00d0e0", "markersize": 9, "markeredgecolor": "k"},
}


def mark(axes: Axes, kind: str, x: Any, y: Any, outside: Any = False) -> None:
    """Those that lie `outside` the ranges are given at the edge, and drawn hollow."""
    x, y, outside = np.broadcast_arrays(x, y, outside)
    style, label = dict(STYLES[kind]), "trials" if kind == "safe" else kind
    if len(x) > 200:  # A crowd would hide what lies beneath it.
        style["markersize"] /= 2.5
    if kind in ("violated", "failed", "aborted"):  # Also where the start itself went wrong.
        style["zorder"] = 3
    if kind in ("best", "next"):
        style["zorder"] = 4
    hollow = {"fillstyle": "none", "markersize": 1.5 * style["markersize"]}
    for rows, name, look in ((~outside, label, {}), (outside, f"{label}, outside", hollow)):
        if rows.any():
            axes.plot(x[rows], y[rows], linestyle="", clip_on=False, label=name, **style | look)


def draw_limits(axes: Axes, limits: Sequence[float]) -> None:
    for limit in limits:
        axes.axhline(limit, color=RED, linewidth=1, label="limit")


def name_axes(axes: Axes, across: str, up: str) -> None:
    width, height = np.array(axes.bbox.size) / 100 + 0.45  # inches
    for label, name, room in ((axes.set_xlabel, across, width), (axes.set_ylabel, up, height)):
        text, size = _fitted(name, room, 9)
        label(text, fontsize=size, parse_math=False)  # A name such as "$x$" is no formula.
    axes.tick_params(labelsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_powerlimits((-3, 5))  # Longer numbers would reach the next panel.
        axis.get_offset_text().set_fontsize(8)


def grid(
    count: int, most_columns: int, width: float, height: float, footer: float = 0.45
) -> tuple[Figure, list[Axes]]:
    """Margins are fixed in inches: a layout engine would double the time of a picture."""
    columns = min(count, most_columns)
    rows = -(-count // columns)
    wide, tall = width * columns + 0.15, height * rows + 0.25 + footer
    figure = Figure((wide, tall), dpi=100)
    figure.subplots_adjust(
        0.8 / wide,
        (0.5 + footer) / tall,
        1 - 0.15 / wide,
        1 - 0.4 / tall,
        0.8 / (width - 0.8),
        0.65 / (height - 0.65),
    )
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def entitle(figure: Figure, title: str, size: float = 11) -> None:
    title, size = _fitted(title, figure.get_figwidth(), size)
    figure.suptitle(title, y=1 - 0.08 / figure.get_figheight(), fontsize=size, parse_math=False)


def _fitted(text: str, inches: float, size: float) -> tuple[str, float]:
    """Long text gets smaller, and then loses its middle."""
    room = 120 * inches  # in letters, times their size
    size = max(min(size, room / max(len(text), 1)), 7)
    half = round(room / size / 2)
    return text if len(text) <= 2 * half + 1 else f"{text[:half]}…{text[-half:]}", size


def as_png(figure: Figure, extra: Sequence[Any] = (), legend: bool = True) -> bytes:
    found = {h.get_label(): h for axes in figure.axes for h in axes.get_legend_handles_labels()[0]}
    if legend and (handles := [*extra, *found.values()]):
        widths = sorted(0.55 + 0.065 * len(str(handle.get_label())) for handle in handles)[::-1]
        columns = max(int((np.cumsum(widths) <= figure.get_figwidth()).sum()), 1)
        box = figure.legend(
            handles=handles, loc="lower center", ncols=columns, frameon=False, fontsize=8
        )
        for text in box.get_texts():
            text.set_parse_math(False)
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(buffer, "png")
    return buffer.getvalue()
