"""The standing posture, by inverse kinematics."""

from collections.abc import Mapping

import mujoco
import numpy as np
from scipy.optimize import least_squares

from pipeline.robots.humanoid.body.legs import bend_of
from pipeline.robots.humanoid.body.motors import overridden
from pipeline.robots.humanoid.body.skeleton import Skeleton
from robot.errors import BadInputError


def pose(model: mujoco.MjModel, data: mujoco.MjData, angles: Mapping[int, float] = {}) -> None:
    """Turn these joints, and work out where everything then is."""
    data.qpos[model.jnt_qposadr[list(angles)]] = list(angles.values())
    mujoco.mj_kinematics(model, data)
    mujoco.mj_comPos(model, data)


def posture_of(
    model: mujoco.MjModel, in_legs: list[int], posture: Mapping[str, float]
) -> np.ndarray:
    """Each joint's angle: from `posture`, or else the first keyframe, or else zero, in range."""
    low, high = np.where(model.jnt_limited, model.jnt_range.T, [[-np.inf], [np.inf]])
    default = (model.key_qpos[0] if model.nkey else model.qpos0)[model.jnt_qposadr].clip(low, high)
    angles = overridden(model, default, posture, "twin.posture", -1e3)
    for joint in np.flatnonzero(angles != default):
        name = model.joint(joint).name
        if joint in in_legs:
            raise BadInputError(f"twin.posture names {name}, but gait.hip_height poses the legs")
        if not low[joint] <= angles[joint] <= high[joint]:
            raise BadInputError(
                f"twin.posture puts {name} at {angles[joint]:g} rad, outside its range of "
                f"{low[joint]:g} to {high[joint]:g}"
            )
    return angles


def stand(
    robot: Skeleton, upper: Mapping[int, float], hip_height: float
) -> tuple[np.ndarray, np.ndarray]:
    """The qpos, and where in the file's frame the ground's origin then lies.

    The root stays, and the upper joints take their angles. Both soles are flat and point forward,
    the centre of mass is midway between them, and the hips are at `hip_height` of a straight leg.
    """
    model, zero, legs, axes = robot.model, robot.zero, robot.legs, robot.axes
    data, joints = mujoco.MjData(model), legs[0].joints + legs[1].joints
    pose(model, data, upper)
    leg_m, root = robot.leg_m, model.body_rootid[robot.root]
    hips = (zero.xanchor[legs[0].joints[:3]] - zero.xanchor[legs[1].joints[:3]]) @ axes[:, 1]
    width_m = max(hips.max(), 2 * legs[0].half_sole_m[1] + 0.08 * leg_m)

    def errors(unknowns: np.ndarray) -> np.ndarray:
        pose(model, data, dict(zip(joints, unknowns[3:], strict=True)))
        origin = unknowns[:3]
        soles, tilts = [], []
        for leg in legs:
            turn = data.xmat[leg.foot].reshape(3, 3) @ zero.xmat[leg.foot].reshape(3, 3).T
            soles.append(data.xpos[leg.foot] + turn @ (leg.sole - zero.xpos[leg.foot]) - origin)
            tilts.append((axes.T @ turn @ leg.sole_axes - np.eye(3)).ravel())
        left, right = np.array(soles) @ axes / leg_m
        centre = (data.subtree_com[root] - origin) @ axes / leg_m
        hip = (data.xanchor[[leg.hip for leg in legs]].mean(axis=0) - origin) @ axes[:, 2] / leg_m
        needed = np.r_[left[::2], right[::2], left[1] + right[1], centre[0], hip - hip_height]
        # Legs of five joints cannot choose where their flat feet stand sideways.
        sideways = np.r_[left[1] - right[1] - width_m / leg_m, centre[1]]
        return np.r_[
            needed, *tilts, sideways * (1 if len(joints) > 10 else 1e-3), 1e-5 * unknowns[3:]
        ]

    low, high = np.where(model.jnt_limited[joints], model.jnt_range[joints].T, [[-3.0], [3.0]])
    start = zero.qpos[model.jnt_qposadr[joints]]
    for leg in legs:  # From a straight leg, the solver could bend a knee either way.
        sign = {joint: np.sign(zero.xaxis[joint] @ axes[:, 1]) for joint in leg.joints}
        bend = bend_of(model, leg.knee) * sign[leg.knee] or 1.0
        for joint, angle in ((leg.hip, -0.4), (leg.knee, 0.8), (leg.ankle, -0.4)):
            start[joints.index(joint)] += bend * angle * sign[joint]
    start = np.r_[(legs[0].sole + legs[1].sole) / 2, np.clip(start, low, high)]
    bounds = np.r_[np.full(3, -np.inf), low], np.r_[np.full(3, np.inf), high]
    best = least_squares(errors, start, bounds=bounds, gtol=1e-14, max_nfev=200).x
    if np.abs(errors(best)).max() > 2e-3:
        stops = np.minimum(best[3:] - low, high - best[3:]) < 1e-3
        names = ", ".join(model.joint(joint).name for joint in np.array(joints)[stops])
        raise BadInputError(
            f"it cannot stand on flat soles with its hips at {hip_height:g} of the leg's length"
            + f" (at the end of their range: {names})" * bool(names)
            + ". Check the ranges in the file, or try another gait.hip_height"
        )
    return data.qpos.copy(), best[:3]


def check_strength(twin: mujoco.MjModel, standing: mujoco.MjData, soles: tuple[str, ...]) -> None:
    """The motors must bear the whole weight on one sole, between its middle and the ankle."""
    jacobian, limits = np.zeros((3, twin.nv)), twin.actuator_forcerange[:, 1]
    weight = twin.body_subtreemass[1] * twin.opt.gravity
    for sole in map(twin.site, soles):
        foot, loads = sole.bodyid[0], []
        ankle = standing.xanchor[twin.body_jntadr[foot]]
        for point in np.linspace(standing.site_xpos[sole.id], ankle, 9):
            mujoco.mj_jac(twin, standing, jacobian, None, point, foot)
            loads.append(np.abs(standing.qfrc_bias + weight @ jacobian)[6:])
        needed = min(loads, key=lambda load: max(load / limits))
        worst = int((needed / limits).argmax())
        if needed[worst] > limits[worst]:
            raise BadInputError(
                f"it is too weak to stand on one leg: {twin.actuator(worst).name} needs "
                f"{needed[worst]:.3g} N m and has {limits[worst]:.3g}. Correct twin.torque_nm, or "
                "raise gait.hip_height"
            )
