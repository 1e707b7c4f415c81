"""A geom as a convex shape in the file's frame, where it lies in the zero pose."""

import itertools
from dataclasses import dataclass

import mujoco
import numpy as np
from scipy.spatial import ConvexHull

_CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
_STAR = np.array([each for each in itertools.product((-1.0, 0.0, 1.0), repeat=3) if any(each)])
_STAR /= np.linalg.norm(_STAR, axis=1, keepdims=True)
_SIZES = {"sphere": 1, "capsule": 2, "cylinder": 2, "ellipsoid": 3, "box": 3, "mesh": 0}


@dataclass(frozen=True, eq=False)
class Shape:
    """One geom of a body.

    Attributes:
        kind, size: As in MJCF. A mesh's size is its vertices in its own axes, [points, 3].
        axes: Its own axes, as columns.
        on_ground: Whether it collides with the ground.
    """

    body: int
    kind: str
    size: np.ndarray
    centre: np.ndarray
    axes: np.ndarray
    on_ground: bool = False

    @property
    def radius(self) -> float:
        """The shape is the convex hull of `core`, grown by this much."""
        return float(self.size[0]) if self.kind in ("sphere", "capsule") else 0.0

    @property
    def core(self) -> np.ndarray:
        size, ends = self.size, np.array([[0, 0, -1.0], [0, 0, 1.0]])
        if self.kind == "cylinder":
            points = (size[0] * _STAR[_STAR[:, 2] == 0] + size[1] * ends[:, None]).reshape(-1, 3)
        elif self.radius:
            points = ends * size[1:].sum()
        else:
            points = size * {"box": _CORNERS, "ellipsoid": _STAR, "mesh": 1}[self.kind]
        return self.centre + points @ self.axes.T

    def lowest(self, up: np.ndarray) -> np.ndarray:
        """The points at which it could touch a ground with this normal, [points, 3]."""
        own = up @ self.axes
        if self.kind == "ellipsoid":
            return self.centre - [
                self.axes @ (self.size**2 * own) / np.linalg.norm(self.size * own)
            ]
        if self.kind == "cylinder" and abs(own[2]) < 0.7:  # It lies on its side.
            rim = self.axes[:, :2] @ own[:2] * self.size[0] / np.hypot(*own[:2])
            return self.centre - rim + np.outer([-1, 1], self.size[1] * self.axes[:, 2])
        return self.core - self.radius * up

    def near(self, point: np.ndarray, distance_m: float) -> bool:
        """Whether the point is within this distance of the shape's bounding box."""
        offsets, reach = (self.core - point) @ self.axes, self.radius + distance_m
        return bool((offsets.min(axis=0) < reach).all() and (offsets.max(axis=0) > -reach).all())

    def coarse(self) -> np.ndarray:
        """A mesh's outermost vertices in 26 directions, as if it were as wide as it is long."""
        scaled = self.size / np.ptp(self.size, axis=0)
        return self.size[np.unique((scaled @ _STAR.T).round(6).argmax(axis=0))]


def capsule(body: int, start: np.ndarray, end: np.ndarray, radius_m: float) -> Shape:
    quat, axes = np.zeros(4), np.zeros(9)
    mujoco.mju_quatZ2Vec(quat, end - start)
    mujoco.mju_quat2Mat(axes, quat)
    size = np.array([radius_m, np.linalg.norm(end - start) / 2])
    return Shape(body, "capsule", size, (start + end) / 2, axes.reshape(3, 3))


def read_shapes(model: mujoco.MjModel, data: mujoco.MjData, root: int) -> list[Shape]:
    """Each link's geoms that collide, or else its primitives, or else its meshes, once each.

    `on_ground` marks those that the file lets touch its floor, or a default floor.
    """
    kinds = [mujoco.mjtGeom(kind).name.removeprefix("mjGEOM_").lower() for kind in model.geom_type]
    floor = [geom for geom, kind in enumerate(kinds) if kind in ("plane", "hfield")]
    bits = (model.geom_contype[floor[0]], model.geom_conaffinity[floor[0]]) if floor else (1, 1)
    grounded = (model.geom_conaffinity & bits[0] | model.geom_contype & bits[1]) > 0
    solid = (model.geom_contype | model.geom_conaffinity) > 0
    for pair in np.column_stack([model.pair_geom1, model.pair_geom2]):
        solid[pair] = True
        grounded[pair] |= np.isin(pair, floor).any()
    rank = np.where(solid, 2, np.not_equal(kinds, "mesh") if kinds else 0)
    shapes: dict[bytes, Shape] = {}
    for geom, (kind, body) in enumerate(zip(kinds, model.geom_bodyid.tolist(), strict=True)):
        outranked = rank[geom] < rank[model.geom_bodyid == body].max()
        if outranked or kind not in _SIZES or model.body_rootid[body] != root:
            continue
        size = model.geom_size[geom, : _SIZES[kind]]
        if kind == "mesh":
            mesh = model.geom_dataid[geom]
            size = model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]]
            if np.ptp(size, axis=0).min() < 1e-4:  # A decal.
                continue
            size = size[ConvexHull(size, qhull_options="QJ").vertices].astype(float)
        place = data.geom_xpos[geom].copy(), data.geom_xmat[geom].reshape(3, 3).copy()
        shape = Shape(body, kind, size, *place, bool(grounded[geom]))
        key = np.r_[body, shape.radius, shape.core.ravel()].round(6).tobytes()
        if key not in shapes or shape.on_ground:
            shapes[key] = shape
    return list(shapes.values())
