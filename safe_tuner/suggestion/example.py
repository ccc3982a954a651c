"""A simulated heater, for trying things out without a machine."""

from collections.abc import Mapping

import numpy as np

from safe_tuner.study import checks

_PRESENT = {"kp": 1.2, "ki": 0.012}
_AMBIENT, _FIRST, _SECOND = 20.0, 45.0, 55.0  # degrees
_ELEMENT, _BODY, _DEAD_TIME, _NOISE = 12.0, 70.0, 6, 0.03  # seconds, and degrees


def example_log(gains: Mapping[str, float] | None = None, seed: int = 0) -> bytes:
    """A CSV file of a simulated heater under PI control, whose set-point steps by 10 degrees.

    Args:
        gains: `kp` and `ki`. By default they are safe and slow.
        seed: Fixes the sensor's noise.
    """
    given = checks.named(gains or _PRESENT, "the gains")
    checks.exactly(given, _PRESENT, "gain of the example")
    kp, ki = (checks.number(given[name], name) for name in _PRESENT)
    rng = np.random.default_rng(checks.whole(seed, "seed"))
    temperature, element = _FIRST, _FIRST - _AMBIENT
    integral, on_its_way = element, [element] * _DEAD_TIME
    lines = ["Time (s),Setpoint (°C),Temperature (°C),Heater power (%)"]
    for second in range(600):
        setpoint = _SECOND if second >= 50 else _FIRST
        reading = temperature + rng.normal(0, _NOISE)
        error = setpoint - reading
        if 0 <= kp * error + integral + ki * error <= 100:
            integral += ki * error
        on_its_way.append(min(max(kp * error + integral, 0), 100))
        lines.append(f"{second},{setpoint:g},{reading:.3f},{on_its_way[-1]:.3f}")
        element += (on_its_way.pop(0) - element) / _ELEMENT
        temperature += (_AMBIENT + element - temperature) / _BODY
    return "\n".join([*lines, ""]).encode()
