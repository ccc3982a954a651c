"""A PID fitted by running it on the logs, so that its limits and its anti-windup count too.

Each log has its own acting gains and offset. Many candidates take their Gauss-Newton steps side by
side, since one run through time costs much the same for hundreds of loops as for one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from safe_tuner.controllers import PID
from safe_tuner.controllers.pid_options import Options
from safe_tuner.identification.series import Array, rms
from safe_tuner.twins.learned import mismatch, offsets
from safe_tuner.twins.learned.clock import Run
from safe_tuner.twins.learned.law import Law, side_by_side
from safe_tuner.twins.learned.mismatch import FAR_OFF
from safe_tuner.twins.learned.pid import variants
from safe_tuner.twins.learned.pid.scales import Scales

_ENDS = ("lowest integral", "highest integral")
_CLEARLY = 1.5  # times less misfit, for one more thing that is found
# With free gains, a zone or a limit can mend a rough law by chance, at quite wrong gains.
_BEYOND_DOUBT = 4.0
_EXACT = 4e-3
_GRID = 10  # guesses of a zone or a dead band


@dataclass(frozen=True)
class Candidate:
    """A law in parallel form.

    Args:
        options: All but its gains.
        free: The options that are fitted.
        own: (logs, 4): each log's kp, ki, kd and offset.
        varies: Which of those are fitted.
        misfit: Its smoothed error, as a share of the action's spread.
        information: (logs, 3, 3): the quadratic form that is 1 where other gains fit clearly worse.
    """

    options: Options
    free: tuple[str, ...]
    own: Array
    varies: Array
    misfit: float = np.inf
    information: Array = field(default_factory=lambda: np.zeros(0))

    def changed(self, free: Sequence[str] = (), **options: Any) -> Self:
        every = tuple(dict.fromkeys([*self.free, *free]))
        return replace(self, options=replace(self.options, **options), free=every, misfit=np.inf)


class Refinement:
    """`law` is a PID in parallel form, none of whose three gains is fixed."""

    def __init__(self, law: Law, runs: Sequence[Run], inputs: Sequence[str]) -> None:
        assert isinstance(law.controller, PID)
        self._law, self._pid, self._runs, self._inputs = law, law.controller, runs, inputs
        self._signals = {
            n: side_by_side([r.fine.signals[n] for r in runs]) for n in runs[0].fine.signals
        }
        self._spreads = [float(law.clipped(run.logged.actions).std()) for run in runs]
        self._scales = [
            Scales(np.ones(len(run.logged), bool), spread, 2 if run.is_coarse else 1)
            for run, spread in zip(runs, self._spreads, strict=True)
        ]

    def best(self, firsts: Sequence[Candidate], errors: Sequence[Array]) -> Candidate:
        """`errors` holds each log's set-point less its reading."""
        begun = [each for first in firsts for each in self._anti_windups(self._with_offsets(first))]
        best = _simplest(self._refined(begun, 5))
        # Fitted to a law that lacks a part, the gains are worse than those of the regression.
        base = replace(best, own=begun[0].own) if best.misfit > FAR_OFF / 3 else best
        for _ in range(3):
            if best.misfit < _EXACT or not (more := list(self._additions(base, errors))):
                break
            rough = sorted(self._refined(more, 3), key=lambda each: each.misfit)
            # The best so far takes as many more steps, or those would pass for a finding.
            best, *others = self._refined([best, *self._nearby(rough[0]), *rough[:3]], 4)
            better = _simplest(others)
            may_mislead = better.misfit > _EXACT and better.varies[:, :3].any()
            if not better.misfit < best.misfit / (_BEYOND_DOUBT if may_mislead else _CLEARLY):
                break
            base = best = _simplest(self._refined(list(self._anti_windups(better)), 4))
        return best

    def _with_offsets(self, first: Candidate) -> Candidate:
        """What the first row shows. One that saturates shows nothing, and is taken to have none."""
        own, varies = first.own.copy(), first.varies.copy()
        (actions,) = self._actions([(first.options.linear(), own)], self._law.unbounded())
        for index, run in enumerate(self._runs):
            is_free = mismatch.free(self._law, run.logged.actions)[0, :2].all()
            own[index, 3] = is_free * (run.logged.actions[0, 1] - actions[index][0, 1])
            varies[index, 3] = is_free
        return replace(first, own=own, varies=varies)

    def _anti_windups(self, base: Candidate) -> Iterator[Candidate]:
        """The simpler ones first."""
        options = base.options
        saturates = any(offsets.meets_a_bound(self._law, r.logged.actions) for r in self._runs)
        kinds = variants.kinds_of_anti_windup(self._law, options)
        if not (saturates or options.setpoint_weight != 1 or variants.slews(options)):
            kinds = kinds[:1]
        base = replace(base, free=tuple(name for name in base.free if name != "tracking_time"))
        found = [base.changed(anti_windup=kind, tracking_time=0.0) for kind in kinds]
        if "back_calculation" in kinds[1:] or options.tracking_time:
            kp, ki = np.abs(base.own[0, :2])
            time = options.tracking_time or np.sqrt(kp / (ki + 1e-300) * 3 * self._law.loop.dt)
            tracking = {"anti_windup": "back_calculation", "tracking_time": float(time)}
            found.append(base.changed(["tracking_time"], **tracking))
        if saturates and (time := options.output_filter):  # It may come before the limits.
            names = ["measurement_filter", "setpoint_filter"]
            if not any(getattr(options, name) for name in names):
                for each in found[: len(kinds)]:
                    each = replace(each, free=tuple(n for n in each.free if n != "output_filter"))
                    found.append(
                        each.changed(names, output_filter=0.0, **dict.fromkeys(names, time))
                    )
        yield from found
        if not base.varies[:, 3].all():
            every = np.column_stack([base.varies[:, :3], np.ones(len(base.varies), bool)])
            yield from (replace(each, varies=every) for each in found[: len(kinds)])

    def _additions(self, base: Candidate, errors: Sequence[Array]) -> Iterator[Candidate]:
        """With one more option that is not linear."""
        options, largest = base.options, max(float(np.abs(each).max()) for each in errors)
        if any(run.begins_with_a_step for run in self._runs):
            yield base.changed(initial_step=not options.initial_step)
        for band in np.geomspace(0.01, 0.2, _GRID // 2) * largest if not options.dead_band else ():
            yield base.changed(dead_band=float(band))
        if not base.own[:, 1].any():
            return
        if options.integral_zone == np.inf:
            yield from self._zones(base, errors, largest)
        elif options.outside_zone == "full":
            yield from self._full_zone([base], errors)
        if not set(_ENDS) <= set(base.free):
            yield from self._integral_limits(base)

    def _zones(
        self, base: Candidate, errors: Sequence[Array], largest: float
    ) -> Iterator[Candidate]:
        """What the logs began with may be an integral, which a reset empties, or a bias."""
        bases = [base]
        if (level := float(np.median(base.own[:, 3]))) and not isinstance(base.options.bias, str):
            biased = base.changed(["bias"], bias=base.options.bias + level)
            bases += [replace(biased, own=base.own - [0, 0, 0, level])] * (
                abs(level) > 0.1 * self._spreads[0]
            )
        for zone in (np.geomspace(0.02, 0.85, _GRID) * largest).tolist():
            yield base.changed(integral_zone=zone, outside_zone="hold")
            yield from (each.changed(integral_zone=zone, outside_zone="reset") for each in bases)
        yield from self._full_zone(bases, errors)

    def _full_zone(
        self, bases: Sequence[Candidate], errors: Sequence[Array]
    ) -> Iterator[Candidate]:
        """It would end between the largest error with a free action, and the next larger one."""
        sizes = np.abs(
            np.concatenate([e[:: r.every] for e, r in zip(errors, self._runs, strict=True)])
        )
        is_free = mismatch.free(self._law, np.hstack([run.logged.actions for run in self._runs]))[0]
        if (beyond := sizes[sizes > sizes[is_free].max()]).size:
            zone = float(sizes[is_free].max() + beyond.min()) / 2
            yield from (each.changed(integral_zone=zone, outside_zone="full") for each in bases)

    def _integral_limits(self, base: Candidate) -> Iterator[Candidate]:
        """They start at the extremes of what P and D leave of the action."""
        direct = base.own * [1, 0, 1, 0]
        law = self._law.unbounded()
        (actions,) = self._actions([(base.options.linear(), direct)], law)
        integrals = np.concatenate(
            [
                uniform_filter1d(run.logged.actions - own, 5)[
                    mismatch.free(self._law, run.logged.actions)
                ]
                for run, own in zip(self._runs, actions, strict=True)
            ]
        )
        is_known = not base.varies[:, 1].any()
        low, high = np.quantile(integrals, [0.002, 0.998] if is_known else [0.03, 0.97]).tolist()
        least, most = base.options.integral_limits
        # An integral that stood at its limit has passed for a weak one.
        stronger = replace(base, own=base.own * [1, 1 if is_known else 1.5, 1, 1])
        for kind in dict.fromkeys([base.options.anti_windup, "conditional", "freeze", "none"]):
            for free, limits in (
                (_ENDS[1:], (least, high)),
                (_ENDS[:1], (low, most)),
                (_ENDS, (low, high)),
            ):
                if kind == base.options.anti_windup or self._law.bounded:
                    yield stronger.changed(free, integral_limits=limits, anti_windup=kind)

    def _nearby(self, base: Candidate) -> Iterator[Candidate]:
        """The action jumps with a zone or a dead band, so those have no slope to follow."""
        for name in ("integral_zone", "dead_band"):
            if 0 < (value := getattr(base.options, name)) < np.inf:
                for factor in np.geomspace(1 / 1.45, 1.45, 2 * _GRID).tolist():
                    yield base.changed(**{name: factor * value})

    def _refined(self, candidates: Sequence[Candidate], rounds: int) -> list[Candidate]:
        best = [replace(each, misfit=np.inf) for each in candidates]
        costs, trying = np.full(len(best), np.inf), dict(enumerate(best))
        for _ in range(rounds):
            probes = {index: self._probes(each) for index, each in trying.items()}
            actions = iter(self._actions([probe for own, _ in probes.values() for probe in own]))
            for index, (own, nudges) in probes.items():
                each, left = trying.pop(index), [self._left(next(actions)) for _ in own]
                cost, judged, stepped = self._stepped(each, left, nudges)
                if cost < costs[index]:
                    has_ended = cost > 0.98 * costs[index] or judged.misfit < 1e-5
                    costs[index], best[index] = cost, judged
                    trying |= {} if has_ended else {index: stepped}
                elif np.isfinite(costs[index]):
                    trying[index] = _halfway(best[index], each)
            if not trying:
                break
        return best

    def _probes(self, each: Candidate) -> tuple[list[tuple[Options, Array]], tuple[Array, Array]]:
        """It, then with each log's own numbers nudged, then with each option; and the nudges."""
        spreads = np.array(self._spreads)
        own = 1e-5 * np.column_stack([np.abs(each.own[:, :3]) + 1e-12, spreads])
        shared = np.array([1e-4 * self._size(each, name) for name in each.free])
        probes = [(each.options, each.own)]
        probes += [(each.options, each.own + own * (np.arange(4) == j)) for j in range(4)]
        probes += [
            (_with_value(each.options, name, _value(each.options, name) + nudge), each.own)
            for name, nudge in zip(each.free, shared.tolist(), strict=True)
        ]
        return probes, (own, shared)

    def _size(self, each: Candidate, name: str) -> float:
        if name in (*_ENDS, "bias"):
            return max(self._spreads)
        is_time = name.endswith(("filter", "time"))
        return abs(_value(each.options, name)) + (self._law.loop.dt if is_time else 0.1)

    def _stepped(
        self, each: Candidate, left: Sequence[Sequence[Array]], nudges: tuple[Array, Array]
    ) -> tuple[float, Candidate, Candidate]:
        """Its cost, it with its misfit, and it after one step. `left` is by probe and log."""
        logs, shared = len(self._runs), len(each.free)
        tables, targets, misfits, noises, information = [], [], [], [], []
        for index, scales in enumerate(self._scales):
            errors = np.array([probe[index] for probe in left])
            if not np.isfinite(errors).all():
                return np.inf, each, each
            slopes = errors[0] - errors[1:]
            slopes[:4] *= each.varies[index, :, None]
            plain = np.vstack([errors[0], slopes]) / self._spreads[index]
            noise = scales.noise(scales(errors[0]))
            level = plain.mean(axis=1, keepdims=True) * np.sqrt(plain.shape[1])
            weighed = np.hstack([scales(plain * self._spreads[index]) / noise, level / noise[-1]])
            table = np.zeros((4 * logs + shared, weighed.shape[1]))
            table[4 * index : 4 * index + 4], table[4 * logs :] = weighed[1:5], weighed[5:]
            tables.append(table)
            targets.append(weighed[0])
            misfits.append(rms(uniform_filter1d(plain[0], 5)))
            noises.append(np.log(noise).mean())
            information.append(_information(plain, weighed, nudges[0][index]))
        table = np.hstack(tables)
        sizes = np.linalg.norm(table, axis=1) + 1e-300
        step = np.linalg.lstsq(table.T / sizes, np.concatenate(targets), rcond=1e-6)[0] / sizes
        step[sizes < 1e-200] = 0
        options = each.options
        for name, change in zip(each.free, step[4 * logs :] * nudges[1], strict=True):
            most = 3 * self._size(each, name)
            options = _with_value(
                options, name, _value(options, name) + np.clip(change, -most, most)
            )
        misfit = float(np.mean(misfits))
        judged = replace(each, misfit=misfit, information=np.array(information))
        own = each.own + step[: 4 * logs].reshape(logs, 4) * nudges[0]
        return (
            misfit * float(np.exp(np.mean(noises))),
            judged,
            replace(each, options=options, own=own),
        )

    def _left(self, actions: Sequence[Array]) -> list[Array]:
        pairs = zip(self._runs, actions, strict=True)
        return [mismatch.left_over(self._law, run, own, self._inputs)[0] for run, own in pairs]

    def _actions(
        self, laws: Sequence[tuple[Options, Array]], law: Law | None = None
    ) -> list[list[Array]]:
        """For each pair of options and own numbers, each log's (1, rows)."""
        options, logs = [each for each, _ in laws], len(self._runs)
        own = np.concatenate([each for _, each in laws])
        gains = {
            name: np.tile([run.record.params[name] for run in self._runs], len(options))
            for name in self._pid.parameters
            if name not in self._pid._names
        }
        gains |= dict(zip(self._pid._names, own.T, strict=False))
        gains[variants.VARIANT] = np.arange(len(options)).repeat(logs)
        signals = {n: np.tile(values, (len(options), 1)) for n, values in self._signals.items()}
        law = replace(law or self._law, controller=variants.Variants(self._pid, options))
        actions = law.replay(gains, signals, own[None, :, 3]).reshape(len(options), logs, 1, -1)
        return [
            [one[:, : len(r.fine) : r.every] for r, one in zip(self._runs, each, strict=True)]
            for each in actions
        ]


def _simplest(candidates: Sequence[Candidate]) -> Candidate:
    """The first that fits about as well as any."""
    least = min(each.misfit for each in candidates)
    return next(each for each in candidates if each.misfit <= 1.1 * least + _EXACT / 20)


def _information(plain: Array, weighed: Array, nudges: Array) -> Array:
    """Each table holds the errors, and then their slopes. The offset is left free."""
    total = np.zeros((3, 3))
    for table, least in ((plain, 2e-4), (weighed, 1.0)):
        slopes, offset = table[1:4], table[4]
        slopes = slopes - np.outer(slopes @ offset, offset) / (offset @ offset + 1e-300)
        slopes = slopes / nudges[:3, None] / max(0.5 * float(rms(table[0])), least)
        total += slopes @ slopes.T / table.shape[1]
    return total


def _halfway(one: Candidate, other: Candidate) -> Candidate:
    options = one.options
    for name in one.free:
        options = _with_value(
            options, name, (_value(options, name) + _value(other.options, name)) / 2
        )
    return replace(one, options=options, own=(one.own + other.own) / 2)


def _value(options: Options, name: str) -> float:
    return options.integral_limits[_ENDS.index(name)] if name in _ENDS else getattr(options, name)


def _with_value(options: Options, name: str, value: float) -> Options:
    if name in _ENDS:
        limits = list(options.integral_limits)
        limits[_ENDS.index(name)] = float(value)
        return replace(options, integral_limits=tuple(limits))
    changed: Any = {name: float(value if name.endswith(("weight", "bias")) else max(value, 1e-12))}
    return replace(options, **changed)
