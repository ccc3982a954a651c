"""A loop that shares no code with the product, and its log in the shapes that people save."""

import io

import control
import numpy as np

GAIN, LAGS, DELAY, DT = 2.0, (30.0, 6.0), 3, 0.5  # DELAY is in samples
START = {"kp": 0.5, "ki": 0.012}


def record(gains=START, goals=None, noise=0.02, limits=(-np.inf, np.inf), manual=0, sign=1, seed=0):
    """Two lags and a dead time under a parallel PID. The first `manual` rows hold the action."""
    goals = np.array([40.0] * 60 + [50.0] * 640 if goals is None else goals)
    rng, (first, second) = np.random.default_rng(seed), np.exp(-DT / np.array(LAGS))
    inner = level = before = 40.0
    integral = sign * level / GAIN
    waiting, rows = [integral] * DELAY, []
    for row, goal in enumerate(goals):
        reading = level + noise * rng.standard_normal()
        error, rate = goal - reading, (reading - before) / DT if row else 0.0
        direct = gains["kp"] * error - gains.get("kd", 0.0) * rate
        if row < manual:
            integral = waiting[-1] - direct
        elif limits[0] <= direct + integral + gains["ki"] * error * DT <= limits[1]:
            integral += gains["ki"] * error * DT
        action = waiting[-1] if row < manual else min(max(direct + integral, limits[0]), limits[1])
        rows.append((row * DT, goal, reading, action, direct, integral))
        waiting.append(action)
        level = second * level + (1 - second) * inner
        inner, before = first * inner + (1 - first) * sign * GAIN * waiting.pop(0), reading
    return dict(zip(("t", "r", "y", "u", "p", "i"), np.array(rows).T, strict=True))


def as_csv(columns, headings=True):
    rows = (",".join(f"{v:.8g}" for v in row) for row in zip(*columns.values(), strict=True))
    return io.BytesIO("\n".join([*[",".join(columns)] * headings, *rows, ""]).encode())


def file_of(log):
    return as_csv({"time": log["t"], "SP": log["r"], "PV": log["y"], "OP": log["u"]})


def plant():
    z = control.tf([1, 0], [1], DT)
    first, second = np.exp(-DT / np.array(LAGS))
    return GAIN * (1 - first) / (z - first) * (1 - second) / (z - second) / z**DELAY


def controller(gains):
    z = control.tf([1, 0], [1], DT)
    return gains["kp"] + gains["ki"] * DT * z / (z - 1) + gains.get("kd", 0.0) * (z - 1) / (z * DT)


def peak_sensitivity(gains):
    points = np.exp(1j * np.geomspace(1e-4, np.pi, 3000))
    return float(np.abs(1 / (1 + plant()(points) * controller(gains)(points))).max())


def true_metrics(gains):
    log = record(gains, noise=0)
    return np.abs(log["r"] - log["y"]).sum() * DT, (log["y"].max() - 50) / 10
