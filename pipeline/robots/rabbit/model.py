"""RABBIT's links: their dynamics while one foot is pinned to the ground, and its MuJoCo model.

Each link's angle is from the vertical, positive with its top toward +x. Their order is the stance
tibia and femur, the torso, and the swinging femur and tibia. From the stance foot, any point of the
robot is then a fixed weighted sum of the links' directions (sin, cos).
"""

from typing import NamedTuple

import mujoco
import numpy as np
import scipy.optimize

from pipeline.robots.rabbit.config import BodyConfig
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
FOOT_RADIUS_M = 0.01
JOINTS = ("pitch", "left hip", "left knee", "right hip", "right knee")
_TIME_STEP_S = 0.002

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


def build_spec(body: BodyConfig, standing: np.ndarray) -> mujoco.MjSpec:
    """Free to move in its plane, and starting with both legs at `Linkage.standing`'s angles.

    qpos is the hip's x and z, and then `JOINTS`. The sensors give the force on each foot, and only
    the feet collide. The links' inertias include the geared motors, so no joint has an armature.
    """
    spec = mujoco.MjSpec()
    spec.compiler.degree = False
    spec.option.timestep = _TIME_STEP_S
    # MuJoCo's soft contact would otherwise let a foot creep well inside the friction cone.
    spec.option.cone, spec.option.impratio = mujoco.mjtCone.mjCONE_ELLIPTIC, 10
    spec.default.geom.friction[0], spec.default.geom.solref[0] = body.friction, 0.01

    def add(
        parent: mujoco.MjsBody, link: Link, at_m: float, up: int, grey: float
    ) -> mujoco.MjsBody:
        inertial = {"mass": link.mass_kg, "inertia": [link.inertia_kg_m2] * 3}
        centre = (0, 0, up * link.centre_m)
        part = parent.add_body(pos=(0, 0, at_m), ipos=centre, explicitinertial=True, **inertial)
        shape = {"type": mujoco.mjtGeom.mjGEOM_CAPSULE, "size": (link.mass_kg**0.5 / 100, 0, 0)}
        ends, rgba = (0, 0, 0, 0, 0, up * link.length_m), (grey, grey + 0.1, grey + 0.25, 1)
        part.add_geom(fromto=ends, rgba=rgba, contype=0, conaffinity=0, **shape)
        return part

    torso = add(spec.worldbody, TORSO._replace(mass_kg=body.torso_kg), 0, 1, 0.15)
    torso.name = "torso"
    for axis in ((1, 0, 0), (0, 0, 1)):
        torso.add_joint(type=mujoco.mjtJoint.mjJNT_SLIDE, axis=axis)
    torso.add_joint(name="pitch", axis=(0, 1, 0))
    limits = (-body.torque_limit_nm, body.torque_limit_nm)
    for side, grey in (("left", 0.55), ("right", 0.15)):
        femur = add(torso, FEMUR, 0, -1, grey)
        tibia = add(femur, TIBIA, -FEMUR.length_m, -1, grey)
        femur.add_joint(name=f"{side} hip", axis=(0, 1, 0))
        tibia.add_joint(name=f"{side} knee", axis=(0, 1, 0), range=(0.05, 2.8))
        for joint in (f"{side} hip", f"{side} knee"):
            spec.add_actuator(target=joint, trntype=mujoco.mjtTrn.mjTRN_JOINT, ctrlrange=limits)
        foot = (0, 0, -TIBIA.length_m)
        tibia.add_geom(pos=foot, size=(FOOT_RADIUS_M, 0, 0), contype=0)
        tibia.add_site(name=side, pos=foot, size=(5 * FOOT_RADIUS_M, 0, 0))
        spec.add_sensor(
            type=mujoco.mjtSensor.mjSENS_TOUCH, objtype=mujoco.mjtObj.mjOBJ_SITE, objname=side
        )
    hip_m = HIP[:2] @ np.cos(standing) + FOOT_RADIUS_M
    spec.add_key(qpos=[0, hip_m, 0, *[standing[1], standing[0] - standing[1]] * 2])
    return spec


def leg_heights_m(qpos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From qpos, [robots, 7], the heights of both knees and of both feet, each [robots, 2]."""
    femurs = qpos[:, 2:3] + qpos[:, 3::2]
    knees = qpos[:, 1:2] - FEMUR.length_m * np.cos(femurs)
    return knees, knees - TIBIA.length_m * np.cos(femurs + qpos[:, 4::2])
