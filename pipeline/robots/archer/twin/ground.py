"""The ground in a model: finding the user's own, and adding a floor and a scenario's obstacles."""

from dataclasses import dataclass

import mujoco
import numpy as np

from pipeline.robots.archer.twin.dimensions import bottom_of, sole_of, stand_upright
from pipeline.robots.archer.twin.parts import Parts, colliding
from pipeline.robots.archer.twin.trial import DROP_HEIGHT_M, Ground
from robot.elementwise import FLOATS, Number, Vector
from robot.rotations import from_lean

BELT_JOINT = "zdp_belt"
BELT_HEIGHT_M = 0.05
_PLANE, _BOX = mujoco.mjtGeom.mjGEOM_PLANE, mujoco.mjtGeom.mjGEOM_BOX
# A bit of the collision masks by which the foot meets what we add, whatever the user's masks are.
_FOOT_BIT = 1 << 30
_STEP_M, _REACH_M = 0.005, 10.0
# So far down that only a plane is touched there.
_ABYSS_M = -1000.0
_LEAST_UPWARD = 0.5


@dataclass(frozen=True)
class Floor:
    """`level_m` is the world's z of the ground at the origin. The twin's heights start there.

    Beneath everything lies a plane with this upward `normal`, `depth_m` below that point.
    """

    level_m: float = 0.0
    normal: tuple[float, float, float] = (0.0, 0.0, 1.0)
    depth_m: float = 0.0

    def is_above(self, position_m: Vector) -> Number:
        """Whether the plane is above this point, or above each of an array of points."""
        (x, y, z), (a, b, c) = position_m, self.normal
        return a * x + b * y + c * z < -self.depth_m


def lay_floor(spec: mujoco.MjSpec, mj: mujoco.MjModel, parts: Parts) -> tuple[Floor, list[str]]:
    """Add a plane to `spec`, unless the foot meets one in `mj`, which was compiled from it."""
    off = mujoco.mjtDisableBit
    if mj.opt.disableflags & (int(off.mjDSBL_CONTACT) | int(off.mjDSBL_CONSTRAINT)):
        raise ValueError("its <flag> disables contacts or constraints, so no floor can carry it")
    # A compiled spec lists its geoms in the model's order.
    geoms = spec.geoms
    for index in parts.foot_geoms:
        geoms[index].contype |= _FOOT_BIT

    probe = _Probe(mj, parts)
    found_m, data = probe.ground_level_m(), probe.data
    level_m = found_m or 0.0
    notes = [f"heights are measured from its ground, at z = {level_m:g} m"] if level_m else []
    for plane in probe.touched(_ABYSS_M):
        a, b, c = normal = data.geom_xmat[plane, 2::3].tolist()
        if c > _LEAST_UPWARD:
            depth_m = float(((0.0, 0.0, level_m) - data.geom_xpos[plane]) @ normal)
            return Floor(level_m, (a, b, c), depth_m), notes

    # The added plane goes below the user's own ground, so that the foot never touches both.
    solids = np.flatnonzero(probe.fixed & (mj.geom_type != int(_PLANE)) & (found_m is not None))
    balls = [bottom_of(mj, data, geom) for geom in solids.tolist()]
    plane_m = min([0.0, *(float(centre[2] - radius) for centre, radius in balls)])
    _add_fixed(spec, type=_PLANE, pos=(0, 0, plane_m), size=(15, 15, 1))
    where = "the robot" if found_m is None else "the ends of its ground"
    notes.append(f"a floor was added at z = {plane_m:g} m, since nothing under {where} collides")
    return Floor(level_m, depth_m=level_m - plane_m), notes


def add_obstacles(spec: mujoco.MjSpec, ground: Ground, floor: Floor) -> None:
    for block in ground.blocks:
        centre = np.add(block.centre_m, (0.0, 0.0, floor.level_m))
        quat = from_lean(FLOATS, (block.pitch_rad, -block.roll_rad))
        _add_fixed(spec, type=_BOX, pos=centre, size=block.half_size_m, quat=quat)
    if ground.belt:
        if spec.compiler.settotalmass > 0:
            raise ValueError("settotalmass would share the robot's mass with the treadmill")
        # So long and so heavy that the robot neither leaves it nor slows it.
        half_height = BELT_HEIGHT_M / 2
        belt = spec.worldbody.add_body(pos=(0, 0, floor.level_m + half_height))
        slide = belt.add_joint(name=BELT_JOINT, type=mujoco.mjtJoint.mjJNT_SLIDE, axis=(1, 0, 0))
        slide.limited = mujoco.mjtLimited.mjLIMITED_FALSE
        size = (100, 5, half_height)
        belt.add_geom(type=_BOX, size=size, mass=1e6, contype=0, conaffinity=_FOOT_BIT)
        # Older versions of MuJoCo refuse a keyframe that lacks the new joint.
        for key in spec.keys:
            key.qpos, key.qvel = [], []


def _add_fixed(spec: mujoco.MjSpec, **shape: object) -> None:
    spec.worldbody.add_geom(contype=1, conaffinity=1 | _FOOT_BIT, **shape)


class _Probe:
    """Moves the robot up and down at the origin, and lets MuJoCo say what its foot touches."""

    def __init__(self, mj: mujoco.MjModel, parts: Parts) -> None:
        self._mj, self._foot = mj, parts.foot_geoms
        self._height = int(parts.root.qposadr[0]) + 2
        centre, radius = sole_of(mj, parts)
        self._standing_m = float(radius - centre[2])
        self.data = stand_upright(mj, parts)
        self.fixed = colliding(mj) & (mj.body_dofnum[mj.body_weldid[mj.geom_bodyid]] == 0)

    def touched(self, sole_m: float) -> dict[int, float]:
        """The fixed geoms that the sole touches at this z, and its distance from each."""
        self.data.qpos[self._height] = sole_m + self._standing_m
        mujoco.mj_kinematics(self._mj, self.data)
        mujoco.mj_collision(self._mj, self.data)
        contacts = sorted(self.data.contact, key=lambda contact: -contact.dist)
        return {
            int(other): float(contact.dist)
            for contact in contacts
            for own, other in (contact.geom, contact.geom[::-1])
            if own in self._foot and other >= 0 and self.fixed[other]
        }

    def ground_level_m(self) -> float | None:
        """The first surface beneath the robot, or the top of one that it starts in."""
        steps = np.arange(0.0, _REACH_M, _STEP_M)
        start_m = max(self._mj.qpos0[self._height], DROP_HEIGHT_M) - self._standing_m
        clear_m = next((z for z in max(start_m, _STEP_M) + steps if not self.touched(z)), None)
        if clear_m is None:
            raise ValueError("a fixed geom fills the space above the origin, where trials start")
        for sole_m in clear_m - steps:
            if distances := self.touched(sole_m):
                return round(float(sole_m - min(distances.values())), 4)
        return None
