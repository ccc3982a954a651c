"""Which part of a recording is the trial, and whether every channel covers it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_tuner.logs.layout import Channel, Layout, Step
from safe_tuner.logs.recording import Array, Series
from safe_tuner.logs.timebase import spacing
from safe_tuner.study.errors import InputError

# A jump of the set-point is a step if it is this share of its range, and this many times its noise.
_STEP_SHARE, _STEP_NOISES = 0.05, 10
# Without max_gap: so many of a channel's own periods, or this share of the trial if that is more.
_GAP_PERIODS, _GAP_SHARE = 5, 0.05
# A dropout takes all channels at once, so a smaller share of the trial is allowed.
_DROPOUT_SHARE = 0.01


class Span(NamedTuple):
    """`is_closed` says that the end was asked for, and is not merely that of the file."""

    begin: float
    end: float
    is_closed: bool


def span(series: list[Series], layout: Layout, period: float) -> Span:
    """In seconds since the first sample. `period` is that of the fastest channel."""
    held = [s.times[0] for s, channel in zip(series, layout.channels, strict=True) if channel.hold]
    first, last = max(held, default=0.0), max(s.times[-1] for s in series)
    begin, end = layout.window or (0.0, np.inf)
    if not last:
        raise InputError("it has fewer than two samples")
    if begin >= last:
        raise InputError(f"the window begins at {begin:g} s, and the recording lasts {last:g} s")
    if layout.step:
        setpoint = series[list(layout.signals).index(layout.step.signal)]
        begin, end = _around_step(setpoint, layout.step, begin, end, period)
    if (layout.window and layout.window[0]) or layout.step:
        for one, channel in zip(series, layout.channels, strict=True):
            if channel.hold and one.times[0] > begin + _longest_gap(
                one, series, layout, last - begin
            ):
                raise InputError(
                    f"{channel.source!r} begins at {one.times[0]:g} s, after the trial's start at "
                    f"{begin:g} s"
                )
    return Span(max(begin, first), last if end == np.inf else end, end != np.inf)


def check_duration(series: list[Series], layout: Layout, trial: Span) -> None:
    longest = layout.max_duration
    if not longest or trial.end - trial.begin <= longest:
        return
    held = (s for s, channel in zip(series, layout.signals.values(), strict=False) if channel.hold)
    steps = [time for one in held for time in _steps(one) if trial.begin < time < trial.end]
    hint = ""
    if steps:
        begin, listed = max(steps[0] - longest / 20, 0), ", ".join(f"{t:g}" for t in steps[:8])
        window = f"{begin:.6g} {min(begin + longest / 2, trial.end):.6g}"
        hint = f", such as --window {window}; the set-point steps at {listed} s"
    raise InputError(
        f"it lasts {trial.end - trial.begin:g} s, and max_duration is {longest:g} s. Give the "
        f"window of the trial{hint}"
    )


def covered(
    series: list[Series], layout: Layout, trial: Span, partial: bool
) -> tuple[float, float]:
    """The part of the trial that all measured channels have. Only `partial` lets it end early."""
    begin, end = trial.begin, trial.end
    last = max(one.times[-1] for one in series)
    for one, channel in zip(series, layout.channels, strict=True):
        if channel.hold:
            continue
        longest, period = (
            _longest_gap(one, series, layout, trial.end - trial.begin),
            spacing(one.times)[1],
        )
        if not partial and trial.is_closed and last < trial.end - 1.5 * period:
            raise InputError(
                f"it is cut off, or the trial is shorter: it ends at {last:g} s, and the trial at "
                f"{trial.end:g} s"
            )
        until = min(one.times[-1], trial.end) if partial else trial.end
        _check_gaps(one.times, channel, trial.begin, until, longest)
        begin, end = max(begin, one.times[0]), min(end, one.times[-1])
    return begin, min(end, last)


def lost_at_the_ends(series: list[Series], layout: Layout, trial: Span, kept: Span) -> str:
    """In words, a peak in the samples that are left out because another channel lacks them."""
    begin = trial.begin if layout.step else layout.window[0] if layout.window else 0.0
    for (times, values), channel in zip(series, layout.channels, strict=True):
        inside = (times >= kept.begin) & (times <= kept.end)
        outside = (times >= begin) & (times <= trial.end) & ~inside
        if channel.hold or not outside.any() or inside.sum() < 2:
            continue
        seen, lost = values[inside], values[outside]
        beyond = np.maximum(lost - seen.max(), seen.min() - lost)
        # Noise, or a motion that is under way, takes it a little beyond.
        if beyond.max() > np.abs(np.diff(seen)).max() * min(len(lost), _GAP_PERIODS):
            worst = beyond.argmax()
            return (
                f"{channel.source!r} reaches {lost[worst]:g} at {times[outside][worst]:g} s, but "
                f"all channels have samples only from {kept.begin:g} s to {kept.end:g} s"
            )
    return ""


def holes(
    series: list[Series],
    dropouts: Sequence[tuple[float, float]],
    layout: Layout,
    trial: Span,
    period: float,
    partial: bool,
) -> list[str]:
    """In words, where samples are missing that could hide a peak. A long dropout is refused."""
    lost = [(length, time) for time, length in dropouts if trial.begin - length < time < trial.end]
    if lost:
        length, time = max(lost)
        words = f"the logger dropped {length:g} s at {time:g} s"
        words += f", and {len(lost) - 1} more stretches" * (len(lost) > 1)
        usual = max(_GAP_PERIODS * period, _DROPOUT_SHARE * (trial.end - trial.begin))
        if length > (layout.max_gap or usual) and not partial:
            raise InputError(
                f"{words}, which could hide a peak. Choose a window without the gap, or allow it "
                "with max_gap"
            )
        return [f"{words}; a peak there would be missed"]
    for one, channel in zip(series, layout.channels, strict=True):
        times = one.times[(one.times >= trial.begin) & (one.times <= trial.end)]
        gaps = np.diff(times)
        if channel.hold or layout.max_gap or not len(gaps):
            continue
        if gaps.max() > _GAP_PERIODS * gaps.mean():  # The mean, as samples may come in bursts.
            first, last = times[gaps.argmax() :][:2]
            where = f"{channel.source!r} has no samples from {first:g} s to {last:g} s"
            return [f"{where}; a peak there would be missed"]
    return []


def _longest_gap(one: Series, series: list[Series], layout: Layout, duration: float) -> float:
    if layout.max_gap:
        return layout.max_gap
    # A handful of samples, beside the many of another channel, shows no period.
    is_periodic = len(one.times) > min(3, max(len(other.times) for other in series) / 2)
    period = float(np.median(np.diff(one.times))) if is_periodic and len(one.times) > 1 else 0.0
    return max(_GAP_PERIODS * period, _GAP_SHARE * duration)


def _check_gaps(times: Array, channel: Channel, begin: float, end: float, longest: float) -> None:
    edges = np.concatenate([[begin], times[(times > begin) & (times < end)], [end]])
    gaps = np.diff(edges)
    widest = int(gaps.argmax())
    if gaps[widest] > longest:
        raise InputError(
            f"{channel.source!r} has no samples from {edges[widest]:g} s to "
            f"{edges[widest + 1]:g} s. Choose a window without the gap, or allow it with max_gap. "
            "If the channel is sent only when it changes, give it hold = true"
        )


def _around_step(
    setpoint: Series, step: Step, begin: float, end: float, period: float
) -> tuple[float, float]:
    times = _steps(setpoint)
    inside = times[(times >= begin) & (times < end)]
    listed = ", ".join(f"{time:g}" for time in inside[:20]) + ", ..." * (len(inside) > 20)
    if not len(inside):
        raise InputError(f"{step.signal!r} has no step in it; was the recording begun too late?")
    if step.number is None and len(inside) > 1:
        raise InputError(
            f"{step.signal!r} has {len(inside)} steps, at {listed} s; "
            f'choose one, as in step = {{ signal = "{step.signal}", number = 1 }}'
        )
    if (step.number or 1) > len(inside):
        raise InputError(f"there is no step {step.number}: {step.signal!r} steps at {listed} s")
    time = inside[(step.number or 1) - 1]
    following = times[times > time].min(initial=np.inf)
    if step.duration and time + step.duration > following + period / 2:
        raise InputError(
            f"{step.signal!r} steps again at {following:g} s, within the {step.duration:g} s that "
            f"follow its step at {time:g} s"
        )
    # One sample before the step, so that the log shows where the set-point came from.
    before = period if step.before is None else step.before
    if time - before < -period and step.before:
        raise InputError(f"the step comes at {time:g} s, so there are no {before:g} s before it")
    end = time + step.duration if step.duration else end
    return max(time - before, 0.0), min(end, following - period)


def _steps(setpoint: Series) -> Array:
    """When the set-point jumps. A jump that takes several samples in a row counts once."""
    times, values = setpoint
    if len(times) < 2 or not np.isfinite(values).all():
        return times[:0]
    jumps = np.abs(np.diff(values))
    # A channel that is sent only when it changes has too few samples to show noise.
    noise = np.median(jumps) if len(jumps) > 20 else 0.0
    is_step = jumps > max(_STEP_NOISES * noise, _STEP_SHARE * np.ptp(values) if noise else 0.0)
    if len(jumps) > 20:
        is_step[1:] &= ~is_step[:-1]
    return times[1:][is_step]
