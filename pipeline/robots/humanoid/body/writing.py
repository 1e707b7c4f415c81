"""A robot as MJCF text that needs no other file. `Body` says what the text holds."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import mujoco
import numpy as np

from pipeline.robots.humanoid.body.shapes import Shape
from pipeline.robots.humanoid.body.skeleton import Skeleton

SOLES = ("left_sole", "right_sole")
_TINTS = {1: "0.25 0.5 0.8 1", -1: "0.9 0.55 0.2 1", 0: "0.6 0.62 0.66 1"}
_GROUND_BIT, _LEG_BIT = 1, 2


def write_mjcf(
    robot: Skeleton,
    shapes: list[Shape],
    motors: Mapping[int, tuple[float, float, float]],
    qpos: np.ndarray,
    origin: np.ndarray,
) -> str:
    """`motors` has each moving joint's torque limit, speed limit and armature.

    The robot stands at `qpos`, on a ground whose origin in the file's frame is `origin`.
    """
    model, top = robot.model, Element("mujoco", model="humanoid")
    _add(top, "compiler", angle="radian", inertiafromgeom="false")
    _add(top, "option", timestep=0.002, integrator="implicitfast")
    _add(top, "size", nuser_actuator=1)
    look = _add(_add(top, "default"), "default", **{"class": "robot"})
    _add(look, "geom", contype=0, conaffinity=0, mass=0)
    _add(_add(top, "custom"), "numeric", name="leg_m", data=robot.leg_m)
    assets = _add(top, "asset")
    armatures = {joint: motor[2] for joint, motor in motors.items()}
    _link(
        _add(top, "worldbody"), assets, robot, robot.root, (origin, robot.axes), shapes, armatures
    )
    joints = [model.joint(each.get("name")).id for each in top.iter("joint")]
    actuators, sensors = _add(top, "actuator"), _add(top, "sensor")
    for joint in joints:
        name, (torque, speed, _) = model.joint(joint).name, motors[joint]
        _add(actuators, "motor", name=name, joint=name, forcerange=(-torque, torque), user=speed)
    _add(sensors, "framequat", name="attitude", objtype="site", objname="imu")
    for kind in ("gyro", "accelerometer"):
        _add(sensors, kind, name=kind, site="imu")
    place = (robot.zero.xpos[robot.root] - origin) @ robot.axes
    standing = np.r_[place, 1, 0, 0, 0, qpos[model.jnt_qposadr[joints]]].round(6)
    _add(_add(top, "keyframe"), "key", name="standing", qpos=standing)
    contact = _add(top, "contact")
    for first, second in _touching(tostring(top, encoding="unicode")):
        _add(contact, "exclude", body1=first, body2=second)
    top[:] = [part for part in top if len(part) or part.attrib]
    indent(top, " ")
    return tostring(top, encoding="unicode") + "\n"


def _add(parent: Element, tag: str, **values: object) -> Element:
    """A child element. Numbers get seven digits, and values that are None are left out."""

    def text(value: object) -> str:
        if isinstance(value, str):
            return value
        return " ".join(f"{round(float(each), 10) + 0.0:.7g}" for each in np.ravel(np.array(value)))

    return SubElement(parent, tag, {k: text(v) for k, v in values.items() if v is not None})


def _placed(frame: tuple[np.ndarray, np.ndarray], at: np.ndarray, axes: np.ndarray) -> dict:
    """The pos and quat attributes of something in a frame, which is an origin and its axes."""
    pos, quat = ((at - frame[0]) @ frame[1]).round(6), np.zeros(4)
    mujoco.mju_mat2Quat(quat, (frame[1].T @ axes).round(12).ravel())
    quat = quat.round(7)
    return {"pos": pos if pos.any() else None, "quat": quat if quat[1:].any() else None}


def _link(
    parent: Element,
    assets: Element,
    robot: Skeleton,
    link: int,
    outer: tuple[np.ndarray, np.ndarray],
    shapes: list[Shape],
    armatures: Mapping[int, float],
) -> None:
    model, zero = robot.model, robot.zero
    frame = at, axes = (
        zero.xpos[link],
        robot.axes if link == robot.root else zero.xmat[link].reshape(3, 3),
    )
    body = _add(parent, "body", name=model.body(link).name, **_placed(outer, at, axes))
    mass, centre, inertia = robot.inertial(link)
    # The margin keeps the inertia of a rod or a plate possible after rounding.
    inertia = axes.T @ inertia @ axes + (1e-6 * np.trace(inertia) + 1e-9) * np.eye(3)
    full = inertia[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    _add(
        body,
        "inertial",
        pos=((centre - at) @ axes).round(6),
        mass=max(mass, 1e-6),
        fullinertia=full,
    )
    if link == robot.root:
        body.set("childclass", "robot")
        _add(body, "freejoint")
        _add(body, "site", name="imu")
    for index in robot.joints(link):
        joint = model.joint(index)
        _add(
            body,
            "joint",
            name=joint.name,
            pos=_placed(frame, zero.xanchor[index], axes)["pos"],
            axis=(zero.xaxis[index] @ axes).round(7),
            range=joint.range if joint.limited[0] else None,
            ref=joint.qpos0[0] or None,
            armature=armatures[index],
            damping=joint.damping[0] or None,
            frictionloss=joint.frictionloss[0] or None,
            stiffness=joint.stiffness[0] or None,
            springref=joint.qpos_spring[0] or None,
        )
    own, bits, tint = [shape for shape in shapes if shape.body == link], [0, 0], robot.side(link)
    for side, leg in enumerate(robot.legs):
        links = model.jnt_bodyid[leg.joints].tolist()
        tint = 1 - 2 * side if link in links else tint
        if link in links[leg.joints.index(leg.knee) - 1 :]:
            bits[side] = _LEG_BIT
        if link == leg.foot:
            size, place = (
                np.r_[leg.half_sole_m, 0.001].round(6).clip(1e-5),
                _placed(frame, leg.sole, leg.sole_axes),
            )
            _add(body, "site", name=SOLES[side], type="box", size=size, **place)
    for shape in own:
        # The small spheres of a sole leave the other leg to the foot's box.
        contype, conaffinity = (0, 0) if shape.on_ground and shape.kind == "sphere" else bits
        geom = _add(
            body,
            "geom",
            type=shape.kind,
            size=None if shape.kind == "mesh" else shape.size.round(6).clip(1e-5),
            **_placed(frame, shape.centre, shape.axes),
            contype=contype or None,
            conaffinity=conaffinity | _GROUND_BIT * shape.on_ground or None,
            rgba=_TINTS[tint],
        )
        if shape.kind == "mesh":
            geom.set("mesh", f"hull_{len(assets)}")
            _add(assets, "mesh", name=geom.get("mesh"), vertex=shape.coarse().round(4))
    for child in robot.children(link):
        _link(body, assets, robot, child, frame, shapes, armatures)


def _touching(mjcf: str) -> list[tuple[str, ...]]:
    """The pairs of bodies that touch in the standing posture."""
    model = mujoco.MjModel.from_xml_string(mjcf)
    data = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, data, 0)
    mujoco.mj_fwdPosition(model, data)
    pairs = model.geom_bodyid[data.contact.geom]
    return sorted({tuple(sorted(model.body(body).name for body in pair)) for pair in pairs})
