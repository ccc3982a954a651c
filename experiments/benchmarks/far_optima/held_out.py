"""The problems on which the tuner is only scored. Units are SI unless a comment says otherwise."""

import math

from safe_tuner.experiments.benchmarks.far_optima.arm import LEVEL, VERTICAL, Arm, Link
from safe_tuner.experiments.benchmarks.far_optima.laws import Pids, Stage, StateGain
from safe_tuner.experiments.benchmarks.far_optima.linear import Linear
from safe_tuner.experiments.benchmarks.far_optima.problem import Problem, decades, overshoot, up_to
from safe_tuner.rollout import RMS, Peak
from safe_tuner.study.variables import AtLeast, AtMost

# The joints move in turn. Logs of joints that move together hardly tell their motors apart.
_ARMS = {
    "SCARA arm": Problem(
        Arm((Link(VERTICAL, 0.35, 6, 0.3, 1.5), Link(VERTICAL, 0.25, 3, 0.12, 0.6, 1.4)), 2, 0.004),
        Pids([Stage("angle1", "pd", "1", 0.008)], [Stage("angle2", "pd", "2", 0.008)]),
        {
            "kp1": decades(1, 5000, 20),
            "kd1": decades(0.1, 500, 10),
            "kp2": decades(1, 5000, 10),
            "kd2": decades(0.1, 500, 4),
        },
        {"torque1": (Peak("action[0]"), 18), "torque2": (Peak("action[1]"), 7)},
        moves={"angle1": 0.2, "angle2": -0.25},
        noise=(1e-4, 1e-4),
        reach=(80, 40),
        dt=0.005,
        rows=360,
        ramp=0.15,
        stagger=0.6,
        margins={"peak_sensitivity": AtMost(2.5)},
    ),
    "hanging arm": Problem(
        Arm(
            (Link(LEVEL, 0.3, 1.5, 0.05, 0.4, math.pi / 2), Link(LEVEL, 0.3, 1, 0.03, 0.2)),
            0.3,
            0.01,
            is_balanced=False,
        ),
        Pids([Stage("angle1", "pid", "1", 0.015)], [Stage("angle2", "pid", "2", 0.015)]),
        {
            "kp1": up_to(200, 3),
            "ki1": up_to(1000, 4),
            "kd1": up_to(50, 1.5),
            "kp2": up_to(200, 1),
            "ki2": up_to(1000, 1),
            "kd2": up_to(50, 0.4),
        },
        {"torque1": (Peak("action[0]"), 5), "torque2": (Peak("action[1]"), 1.5)},
        moves={"angle1": -0.25, "angle2": -0.2},
        noise=(2e-4, 2e-4),
        reach=(20, 10),
        dt=0.01,
        stagger=1,
        margins={"peak_sensitivity": AtMost(2.5)},
    ),
    "palletising arm": Problem(
        Arm(
            (
                Link(VERTICAL, 0.15, 8, 1.2, 5),
                Link(LEVEL, 0.6, 9, 1.5, 6, -1),
                Link(LEVEL, 0.5, 5, 0.7, 3, 1.6),
            ),
            4,
            0.01,
        ),
        Pids(*([Stage(f"angle{n}", "pd", f"{n}", 0.015)] for n in (1, 2, 3))),
        {
            "kp1": up_to(5000, 50),
            "kd1": up_to(1000, 40),
            "kp2": up_to(5000, 50),
            "kd2": up_to(1000, 40),
            "kp3": up_to(5000, 20),
            "kd3": up_to(1000, 12),
        },
        {
            "torque1": (Peak("action[0]"), 35),
            "torque2": (Peak("action[1]"), 25),
            "torque3": (Peak("action[2]"), 10),
        },
        moves={"angle1": 0.25, "angle2": 0.2, "angle3": -0.2},
        noise=(1e-4, 1e-4, 1e-4),
        reach=(200, 200, 80),
        dt=0.01,
        ramp=0.3,
        stagger=0.7,
        margins={"peak_sensitivity": AtMost(2.5)},
    ),
    "three-link planar arm": Problem(
        Arm(
            (
                Link(VERTICAL, 0.25, 1.2, 0.06, 0.3),
                Link(VERTICAL, 0.2, 0.8, 0.04, 0.2, 1),
                Link(VERTICAL, 0.12, 0.4, 0.02, 0.1, 0.8),
            ),
            0.2,
            0.005,
        ),
        Pids(*([Stage(f"angle{n}", "pd", f"{n}", 0.008)] for n in (1, 2, 3))),
        {
            "kp1": decades(0.1, 500, 3),
            "kd1": decades(0.01, 50, 2),
            "kp2": decades(0.1, 500, 2),
            "kd2": decades(0.01, 50, 1),
            "kp3": decades(0.1, 500, 0.5),
            "kd3": decades(0.01, 50, 0.2),
        },
        {"torque": (Peak("action"), 3.5)},
        moves={"angle1": -0.2, "angle2": 0.25, "angle3": 0.3},
        noise=(2e-4, 2e-4, 2e-4),
        reach=(15, 10, 5),
        dt=0.006,
        rows=320,
        ramp=0.1,
        stagger=0.4,
        margins={"peak_sensitivity": AtMost(2.5)},
    ),
}

# Angles are in degrees.
_VEHICLES = {
    "airliner's roll": Problem(
        Linear(
            {
                "bank": "rate",
                "rate": "-0.9 * rate + 1.6 * (aileron + load)",
                "aileron": "slew",
                "slew": "225 * (u - aileron) - 21 * slew",
            },
            ("bank",),
        ),
        Pids([Stage("bank", "pid", smoothing=0.08)]),
        {"kp": up_to(20, 0.2), "ki": up_to(10, 0.005), "kd": up_to(20, 0.2)},
        {"aileron": (Peak("action"), 15), "overshoot": (overshoot("bank", 9), 0.06)},
        moves={"bank": 10},
        noise=(0.01,),
        reach=(25,),
        dt=0.05,
        ramp=1,
        load=-2,
    ),
    # The short-period motion.
    "jet's pitch": Problem(
        Linear(
            {
                "attack": "-1.2 * attack + rate + 0.1 * elevator",
                "rate": "-5 * attack - 1.5 * rate + 8 * elevator",
                "pitch": "rate",
                "elevator": "(u - elevator) / 0.05",
            },
            ("pitch", "rate"),
        ),
        Pids([Stage("pitch", "p", "_pitch"), Stage("rate", "pi", "_rate")]),
        {
            "kp_pitch": decades(0.1, 20, 0.4),
            "kp_rate": decades(0.01, 10, 0.15),
            "ki_rate": decades(0.01, 50, 0.3),
        },
        {"elevator": (Peak("action"), 5), "overshoot": (overshoot("pitch"), 0.05)},
        moves={"pitch": 3},
        noise=(0.005, 0.02),
        reach=(20,),
        dt=0.02,
    ),
    # Nomoto's model of second order. The load is the wind, as so much rudder.
    "ship's heading": Problem(
        Linear(
            {
                "heading": "turn",
                "slow": "(0.07 * (rudder + load) - slow) / 45",
                "turn": "(slow + 10 * (0.07 * (rudder + load) - slow) / 45 - turn) / 5",
                "rudder": "(u - rudder) / 3",
            },
            ("heading",),
        ),
        Pids([Stage("heading", "pid", smoothing=3)]),
        {"kp": up_to(20, 0.25), "ki": decades(1e-5, 1, 2e-4), "kd": up_to(500, 8)},
        {"rudder": (RMS("action"), 3.5), "overshoot": (overshoot("heading", 240), 0.08)},
        moves={"heading": 10},
        noise=(0.015,),
        reach=(35,),
        dt=1,
        rows=400,
        load=-2,
    ),
    # The bicycle model at 20 m/s, in radians.
    "car's lane change": Problem(
        Linear(
            {
                "offset": "slip + 20 * heading",
                "heading": "yaw",
                "slip": "-5.7 * slip - 18.5 * yaw + 53 * wheel",
                "yaw": "0.9 * slip - 6.6 * yaw + 37 * wheel",
                "wheel": "(u - wheel) / 0.12",
            },
            ("offset", "heading", "yaw", "slip"),
        ),
        StateGain(
            {
                "k_offset": "offset_goal - offset",
                "k_heading": "-heading",
                "k_yaw": "-yaw",
                "k_slip": "-slip",
            }
        ),
        {
            "k_offset": up_to(1, 0.003),
            "k_heading": up_to(10, 0.2),
            "k_yaw": up_to(2, 0.02),
            "k_slip": up_to(1, 0.005),
        },
        {"yaw_rate": (Peak("yaw"), 0.12), "overshoot": (overshoot("offset"), 0.05)},
        moves={"offset": 1},
        noise=(2e-3, 1e-4, 4e-4, 2e-3),
        reach=(0.2,),
        dt=0.025,
        delay=2,
    ),
    # A hub with a flexible solar panel, in radians.
    "satellite's slew": Problem(
        Linear(
            {
                "body": "body_rate",
                "body_rate": "(torque + load) / 40",
                "mode": "mode_rate",
                "mode_rate": "-4 * mode - 0.2 * mode_rate + 0.3 * (torque + load) / 40",
                "torque": "(u - torque) / 0.2",
            },
            ("angle",),
            {"angle": "body + mode"},
        ),
        Pids([Stage("angle", "pid", smoothing=0.3)]),
        {
            "kp": decades(0.01, 100, 0.6),
            "ki": decades(1e-4, 10, 0.003),
            "kd": decades(1, 500, 10),
        },
        {"torque": (Peak("action"), 0.12)},
        moves={"angle": 0.05},
        noise=(3e-5,),
        reach=(0.5,),
        dt=0.2,
        rows=400,
        ramp=4,
        load=-0.03,
        margins={"peak_sensitivity": AtMost(2)},
    ),
}

_MECHANISMS = {
    "two-mass drive": Problem(
        Linear(
            {
                "motor": "(torque - shaft - 0.05 * (motor - roll)) / 0.02",
                "roll": "(shaft + 0.05 * (motor - roll) - load) / 0.04",
                "shaft": "60 * (motor - roll)",
                "torque": "(u - torque) / 0.003",
            },
            ("roll", "motor", "shaft"),
        ),
        Pids([Stage("roll", "pi", "_roll"), Stage("motor", "p", "_motor")]),
        {
            "kp_roll": up_to(10, 0.1),
            "ki_roll": up_to(200, 2),
            "kp_motor": up_to(20, 0.6),
        },
        {"shaft": (Peak("shaft"), 6), "overshoot": (overshoot("roll", 0.6), 0.1)},
        moves={"roll": 5},
        noise=(0.006, 0.006, 0.01),
        reach=(30,),
        dt=0.0025,
        rows=400,
        load=1.5,
    ),
    # In millimetres. The action is the current, and the load the force of the cut as a current.
    "feed axis": Problem(
        Linear(
            {
                "position": "speed",
                "speed": "900 * (current - load) - 4 * speed",
                "current": "(u - current) / 0.0012",
            },
            ("position", "speed"),
        ),
        Pids([Stage("position", "p", "_position"), Stage("speed", "pi", "_speed", weight=0.5)]),
        {
            "kp_position": up_to(500, 10),
            "kp_speed": up_to(2, 0.04),
            "ki_speed": up_to(200, 0.5),
        },
        {"current": (Peak("action"), 5), "overshoot": (overshoot("position", 0.18), 0.03)},
        moves={"position": 1},
        noise=(8e-4, 0.06),
        reach=(15,),
        dt=0.001,
        load=0.8,
    ),
    # The action is the speed that is asked of the trolley. The rope is 5 m long.
    "gantry crane": Problem(
        Linear(
            {
                "trolley": "speed",
                "speed": "(u - speed) / 0.4",
                "swing": "swing_rate",
                "swing_rate": "-(9.81 * swing + (u - speed) / 0.4) / 5 - 0.03 * swing_rate",
            },
            ("hook", "speed", "swing", "swing_rate"),
            {"hook": "trolley + 5 * swing"},
        ),
        StateGain(
            {
                "k_hook": "hook_goal - hook",
                "k_speed": "-speed",
                "k_swing": "swing",
                "k_rate": "swing_rate",
            }
        ),
        {
            "k_hook": up_to(5, 0.06),
            "k_speed": up_to(10, 0.2),
            "k_swing": up_to(50, 1),
            "k_rate": up_to(20, 0.2),
        },
        {"swing": (Peak("swing"), 0.05), "speed": (Peak("action"), 1.2)},
        moves={"hook": 2},
        noise=(2e-3, 2e-3, 1e-4, 2e-4),
        reach=(2,),
        dt=0.08,
    ),
    # The action is the voltage of the motor that tilts the beam, and the load a tilt of the table.
    "ball and beam": Problem(
        Linear(
            {
                "ball": "ball_speed",
                "ball_speed": "7 * (tilt + load) - 0.1 * ball_speed",
                "tilt": "tilt_rate",
                "tilt_rate": "(0.6 * u - tilt_rate) / 0.05",
            },
            ("ball", "tilt"),
        ),
        Pids([Stage("ball", "pid", "_ball", 0.04), Stage("tilt", "pd", "_tilt", 0.02)]),
        {
            "kp_ball": up_to(10, 0.07),
            "ki_ball": up_to(10, 0.005),
            "kd_ball": up_to(5, 0.2),
            "kp_tilt": up_to(100, 6),
            "kd_tilt": up_to(10, 0.1),
        },
        {"tilt": (Peak("tilt"), 0.1), "voltage": (Peak("action"), 2)},
        moves={"ball": 0.2},
        noise=(1e-4, 2e-4),
        reach=(12,),
        dt=0.02,
        rows=400,
        load=-0.02,
        margins={"peak_sensitivity": AtMost(2.5)},
    ),
    # The action is the force on the cart.
    "cart and pole": Problem(
        Linear(
            {
                "cart": "speed",
                "speed": "force - 0.2 * speed - 1.96 * pole",
                "pole": "pole_rate",
                "pole_rate": "(11.77 * pole - force + 0.2 * speed) / 0.6",
                "force": "(u - force) / 0.015",
            },
            ("cart", "speed", "pole", "pole_rate"),
        ),
        StateGain(
            {
                "k_cart": "cart - cart_goal",
                "k_speed": "speed",
                "k_pole": "pole",
                "k_rate": "pole_rate",
            }
        ),
        {
            "k_cart": up_to(100, 0.6),
            "k_speed": up_to(100, 2),
            "k_pole": up_to(500, 35),
            "k_rate": up_to(100, 7),
        },
        {"pole": (Peak("pole"), 0.07), "force": (Peak("action"), 4)},
        moves={"cart": 0.3},
        noise=(3e-4, 1e-3, 1e-4, 5e-4),
        reach=(15,),
        dt=0.015,
        rows=400,
    ),
    # In millimetres, on a leaf spring. The action is the coil's current.
    "voice coil stage": Problem(
        Linear(
            {
                "position": "speed",
                "speed": "3600 * (0.5 * current - position) - 18 * speed",
                "current": "(u - current) / 0.001",
            },
            ("position",),
        ),
        Pids([Stage("position", "pid", smoothing=0.001)]),
        {
            "kp": decades(0.1, 100, 1),
            "ki": decades(1, 10000, 20),
            "kd": decades(1e-3, 1, 0.03),
        },
        {"current": (Peak("action"), 0.7), "overshoot": (overshoot("position"), 0.05)},
        moves={"position": 0.1},
        noise=(1e-4,),
        reach=(3,),
        dt=0.0005,
        rows=400,
        ramp=0.01,
    ),
}

_PROCESSES = {
    # In centimetres, and per cent of the pump's flow.
    "coupled tanks": Problem(
        Linear(
            {
                "flow": "(u - flow) / 3",
                "upper": "(0.5 * flow - 1.4 * (upper - lower)) / 60",
                "lower": "(1.4 * (upper - lower) - 0.7 * lower) / 90",
            },
            ("lower", "upper"),
        ),
        Pids([Stage("lower", "pi", "_lower"), Stage("upper", "pi", "_upper")]),
        {
            "kp_lower": up_to(20, 0.5),
            "ki_lower": up_to(1, 0.002),
            "kp_upper": up_to(100, 2),
            "ki_upper": up_to(10, 0.02),
        },
        {"upper": (Peak("upper"), 5), "pump": (Peak("action"), 40)},
        moves={"lower": 2},
        noise=(0.004, 0.004),
        reach=(50,),
        dt=2,
        ramp=30,
    ),
    # Johansson's four tanks, with most of each pump's flow going to its own. In cm and volts.
    "four tanks": Problem(
        Linear(
            {
                "level1": "-level1 / 60 + above1 / 25 + 0.08 * u1",
                "level2": "-level2 / 90 + above2 / 30 + 0.06 * u2",
                "above1": "-above1 / 25 + 0.045 * u2",
                "above2": "-above2 / 30 + 0.03 * u1",
            },
            ("level1", "level2"),
            actions=("u1", "u2"),
        ),
        Pids([Stage("level1", "pi", "1")], [Stage("level2", "pi", "2")]),
        {
            "kp1": up_to(20, 0.2),
            "ki1": up_to(2, 0.003),
            "kp2": up_to(20, 0.2),
            "ki2": up_to(2, 0.003),
        },
        {"pumps": (RMS("action"), 0.7)},
        moves={"level1": 1.5, "level2": 1},
        noise=(0.003, 0.003),
        reach=(5, 5),
        dt=1,
        stagger=100,
    ),
    # In kelvin, and per cent of the steam valve. The pipe to the sensor gives 12 s of dead time.
    "heat exchanger": Problem(
        Linear(
            {
                "steam": "(u - steam) / 8",
                "water": "(0.8 * steam - load - water) / 50",
                "outlet": "(water - outlet) / 6",
            },
            ("outlet",),
        ),
        Pids([Stage("outlet", "pid", smoothing=2)]),
        {"kp": up_to(20, 0.3), "ki": up_to(1, 0.005), "kd": up_to(100, 1)},
        {"overshoot": (overshoot("outlet", 270), 0.05)},
        moves={"outlet": 5},
        noise=(0.008,),
        reach=(40,),
        dt=1.5,
        delay=8,
        load=2,
        margins={"peak_sensitivity": AtMost(2)},
    ),
}

_ELECTRICS = {
    # Averaged over the switching, from 48 V. The action is the duty cycle.
    "buck converter": Problem(
        Linear(
            {
                "current": "(48 * u - voltage - 0.1 * current) / 4e-4",
                "voltage": "(current - voltage / 6 - load) / 5e-4",
            },
            ("voltage", "current"),
        ),
        Pids([Stage("voltage", "pi", "_voltage"), Stage("current", "p", "_current")]),
        {
            "kp_voltage": decades(0.01, 10, 0.1),
            "ki_voltage": decades(1, 100000, 100),
            "kp_current": decades(1e-3, 1, 0.015),
        },
        {"current": (Peak("current"), 2.5), "overshoot": (overshoot("voltage", 0.009), 0.05)},
        moves={"voltage": 2},
        noise=(0.003, 0.006),
        reach=(0.45,),
        dt=5e-5,
        load=0.5,
    ),
    # Amplifier, exciter, field and sensor, per unit.
    "generator's voltage": Problem(
        Linear(
            {
                "amplifier": "(10 * u - amplifier) / 0.1",
                "exciter": "(amplifier - exciter) / 0.4",
                "field": "(exciter - field) / 1.5",
                "voltage": "(field - voltage) / 0.02",
            },
            ("voltage",),
        ),
        Pids([Stage("voltage", "pid", smoothing=0.02)]),
        {"kp": up_to(10, 0.05), "ki": up_to(10, 0.03), "kd": up_to(5, 0.01)},
        {"overshoot": (overshoot("voltage"), 0.05), "drive": (RMS("action"), 0.009)},
        moves={"voltage": 0.05},
        noise=(5e-5,),
        reach=(0.2,),
        dt=0.02,
        margins={"phase_margin": AtLeast(55)},
    ),
}

HELD_OUT = _ARMS | _VEHICLES | _MECHANISMS | _PROCESSES | _ELECTRICS
