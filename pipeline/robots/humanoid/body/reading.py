"""A humanoid's body from its model file, in the one form that the twin and the controller use."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import mujoco
import numpy as np

from pipeline.robots.humanoid.body.legs import find_chains, find_legs
from pipeline.robots.humanoid.body.loading import Source, listed, load
from pipeline.robots.humanoid.body.motors import (
    check_leg_motors,
    joint_names,
    joints_above,
    overridden,
    tied_joints,
    torque_limits_nm,
)
from pipeline.robots.humanoid.body.shapes import read_shapes
from pipeline.robots.humanoid.body.skeleton import Skeleton, dress
from pipeline.robots.humanoid.body.standing import check_strength, pose, posture_of, stand
from pipeline.robots.humanoid.body.writing import SOLES, write_mjcf
from pipeline.twin.physics import unlogged
from robot.errors import BadInputError

BUILT_IN = Path(__file__).with_name("builtin.xml")
_SPEED_RAD_S = 25.0
# At its full torque, a geared motor with no load gains speed at about this rate.
_ROTOR_RAD_S2 = 5000.0
_HINGE, _SLIDE = mujoco.mjtJoint.mjJNT_HINGE.value, mujoco.mjtJoint.mjJNT_SLIDE.value


@dataclass(frozen=True)
class Body:
    """A humanoid, ready to stand.

    Attributes:
        mjcf: A model that needs no other file and has no floor.
            - Body 1 is the root, with the free joint. Every other joint is a hinge.
            - Actuator i is a motor with gear 1 on dof 6 + i. Its `forcerange` is the torque limit
              in N m, and its `user` the speed limit in rad/s.
            - Keyframe 0 stands on z = 0 and faces +x, with the centre of mass above the origin.
            - The box sites `left_sole` and `right_sole` are the soles' contact rectangles.
            - The site `imu` is the root's frame, with sensors `attitude`, `gyro`, `accelerometer`.
            - The numeric `leg_m` is the straight leg's length from the hip to the sole.
            - The feet collide with a ground of contype 1, and the legs with each other.
        found: Lines for the user, on what was found and what was assumed.
    """

    mjcf: str
    found: tuple[str, ...]


def read_body(
    path: Path | None,
    feet: tuple[str, ...] = (),
    sole_m: tuple[float, ...] = (),
    posture: Mapping[str, float] = {},
    torque_nm: Mapping[str, float] = {},
    speed_rad_s: Mapping[str, float] = {},
    hip_height: float = 0.93,
) -> Body:
    """The humanoid in an MJCF or URDF file. Raises BadInputError for one that cannot walk.

    Args:
        path: The file, or None for the built-in robot.
        feet: The names of the two feet, in either order.
        sole_m: The sole's length and width, in place of those found.
        posture: Angles in rad of joints outside the legs, by name or fnmatch pattern.
        torque_nm, speed_rad_s: The motors' limits, by joint name or fnmatch pattern.
        hip_height: The hips' height when standing, as a fraction of the straight leg.
    """
    if sole_m and (len(sole_m) != 2 or not all(size > 0 for size in sole_m)):
        raise BadInputError(f"twin.sole_m is {list(sole_m)}, and must be a length and a width in m")
    if not 0 < hip_height < 1:
        raise BadInputError(f"gait.hip_height is {hip_height}, and must be between 0 and 1")
    try:
        with unlogged():
            source = load(path or BUILT_IN)
            return _read(source, feet, sole_m, posture, torque_nm, speed_rad_s, hip_height)
    except BadInputError as error:
        name = path or "the built-in robot"
        if str(name) in str(error):
            raise
        raise BadInputError(f"{name}: {error}") from error


def _read(
    source: Source,
    feet: tuple[str, ...],
    sole_m: tuple[float, ...],
    posture: Mapping[str, float],
    torque_nm: Mapping[str, float],
    speed_rad_s: Mapping[str, float],
    hip_height: float,
) -> Body:
    model, zero, tied = source.model, mujoco.MjData(source.model), tied_joints(source)
    # The robot is the tree with the most joints. Any other is scenery.
    trees = model.body_rootid[model.jnt_bodyid]
    root = int(np.bincount(trees).argmax()) if model.njnt else 0
    if not root or not model.body_subtreemass[root] > 1e-3:
        raise BadInputError(f"it has no {'mass' if root else 'joints'}")
    joints = np.flatnonzero((trees == root) & (model.jnt_bodyid != root)).tolist()
    pose(model, zero)
    chains = find_chains(model, zero, root, feet, tied)
    in_legs = chains[0] + chains[1]
    torques = overridden(model, torque_limits_nm(model), torque_nm, "twin.torque_nm", 0)
    check_leg_motors(model, in_legs, torques)
    # What hangs on a leg and is no part of it, such as a toe, is locked.
    toes = [j for j in joints if set(joints_above(model, model.jnt_bodyid[j])) & set(in_legs)]
    driven = (model.jnt_type == _HINGE) & (torques > 0) & np.isfinite(torques)
    moving = [j for j in joints if j in in_legs or (driven[j] and j not in [*tied, *toes])]
    locked = [joint for joint in joints if joint not in moving]
    upper = [j for j in joints if j not in in_legs and model.jnt_type[j] in (_HINGE, _SLIDE)]
    angles = posture_of(model, in_legs, posture)
    pose(model, zero, {joint: angles[joint] for joint in upper if joint in locked})

    given = read_shapes(model, zero, root)
    legs, axes = find_legs(model, zero, chains, given, sole_m)
    robot = Skeleton(model, zero, axes, legs, moving)
    shapes, added = dress(robot, given)
    qpos, origin = stand(robot, {joint: angles[joint] for joint in upper}, hip_height)

    stated = [source.speed_rad_s.get(model.joint(joint).name, 0) for joint in range(model.njnt)]
    speeds = overridden(model, np.array(stated), speed_rad_s, "twin.speed_rad_s", 1e-3)
    armatures = model.dof_armature[model.jnt_dofadr]
    motors = {
        j: (
            torques[j],
            speeds[j] if 0 < speeds[j] < np.inf else _SPEED_RAD_S,
            armatures[j] or torques[j] / _ROTOR_RAD_S2,
        )
        for j in moving
    }
    mjcf = write_mjcf(robot, shapes + added, motors, qpos, origin)
    twin = mujoco.MjModel.from_xml_string(mjcf)
    standing = mujoco.MjData(twin)
    mujoco.mj_resetDataKeyframe(twin, standing, 0)
    mujoco.mj_forward(twin, standing)
    check_strength(twin, standing, SOLES)

    def each(column: int) -> str:
        return ", ".join(f"{motors[joint][column]:.3g}" for joint in legs[0].joints)

    def some(chosen: list[int]) -> str:
        return "every joint" if chosen == moving else joint_names(model, chosen, 3)

    left, mass_kg = legs[0], twin.body_subtreemass[1]
    found = [
        f"Body: {mass_kg:.1f} kg and {twin.nu} motors, with {twin.body(1).name} as its root.",
        f"Feet: {model.body(left.foot).name} (left) and {model.body(legs[1].foot).name} (right), "
        f"with soles of {200 * left.half_sole_m[0]:.1f} by {200 * left.half_sole_m[1]:.1f} cm.",
        f"Legs: {robot.leg_m:.3f} m from the hip to the sole, with {len(left.joints)} joints: "
        f"{joint_names(model, left.joints, 9)}.",
        f"Leg limits, in that order: {each(0)} N m, and {each(1)} rad/s.",
        f"Standing: the hips at {hip_height * robot.leg_m:.3f} m and the centre of mass at "
        f"{standing.subtree_com[1, 2]:.3f} m.",
    ]
    if not np.allclose(axes, np.eye(3), atol=1e-3):
        forward, up = (tuple((axis.round(2) + 0.0).tolist()) for axis in axes.T[::2])
        found.append(f"Turned to face +x: in the file, forward is {forward} and up is {up}.")
    if unlimited := [joint for joint in moving if motors[joint][1] != speeds[joint]]:
        found.append(
            f"Assumed: a speed limit of {_SPEED_RAD_S:g} rad/s for {some(unlimited)}. "
            "twin.speed_rad_s sets it."
        )
    if bare := [joint for joint in moving if not armatures[joint]]:
        found.append(
            f"Assumed: an armature of {1 / _ROTOR_RAD_S2:g} kg m^2 for each N m of the torque "
            f"limit, for {some(bare)}."
        )
    if not left.treads:
        found.append("Assumed: each sole lies under its foot's centre of mass.")
    if locked:
        found.append(f"Locked: {some(locked)}. Only hinges with a motor and a torque limit move.")
    if added:
        names = listed([*dict.fromkeys(model.body(shape.body).name for shape in added)], 3)
        found.append(f"Added: massless shapes where the file has none, on {names}.")
    return Body(mjcf, (*found, *source.notes))
