"""One PID under several sets of options at once, and the choice among them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.controllers.pid_options import ANTI_WINDUPS, INTEGRATIONS, Options
from safe_tuner.rollout.controller import Loop, Policy
from safe_tuner.twins.learned import mismatch, offsets
from safe_tuner.twins.learned.clock import Run
from safe_tuner.twins.learned.law import Law
from safe_tuner.twins.learned.mismatch import EXACT, FAR_OFF
from safe_tuner.twins.learned.offsets import Replay

VARIANT = "the number of the variant"
_MOST_TRIED = 5  # logs


@dataclass(frozen=True)
class Variants:
    """Each loop of a batch has the options that its further gain `VARIANT` points at."""

    pid: PID
    options: Sequence[Options]

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.pid.parameters

    def start(self, params: Mapping[str, Any], loop: Loop) -> Policy:
        gains = dict(params)
        chosen = np.asarray(gains.pop(VARIANT)).astype(int)
        arrays: dict[str, Any] = {}
        for name in (each.name for each in fields(Options)):
            values = [getattr(options, name) for options in self.options]
            if len(set(values)) > 1:
                table = np.array([_STACKABLE.get((name, value), value) for value in values])[chosen]
                arrays[name] = (
                    tuple(np.moveaxis(table, -1, 0)) if table.ndim > chosen.ndim else table
                )
        return self.pid._with(replace(self.options[0], **arrays)).start(gains, loop)


_STACKABLE = {("anti_windup", None): "conditional", ("operating_point", "first"): np.nan}


def options_of(law: Law) -> Options:
    assert isinstance(law.controller, PID)
    return law.controller._options


def under(law: Law, options: Options) -> Law:
    assert isinstance(law.controller, PID)
    return replace(law, controller=law.controller._with(options))


def under_each(law: Law, options: Sequence[Options]) -> Law:
    assert isinstance(law.controller, PID)
    is_straight = all(under(law, each).is_straight for each in options)
    return replace(law, controller=Variants(law.controller, options), is_bent=not is_straight)


def slews(options: Options) -> bool:
    return bool(options.slew_limit < np.inf)


def kinds_of_anti_windup(law: Law, options: Options) -> list[str]:
    """Those that differ for this law, its own first."""
    if not law.bounded:
        differ = slews(options) and options.anti_windup != "velocity"
        return [options.anti_windup] + ["velocity"] * differ
    own = options.anti_windup or "conditional"
    same = "clamp_with_p" if own != "clamp_with_p" else "clamp"
    others = (k for k in ANTI_WINDUPS if k != own and (k != same or options.setpoint_weight != 1))
    return [options.anti_windup, *others]


def best_variant(law: Law, replays: Sequence[Replay], inputs: Collection[str]) -> Law:
    """In the choices that the logs of these closed loops can show, one group after the other."""
    telling = _most_telling(law, replays)
    runs, error = [each.run for each in telling], max(each.error for each in telling)
    saturates = slews(options_of(law)) or any(offsets.may_saturate(law, each) for each in telling)
    groups = (
        lambda o: _anti_windups(law, _weights(o, telling), saturates),
        lambda o: _beginnings(o, runs) if error > 5 * EXACT else [o],
        lambda o: _integrations(o, runs) if error > 5 * EXACT else [o],
    )
    declared = options = options_of(law)
    for group in groups:
        options = _best(law, group(options), runs, inputs)
    if options.integration != declared.integration:  # The first rule may have hidden the kind.
        first = replace(options, anti_windup=declared.anti_windup)
        options = _best(law, _anti_windups(law, [first], saturates), runs, inputs)
    return under(law, options)


def possible_anti_windups(
    law: Law, replays: Sequence[Replay], inputs: Collection[str]
) -> tuple[str, ...]:
    """The kinds that explain these logs about as well as the law's own, which comes first."""
    options = options_of(law)
    kinds = [kind or "conditional" for kind in kinds_of_anti_windup(law, options)]
    kinds = [kind for kind in kinds if kind != "skip" or kind == kinds[0]]  # It is nearly "freeze".
    may_show = options.setpoint_weight != 1 or slews(options)
    shown = [each for each in replays if may_show or offsets.may_saturate(law, each)]
    if not shown:
        return tuple(kinds)
    tried = _for_each(len(kinds), [each.run for each in shown])
    each_kind = under_each(law, [replace(options, anti_windup=kind) for kind in kinds])
    actions = mismatch.replays(each_kind, tried, [run.offset for run in tried])
    errors = [
        mismatch.share(law, run, own[:, :: run.every], inputs)
        for run, own in zip(tried, actions, strict=True)
    ]
    own, *_ = table = np.reshape(errors, (len(kinds), -1))
    fits = (table <= 1.1 * own + 2 * EXACT).all(axis=1)
    return tuple(kind for kind, does in zip(kinds, fits, strict=True) if does)


def _anti_windups(law: Law, each: Sequence[Options], saturates: bool) -> list[Options]:
    """With P on the measurement, the integral can meet a clamp long before the action does."""
    return [
        replace(options, anti_windup=kind)
        for options in each
        for kind in kinds_of_anti_windup(law, options)
        if saturates or options.setpoint_weight != 1 or kind == options.anti_windup
    ]


def _weights(options: Options, replays: Sequence[Replay]) -> list[Options]:
    """Where the set-point does not move, b and its operating point show only in the offsets.

    An integral that meets its clamp while the action is free hides b from a regression, too.
    """
    has_offsets = any(each.run.offset.any() for each in replays)
    if options.setpoint_weight != 1:
        may_be_first = has_offsets and options.operating_point != "first"
        return [options] + [replace(options, operating_point="first")] * may_be_first
    is_hidden = has_offsets and any(each.run.begins_with_a_step for each in replays)
    is_hidden |= all(each.error > FAR_OFF for each in replays)
    return [options] + [replace(options, setpoint_weight=0.0, operating_point="first")] * is_hidden


def _beginnings(options: Options, runs: Sequence[Run]) -> list[Options]:
    if not any(run.begins_with_a_step for run in runs):
        return [options]
    other = replace(options, initial_step=not options.initial_step)
    kicks = options.derivative_weight == 0 and other.initial_step
    return [options, other] + [replace(other, derivative_weight=1.0)] * kicks


def _integrations(options: Options, runs: Sequence[Run]) -> list[Options]:
    others = [] if any(run.is_coarse for run in runs) else INTEGRATIONS
    return [options, *(replace(options, integration=i) for i in others if i != options.integration)]


def _best(
    law: Law, each: Sequence[Options], runs: Sequence[Run], inputs: Collection[str]
) -> Options:
    """Of those that fit alike the first, unless another needs far tidier offsets.

    A wrong law can often be made to fit by an offset of its own in each log.
    """
    if len(each) == 1:
        return each[0]
    replays = offsets.replayed(under_each(law, each), _for_each(len(each), runs), inputs)
    errors = np.reshape([r.error + r.first_error for r in replays], (len(each), -1))
    scores = np.log(errors.clip(2 * EXACT, 1)).mean(axis=1)
    added = np.reshape([replay.run.offset[0] for replay in replays], errors.shape)
    size = 0.01 * max(np.ptp(run.logged.actions) for run in runs) + 1e-300
    untidy = np.where(np.abs(added).max(axis=1) < size, 0.1, 1 + added.std(axis=1) / size)
    untidy[scores > scores.min() + 0.05] = np.inf
    return each[int(np.argmax(untidy < 5 * untidy.min()))]


def _for_each(count: int, runs: Sequence[Run]) -> list[Run]:
    return [run.at({VARIANT: index}) for index in range(count) for run in runs]


def _most_telling(law: Law, replays: Sequence[Replay]) -> list[Replay]:
    """Those that fit worst. One that is far off has wrong gains, unless it saturates."""
    ranked = sorted(
        replays, key=lambda e: (-max(e.error, 2 * EXACT), not offsets.may_saturate(law, e))
    )
    near = [each for each in ranked if each.error <= FAR_OFF]
    far = [each for each in reversed(ranked) if each.error > FAR_OFF]
    far.sort(key=lambda each: bool(mismatch.free(law, each.run.logged.actions).all()))
    return near[:_MOST_TRIED] + far[: max(_MOST_TRIED - len(near), 2)]
