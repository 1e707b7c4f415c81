"""What a walk on the twin leaves: its motion, and its steps."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pipeline.robots.rabbit.twin.linkage import FEMUR, TIBIA, TORSO
from pipeline.robots.rabbit.twin.trial import Trial


class Touchdowns(NamedTuple):
    """One row for each, as it was in the last tick before the foot landed.

    Attributes:
        centre_m: The true place of the centre of mass.
        z, asked_m: The law's input and its answer.
        foothold_m: Where the foot then was, from the trim.
    """

    time_s: np.ndarray
    centre_m: np.ndarray
    z: np.ndarray
    asked_m: np.ndarray
    foothold_m: np.ndarray


def joints_of(poses: np.ndarray) -> np.ndarray:
    """From qpos, [..., 7], to (x, z) of the head, the hip, and each leg's knee and foot."""

    def along(angle: np.ndarray, length_m: float) -> np.ndarray:
        return length_m * np.stack([np.sin(angle), np.cos(angle)], axis=-1)

    hip, pitch = poses[..., :2], poses[..., 2]
    points = [hip + along(pitch, TORSO.length_m), hip]
    for leg in (3, 5):
        femur = pitch + poses[..., leg]
        points.append(hip - along(femur, FEMUR.length_m))
        points.append(points[-1] - along(femur + poses[..., leg + 1], TIBIA.length_m))
    return np.stack(points, axis=-2)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A trial, which ends early if the robot fell. `poses` has MuJoCo's qpos at each `time_s`."""

    trial: Trial
    upright: bool
    time_s: np.ndarray
    poses: np.ndarray
    touchdowns: Touchdowns

    @property
    def speeds_m_s(self) -> np.ndarray:
        """The mean speed of each step from one touchdown to the next."""
        return np.diff(self.touchdowns.centre_m) / np.diff(self.touchdowns.time_s)

    def figures(self) -> dict[str, Any]:
        return {
            "duration_s": float(self.time_s[-1]),
            "steps": len(self.touchdowns.time_s),
            "distance_m": float(self.poses[-1, 0] - self.poses[0, 0]),
        }
