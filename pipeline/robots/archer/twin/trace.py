"""A recorded flight, from the twin or from a log."""

from dataclasses import dataclass

import numpy as np

from robot.controller import Command
from robot.controller_settings import ARCHER, Geometry
from robot.elementwise import Number, Pair
from robot.rotations import rotate
from robot.state import RobotState

ROW_LENGTH = 27


@dataclass(frozen=True, eq=False)
class Trace:
    """Arrays with one row a sample. Frames are those of `robot.state.RobotState`."""

    time_s: np.ndarray  # [n], increasing
    contact: np.ndarray  # [n], bool
    position_m: np.ndarray  # [n, 3]
    velocity_m_s: np.ndarray  # [n, 3]
    quat_wxyz: np.ndarray  # [n, 4]
    desired_quat_wxyz: np.ndarray  # [n, 4], trim included
    rate_rad_s: np.ndarray  # [n, 3]
    wheel_speeds_rad_s: np.ndarray  # [n, 3]
    torques_nm: np.ndarray  # [n, 3], as commanded
    goal_m: np.ndarray  # [n, 2]
    leg_m: np.ndarray  # [n]

    @property
    def distance_m(self) -> np.ndarray:
        """Level distance from the goal, [n]."""
        return np.linalg.norm(self.position_m[:, :2] - self.goal_m, axis=1)

    @property
    def foot_m(self) -> np.ndarray:
        """The centre of ARCHER's foot in the world, [n, 3]."""
        return self.foot_of(ARCHER)

    def foot_of(self, geometry: Geometry) -> np.ndarray:
        """The centre of the foot of a robot with these dimensions, in the world, [n, 3]."""
        x, y, z = geometry.foot_m
        below_torso = rotate(tuple(self.quat_wxyz.T), (x, y, z + self.leg_m))
        return self.position_m + np.column_stack(below_torso)


def row_of(state: RobotState, command: Command, goal_m: Pair) -> tuple[Number, ...]:
    """One sample, less its time, in the order that `trace_of` reads."""
    return (
        state.contact,
        *state.position_m,
        *state.velocity_m_s,
        *state.quat_wxyz,
        *command.desired_quat_wxyz,
        *state.rate_rad_s,
        *state.wheel_speeds_rad_s,
        *command.torques_nm,
        *goal_m,
        state.leg_m,
    )


def trace_of(rows: np.ndarray, period_s: float) -> Trace:
    """From evenly spaced rows of `row_of`."""
    columns = np.split(rows[:, 1:].copy(), np.cumsum([3, 3, 4, 4, 3, 3, 3, 2]), axis=1)
    columns[-1] = columns[-1][:, 0]
    return Trace(np.arange(len(rows)) * period_s, rows[:, 0] > 0, *columns)
