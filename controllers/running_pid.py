"""A PID's steps. Every number may be an array, for a batch of loops.

A twin runs thousands of these steps, so whatever does nothing is left out.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from safe_tuner.controllers.pid_options import ANTI_WINDUPS, AntiWindup, Options, ratio
from safe_tuner.rollout.angles import wrapped
from safe_tuner.rollout.controller import Loop
from safe_tuner.rollout.signals import Reader
from safe_tuner.study.errors import InputError


class RunningPID:
    """A PID's state in an episode.

    Args:
        options: With a number in place of each name of a gain.
        typed: The three gains, in their form.
        readers: Of the signal and of the set-point.
        feedforward: Each gain, with the reader of its signal.
        loop: The loop that it runs in.
    """

    def __init__(
        self,
        options: Options,
        typed: Sequence[Any],
        readers: tuple[Reader, Reader],
        feedforward: Sequence[tuple[Any, Reader]],
        loop: Loop,
    ) -> None:
        self._options, self._dt, self._feedforward = options, loop.dt, feedforward
        self._signal, self._setpoint = readers
        self._kp, self._ki, self._kd, self._smoothing = options.acting(typed, loop.dt)
        low, high, offset = (
            np.asarray(end, np.result_type(*typed, np.float32)) if np.ndim(end) else float(end)
            for end in (loop.low[0], loop.high[0], loop.offset[0] if len(loop.offset) else 0.0)
        )
        least, most = _shifted(options.limits, offset)
        self._low, self._high = _most(low, least), _least(high, most)
        if np.any(self._low > self._high):
            raise InputError(
                f"the PID's limits {options.limits} lie outside the action's bounds "
                f"({np.min(low):g}, {np.max(high):g})"
            )
        self._integral = _Integral(
            options, self._kp, self._ki, loop.dt, self._low, self._high, offset
        )
        self._filters = [
            _LowPass(time, loop.dt)
            for time in (options.measurement_filter, options.setpoint_filter, options.output_filter)
        ]
        self._largest_change = options.slew_limit * loop.dt
        self._slews, self._action = _is_a_bound(options.slew_limit), 0.0
        self._is_velocity = _or_none(options.anti_windup == "velocity")
        self._weighted = _or_none(self._kp * (options.setpoint_weight - 1))
        self._c, self._dead_band = _or_none(options.derivative_weight), _or_none(options.dead_band)
        origin = options.operating_point
        self._origin: Any = math.nan if isinstance(origin, str) else origin
        self._rate: Any = 0.0
        self._angle: Any = None
        self._last: tuple[Any, Any, list[Any]] | None = None
        self._inner: Any = None

    def __call__(self, observation: Any, command: Any = 0.0, blocked: Any = None) -> Any:
        """In a cascade, `command` adds to the set-point, and `blocked` is the inner loop's."""
        value, goal = self._signal(observation), _plus(self._setpoint(observation), command)
        fed = [read(observation) for _, read in self._feedforward]
        if self._options.wrap:
            value, goal = self._unwrapped(value, goal, self._options.wrap)
        of_value, of_goal, of_action = self._filters
        is_first = self._last is None
        before = self._last or self._begin(value, goal, fed)
        value, goal = of_value(value), of_goal(goal)
        self._last, self._inner = (value, goal, fed), blocked

        change = before[0] - value
        if self._c is not None:
            change = change + self._c * (goal - before[1])
        self._rate = self._rate + (change - self._rate * self._dt) / (self._smoothing + self._dt)
        error = goal - value
        if self._dead_band is not None:
            error = error * (abs(error) > self._dead_band)
        proportional = self._kp * error
        direct = _plus(proportional + self._kd * self._rate, self._at_rest(goal, fed))
        on_measurement = None
        if self._integral.clamps_p and self._weighted is not None:
            on_measurement = self._weighted * (value - self._origin)
        action = self._integral.added_to(direct, error, blocked, on_measurement)
        if is_first:
            resting = _clip(self._at_rest(before[1], fed), self._low, self._high)
            of_action.value = self._action = _either(self._options.initial_step, resting, action)
        if self._slews:
            most, wanted = self._largest_change, action
            action = _clip(wanted, self._action - most, self._action + most)
            if self._is_velocity is not None:
                self._integral.value = self._integral.value + self._is_velocity * (action - wanted)
        self._action = action
        return of_action(action)

    @property
    def blocked(self) -> Any:
        """Positive if a higher set-point would only saturate it more, negative if a lower one."""
        excess = self._integral.excess
        if self._inner is not None:
            excess = excess + (excess == 0) * self._inner
        return excess * (self._kp + self._ki * self._dt)

    def take_over(self, previous: Self) -> None:
        """Go on with the action that holds the load: at zero error the change is bumpless.

        The proportional and derivative terms change at once, since they are the rescue.
        """
        self._rate, self._last, self._angle = previous._rate, previous._last, previous._angle
        self._origin, self._filters = previous._origin, previous._filters
        self._action = previous._action
        integral = self._integral
        integral.value, integral.error = previous._integral.value, previous._integral.error
        if self._last is None or previous._ki == 0:
            return
        if self._ki == 0:  # Nothing would unwind it, so it fades over the old integral time.
            integral.kept = abs(previous._kp) / (abs(previous._kp) + abs(previous._ki) * self._dt)
        else:
            _, goal, fed = self._last
            integral.value += previous._at_rest(goal, fed) - self._at_rest(goal, fed)

    def _begin(self, value: Any, goal: Any, fed: list[Any]) -> tuple[Any, Any, list[Any]]:
        """What it takes for the inputs before its first step."""
        earlier_goal = _either(self._options.initial_step, value, goal)
        self._filters[0].value, self._filters[1].value = value, earlier_goal
        # The sum is a copy, since the caller may use its array again.
        self._origin = _either(np.isnan(self._origin), value + 0.0, self._origin)
        return value, earlier_goal, fed

    def _unwrapped(self, value: Any, goal: Any, turn: float) -> tuple[Any, Any]:
        """The angle without its jumps, and the set-point on the short way from it."""
        if self._angle is not None:
            value = self._angle + wrapped(value - self._angle, turn)
        self._angle = value
        return value, value + wrapped(goal - value, turn)

    def _at_rest(self, goal: Any, fed: list[Any]) -> Any:
        """The action at zero error, without the integral."""
        action = self._options.bias
        if self._weighted is not None:
            action = action + self._weighted * (goal - self._origin)
        for (gain, _), value in zip(self._feedforward, fed, strict=True):
            action = action + gain * value
        return action


class _Integral:
    """In the action's unit. The loop's `offset` is a part of it that the caller holds."""

    def __init__(
        self, options: Options, kp: Any, ki: Any, dt: float, low: Any, high: Any, offset: Any
    ) -> None:
        def numbers(values: Any) -> Any:
            dtype = np.result_type(ki, np.float32)
            return _or_none(values.astype(dtype) if np.ndim(values) else float(values))

        self._ki, self._dt, self._low, self._high, self._empty = ki, dt, low, high, -offset
        self._is_bounded = _is_a_bound(low, high)
        kinds = np.asarray("conditional" if options.anti_windup is None else options.anti_windup)
        table = np.array([ANTI_WINDUPS[kind] for kind in kinds.flat]) * self._is_bounded
        kind = AntiWindup(*table.T.reshape(-1, *kinds.shape))
        self._trims, self._drops = numbers(kind.trims), numbers(kind.drops)
        self._drops_first, self._clamps_p = numbers(kind.drops_first), numbers(kind.clamps_p)
        rate = _either(options.tracking_time, ratio(1.0, options.tracking_time), abs(ratio(ki, kp)))
        self._tracking = numbers(kind.tracks + kind.tracks_slowly * np.minimum(rate * dt, 1))
        self._delayed = numbers(options.integration == "forward")
        self._averaged = numbers(0.5 * (options.integration == "trapezoid"))

        least, most = _shifted(options.integral_limits, offset)
        if kind.clamps.any():
            least = _either(kind.clamps, _most(least, low - options.bias), least)
            most = _either(kind.clamps, _least(most, high - options.bias), most)
        self._limits = (least, most) if _is_a_bound(least, most) else None
        self._zone = options.integral_zone if _is_a_bound(options.integral_zone) else None
        self._resets = numbers(options.outside_zone != "hold")
        self._push = numbers((options.outside_zone == "full") * np.sign(kp) * self._is_bounded)
        self.value: Any = 0.0
        self.error: Any = 0.0
        self.excess: Any = 0.0  # of the action that was wanted, over its range
        self.kept = 1.0  # the share of the integral that outlasts a step

    @property
    def clamps_p(self) -> bool:
        return self._clamps_p is not None

    def added_to(self, direct: Any, error: Any, blocked: Any, on_measurement: Any) -> Any:
        """One step: the action within its range, given its other terms."""
        before = self.value if self.kept == 1 else self.kept * self.value
        taken = error if self._averaged is None else error + self._averaged * (self.error - error)
        growth, self.error = self._ki * taken * self._dt, error
        if blocked is not None:
            growth = growth * (growth * blocked <= 0)
        if self._zone is not None:
            outside = abs(error) > self._zone
            growth = growth - growth * outside
            if self._resets is not None:
                before = before + (self._empty - before) * (outside * self._resets)
        grown = before + growth
        if self._limits is not None:
            least, most = self._limits
            if on_measurement is not None:
                least, most = (end - self._clamps_p * on_measurement for end in self._limits)
            grown = _clip(grown, least, most)
            growth = grown - before
        wanted = direct + (grown if self._delayed is None else grown - self._delayed * growth)
        if not self._is_bounded:
            self.value = grown
            return wanted

        action = _clip(wanted, self._low, self._high)
        self.excess = excess = wanted - action
        if self._trims is not None:
            grown = grown - _times(
                self._trims, _clip(excess, _least(growth, 0.0), _most(growth, 0.0))
            )
        if self._tracking is not None:
            grown = grown - self._tracking * excess
        if self._drops is not None:
            dropped = growth * (excess != 0)
            grown = grown - _times(self._drops, dropped)
            if self._drops_first is not None:
                action = _clip(wanted - self._drops_first * dropped, self._low, self._high)
        if self._zone is not None and self._push is not None:
            end = _either(self._push * error > 0, self._high, self._low)
            action = _either(outside * (self._push != 0) * np.isfinite(end), end, action)
            grown = grown + (self._empty - grown) * (outside * self._push != 0)
        self.value = grown
        return action


class _LowPass:
    """Of first order, by the backward Euler rule."""

    def __init__(self, time: Any, dt: float) -> None:
        self._memory = _or_none(time / (time + dt))
        self.value: Any = 0.0

    def __call__(self, value: Any) -> Any:
        if self._memory is not None:
            self.value = value = value + self._memory * (self.value - value)
        return value


def _or_none(values: Any) -> Any:
    return values if np.any(values) else None


def _shifted(ends: Any, offset: Any) -> list[Any]:
    return [end - offset if _is_a_bound(end) else end for end in ends]


def _is_a_bound(*ends: Any) -> bool:
    return any(np.any(abs(end) != math.inf) for end in ends)


def _either(condition: Any, one: Any, other: Any) -> Any:
    return np.where(condition, one, other) if np.ndim(condition) else one if condition else other


def _plus(value: Any, more: Any) -> Any:
    return value if isinstance(more, float) and more == 0 else value + more


def _times(factor: Any, value: Any) -> Any:
    return value if isinstance(factor, float) and factor == 1 else factor * value


# NumPy is slow on plain numbers.
def _least(one: Any, other: Any) -> Any:
    is_plain = isinstance(one, float) and isinstance(other, float)
    return min(one, other) if is_plain else np.minimum(one, other)


def _most(one: Any, other: Any) -> Any:
    is_plain = isinstance(one, float) and isinstance(other, float)
    return max(one, other) if is_plain else np.maximum(one, other)


def _clip(value: Any, low: Any, high: Any) -> Any:
    if isinstance(value, float) and isinstance(low, float) and isinstance(high, float):
        return low if value < low else high if value > high else value
    return np.minimum(np.maximum(value, low), high)
