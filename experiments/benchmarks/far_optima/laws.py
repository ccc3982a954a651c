"""The laws of the problems: each as a built-in controller, and as linear feedback.

The linear forms are for many gains at once, which lie on the first axis. Their sign is that of
action = feedback * signals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from safe_tuner.controllers import PID, Cascade, LinearFeedback, MultiLoop
from safe_tuner.models.space import Array
from safe_tuner.rollout.controller import Controller
from safe_tuner.rollout.formula import Formula

Gains = Mapping[str, Array]


def setpoint_of(signal: str) -> str:
    return f"{signal}_goal"


class Stage(NamedTuple):
    """A PID on a signal. It has the `terms` among "pid", and their gains are "kp" + `suffix` etc.

    `smoothing` is the derivative's filter, and `weight` that of the set-point in the P term.
    """

    signal: str
    terms: str
    suffix: str = ""
    smoothing: float = 0.0
    weight: float = 1.0

    def declared(self, is_outermost: bool) -> PID:
        return PID(
            self.signal,
            setpoint_of(self.signal) if is_outermost else 0.0,
            {f"k{term}": 0.0 for term in "pid" if term not in self.terms},
            self.smoothing,
            names={f"k{term}": f"k{term}{self.suffix}" for term in self.terms},
            setpoint_weight=self.weight,
        )

    def acting(self, gains: Gains) -> list[Any]:
        """kp, ki and kd, as columns."""
        return [gains[f"k{t}{self.suffix}"][:, None] if t in self.terms else 0.0 for t in "pid"]


class Pids:
    """For each action a cascade of stages, outermost first. It may be of one stage."""

    def __init__(self, *cascades: Sequence[Stage]) -> None:
        self._cascades = cascades
        stages = [stage for cascade in cascades for stage in cascade]
        self.states = sum(("i" in stage.terms) + 2 * ("d" in stage.terms) for stage in stages)

    def declared(self) -> Controller:
        pids = [[s.declared(not n) for n, s in enumerate(cascade)] for cascade in self._cascades]
        loops: list[Controller] = [Cascade(each) if len(each) > 1 else each[0] for each in pids]
        return MultiLoop(loops) if len(loops) > 1 else loops[0]

    def breaks(self) -> list[tuple[int, list[str]]]:
        """For each loop, its action and the signals that still reach it once the loop is broken."""
        return [
            (action, [stage.signal for stage in cascade[depth + 1 :]])
            for action, cascade in enumerate(self._cascades)
            for depth in range(len(cascade))
        ]

    def responses(self, gains: Gains, z: Any, dt: float) -> list[dict[str, Any]]:
        """For each action, signal -> the feedback at each z."""
        found, change = [], (1 - 1 / z) / dt
        for cascade in self._cascades:
            paths: dict[str, Any] = {}
            for stage in cascade:
                kp, ki, kd = stage.acting(gains)
                paths = {n: (stage.weight * kp + ki / change) * path for n, path in paths.items()}
                paths[stage.signal] = -(kp + ki / change + kd / (1 / change + stage.smoothing))
            found.append(paths)
        return found

    def step(
        self, gains: Gains, signals: Gains, states: Array, dt: float
    ) -> tuple[list[Array], list[Array]]:
        """The actions and the next states. Like the signals and states, each is a row of slopes."""
        actions, after, before = [], [], iter(states)
        for cascade in self._cascades:
            command: Any = 0.0
            for stage in cascade:
                (kp, ki, kd), value = stage.acting(gains), signals[stage.signal]
                action = kp * (stage.weight * command - value)
                if "i" in stage.terms:
                    after.append(next(before) + ki * dt * (command - value))
                    action = action + after[-1]
                if "d" in stage.terms:
                    last, rate = next(before), next(before)
                    after += [
                        value,
                        (stage.smoothing * rate + last - value) / (stage.smoothing + dt),
                    ]
                    action = action + kd * after[-1]
                command = action
            actions.append(command)
        return actions, after


@dataclass(frozen=True)
class StateGain:
    """One action: the sum of each gain times its formula of the signals and set-points."""

    terms: Mapping[str, str]
    states = 0

    def declared(self) -> Controller:
        return LinearFeedback(self.terms)

    def breaks(self) -> list[tuple[int, list[str]]]:
        return [(0, [])]

    def responses(self, gains: Gains, z: Any, dt: float) -> list[dict[str, Any]]:
        paths: dict[str, Any] = {}
        for gain, text in self.terms.items():
            for name, weight in Formula.parse(text, None).weights.items():
                paths[name] = paths.get(name, 0.0) + weight * gains[gain][:, None]
        return [paths]

    def step(
        self, gains: Gains, signals: Gains, states: Array, dt: float
    ) -> tuple[list[Array], list[Array]]:
        (paths,) = self.responses(gains, 1.0, dt)
        action: Any = sum(paths.get(name, 0.0) * row for name, row in signals.items())
        return [action], []


Law = Pids | StateGain
