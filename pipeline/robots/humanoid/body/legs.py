"""Finding the two legs, their soles and the way that the robot faces, in the file's zero pose."""

from dataclasses import dataclass, replace

import mujoco
import numpy as np
from scipy.spatial import ConvexHull

from pipeline.robots.humanoid.body.loading import listed
from pipeline.robots.humanoid.body.motors import LOOP, joint_names, joints_above, lineage
from pipeline.robots.humanoid.body.shapes import Shape
from robot.errors import BadInputError

_FEWEST_JOINTS = 5
_NAME_THE_FEET = "If it is a biped, name its two feet with twin.feet"


@dataclass(frozen=True, eq=False)
class Leg:
    """One leg. Places are in the file's frame, in the zero pose.

    Attributes:
        joints: From the pelvis to the foot. `hip`, `knee` and `ankle` are those that pitch.
        sole, sole_axes: The middle of the contact rectangle, and forward, left and up as columns.
        half_sole_m: Half the rectangle's length and width.
        treads: The foot's shapes that make the sole.
        length_m: From the hip to the sole, with the knee straight.
    """

    joints: list[int]
    hip: int
    knee: int
    ankle: int
    foot: int
    sole: np.ndarray
    sole_axes: np.ndarray
    half_sole_m: np.ndarray
    treads: list[Shape]
    length_m: float

    def turned(self) -> "Leg":
        return replace(self, sole_axes=self.sole_axes * [-1, -1, 1])


def unit(vector: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The direction of the vector's part at right angles to the unit vector `across`."""
    part = vector - (vector @ across) * across
    return part / max(float(np.linalg.norm(part)), 1e-12)


def find_chains(
    model: mujoco.MjModel,
    data: mujoco.MjData,
    root: int,
    feet: tuple[str, ...],
    tied: dict[int, str],
) -> list[list[int]]:
    """The joints of each leg. Unless the feet are named, legs are the limbs that end lowest."""
    bodies = np.flatnonzero(model.body_rootid == root).tolist()
    names = {model.body(body).name: body for body in bodies}
    if feet and (len(set(feet)) != 2 or len(feet) != 2 or not names.keys() >= set(feet)):
        raise BadInputError(
            f"twin.feet is {list(feet)}, and must name two of its bodies: {listed([*names], 80)}"
        )
    heights = np.minimum(data.xpos[:, 2], data.xipos[:, 2])
    # A foot ends in the lowest third of the way up to the centre of mass, and a hand does not.
    low = heights <= (2 * heights[bodies].min() + data.subtree_com[root, 2]) / 3
    ends = [names[name] for name in feet] or [body for body in bodies if low[body]]
    paths = {tuple(joints_above(model, body)) for body in ends} - {()}
    chains = sorted(list(p) for p in paths if not any(p == q[: len(p)] for q in paths - {p}))
    shared = set(chains[0]).intersection(*chains) if chains[1:] else set()
    chains = [[joint for joint in chain if joint not in shared] for chain in chains]
    for chain in chains if not feet else []:
        # A last joint that lies well ahead of the one before it, across its own axis, is a toe.
        span, step = data.xanchor[chain[-1]] - data.xanchor[[chain[0], chain[-2:][0]]]
        ahead = abs(np.cross(step, data.xaxis[chain[-1]])[2])
        if len(chain) > _FEWEST_JOINTS and ahead > max(abs(step[2]), 0.08 * abs(span[2])):
            chain.pop()
    for joint in (joint for chain in chains for joint in chain if joint in tied):
        if len(chains) == 2 or tied[joint] == LOOP:  # The rods of a loop look like more legs.
            raise BadInputError(
                f"its leg has a closed chain: {model.joint(joint).name} is tied by {tied[joint]}. "
                "Give a model with serial legs and a motor on each joint"
            )
    tips = [model.body(model.jnt_bodyid[chain[-1]]).name for chain in chains]
    if len(chains) != 2:
        found = f"this has {len(chains) or 'none'}" + f" (ending in {listed(tips)})" * bool(tips)
        advice = "twin.feet must name one body on each" if feet else _NAME_THE_FEET
        raise BadInputError(f"a humanoid has two legs, and {found}. {advice}")
    for chain, tip in zip(chains, tips, strict=True):
        if len(chain) < _FEWEST_JOINTS:
            raise BadInputError(
                f"the leg that ends in {tip} has too few joints ({joint_names(model, chain)}). It "
                f"needs {_FEWEST_JOINTS}: three in the hip, a knee and an ankle. {_NAME_THE_FEET}"
            )
    return chains


def find_legs(
    model: mujoco.MjModel,
    data: mujoco.MjData,
    chains: list[list[int]],
    shapes: list[Shape],
    sole_m: tuple[float, ...],
) -> tuple[list[Leg], np.ndarray]:
    """The left and the right leg, and the robot's forward, left and up as columns."""
    hips, ankles = (data.xanchor[[chain[end] for chain in chains]] for end in (0, -1))
    # Up is the file's axis that lies most along the legs.
    rise = (hips - ankles).mean(axis=0)
    up = np.eye(3)[np.abs(rise).argmax()] * np.sign(rise)
    left = unit(hips[0] + ankles[0] - hips[1] - ankles[1], up)
    # The legs may differ a little, so an axis of the file or of the root is taken if it is close.
    root = data.xmat[model.body_rootid[model.jnt_bodyid[chains[0][0]]]].reshape(3, 3)
    for axis in (axis for axis in (*np.eye(3), *root.T) if abs(axis @ left) > 0.999):
        left = unit(axis * np.sign(axis @ left), up)
    axes = np.column_stack([np.cross(left, up), left, up])
    legs = [_leg(model, data, chain, axes, shapes, sole_m) for chain in chains]
    # The toes tell the front, or else the way that a knee bends, or else the file's x.
    leg = legs[0]
    toes = (leg.sole - data.xanchor[leg.ankle]) @ leg.sole_axes[:, 0] / leg.half_sole_m[0]
    bend = bend_of(model, leg.knee) * (data.xaxis[leg.knee] @ left)
    if (toes if abs(toes) > 0.2 else bend or axes[0, 0]) < 0:
        return [leg.turned() for leg in reversed(legs)], axes * [-1, -1, 1]
    return legs, axes


def bend_of(model: mujoco.MjModel, knee: int) -> float:
    """1 or -1 if the knee's range lies mostly on that side of its zero pose, and else 0."""
    middle = model.jnt_range[knee].mean() - model.qpos0[model.jnt_qposadr[knee]]
    return float(np.sign(middle)) if model.jnt_limited[knee] and abs(middle) > 0.2 else 0.0


def _leg(
    model: mujoco.MjModel,
    data: mujoco.MjData,
    joints: list[int],
    axes: np.ndarray,
    shapes: list[Shape],
    sole_m: tuple[float, ...],
) -> Leg:
    foot, anchors = int(model.jnt_bodyid[joints[-1]]), data.xanchor[joints]
    name, pitching = model.body(foot).name, np.abs(data.xaxis[joints] @ axes[:, 1])
    from_ends = np.linalg.norm(anchors[:, None] - anchors[[0, -1]], axis=2).min(axis=1)
    at = 1 + int((from_ends * (pitching > 0.7))[1:-1].argmax())
    hip, knee = joints[pitching[:at].argmax()], joints[at]
    ankle = joints[at + 1 + pitching[at + 1 :].argmax()]
    bones = np.diff(data.xanchor[[hip, knee, ankle]], axis=0)
    bones_m = np.linalg.norm(np.cross(bones, data.xaxis[knee]), axis=1)
    if pitching[[joints.index(each) for each in (hip, knee, ankle)]].min() < 0.5 or (
        bones_m.min() <= 0.2 * bones_m.max()
    ):
        raise BadInputError(
            f"the limb that ends in {name} has no hip, knee and ankle that pitch. {_NAME_THE_FEET}"
        )
    if model.jnt_limited[knee] and not model.jnt_limited[ankle]:
        raise BadInputError(
            f"{name} turns without end, like a wheel. If it is a foot, give "
            f"{model.joint(ankle).name} a range"
        )
    reach_m = float(bones_m.sum())
    own = [shape for shape in shapes if foot in lineage(model, shape.body)]
    treads = [shape for shape in own if shape.on_ground] or own
    up = _sole_normal(treads, axes, reach_m) if treads else axes[:, 2]
    left = unit(data.xaxis[ankle] * np.sign(data.xaxis[ankle] @ axes[:, 1]), up)
    sole_axes = np.column_stack([np.cross(left, up), left, up])
    if treads:
        points = np.vstack([shape.lowest(up) for shape in treads]) @ sole_axes
        ground = points[:, 2].min()
        touching = points[points[:, 2] < ground + 0.003 * reach_m, :2]
        half = np.ptp(touching, axis=0) / 2
        sole = sole_axes @ np.r_[touching.min(axis=0) + half, ground]
        treads = [each for each in treads if min(each.lowest(up) @ up) < ground + 0.015 * reach_m]
        if half[0] < 0.025 * reach_m and not (sole_m and treads[0].kind == "mesh"):
            raise BadInputError(
                f"it has point feet: {name} touches the ground over only {200 * half[0]:.1f} by "
                f"{200 * half[1]:.1f} cm. Give the foot a flat sole"
                + " with twin.sole_m"
                * (treads[0].kind == "mesh")
            )
        half = np.maximum(half, 0.001)  # A foot of one capsule touches along a line.
    elif sole_m:
        # A URDF often marks the sole with a frame. Else the foot's mass is taken as halfway down.
        parts = [body for body in range(foot, model.nbody) if foot in lineage(model, body)]
        centre, marked_m = data.subtree_com[foot], max((anchors[-1] - data.xpos[parts]) @ up)
        centre_m, least_m = (anchors[-1] - centre) @ up, 0.05 * reach_m
        depth_m = marked_m if marked_m > least_m else max(2 * centre_m, least_m)
        sole = centre + (centre_m - depth_m) * up
    else:
        raise BadInputError(
            f"its foot {name} has no geometry, or only a mesh that is missing or is not STL or "
            "OBJ. Give the sole's length and width with twin.sole_m"
        )
    length_m = reach_m + float((data.xanchor[ankle] - sole) @ up)
    half = np.array(sole_m) / 2 if sole_m else half
    if half.max() > length_m / 2:
        raise BadInputError(
            f"a sole of {2 * half[0]:g} by {2 * half[1]:g} m is longer than its leg. Check the "
            "units of twin.sole_m and of the foot's geometry"
        )
    return Leg(joints, hip, knee, ankle, foot, sole, sole_axes, half, treads, length_m)


def _sole_normal(treads: list[Shape], axes: np.ndarray, reach_m: float) -> np.ndarray:
    """The normal of the largest flat face on the underside of the foot's convex hull."""
    up = axes[:, 2]
    for _ in range(3):  # Where a round shape touches depends on the normal.
        points = np.vstack([shape.lowest(up) for shape in treads])
        # A little width and a high apex give a hull to a sole that is a point, a line or a plane.
        across = [side * 1e-4 * unit(axis, up) for axis in axes.T[:2] for side in (-1, 1)]
        points = np.vstack([*(points + each for each in across), points.mean(0) + reach_m * up])
        hull = ConvexHull(points, qhull_options="Q12")
        normals, (first, second, third) = -hull.equations[:, :3], points[hull.simplices.T]
        areas = np.linalg.norm(np.cross(second - first, third - first), axis=1)
        areas *= normals @ axes[:, 2] > 0.7
        flat = (normals @ normals[areas.argmax()] > 0.9999) * areas
        up = unit(flat @ normals, np.zeros(3)) if flat.any() else up
    return up
