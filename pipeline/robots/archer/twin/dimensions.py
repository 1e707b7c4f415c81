"""Measuring the robot in a model: its leg, its foot and its centre of mass."""

from collections.abc import Sequence

import mujoco
import numpy as np

from pipeline.robots.archer.twin.parts import Parts
from robot import archer
from robot.controller_settings import ARCHER, Geometry
from robot.errors import BadInputError

_GEOM = mujoco.mjtGeom
_DECIMALS = 4
_SAME_LENGTH_M = 0.001
# A payload moves the centre of mass this far, and the estimator treats that as noise.
_SAME_CENTRE_M = 0.02


def bottom_of(mj: mujoco.MjModel, data: mujoco.MjData, geom: int) -> tuple[np.ndarray, float]:
    """The centre and the radius of a ball that stands for a geom's lowest part, in the world."""
    kind, size, centre = mj.geom_type[geom], mj.geom_size[geom], data.geom_xpos[geom]
    axes = data.geom_xmat[geom].reshape(3, 3)
    if kind == int(_GEOM.mjGEOM_SPHERE):
        return centre.copy(), float(size[0])
    if kind == int(_GEOM.mjGEOM_CAPSULE):
        return centre - np.sign(axes[2, 2]) * size[1] * axes[:, 2], float(size[0])
    middle, half = mj.geom_aabb[geom].reshape(2, 3)
    depth = np.abs(axes[2]) @ half - axes[2] @ middle
    if kind == int(_GEOM.mjGEOM_MESH):
        mesh = mj.geom_dataid[geom]
        vertices = mj.mesh_vert[mj.mesh_vertadr[mesh] :][: mj.mesh_vertnum[mesh]]
        depth = -(vertices @ axes[2]).min()
    return centre - (0.0, 0.0, depth - half.min()), float(half.min())


def stand_upright(mj: mujoco.MjModel, parts: Parts) -> mujoco.MjData:
    """The model with the torso level at the world's origin, and the leg fully out."""
    data, pose = mujoco.MjData(mj), int(parts.root.qposadr[0])
    data.qpos[pose : pose + 7] = (0, 0, 0, 1, 0, 0, 0)
    data.qpos[parts.joints[0].qposadr[0]] = 0.0
    mujoco.mj_kinematics(mj, data)
    mujoco.mj_comPos(mj, data)
    return data


def sole_of(mj: mujoco.MjModel, parts: Parts) -> tuple[np.ndarray, float]:
    """`bottom_of` the foot's lowest geom, in the torso's frame."""
    data = stand_upright(mj, parts)
    balls = [bottom_of(mj, data, geom) for geom in parts.foot_geoms]
    return min(balls, key=lambda ball: ball[0][2] - ball[1])


def measure_geometry(mj: mujoco.MjModel, parts: Parts) -> Geometry:
    """The model's dimensions, or ARCHER's if they are close: older robots know no others."""
    foot, radius = sole_of(mj, parts)
    centre = stand_upright(mj, parts).subtree_com[parts.torso]
    if (
        np.abs([*(foot - ARCHER.foot_m), radius - ARCHER.foot_radius_m]).max() < _SAME_LENGTH_M
        and np.abs(centre - ARCHER.centre_of_mass_m).max() < _SAME_CENTRE_M
    ):
        return ARCHER
    foot_kg, total_kg = mj.body_subtreemass[[mj.jnt_bodyid[parts.joints[0].id], parts.torso]]
    figures = (foot, radius, centre, 1.0 - foot_kg / total_kg)
    try:
        return Geometry(*((np.round(each, _DECIMALS) + 0.0).tolist() for each in figures))
    except BadInputError as error:
        raise ValueError(f"its foot must lie below the torso, along -z: {error}") from error


def leg_travel_m(parts: Parts) -> float:
    """How far the foot can be pushed in. A leg without stops is preloaded as ARCHER's is."""
    leg = parts.joints[0]
    if not leg.limited[0]:
        return archer.LEG_TRAVEL_M
    low, high = leg.range.tolist()
    if not low <= 0.0 < high:
        raise ValueError(
            f"the leg's joint has the range {low:g} to {high:g}, but it must be at 0 with the "
            "spring at rest, and rise from there as the foot is pushed in"
        )
    return high


def inertias_kg_m2(mj: mujoco.MjModel, qvel_index: Sequence[int]) -> tuple[float, float]:
    """The lightest wheel's about its axis, and the whole robot's mean in roll and pitch."""
    data, torso = mujoco.MjData(mj), mj.dof_bodyid[qvel_index[0]]
    level = []
    for axis in range(2):
        data.qvel[:] = 0.0
        data.qvel[qvel_index[3 + axis]] = 1.0
        mujoco.mj_forward(mj, data)
        mujoco.mj_subtreeVel(mj, data)
        level.append(np.linalg.norm(data.subtree_angmom[torso]))
    return float(mj.dof_M0[list(qvel_index[-3:])].min()), float(np.mean(level))
