"""Ten jobs, each on four machines. The first of the four is for development."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from safe_tuner.experiments.benchmarks.firmware import Firmware, average, butterworth, smoothing
from safe_tuner.experiments.benchmarks.jobs import machines
from safe_tuner.experiments.benchmarks.jobs.job import Job

JOB_OPTIMA = Path(__file__).with_name("optima.json")
_SIZES_AND_LAGS = ((1.0, 1.0), (0.8, 1.15), (1.25, 0.8), (1.1, 1.3))

_LAB = Job(
    machines.Lab(),
    Firmware(limits=(0, 100)),
    {"kp": 2.0, "ki": 0.008},
    dt=2.0,
    rows=450,
    first=21.0,
    goal=45.0,
    noise=0.043,
    most=0.1,
    quantum=0.3223,
    is_simple_pid=True,
)
_HOT_END = Job(
    machines.HotEnd(lag=0.5, full=255),
    Firmware(rate=smoothing(19), clamp=(0, 255), zone=10, is_bang_bang=True, limits=(0, 255)),
    {"kp": 12.0, "ki": 0.2, "kd": 35.0},
    dt=0.16384,
    rows=1500,
    first=22.0,
    goal=200.0,
    noise=0.05,
    most=0.07,
    delay=2,
    judged_from=0.45,
)
_RATE_LOOP = Job(
    machines.Multicopter(),
    Firmware(
        reading=butterworth(1.0),
        rate=smoothing(1.3),
        is_forward=True,
        windup="shrinks",
        clamp=(-0.3, 0.3),
        limits=(-1, 1),
    ),
    {"kp": 0.05, "ki": 0.05, "kd": 0.001},
    dt=0.004,
    rows=1000,
    first=0.0,
    goal=3.5,
    noise=0.02,
    most=1.3,
    delay=1,
    idle=0.05,
    has_sticks=True,
)

JOBS = {
    "lab, simple-pid": _LAB,
    "lab, simple-pid with P on the measurement": replace(
        _LAB, firmware=Firmware(weights=(0, 0), limits=(0, 100)), start={"kp": 2.0, "ki": 0.012}
    ),
    "hot end, Marlin": _HOT_END,
    "hot end, Klipper": replace(
        _HOT_END,
        machine=machines.HotEnd(),
        firmware=Firmware(
            (1 / 255,) * 3, rate=smoothing(2.33), windup="rests", clamp=(0, 1), limits=(0, 1)
        ),
        start={"kp": 10.0, "ki": 0.15, "kd": 30.0},
        dt=0.3,
        rows=820,
    ),
    "sticky valve, Rockwell": Job(
        machines.Valve(),
        Firmware((1, 1 / 60, 60), windup="velocity", limits=(0, 100)),
        {"kp": 0.2, "ki": 1.2},
        dt=0.5,
        rows=400,
        first=40.0,
        goal=60.0,
        noise=0.15,
        most=0.15,
        delay=3,
        idle=0.1,
    ),
    "rate loop, PX4": _RATE_LOOP,
    "rate loop, Betaflight": replace(
        _RATE_LOOP,
        machine=machines.Multicopter(size=0.4, lag=0.6, full=1000, unit=57.3),
        firmware=Firmware(
            (0.032029, 0.244381, 0.000529),
            rate=smoothing(1.06, 0.53),
            clamp=(-400, 400),
            limits=(-500, 500),
        ),
        start={"kp": 18.0, "ki": 6.0, "kd": 12.0},
        dt=0.002,
        goal=400.0,
        noise=2.0,
        declared={"steps": {"kp": 1, "ki": 1, "kd": 1}},
    ),
    "tank, Siemens": Job(
        machines.Tank(),
        Firmware(has_times=True, weights=(0.7, 0), windup="tracks", limits=(0, 100)),
        {"kp": 1.0, "ki": 150.0},
        dt=2.0,
        rows=500,
        first=35.0,
        goal=55.0,
        noise=0.1,
        most=0.1,
        delay=2,
        idle=0.1,
        declared={"form": "standard", "names": {"gain": "kp", "ti": "ki", "td": "kd"}},
    ),
    "arm, WPILib": Job(
        machines.Arm(),
        Firmware(weights=(1, 1), clamp=(-1, 1), limits=(-12, 12)),
        {"kp": 4.0, "ki": 1.0, "kd": 0.1},
        dt=0.02,
        rows=250,
        first=-0.9,
        goal=-0.1,
        noise=0.001,
        most=0.1,
        delay=1,
        idle=0.1,
    ),
    "water bath, ESPHome": Job(
        machines.Bath(),
        Firmware(rate=average(5), output=average(3), clamp=(-1, 1), limits=(0, 1)),
        {"kp": 0.03, "ki": 0.00002, "kd": 0.5},
        dt=10.0,
        rows=500,
        first=50.0,
        goal=56.0,
        noise=0.01,
        most=0.15,
        delay=1,
        quantum=0.0625,
        idle=0.08,
    ),
}
CASES = [f"{name} {index}" for index in range(len(_SIZES_AND_LAGS)) for name in JOBS]


@cache
def job(case: str) -> Job:
    name, _, index = case.rpartition(" ")
    (size, lag), machine = _SIZES_AND_LAGS[int(index)], JOBS[name].machine
    return replace(
        JOBS[name], machine=replace(machine, size=size * machine.size, lag=lag * machine.lag)
    )
