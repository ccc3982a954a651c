"""A robot arm with a torque motor in each joint, stepped by MuJoCo."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from safe_tuner.experiments.benchmarks.far_optima.machine import Advance, Matrices
from safe_tuner.models.space import Array
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Values

VERTICAL, LEVEL = "0 0 1", "0 1 0"
_SUBSTEPS = 2


class Link(NamedTuple):
    """A rod along x from a hinge, in SI units. `pose` is the hinge's angle at rest."""

    axis: str
    length: float
    mass: float
    armature: float
    damping: float
    pose: float = 0.0


@dataclass(frozen=True)
class Arm:
    """The signals are "angle1", "angle2" and so on, from the base outwards. It feels no load.

    Args:
        links: From the base outwards.
        payload: The mass at the tip.
        lag: The time constant with which a motor's torque follows the action.
        is_balanced: Whether its weight is compensated. If not, it must hang at rest in its pose.
        has_speeds: Whether "speed1" and so on are measured too.
    """

    links: tuple[Link, ...]
    payload: float
    lag: float
    is_balanced: bool = True
    has_speeds: bool = False

    @property
    def signals(self) -> Sequence[str]:
        kinds = ("angle", "speed") if self.has_speeds else ("angle",)
        return [f"{kind}{n}" for kind in kinds for n in range(1, len(self.links) + 1)]

    @property
    def rest(self) -> Array:
        return np.append(self._pose, np.zeros(len(self.signals) - len(self.links)))

    def start(self, copies: int, dt: float) -> Advance:
        mujoco, model = _mujoco(), _model(self.mjcf(dt))
        arms = [mujoco.MjData(model) for _ in range(copies)]
        # These are views. Asking for them in each step would take longer than the step.
        controls, angles, speeds = (
            [getattr(data, name) for data in arms] for name in ("ctrl", "qpos", "qvel")
        )
        for each in angles:
            each[:] = self._pose

        def advance(actions: Array, load: float) -> Array:
            for data, control, torques in zip(arms, controls, actions.T, strict=True):
                control[:] = torques
                mujoco.mj_step(model, data, _SUBSTEPS)
            return (np.hstack([angles, speeds]) if self.has_speeds else np.array(angles)).T

        return advance

    def linearised(self, moves: Values, dt: float) -> Matrices:
        mujoco, model, joints = _mujoco(), _model(self.mjcf(dt)), len(self.links)
        data = mujoco.MjData(model)
        data.qpos[:] = self._pose + [moves.get(name, 0.0) for name in self.signals[:joints]]
        mujoco.mj_forward(model, data)
        data.act[:] = data.ctrl[:] = data.qfrc_bias - data.qfrc_passive  # what holds it there
        a, b = np.zeros((3 * joints, 3 * joints)), np.zeros((3 * joints, joints))
        mujoco.mjd_transitionFD(model, data, 1e-6, True, a, b, None, None)
        powers = [np.linalg.matrix_power(a, n) for n in range(_SUBSTEPS + 1)]
        return Matrices(powers[-1], sum(powers[:-1]) @ b, np.eye(len(self.signals), len(a)))

    def mjcf(self, dt: float) -> str:
        """For a controller with this period."""
        offsets = [0.0, *(link.length for link in self.links)]
        bodies = "".join(
            f"""<body pos="{offsets[n]} 0 0" gravcomp="{int(self.is_balanced)}">
              <joint name="j{n}" axis="{link.axis}" armature="{link.armature}"
                damping="{link.damping}"/>
              <geom type="capsule" fromto="0 0 0 {link.length} 0 0" size="0.03"
                mass="{link.mass}"/>"""
            for n, link in enumerate(self.links)
        )
        motors = "".join(
            f'<general joint="j{n}" dyntype="filterexact" dynprm="{self.lag}"/>'
            for n in range(len(self.links))
        )
        return f"""<mujoco>
          <option timestep="{dt / _SUBSTEPS}"><flag constraint="disable"/></option>
          <size memory="64K"/>
          <worldbody>
            {bodies}
            <geom pos="{offsets[-1]} 0 0" size="0.04" mass="{self.payload}"/>
            {"</body>" * len(self.links)}
          </worldbody>
          <actuator>{motors}</actuator>
        </mujoco>"""

    @property
    def _pose(self) -> Array:
        return np.array([link.pose for link in self.links])


@cache
def _model(mjcf: str) -> Any:
    return _mujoco().MjModel.from_xml_string(mjcf)


def _mujoco() -> Any:
    try:
        return import_module("mujoco")
    except ImportError:
        raise InputError('mujoco is missing: pip install ".[mujoco]" in the checkout') from None
