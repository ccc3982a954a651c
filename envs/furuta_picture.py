"""A picture of the Furuta pendulum, from the front and a little above. It needs no display."""

import numpy as np
from numpy.typing import NDArray

from safe_tuner.envs.furuta_physics import FurutaPhysics

_SIZE = 320
_TILT = 0.35


def draw(theta: float, alpha: float, physics: FurutaPhysics) -> NDArray[np.uint8]:
    # x points right, y away from the viewer, z up. At theta = 0 the arm points at the viewer.
    outward = np.array([np.sin(theta), -np.cos(theta), 0.0])
    sideways = np.array([np.cos(theta), np.sin(theta), 0.0])
    up = np.array([0.0, 0.0, 1.0])
    hinge = physics.arm_length * outward
    tip = hinge + physics.pendulum_length * (np.cos(alpha) * up - np.sin(alpha) * sideways)
    reach = physics.arm_length + physics.pendulum_length
    parts = [
        (-0.7 * reach * up, -0.14 * reach * up, 22, (70, 74, 82)),
        (0 * up, hinge, 4, (150, 156, 165)),
        (hinge, tip, 4, (200, 50, 45)),
    ]
    view = np.array([[1, 0, 0], [0, -np.sin(_TILT), -np.cos(_TILT)]]) * 0.5 * _SIZE / reach
    pixels = np.stack(np.meshgrid(np.arange(_SIZE), np.arange(_SIZE)), axis=-1) - _SIZE / 2
    image = np.full((_SIZE, _SIZE, 3), 255.0)
    for begin, end, radius, colour in parts if hinge[1] <= 0 else parts[::-1]:
        offset, rod = pixels - view @ begin, view @ (end - begin)
        along = np.clip(offset @ rod / max(rod @ rod, 1e-9), 0, 1)
        cover = np.clip(radius - np.linalg.norm(offset - along[..., None] * rod, axis=-1), 0, 1)
        image += cover[..., None] * (colour - image)
    return image.astype(np.uint8)
