"""A robot's MuJoCo model on a trial's ground, with its parameters drawn at random."""

import copy
import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import mujoco
import numpy as np
from scipy.spatial import ConvexHull

from pipeline.twin.trials import Ground
from robot import limits
from robot.text import read_text

TERRAIN = "zdp terrain"
"""How the name of each added piece of ground begins."""

_GEOM = mujoco.mjtGeom
_PAIR = ("friction", "solref", "solimp", "condim", "margin")
_CONTACT = (*_PAIR, "contype", "conaffinity", "priority")
_PARAMETERS = """body_pos body_quat body_mass body_inertia body_ipos jnt_type jnt_pos jnt_axis
jnt_range jnt_stiffness dof_damping dof_armature dof_frictionloss geom_type geom_size geom_pos
geom_friction geom_solref actuator_gear actuator_ctrlrange actuator_forcerange qpos0 key_qpos"""
_DEPTH_M, _HALF_WIDTH_M = 0.5, 100.0
_AROUND = np.exp(2j * np.pi * np.arange(16) / 16)
_RING = np.column_stack([_AROUND.real, _AROUND.imag, np.zeros(16)])
# Three great circles, so that a ball is round from the side in any attitude of a planar robot.
_BALL = np.vstack([np.roll(_RING, shift, axis=1) for shift in range(3)])
_CORNERS = np.array(np.meshgrid(*[(-1.0, 1.0)] * 3)).reshape(3, -1).T


def read_mjcf(path: Path) -> mujoco.MjSpec:
    """A file of any name and Unicode encoding, with its includes and assets found beside it."""
    text = read_text(path, limits.MODEL)
    # A link to a lone model leads to its meshes. One that includes others stands among them.
    path = path.absolute() if "<include" in text else path.resolve()
    # MuJoCo reads only UTF-8 files that end in .xml, so it gets the text under such a name.
    alias = path.name if path.suffix == ".xml" else f"{path.name}.xml"
    return mujoco.MjSpec.from_file(str(path.with_name(alias)), {alias: text.encode()})


@dataclass(frozen=True, eq=False)
class World:
    """A compiled model with its ground. It pickles, and needs no file.

    Attributes:
        torso: The body that is pushed and followed.
        floor_m: The height of the level ground.
    """

    model: mujoco.MjModel
    ground: Ground
    torso: int
    floor_m: float

    @classmethod
    def of(cls, spec: mujoco.MjSpec, ground: Ground, torso: str | None) -> "World":
        """The model's own floor is kept, or replaced by terrain with its contact parameters.

        Raises ValueError for a model that cannot serve.
        """
        floor_m, model = _add_ground(spec, ground), spec.compile()
        bodies = {model.body(i).name: i for i in range(1, model.nbody)}
        if not bodies or not model.nu:
            raise ValueError(f"it has no {'actuator' if bodies else 'body'}")
        if not model.opt.timestep > 0:
            raise ValueError(f"its timestep is {model.opt.timestep:g} s")
        if torso is not None and torso not in bodies:
            names = ", ".join(filter(None, bodies)) or "none with a name"
            raise ValueError(f"it has no body {torso!r} to be its torso. It has {names}")
        moving = model.body_mass * (model.body_weldid > 0)
        place = int(moving.argmax()) if torso is None else bodies[torso]
        world = cls(model, ground, place, floor_m)
        if not np.allclose(np.linalg.norm(world.translation[::2], axis=1), 1):
            raise ValueError(
                f"the {world.torso_name} cannot move along both x and z. Give the robot a free "
                "joint, or a slide joint on each of those axes"
            )
        return world

    @property
    def torso_name(self) -> str:
        return self.model.body(self.torso).name or "torso"

    @property
    def sha256(self) -> str:
        """A hash of the physical parameters. They are rounded, so every MuJoCo agrees."""
        options = self.model.opt.timestep, self.model.opt.gravity
        arrays = (*options, *(getattr(self.model, name) for name in _PARAMETERS.split()))
        numbers = np.concatenate([np.ravel(each) for each in arrays]).round(6) + 0.0
        return hashlib.sha256(numbers.tobytes()).hexdigest()

    @property
    def mass_kg(self) -> float:
        return float(self.model.body_subtreemass[self.model.body_rootid[self.torso]])

    def at_start(self) -> mujoco.MjData:
        """The first keyframe, or else the default pose."""
        data = mujoco.MjData(self.model)
        if self.model.nkey:
            mujoco.mj_resetDataKeyframe(self.model, data, 0)
        data.time = 0.0
        mujoco.mj_kinematics(self.model, data)
        mujoco.mj_comPos(self.model, data)
        return data

    @cached_property
    def translation(self) -> np.ndarray:
        """The qvel that moves the whole robot at 1 m/s along x, y and z, as [3, nv]."""
        model, linear, angular = self.model, *np.zeros((2, 3, self.model.nv))
        mujoco.mj_jacBody(model, self.at_start(), linear, angular, self.torso)
        return linear * ~angular.any(axis=0)

    def height_m(self, x_m: np.ndarray) -> np.ndarray:
        """Of the ground, at these places along x."""
        return self.floor_m + np.interp(x_m, *self.ground.pieces().reshape(-1, 2).T)

    def randomised(self, spread: float, seed: int) -> mujoco.MjModel:
        """The model with its friction and each body's mass changed by up to this fraction."""
        if not spread:
            return self.model
        model = copy.copy(self.model)
        scales = 1 + spread * np.random.default_rng([seed, 2]).uniform(-1, 1, model.nbody)
        model.geom_friction[:, 0] *= scales[0]
        model.pair_friction[:, :2] *= scales[0]
        model.body_mass[1:] *= scales[1:]
        model.body_inertia[1:] *= scales[1:, None]
        mujoco.mj_setConst(model, mujoco.MjData(model))
        return model

    @cached_property
    def outlines(self) -> list[np.ndarray]:
        """For each geom, points in its frame whose convex hull is its shape, [points, 3]."""
        return [self._outline(geom) for geom in range(self.model.ngeom)]

    def _outline(self, geom: int) -> np.ndarray:
        model = self.model
        kind, size = _GEOM(model.geom_type[geom]), model.geom_size[geom]
        if kind == _GEOM.mjGEOM_MESH:
            mesh = model.geom_dataid[geom]
            vertices = model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]]
            return vertices[ConvexHull(vertices, qhull_options="QJ").vertices]
        if kind in (_GEOM.mjGEOM_CAPSULE, _GEOM.mjGEOM_CYLINDER):
            end = size[0] * (_BALL if kind == _GEOM.mjGEOM_CAPSULE else _RING)
            return np.vstack([end + np.array([0, 0, side * size[1]]) for side in (-1, 1)])
        if kind == _GEOM.mjGEOM_SPHERE:
            return size[0] * _BALL
        return size * (_BALL if kind == _GEOM.mjGEOM_ELLIPSOID else _CORNERS)


def _add_ground(spec: mujoco.MjSpec, ground: Ground) -> float:
    """Returns the height of the level ground."""
    model = spec.compile()
    data, fixed = mujoco.MjData(model), model.body_weldid[model.geom_bodyid] == 0
    mujoco.mj_kinematics(model, data)
    planes = [geom for geom in spec.geoms if geom.type == _GEOM.mjGEOM_PLANE]
    if not planes and (model.geom_contype | model.geom_conaffinity)[fixed].any():
        raise ValueError("its floor must be a geom of type plane, or be left out")
    floor_m = float(data.geom_xpos[planes[0].id, 2]) if planes else 0.0
    floor, *_ = planes or [spec.worldbody.add_geom(type=_GEOM.mjGEOM_PLANE, size=(0, 0, 1))]
    if ground.slope_rad or ground.roughness_m:
        for index, (start, end) in enumerate(ground.pieces()):
            (run, rise), (x, z) = end - start, (start + end) / 2
            angle = math.atan2(rise, run)
            spec.worldbody.add_geom(
                name=f"{TERRAIN} {index}",
                type=_GEOM.mjGEOM_BOX,
                size=(math.hypot(run, rise) / 2, _HALF_WIDTH_M, _DEPTH_M),
                pos=(x + _DEPTH_M * math.sin(angle), 0, floor_m + z - _DEPTH_M * math.cos(angle)),
                quat=(math.cos(angle / 2), 0, -math.sin(angle / 2), 0),
                **{name: getattr(floor, name) for name in _CONTACT},
            )
        for pair in [p for p in spec.pairs if floor.name in (p.geomname1, p.geomname2)]:
            other = pair.geomname2 if pair.geomname1 == floor.name else pair.geomname1
            for index in range(len(ground.pieces())):
                contact = {name: getattr(pair, name) for name in _PAIR}
                spec.add_pair(geomname1=f"{TERRAIN} {index}", geomname2=other, **contact)
            spec.delete(pair)
        spec.delete(floor)
    return floor_m
