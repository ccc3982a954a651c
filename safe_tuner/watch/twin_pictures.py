"""Pictures of what twins predicted, as PNG."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, MultipleLocator

from safe_tuner.watch.drawing import (
    RED,
    STYLES,
    Scene,
    as_png,
    draw_limits,
    entitle,
    grid,
    name_axes,
)
from safe_tuner.watch.zoom import shown_range, transient_end

_PREDICTED, _BAND, _MEASURED, _TRUSTED = "#0b57a4", "#9ec5e0", "#1d2733", "#e3f4e3"
_MOST_RECORDS = 12


def response(scene: Scene) -> bytes:
    """A predicted response with its band, over the measured one."""
    count = len(scene["panels"])
    figure, panels = grid(
        count, 3 if count > 4 else 4, 2.27 if count in (1, 2, 4) else 3.05, 1.9, footer=0.27
    )
    draw_response(panels, scene)
    entitle(figure, scene["title"], 9)
    if scene["note"]:
        top = 1 - 0.24 / figure.get_figheight()
        figure.text(0.5, top, scene["note"], ha="center", va="top", fontsize=7.5, color=RED)
    return as_png(figure)


def draw_response(panels: Sequence[Axes], scene: Scene) -> None:
    time, curves = scene["time"], []
    for axes, panel in zip(panels, scene["panels"], strict=True):
        middle, low, high = panel["band"]
        axes.fill_between(time, low, high, color=_BAND, linewidth=0, label="band")
        if panel["setpoint"] is not None:
            axes.plot(time, panel["setpoint"], ":", color="0.5", linewidth=1, label="set-point")
        if panel["measured"] is not None:
            curves.append((scene["measured_time"], panel["measured"]))
            axes.plot(*curves[-1], color="0.62", linewidth=2.4, label="measured")
        # A prediction that runs away would flatten all else.
        firm = middle if panel["measured"] is None else panel["measured"]
        near = shown_range(firm, np.isfinite(firm), padding=1.0)
        scale = [firm, np.clip(low, *near), np.clip(high, *near)]
        curves.append((time, middle))
        axes.plot(time, middle, color=_PREDICTED, linewidth=0.9, label="predicted")
        values = np.concatenate([*scale, [] if panel["setpoint"] is None else panel["setpoint"]])
        axes.set_ylim(shown_range(values, np.isfinite(values), padding=0.12))
        axes.locator_params(nbins=4)
        name_axes(axes, "time", panel["label"])
    end = transient_end(curves)
    for axes in panels:
        axes.set_xlim(-0.02 * end, end)  # The first sample must not hide behind the frame.


def fits(scenes: Sequence[Scene]) -> bytes:
    """The model's response over each log."""
    figure, panels = grid(len(scenes), 3, 3.05, 1.9, footer=0.27)
    for axes, scene in zip(panels, scenes, strict=True):
        measured, modelled = scene["curves"]
        axes.plot(scene["time"], measured, color="0.62", linewidth=2.4, label="measured")
        axes.plot(scene["time"], modelled, color=_PREDICTED, linewidth=0.9, label="model")
        axes.set_ylim(shown_range(measured, np.isfinite(measured), padding=0.15))
        axes.set_title(scene["title"], fontsize=9, pad=3)
        axes.locator_params(nbins=4)
        name_axes(axes, "time", scene["label"])
    return as_png(figure)


def bode(loops: Sequence[Scene]) -> bytes:
    """The open loop, with each margin as a bar where it is read."""
    figure, (above, below) = grid(2, 1, 9.2, 2.3, footer=0.3)
    ends = []
    for loop in loops:
        frequencies, gains = loop["frequencies"], loop["gains"]
        color = STYLES[loop["name"]]["color"]
        decibels = 20 * np.log10(np.maximum(np.abs(gains), 1e-12))
        size = np.median(decibels, axis=0)
        crossovers = np.flatnonzero(np.diff(size > 0))
        # Whole turns are chosen so that each draw's phase at the crossover is read against -180.
        phases = np.unwrap(np.angle(gains, deg=True), period=360, axis=1)
        anchor = crossovers[-1] if len(crossovers) else 0
        phases -= 360 * np.round((phases[:, [anchor]] + 135) / 360)
        phase = np.median(phases, axis=0)
        for axes, draws, middle in ((above, decibels, size), (below, phases, phase)):
            band = draws.min(axis=0), draws.max(axis=0)
            axes.fill_between(frequencies, *band, color=color, alpha=0.2, linewidth=0)
            axes.semilogx(frequencies, middle, color=color, label=_margins_in_words(loop))
        bar: dict[str, Any] = {"color": color, "linewidth": 3, "marker": "_", "markersize": 8}
        turns = np.flatnonzero(np.diff(np.floor((phase + 180) / 360)))
        if len(crossovers) and "phase_margin" in loop:
            at = min(crossovers.tolist(), key=lambda index: abs(phase[index] % 360 - 180))
            frequency, angle = _crossing(size, 0, at, frequencies, phase)
            below.plot([frequency] * 2, [-180, angle], **bar)
        if len(turns := turns[size[turns] < 0]):
            at = turns[size[turns].argmax()]
            level = 360 * np.round((phase[at] + 180) / 360) - 180
            frequency, height = _crossing(phase, level, at, frequencies, size)
            if "gain_margin" in loop:
                above.plot([frequency] * 2, [0, height], **bar)
            ends.append(3 * frequency)
        else:
            # A sampled loop may reach -180 degrees only at the Nyquist frequency, where it ends.
            if "gain_margin" in loop and size[-1] < 0 and abs(phase[-1] + 180) < 1:
                above.plot([frequencies[-1]] * 2, [0, size[-1]], clip_on=False, **bar)
            ends.append(frequencies[-1])
    span = frequencies[0], min(max(ends), frequencies[-1])
    shown = frequencies <= span[1]
    sizes = 20 * np.log10(np.median(np.abs([loop["gains"] for loop in loops]), axis=1) + 1e-12)
    above.set(
        xlim=span, ylim=(max(min(sizes[:, shown].min(), 0) - 5, -60), max(sizes.max(), 0) + 5)
    )
    below.set(xlim=span, ylim=(-370, max(min(phase[shown].max() + 30, 180), 0)))
    below.yaxis.set_major_locator(MultipleLocator(90))
    for axes, level, name in ((above, 0, "loop gain (dB)"), (below, -180, "phase (degrees)")):
        axes.axhline(level, color="0.3", linewidth=0.8)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
        name_axes(axes, "frequency (radians per unit of time)", name)
    entitle(figure, "The open loop according to the twin; bars are the margins")
    return as_png(figure)


def _crossing(
    curve: np.ndarray, level: float, at: int, frequencies: np.ndarray, other: np.ndarray
) -> tuple[float, float]:
    """The frequency, and the other curve's value, where `curve` passes `level` after index `at`."""
    share = (level - curve[at]) / (curve[at + 1] - curve[at])
    frequency, value = (v[at] + share * (v[at + 1] - v[at]) for v in (frequencies, other))
    return frequency, value


def _margins_in_words(loop: Scene) -> str:
    name = loop["name"] + (f", loop of {loop['loop']}" if loop["loop"] else "")
    if "gain_margin" not in loop or "phase_margin" not in loop:
        return f"{name}: no margins are known"
    factor = loop["gain_margin"]
    return (
        f"{name}: gain margin {factor:.3g} ({20 * np.log10(factor):.1f} dB), "
        f"phase margin {loop['phase_margin']:.0f}°"
    )


def records(scenes: Sequence[Scene]) -> bytes:
    """Each twin's predictions by trial, and against what was measured."""
    scenes = scenes[:_MOST_RECORDS]
    figure, panels = grid(2 * len(scenes), 2, 4.6, 2.3)
    layout = panels[0].get_gridspec()
    assert layout
    layout.set_width_ratios([2.2, 1])
    figure.subplots_adjust()
    for left, right, scene in zip(panels[::2], panels[1::2], scenes, strict=True):
        _record(left, right, scene)
    return as_png(figure)


def _record(by_trial: Axes, against: Axes, scene: Scene) -> None:
    numbers, measured, raw = scene["numbers"], scene["measured"], scene["raw"]
    mean, sd = scene["foreseen"].T
    shown = shown_range(measured, scene["safe"], scene["limits"], padding=0.2)
    if raw is not None:
        near = shown_range(measured, scene["safe"], scene["limits"], padding=3)
        both = np.append(np.clip(raw, *near), shown)
        shown = shown_range(both, np.isfinite(both), padding=0.03)
    real, foreseen = np.clip(measured, *shown), np.clip(mean, *shown)
    missed = np.isin(numbers, scene["missed"])
    for number in scene["trusted"]:
        span = number - 0.5, number + 0.5
        by_trial.axvspan(*span, color=_TRUSTED, linewidth=0, label="guided by the twin")
    ring: dict[str, Any] = {
        "linestyle": "",
        "marker": "o",
        "color": _PREDICTED,
        "fillstyle": "none",
    }
    cross: dict[str, Any] = {
        "linestyle": "",
        "marker": "x",
        "color": RED,
        "markersize": 9,
        "clip_on": False,
    }
    by_trial.vlines(numbers, mean - 2 * sd, mean + 2 * sd, color=_BAND, linewidth=2)
    by_trial.plot(numbers, foreseen, label="predicted, ± 2 sd", **ring)
    by_trial.plot(numbers, real, ".", color=_MEASURED, clip_on=False, label="measured")
    against.plot(shown, shown, color="0.6", linewidth=0.8)
    against.plot(real, foreseen, **ring)
    if raw is not None:
        plain: dict[str, Any] = {
            "linestyle": "",
            "marker": "d",
            "color": "#ff9f1c",
            "markersize": 6,
        }
        plain |= {"clip_on": False, "zorder": 1.5}
        by_trial.plot(numbers, np.clip(raw, *shown), label="the twin alone", **plain)
        against.plot(real, np.clip(raw, *shown), **plain)
    if missed.any():
        by_trial.plot(numbers[missed], foreseen[missed], label="miss", **cross)
        against.plot(real[missed], foreseen[missed], **cross)
    draw_limits(by_trial, scene["limits"])
    by_trial.set_title(f"The {scene['twin']}", loc="center", fontsize=9, pad=3, parse_math=False)
    by_trial.set(xlim=(numbers.min() - 0.5, numbers.max() + 0.5), ylim=shown)
    by_trial.xaxis.set_major_locator(MaxNLocator(integer=True))
    against.set(xlim=shown, ylim=shown)
    against.locator_params(nbins=4)
    name_axes(by_trial, "trial", scene["label"])
    name_axes(against, "measured", "predicted")
