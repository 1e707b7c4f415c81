"""The robot's joints, actuators and foot in a compiled model: finding and checking them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import mujoco
import numpy as np

from pipeline.robots.archer.config.twin import NamesConfig
from robot import archer, wheels

_AXES = ((0.0, 0.0, 1.0), *wheels.AXES)
_AXIS_TOLERANCE_RAD = 0.1

_DYNAMICS, _GAIN, _OFF = mujoco.mjtDyn, mujoco.mjtGain, mujoco.mjtDisableBit
# With these, a steady control gives a steady force in proportion to it.
_STEADY = [int(_DYNAMICS.mjDYN_NONE), int(_DYNAMICS.mjDYN_FILTER), int(_DYNAMICS.mjDYN_FILTEREXACT)]
_LINEAR = [int(_GAIN.mjGAIN_FIXED), int(_GAIN.mjGAIN_AFFINE)]


@dataclass(frozen=True)
class Parts:
    """MuJoCo's views of them. In `joints` and `actuators` the leg is first, then the wheels."""

    torso: int
    root: Any
    joints: list[Any]
    actuators: list[Any]
    foot_geoms: list[int]
    notes: list[str]


def colliding(mj: mujoco.MjModel) -> np.ndarray:
    """Which geoms can touch another, by their masks or as one of an explicit pair."""
    paired = np.isin(np.arange(mj.ngeom), [*mj.pair_geom1, *mj.pair_geom2])
    return paired | ((mj.geom_contype | mj.geom_conaffinity) != 0)


def find_parts(mj: mujoco.MjModel, names: NamesConfig) -> Parts:
    """Each part by its name, or else the only part without a name that fits. Raises ValueError."""
    finder = _Finder(mj)
    root = finder.root(names.root_joint)
    torso = int(mj.jnt_bodyid[root.id])
    joints = [
        finder.joint(name, "hinge" if index else "slide", torso, _AXES[index])
        for index, name in enumerate((names.leg_joint, *names.wheel_joints))
    ]
    actuators = [
        finder.actuator(name, joint)
        for name, joint in zip((names.leg_actuator, *names.wheel_actuators), joints, strict=True)
    ]
    on_foot = colliding(mj) & (mj.body_weldid[mj.geom_bodyid] == mj.jnt_bodyid[joints[0].id])
    if not on_foot.any():
        raise ValueError(
            f"the body of joint {names.leg_joint!r} has no geom that can touch the ground"
        )
    notes = [f"parts that have no name were taken as {', '.join(finder.unnamed)}"]
    foot_geoms = np.flatnonzero(on_foot).tolist()
    return Parts(torso, root, joints, actuators, foot_geoms, notes if finder.unnamed else [])


class _Finder:
    def __init__(self, mj: mujoco.MjModel) -> None:
        self._mj, self._data = mj, mujoco.MjData(mj)
        mujoco.mj_kinematics(mj, self._data)
        self._tree_of_joint = mj.body_rootid[mj.jnt_bodyid]
        self._all = {
            "joint": [mj.joint(index) for index in range(mj.njnt)],
            "actuator": [mj.actuator(index) for index in range(len(mj.actuator_trntype))],
        }
        self.unnamed: list[str] = []

    def root(self, name: str) -> Any:
        def carries_the_rest(joint: Any) -> bool:
            return (self._tree_of_joint == self._tree_of_joint[joint.id]).sum() > len(_AXES)

        root = self._find("joint", name, lambda each: _is(each, "free") and carries_the_rest(each))
        if not _is(root, "free"):
            raise ValueError(f"joint {name!r} must be of type free")
        return root

    def joint(self, name: str, kind: str, torso: int, expected: tuple[float, ...]) -> Any:
        def fault(joint: Any) -> str:
            axis = self._data.xmat[torso].reshape(3, 3).T @ self._data.xaxis[joint.id]
            if not _is(joint, kind):
                return f"must be of type {kind}"
            if self._tree_of_joint[joint.id] != torso:
                return "must be inside the body that has the robot's free joint"
            if axis @ expected < np.cos(_AXIS_TOLERANCE_RAD):
                return (
                    f"has axis {axis.round(2).tolist()} in the torso's frame, "
                    f"and the controller needs {np.round(expected, 2).tolist()}"
                )
            return ""

        joint = self._find("joint", name, lambda each: not fault(each))
        if fault(joint):
            raise ValueError(f"joint {name!r} {fault(joint)}")
        return joint

    def actuator(self, name: str, joint: Any) -> Any:
        def drives(actuator: Any) -> bool:
            on_a_joint = actuator.trntype[0] == int(mujoco.mjtTrn.mjTRN_JOINT)
            return on_a_joint and actuator.trnid[0] == joint.id

        actuator = self._find("actuator", name, drives)
        if not drives(actuator):
            raise ValueError(f"actuator {name!r} must drive joint {joint.name or joint.id!r}")
        return actuator

    def _find(self, kind: str, name: str, fits: Callable[[Any], bool]) -> Any:
        named = {each.name: each for each in self._all[kind] if each.name}
        if name in named:
            return named[name]
        fitting = [each for each in self._all[kind] if not each.name and fits(each)]
        if len(fitting) != 1:
            raise ValueError(
                f"there is no {kind} named {name!r}; it has {', '.join(named) or 'no names'}. "
                f"Give the {kind} that name in the file, or give your own names in [twin.names]."
            )
        self.unnamed.append(repr(name))
        return fitting[0]


def _is(joint: Any, kind: str) -> bool:
    return joint.type[0] == int(getattr(mujoco.mjtJoint, f"mjJNT_{kind.upper()}"))


class Limit(NamedTuple):
    """The most that an actuator gives at its joint, in N m or N, and what holds it to that."""

    size: float
    cause: str


def use_si_controls(parts: Parts) -> list[str]:
    """Rescale the controls in place to N m and metres, and say so. No force changes."""
    leg, *motors = parts.actuators
    if not _is_proportional(leg) or _bias(leg)[1] >= 0:
        raise ValueError(f"{_label(leg)} must be a position actuator")
    for motor in motors:
        if not _is_proportional(motor) or _bias(motor).any():
            raise ValueError(f"{_label(motor)} must be a motor, whose torque follows its control")
    notes = []
    if _rescale(leg, 1.0 / leg.gear[0]):
        notes.append("the leg's control was rescaled to metres, to allow for its gear")
    if sum(_rescale(motor, motor.gear[0] * motor.gainprm[0]) for motor in motors):
        notes.append("the wheels' controls were rescaled to N m, to allow for their gear and gain")
    return notes


def weakest_wheel(mj: mujoco.MjModel, parts: Parts) -> Limit:
    """The torque that every wheel gives in both directions. Call after `use_si_controls`."""
    limits = [Limit(math.inf, "")]
    for motor, joint in zip(parts.actuators[1:], parts.joints[1:], strict=True):
        if joint.limited[0]:
            raise ValueError(
                f"the joint of {_label(motor)} has a range, but a wheel must spin freely"
            )
        ranges = _force_ranges(mj, motor, joint)
        if motor.ctrllimited[0] and not mj.opt.disableflags & int(_OFF.mjDSBL_CLAMPCTRL):
            ranges["its ctrlrange"] = motor.ctrlrange
        if motor.actlimited[0]:
            ranges["its actrange"] = motor.actrange
        limits += [
            Limit(max(0.0, float(min(-low, high))), f"{_label(motor)} is held by {cause}")
            for cause, (low, high) in ranges.items()
        ]
    return min(limits)


def check_leg_strength(mj: mujoco.MjModel, parts: Parts) -> None:
    """The leg pushes the foot out, toward its joint's negative side."""
    leg, weight_n = parts.actuators[0], mj.body_subtreemass[parts.torso] * archer.GRAVITY_M_S2
    for cause, (low, _) in _force_ranges(mj, leg, parts.joints[0]).items():
        if -low <= weight_n:
            raise ValueError(
                f"{_label(leg)} is held by {cause} to a push of {max(0.0, -low):g} N, which "
                f"cannot carry the robot's weight of {weight_n:.0f} N"
            )


def _force_ranges(mj: mujoco.MjModel, actuator: Any, joint: Any) -> dict[str, np.ndarray]:
    """Ranges of the force at the joint, by what sets them."""
    ranges, group = {}, int(mj.actuator_group[actuator.id])
    if actuator.forcelimited[0]:
        ranges["its forcerange"] = np.sort(actuator.forcerange * actuator.gear[0])
    if mj.jnt_actfrclimited[joint.id]:
        ranges["its joint's actuatorfrcrange"] = mj.jnt_actfrcrange[joint.id]
    if mj.opt.disableflags & int(_OFF.mjDSBL_ACTUATION):
        ranges["the flag that disables actuation"] = np.zeros(2)
    if group >= 0 and mj.opt.disableactuator >> group & 1:
        ranges["the option actuatorgroupdisable"] = np.zeros(2)
    return ranges


def _rescale(actuator: Any, si_per_control: float) -> bool:
    if si_per_control == 1.0:
        return False
    actuator.gainprm[:3] /= si_per_control
    for limits in (actuator.ctrlrange, actuator.actrange):
        limits[:] = np.sort(limits * si_per_control)
    return True


def _is_proportional(actuator: Any) -> bool:
    steady = actuator.dyntype[0] in _STEADY and actuator.gaintype[0] in _LINEAR
    return steady and actuator.gear[0] * actuator.gainprm[0] != 0


def _bias(actuator: Any) -> np.ndarray:
    """The constant force and the stiffness. A motor may inherit both, and then uses neither."""
    return actuator.biasprm[:2] * (actuator.biastype[0] != int(mujoco.mjtBias.mjBIAS_NONE))


def _label(actuator: Any) -> str:
    return f"actuator {actuator.name or actuator.id!r}"
