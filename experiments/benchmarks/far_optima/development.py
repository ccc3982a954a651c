"""The problems on which the tuner is developed. Units are SI unless a comment says otherwise."""

from safe_tuner.experiments.benchmarks.far_optima.arm import LEVEL, VERTICAL, Arm, Link
from safe_tuner.experiments.benchmarks.far_optima.laws import Pids, Stage, StateGain
from safe_tuner.experiments.benchmarks.far_optima.linear import Linear
from safe_tuner.experiments.benchmarks.far_optima.problem import Problem, decades, overshoot, up_to
from safe_tuner.rollout import RMS, Peak
from safe_tuner.study.variables import AtLeast, AtMost

DEVELOPMENT = {
    # In degrees. The load is an imbalance of the wings, as so much aileron.
    "light aircraft's roll": Problem(
        Linear(
            {
                "bank": "rate",
                "rate": "-2.5 * rate + 14 * (aileron + load)",
                "aileron": "(u - aileron) / 0.06",
            },
            ("bank", "rate"),
        ),
        Pids([Stage("bank", "p", "_bank"), Stage("rate", "pi", "_rate")]),
        {"kp_bank": up_to(20, 0.4), "kp_rate": up_to(5, 0.08), "ki_rate": up_to(20, 0.08)},
        {"aileron": (Peak("action"), 12), "overshoot": (overshoot("bank", 4.5), 0.08)},
        moves={"bank": 10},
        noise=(0.02, 0.08),
        reach=(25,),
        dt=0.025,
        load=-1.5,
    ),
    # In kelvin, and per cent of the heater's power.
    "kiln": Problem(
        Linear(
            {
                "element": "(1.6 * u - element) / 40",
                "wall": "(element - wall) / 300",
                "heat": "(wall - heat) / 25",
            },
            ("heat",),
        ),
        Pids([Stage("heat", "pid", smoothing=8)]),
        {"kp": up_to(50, 0.4), "ki": decades(1e-4, 1, 0.001), "kd": up_to(1000, 5)},
        {"overshoot": (overshoot("heat"), 0.05), "power": (Peak("action"), 35)},
        moves={"heat": 10},
        noise=(0.015,),
        reach=(50,),
        dt=4,
        delay=4,
    ),
    "two-joint arm": Problem(
        Arm((Link(LEVEL, 0.4, 3, 0.08, 0.5, -0.5), Link(LEVEL, 0.35, 2, 0.04, 0.3, 1.2)), 1, 0.01),
        Pids([Stage("angle1", "pd", "1", 0.01)], [Stage("angle2", "pd", "2", 0.01)]),
        {
            "kp1": up_to(1000, 8),
            "kd1": up_to(100, 5),
            "kp2": up_to(1000, 3),
            "kd2": up_to(100, 1.5),
        },
        {"torque1": (Peak("action[0]"), 6), "torque2": (Peak("action[1]"), 2.5)},
        moves={"angle1": 0.25, "angle2": 0.3},
        noise=(2e-4, 2e-4),
        reach=(60, 25),
        dt=0.008,
        ramp=0.25,
        stagger=0.5,
        margins={"peak_sensitivity": AtMost(2.5)},
    ),
    # The action is the current that is asked of the drive.
    "rotary table": Problem(
        Linear(
            {
                "angle": "speed",
                "speed": "(0.8 * current - 0.02 * speed - load) / 0.02",
                "current": "(u - current) / 0.003",
            },
            ("angle", "speed"),
        ),
        Pids([Stage("angle", "p", "_angle"), Stage("speed", "pi", "_speed")]),
        {
            "kp_angle": decades(1, 500, 4),
            "kp_speed": decades(0.01, 50, 0.4),
            "ki_speed": decades(0.1, 1000, 1),
        },
        {"current": (RMS("action"), 0.75), "overshoot": (overshoot("angle", 0.35), 0.05)},
        moves={"angle": 0.1},
        noise=(1e-4, 4e-3),
        reach=(12,),
        dt=0.002,
        ramp=0.04,
        load=0.4,
        margins={"peak_sensitivity": AtMost(2)},
    ),
    # A motor turns a link through a spring.
    "elastic joint": Problem(
        Linear(
            {
                "link": "link_speed",
                "link_speed": "(30 * (motor - link) - 0.05 * link_speed) / 0.3",
                "motor": "motor_speed",
                "motor_speed": "(u - 30 * (motor - link) - 0.4 * motor_speed) / 0.1",
            },
            ("link", "link_speed", "motor", "motor_speed"),
        ),
        StateGain(
            {
                "k_link": "link_goal - link",
                "k_link_speed": "-link_speed",
                "k_twist": "link - motor",
                "k_motor_speed": "-motor_speed",
            }
        ),
        {
            "k_link": up_to(200, 2),
            "k_link_speed": up_to(50, 0.3),
            "k_twist": up_to(500, 4),
            "k_motor_speed": up_to(20, 1.2),
        },
        {"twist": (Peak("motor - link"), 0.12), "torque": (Peak("action"), 10)},
        moves={"link": 0.3},
        noise=(3e-4, 3e-3, 3e-4, 3e-3),
        reach=(20,),
        dt=0.008,
    ),
    # Two heaters, in per cent, of which each also warms the other's zone.
    "extruder's two zones": Problem(
        Linear(
            {
                "band1": "(u1 - band1) / 20",
                "band2": "(u2 - band2) / 30",
                "zone1": "(1.2 * band1 - zone1 + 0.6 * (zone2 - zone1)) / 200",
                "zone2": "(0.9 * band2 - zone2 + 0.8 * (zone1 - zone2)) / 150",
            },
            ("zone1", "zone2"),
            actions=("u1", "u2"),
        ),
        Pids([Stage("zone1", "pi", "1")], [Stage("zone2", "pi", "2")]),
        {
            "kp1": decades(0.1, 100, 0.5),
            "ki1": decades(1e-4, 1, 0.002),
            "kp2": decades(0.1, 100, 0.5),
            "ki2": decades(1e-4, 1, 0.002),
        },
        {"overshoot1": (overshoot("zone1"), 0.05), "overshoot2": (overshoot("zone2"), 0.05)},
        moves={"zone1": 8, "zone2": 6},
        noise=(0.012, 0.012),
        reach=(50, 50),
        dt=3,
        delay=2,
    ),
    # The action is the thrust beyond the weight, and the load a parcel that it picks up.
    "drone's height": Problem(
        Linear(
            {
                "height": "climb",
                "climb": "(thrust - 0.4 * climb - load) / 1.5",
                "thrust": "(u - thrust) / 0.08",
            },
            ("height",),
        ),
        Pids([Stage("height", "pid", smoothing=0.04)]),
        {"kp": up_to(100, 0.6), "ki": up_to(100, 0.03), "kd": up_to(50, 2)},
        {"thrust": (RMS("action"), 1)},
        moves={"height": 1},
        noise=(5e-4,),
        reach=(12,),
        dt=0.025,
        rows=400,
        load=0.6,
        margins={"phase_margin": AtLeast(40)},
    ),
    # One supply feeds all motors, so the limit is on the sum of their torques.
    "three-joint arm": Problem(
        Arm(
            (
                Link(VERTICAL, 0.1, 2, 0.1, 0.6),
                Link(LEVEL, 0.3, 2, 0.08, 0.5, -0.7),
                Link(LEVEL, 0.3, 1, 0.04, 0.2, 1.3),
            ),
            0.5,
            0.008,
        ),
        Pids(*([Stage(f"angle{n}", "pd", f"{n}", 0.01)] for n in (1, 2, 3))),
        {
            "kp1": decades(1, 1000, 5),
            "kd1": decades(0.1, 100, 3),
            "kp2": decades(1, 1000, 5),
            "kd2": decades(0.1, 100, 3),
            "kp3": decades(1, 1000, 2),
            "kd3": decades(0.1, 100, 1),
        },
        {"torque": (Peak("action"), 12)},
        moves={"angle1": 0.25, "angle2": 0.2, "angle3": -0.25},
        noise=(2e-4, 2e-4, 2e-4),
        reach=(40, 40, 20),
        dt=0.008,
        rows=250,
        stagger=0.4,
        margins={"peak_sensitivity": AtMost(2.5)},
    ),
}
