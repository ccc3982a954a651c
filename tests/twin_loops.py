"""Loops with known plants, simulated without any of the package's code."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import cont2discrete

from safe_tuner.controllers import PID
from safe_tuner.rollout import IAE, RMS, Overshoot
from safe_tuner.twins import LearnedTwin

METRICS = {
    "error": IAE("output", "setpoint"),
    "overshoot": Overshoot("output", "setpoint"),
    "action": RMS("action"),
}


@dataclass
class Machine:
    """A PID on numerator / denominator in s, with a set-point step and then a load step."""

    numerator: tuple = (2.0,)
    denominator: tuple = (2.0, 3.0, 1.0)
    delay: float = 0.5
    dt: float = 0.1
    rows: int = 300
    noise: float = 0.0
    limits: tuple = (-np.inf, np.inf)
    load: float = -0.2
    first_load: float = 0.0
    bias: float = 0.0
    step_at: int = 0
    smoothing: float = 0.2
    forward_euler: bool = False
    derivative_on_error: bool = False
    scale: float = 1.0

    def sampled(self):
        b, a, _ = cont2discrete((self.numerator, self.denominator), self.dt)
        return np.append(np.zeros(round(self.delay / self.dt)), b[0]), a

    def log(self, gains, seed=0):
        b, a = self.sampled()
        b, a, dt = [(lag, w) for lag, w in enumerate(b) if w and lag], a[1:].tolist(), self.dt
        kp, ki, kd = (self.scale * gains.get(name, 0.0) for name in ("kp", "ki", "kd"))
        noise = np.random.default_rng(seed).normal(0, self.noise, self.rows).tolist()
        true, pushes, rows = [0.0] * len(a), [], []
        integral = rate = last_goal = 0.0
        for t in range(self.rows):
            y = sum(w * pushes[t - lag] for lag, w in b if lag <= t)
            true.append(y - sum(w * true[-1 - lag] for lag, w in enumerate(a)))
            read, goal = true[-1] + noise[t], float(t >= self.step_at)
            change = read - (rows[-1][1] if t else read)
            change -= (goal - last_goal) * self.derivative_on_error
            rate, last_goal = rate + (change - rate * dt) / (self.smoothing + dt), goal
            growth = ki * (goal - read) * dt
            wanted = self.bias + kp * (goal - read) - kd * rate + integral
            wanted += growth * (not self.forward_euler)
            action = min(max(wanted, self.limits[0]), self.limits[1])
            integral += growth * (action == wanted)
            pushes.append(action - self.bias + self.first_load + self.load * (t > 0.6 * self.rows))
            rows.append((goal, read, action))
        setpoint, output, action = np.array(rows).T
        time = dt * np.arange(self.rows)
        return {"time": time, "setpoint": setpoint, "output": output, "action": action}


class NoPID(Machine):
    """Its column of the action holds something else."""

    def log(self, gains, seed=0):
        log = super().log(gains, seed)
        return log | {"action": np.sin(log["time"]) + 0.1 * log["action"]}


def pid_twin(metrics=METRICS, action_range=None, **options):
    controller = PID("output", "setpoint", **{"derivative_filter": 0.2} | options)
    return LearnedTwin(controller, metrics, action_range)


def times(gains, *factors):
    return {name: gains[name] * factors[i % len(factors)] for i, name in enumerate(gains)}


def first_trials(start):
    return [start, start, times(start, 1.15, 0.9), times(start, 1.1, 1.15)]


def records_of(twin, machine, trials):
    logs = [machine.log(gains, seed) for seed, gains in enumerate(trials)]
    return [(n, trials[n], {}, "safe", twin.read(log)[1]) for n, log in enumerate(logs)]


def reactor_log(gains, rows=61, dt=0.1):
    """The exothermic tank of Seborg's textbook, heated from rest at 324.5 K to 335 K.

    Its integral follows the forward Euler rule, and rests while the jacket saturates.
    """

    def rates(state, jacket):
        reacting = 7.2e10 * np.exp(-8750 / state[1]) * state[0]
        heating = 350 - state[1] + 209.2 * reacting + 2.092 * (jacket - state[1])
        return np.array([1 - state[0] - reacting, heating])

    state, integral, found = np.array([0.8773, 324.475]), 0.0, []
    for _ in range(rows):
        rate = (state[1] - found[-1][0]) / dt if found else 0.0
        wanted = 300 + gains["kp"] * (335 - state[1]) + integral - gains["kd"] * rate
        jacket = min(max(wanted, 280), 320)
        integral += gains["ki"] * (335 - state[1]) * dt * (jacket == wanted)
        found.append((state[1], jacket))
        for _ in range(10):
            state = state + dt / 10 * rates(state + dt / 20 * rates(state, jacket), jacket)
    output, action = np.array(found).T
    return {"time": dt * np.arange(rows), "output": output, "action": action}
