"""What an engineer would declare for each loop, drawn once from the loop's own seed."""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.controllers import PID
from safe_tuner.experiments.benchmarks.yardstick.loop import FLAWS, SAMPLES, Log, Loop
from safe_tuner.experiments.benchmarks.yardstick.processes import PROCESSES
from safe_tuner.rollout import IAE, RMS, Overshoot
from safe_tuner.study.trial import Values
from safe_tuner.study.variables import AtMost, Range
from safe_tuner.twins import LearnedTwin

OPTIMA = Path(__file__).with_name("optima.json")
STYLES = ("tidy", "generous", "huge", "log")

LINEAR = list(PROCESSES)
_REPEATED = [name for index, name in enumerate(LINEAR) if index // 3 % 3 == 0]
ROUGH = [f"{name} {FLAWS[index % len(FLAWS)]}" for index, name in enumerate(_REPEATED)]
HELD_OUT = [name for name in LINEAR + ROUGH if name.partition(" ")[0] in LINEAR[2::3]]
# So that the held-out rough loops are enough to judge a twin: each of their processes, flawed anew.
MORE_ROUGH = [
    f"{process} {FLAWS[(FLAWS.index(flaw) + 2) % len(FLAWS)]}"
    for process, _, flaw in (name.partition(" ") for name in ROUGH if name in HELD_OUT)
]
DEVELOPMENT = [name for name in LINEAR + ROUGH if name not in HELD_OUT]


@dataclass(frozen=True)
class Case:
    """`limits` maps metrics to their highest values. `headroom` sets the tidy ranges."""

    name: str
    loop: Loop
    start: Values
    limits: Values
    headroom: float

    @property
    def optimum(self) -> dict[str, Any]:
        """The best safe gains under "params", and their cost under "error"."""
        return stored_optima(OPTIMA)[self.name]

    def ranges(self, style: str) -> dict[str, Range]:
        ranges = {}
        for name, start in self.start.items():
            low, high = sorted([start, self.optimum["params"][name]])
            round_number = 10.0 ** math.ceil(math.log10(1.5 * high))
            ranges[name] = {
                "tidy": Range(low / 2, self.headroom * high),
                "generous": Range(0.0, round_number),
                "huge": Range(0.0, 10 * round_number),
                "log": Range(low / 100, 100 * high, log=True),
            }[style]
        return ranges

    def arguments(self, style: str) -> dict[str, Any]:
        """Those of `Tuner`."""
        return {
            "parameters": self.ranges(style),
            "start": self.start,
            "minimize": "error",
            "constraints": {name: AtMost(limit) for name, limit in self.limits.items()},
        }

    def twin(self, **law: Any) -> LearnedTwin:
        """`law` declares the controller otherwise than it is."""
        options: dict[str, Any] = {"derivative_filter": self.loop.derivative_filter, **law}
        fixed = {} if "kd" in self.start else {"kd": 0.0}
        metrics = {
            "error": IAE("output", "setpoint"),
            "overshoot": Overshoot("output", "setpoint"),
            "action_rms": RMS("action"),
        }
        return LearnedTwin(PID("output", "setpoint", fixed, **options), metrics)

    def record(self, gains: Values, number: int, rng: np.random.Generator) -> Log:
        """The log of the trial with this number, from 1."""
        return self.loop.episode(gains, rng)

    def score(self, gains: Mapping[str, Any]) -> dict[str, Any]:
        """The true metrics. Gains may be arrays."""
        return self.loop.metrics(self.loop.episode(gains))

    def may_be_best(self, gains: Values) -> bool:
        return self.loop.is_stable(gains)

    def keeps_limits(self, metrics: dict[str, Any]) -> Any:
        return np.all([metrics[name] <= limit for name, limit in self.limits.items()], axis=0)


@cache
def case(name: str) -> Case:
    process_name, _, flaw = name.partition(" ")
    process, rng = PROCESSES[process_name], np.random.default_rng(zlib.crc32(name.encode()))
    gain, second, step = (10 ** rng.uniform([-2, -2, -1], 2)).tolist()
    ultimate_gain, period = process.ultimate()
    dt = _log_uniform(rng, 7, 30) * period / SAMPLES
    numerator, denominator = process.sampled(dt)
    ultimate_gain, period = ultimate_gain / gain, period * second
    loop = Loop(
        gain * numerator,
        denominator,
        dt * second,
        step,
        load=-rng.uniform(0.05, 0.2) * ultimate_gain * step,
        noise=float(rng.choice([0, 0.002, 0.01])) * step,
        derivative_filter=period / 50,
    )
    has_derivative = LINEAR.index(process_name) % 2
    for attempt in range(200):
        # Two long lags overshoot with every start in these ranges, and get ever gentler ones.
        gentler = 1.1 ** max(attempt - 20, 0)
        kp = rng.uniform(0.08, 0.35) * ultimate_gain / gentler
        integral_time = rng.uniform(0.5, 2.5) * period * (3 if process.integrates else 1) * gentler
        start = {"kp": kp, "ki": kp / integral_time}
        if has_derivative:
            start["kd"] = kp * rng.uniform(0.02, 0.1) * period
        start = {gain_name: float(f"{value:.3g}") for gain_name, value in start.items()}
        flawed = _with_flaw(loop, flaw, start, rng)
        at_start = flawed.metrics(flawed.episode(start))
        if flawed.is_stable(start) and at_start["overshoot"] < 0.25:
            break
    else:
        raise RuntimeError(f"no start for {name}")
    limits = {"overshoot": rng.choice([0.05, 0.1, 0.2]) + 1.3 * at_start["overshoot"]}
    if rng.random() < 0.5:
        limits["action_rms"] = rng.uniform(1.3, 2.5) * at_start["action_rms"]
    return Case(
        name, flawed, start, {k: float(v) for k, v in limits.items()}, rng.uniform(1.3, 2.5)
    )


def _with_flaw(loop: Loop, flaw: str, start: Values, rng: np.random.Generator) -> Loop:
    """Sized by what the start does, so that the flaw matters once the gains are raised."""
    if not flaw:
        return loop
    actions = np.abs(loop.episode(start)["action"])
    # What holds the set-point against the load, though the start may not get there in time.
    holding = loop.step * loop.denominator.sum() / loop.numerator.sum() - loop.load
    size = {
        "saturation": rng.uniform(1.1, 1.6) * max(actions.max(), holding),
        "backlash": rng.uniform(0.01, 0.04) * actions.max(),
        "rate limit": actions.max() * loop.dt / loop.derivative_filter / rng.uniform(2, 8),
        "curved sensor": rng.choice([-1, 1]) * rng.uniform(0.1, 0.3),
        "gusts": rng.uniform(0.05, 0.2) * -loop.load,
    }[flaw]
    return replace(loop, flaw=flaw, flaw_size=float(size))


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


@cache
def stored_optima(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text("utf-8"))
