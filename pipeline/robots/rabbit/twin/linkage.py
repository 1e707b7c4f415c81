"""RABBIT's links, and their dynamics while one foot is pinned to the ground.

Each link's angle is from the vertical, positive with its top toward +x. Their order is the stance
tibia and femur, the torso, and the swinging femur and tibia. From the stance foot, any point of the
robot is then a fixed weighted sum of the links' directions (sin, cos).
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from robot.archer import GRAVITY_M_S2


class Link(NamedTuple):
    """The centre of mass is measured from the upper joint, and the torso's from the hip."""

    mass_kg: float
    length_m: float
    inertia_kg_m2: float
    centre_m: float


TORSO = Link(20.0, 0.625, 2.22, 0.2)
FEMUR = Link(6.8, 0.4, 1.08, 0.163)
TIBIA = Link(3.2, 0.4, 0.93, 0.128)
LEG_M = FEMUR.length_m + TIBIA.length_m

HIP = np.array([TIBIA.length_m, FEMUR.length_m, 0, 0, 0])
SWING_FOOT = HIP - HIP[::-1]


class Linkage:
    """Methods take angles and rates as [robots, 5]."""

    def __init__(self, torso_kg: float) -> None:
        masses, _, inertias, centres = np.transpose(
            [TIBIA, FEMUR, TORSO._replace(mass_kg=torso_kg), FEMUR, TIBIA]
        )
        upper_joints = np.tril(np.ones((5, 5))) * HIP
        upper_joints[4, 3] = -FEMUR.length_m
        weights = upper_joints + np.diag(centres * [-1, -1, 1, -1, -1])
        self.mass_kg = masses.sum()
        self.centre = masses @ weights / self.mass_kg
        self._coupling, self._inertias = weights.T * masses @ weights, np.diag(inertias)

    def dynamics(self, angles: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """D and H of D angles'' + H = the torque on each link."""
        between = angles[:, :, None] - angles[:, None]
        spinning = (self._coupling * np.sin(between) * rates[:, None] ** 2).sum(axis=2)
        weight = GRAVITY_M_S2 * self.mass_kg * self.centre * np.sin(angles)
        return self._coupling * np.cos(between) + self._inertias, spinning - weight

    def standing(self, height_m: float) -> np.ndarray:
        """The angles of tibia and femur at which the centre of mass is this high over both feet."""

        def miss(leg: np.ndarray) -> np.ndarray:
            angles = np.array([*leg, 0.0, *leg[::-1]])
            return np.array([np.sin(angles), np.cos(angles)]) @ self.centre - [0.0, height_m]

        return scipy.optimize.root(miss, [0.5, -0.5]).x
