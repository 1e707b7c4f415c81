"""What is known of a robot once its legs are found, and the shapes that its twin gets."""

from dataclasses import dataclass, replace
from functools import cached_property

import mujoco
import numpy as np

from pipeline.robots.humanoid.body.legs import Leg
from pipeline.robots.humanoid.body.motors import lineage
from pipeline.robots.humanoid.body.shapes import Shape, capsule

_HEAD = 0.11  # The radius of an added head, in leg lengths.


@dataclass(frozen=True, eq=False)
class Skeleton:
    """A robot in the file's frame.

    Attributes:
        zero: The pose with the moving joints at their zero and the locked ones at their posture.
        axes: The robot's forward, left and up, as columns.
        legs: The left one and the right one.
        moving: The joints that the twin keeps, in the file's order.
    """

    model: mujoco.MjModel
    zero: mujoco.MjData
    axes: np.ndarray
    legs: list[Leg]
    moving: list[int]

    @property
    def leg_m(self) -> float:
        return (self.legs[0].length_m + self.legs[1].length_m) / 2

    @cached_property
    def root(self) -> int:
        """The pelvis, or the last body above it if a waist joint lies between."""
        jointed = set(self.model.jnt_bodyid[self.moving])
        path = lineage(self.model, self.legs[0].foot)
        return path[[body in jointed for body in path].index(True) - 1]

    @cached_property
    def link_of(self) -> dict[int, int]:
        """For each body of the robot, the body of the twin into which it is merged."""
        model, jointed = self.model, set(self.model.jnt_bodyid[self.moving])
        return {
            body: max(jointed.intersection(lineage(model, body)), default=self.root)
            for body in np.flatnonzero(model.body_rootid == model.body_rootid[self.root]).tolist()
        }

    def joints(self, link: int) -> list[int]:
        return [joint for joint in self.moving if self.model.jnt_bodyid[joint] == link]

    def children(self, link: int) -> list[int]:
        links = sorted(set(self.link_of.values()) - {self.root})
        return [each for each in links if self.link_of[self.model.body_parentid[each]] == link]

    def anchor(self, link: int) -> np.ndarray:
        joints = self.joints(link)
        return self.zero.xanchor[joints[0]] if joints else self.zero.xpos[link]

    def inertial(self, link: int) -> tuple[float, np.ndarray, np.ndarray]:
        """The mass, its centre and the inertia about that, of a link with all that is welded on."""
        bodies = [body for body, each in self.link_of.items() if each == link]
        masses, axes = self.model.body_mass[bodies], self.zero.ximat[bodies].reshape(-1, 3, 3)
        centre = np.average(self.zero.xipos[bodies], axis=0, weights=masses + 1e-12)
        arms = self.zero.xipos[bodies] - centre
        second = arms.T * masses @ arms
        own = np.einsum("bij,bj,bkj->ik", axes, self.model.body_inertia[bodies], axes)
        return float(masses.sum()), centre, own + np.trace(second) * np.eye(3) - second

    def side(self, link: int) -> int:
        """1 for a link of a left limb, -1 for a right one, and 0 for the trunk and the head."""
        offset = self.zero.subtree_com[link] - (self.legs[0].sole + self.legs[1].sole) / 2
        across = offset @ self.axes[:, 1] / self.leg_m
        return int(np.sign(across)) if abs(across) > 0.05 and link != self.root else 0


def dress(robot: Skeleton, given: list[Shape]) -> tuple[list[Shape], list[Shape]]:
    """The user's shapes as the twin has them, and those added where the file has none."""
    treads = [shape for leg in robot.legs for shape in leg.treads]
    shapes = [
        replace(
            each, body=robot.link_of[each.body], on_ground=each in treads and each.kind != "mesh"
        )
        for each in given
    ]
    added, leg_m, feet = [], robot.leg_m, [leg.foot for leg in robot.legs]
    for leg in robot.legs:
        size, up = np.r_[leg.half_sole_m, 0.02 * leg_m], leg.sole_axes[:, 2]
        box = Shape(leg.foot, "box", size, leg.sole + size[2] * up, leg.sole_axes, on_ground=True)
        if not leg.treads or any(shape.kind == "mesh" for shape in leg.treads):
            shapes.append(box)
        elif all(shape.kind == "sphere" for shape in shapes if shape.body == leg.foot):
            added.append(replace(box, centre=box.centre + 0.01 * leg_m * up, on_ground=False))
    links = sorted(set(robot.link_of.values()) - set(feet))
    trunk = max(
        (link for link in links if not robot.side(link)), key=lambda link: robot.inertial(link)[0]
    )
    if not any(shape.body == trunk for shape in shapes):
        added += _trunk(robot, trunk)
    in_legs = robot.model.jnt_bodyid[robot.legs[0].joints + robot.legs[1].joints]
    for link in links:
        start, radius_m = robot.anchor(link), leg_m * (0.06 if link in in_legs else 0.04)
        ends = [robot.anchor(child) for child in robot.children(link)]
        if not ends and link != trunk and not any(shape.body == link for shape in shapes):
            centre = robot.inertial(link)[1]
            if robot.side(link):  # A hand.
                ends = [2 * centre - start]
            else:
                added.append(Shape(link, "sphere", np.array([_HEAD * leg_m]), centre, robot.axes))
        for end in ends:
            points = np.linspace(start, end, 7)[1::2]
            covered = [any(shape.near(point, radius_m / 4) for shape in shapes) for point in points]
            # Where the user's shapes only leave a gap in a limb, a thin bone closes it.
            bare = not all(covered) if robot.side(link) else not any(covered)
            if bare and np.linalg.norm(end - start) > radius_m:
                added.append(capsule(link, start, end, radius_m / (2 if any(covered) else 1)))
    return shapes, added


def _trunk(robot: Skeleton, link: int) -> list[Shape]:
    """A chest with the link's inertia, and a head unless the robot has a neck or no arms."""
    mass_kg, centre, inertia = robot.inertial(link)
    moments = np.diag(robot.axes.T @ inertia @ robot.axes)
    half = np.sqrt(5 * (moments.sum() / 2 - moments).clip(0) / mass_kg)
    half = half.clip(0.08 * robot.leg_m, 0.3 * robot.leg_m)
    parts, limbs = [Shape(link, "ellipsoid", half, centre, robot.axes)], robot.children(link)
    if link != robot.root and limbs and all(map(robot.side, limbs)):
        radius = np.array([_HEAD * robot.leg_m])
        head = centre + (half[2] + 0.8 * radius) * robot.axes[:, 2]
        parts.append(Shape(link, "sphere", radius, head, robot.axes))
    return parts
