"""Which joints have a motor, what its limits are, and which joints are tied to others."""

from collections.abc import Mapping
from fnmatch import fnmatchcase

import mujoco
import numpy as np

from pipeline.robots.humanoid.body.loading import Source, listed
from robot.errors import BadInputError

LOOP = "a connect or weld equality"
_JOINT = (mujoco.mjtTrn.mjTRN_JOINT.value, mujoco.mjtTrn.mjTRN_JOINTINPARENT.value)


def joint_names(model: mujoco.MjModel, joints: list[int], most: int = 6) -> str:
    return listed([model.joint(joint).name for joint in joints], most)


def lineage(model: mujoco.MjModel, body: int) -> list[int]:
    """The bodies from the root down to this one."""
    return [*lineage(model, model.body_parentid[body]), int(body)] if body else []


def joints_above(model: mujoco.MjModel, body: int) -> list[int]:
    """The joints from the root down to this body, without those of the root itself."""
    return np.flatnonzero(np.isin(model.jnt_bodyid, lineage(model, body)[1:])).tolist()


def overridden(
    model: mujoco.MjModel, values: np.ndarray, given: Mapping[str, float], key: str, least: float
) -> np.ndarray:
    """A value for each joint, after a config key's names and patterns. A name beats a pattern."""
    values, names = values.astype(float), [model.joint(joint).name for joint in range(model.njnt)]
    for pattern in sorted(given, key=lambda pattern: pattern in names):
        chosen = [name == pattern or fnmatchcase(name, pattern) for name in names]
        if not any(chosen):
            raise BadInputError(f"{key}: no joint matches {pattern!r}. It has {listed(names, 60)}")
        if not least <= given[pattern] < np.inf:
            raise BadInputError(f"{key}: {pattern!r} cannot be {given[pattern]}")
        values[chosen] = given[pattern]
    return values


def torque_limits_nm(model: mujoco.MjModel) -> np.ndarray:
    """For each joint: 0 with no motor, inf with no limit, and else the weaker direction's limit."""

    def bound(limited: bool, ends: np.ndarray) -> float:
        return float(np.abs(ends).min()) if limited else np.inf

    # A file with no actuators, such as a URDF, is taken to have a motor on every joint.
    limits = np.full(model.njnt, 0.0 if model.nu else np.inf)
    for motor in np.flatnonzero(np.isin(model.actuator_trntype, _JOINT)):
        force = bound(model.actuator_forcelimited[motor], model.actuator_forcerange[motor])
        if not model.actuator_biasprm[motor].any():  # A servo's command is an angle or a speed.
            command = bound(model.actuator_ctrllimited[motor], model.actuator_ctrlrange[motor])
            force = min(force, command * abs(float(model.actuator_gainprm[motor, 0])))
        joint, gear = model.actuator_trnid[motor, 0], abs(float(model.actuator_gear[motor, 0]))
        limits[joint] = max(limits[joint], force * gear)
    return np.minimum(limits, list(map(bound, model.jnt_actfrclimited, model.jnt_actfrcrange)))


def tied_joints(source: Source) -> dict[int, str]:
    """The joints that cannot move by themselves, each with what ties it."""
    model, kinds, wraps = source.model, mujoco.mjtEq, mujoco.mjtWrap
    tied = {j: "a mimic joint" for j in range(model.njnt) if model.joint(j).name in source.mimics}

    def between(bodies: list[int]) -> set[int]:
        chains = [set(joints_above(model, body)) for body in bodies]
        one_tree = len(set(model.body_rootid[bodies])) == 1  # And not a rig that holds it up.
        return set.union(*chains) - set.intersection(*chains) if one_tree else set()

    for index in np.flatnonzero(model.eq_active0):
        ends = [int(model.eq_obj1id[index]), int(model.eq_obj2id[index])]
        if model.eq_type[index] == kinds.mjEQ_JOINT.value:
            tied |= dict.fromkeys(ends, "a joint equality")
        elif model.eq_type[index] in (kinds.mjEQ_CONNECT.value, kinds.mjEQ_WELD.value):
            on_sites = model.eq_objtype[index] == mujoco.mjtObj.mjOBJ_SITE.value
            loop = between(list(model.site_bodyid[ends]) if on_sites else ends)
            tied |= dict.fromkeys(loop, LOOP)
    for start, count in zip(model.tendon_adr, model.tendon_num, strict=True):
        kind, part = model.wrap_type[start:][:count], model.wrap_objid[start:][:count]
        spanned = between(list(model.site_bodyid[part[kind == wraps.mjWRAP_SITE.value]]))
        tied |= dict.fromkeys([*part[kind == wraps.mjWRAP_JOINT.value], *spanned], "a tendon")
    return tied


def check_leg_motors(model: mujoco.MjModel, joints: list[int], torques_nm: np.ndarray) -> None:
    advice = "give the limits in N m with twin.torque_nm, by joint name or by a pattern like *knee*"
    for faulty, needed, remedy in (
        (model.jnt_type != mujoco.mjtJoint.mjJNT_HINGE.value, "be a hinge", "Change the file"),
        (torques_nm <= 0, "have a motor", f"If they have one, {advice}"),
        (np.isinf(torques_nm), "have a torque limit", f"Put it in the file, or {advice}"),
    ):
        if names := joint_names(model, [joint for joint in joints if faulty[joint]], 12):
            raise BadInputError(f"each joint of a leg must {needed}, unlike {names}. {remedy}")
