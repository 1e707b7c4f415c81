"""A recorded trial or experiment, from the twin or from a log, and its division into hops."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from robot.archer import SHORTEST_FLIGHT_S
from robot.controller import Command
from robot.controller_settings import ARCHER, Geometry
from robot.elementwise import ARRAYS, FLOATS, Number, Pair
from robot.rotations import from_lean, inverse, lean_of, lean_rate_of, multiply, rotate, yaw_of
from robot.state import RobotState

ROW_LENGTH = 27

_LONGEST_GAP_S = 0.025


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
        """Horizontal distance from the goal, [n]."""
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
    _, contact, position, velocity, quat, rate, wheels, leg_m, _ = state
    torques, desired, _ = command
    return contact, *position, *velocity, *quat, *desired, *rate, *wheels, *torques, *goal_m, leg_m


def trace_of(rows: np.ndarray, period_s: float) -> Trace:
    """From evenly spaced rows of `row_of`."""
    columns = np.split(rows[:, 1:].copy(), np.cumsum([3, 3, 4, 4, 3, 3, 3, 2]), axis=1)
    columns[-1] = columns[-1][:, 0]
    return Trace(np.arange(len(rows)) * period_s, rows[:, 0] > 0, *columns)


@dataclass(frozen=True, eq=False)
class Hops:
    """One row for each whole hop: a touchdown, its stance, the flight after it.

    Touchdown values are from the last sample before contact, lift-off values from the first one
    after it. Leans are (a, b) in the world frame, whatever the yaw; positions and velocities are
    horizontal, of the torso's origin, in the world frame.
    """

    time_s: np.ndarray  # [n]
    lean_rad: np.ndarray  # [n, 2]
    desired_lean_rad: np.ndarray  # [n, 2]
    yaw_rad: np.ndarray  # [n]
    position_m: np.ndarray  # [n, 2]
    goal_m: np.ndarray  # [n, 2]
    height_m: np.ndarray  # [n]
    velocity_m_s: np.ndarray  # [n, 2]
    vertical_speed_m_s: np.ndarray  # [n], downward, so positive
    lean_rate_rad_s: np.ndarray  # [n, 2]
    wheel_speeds_rad_s: np.ndarray  # [n, 3]
    stance_s: np.ndarray  # [n]
    flight_s: np.ndarray  # [n]
    liftoff_lean_rad: np.ndarray  # [n, 2]
    liftoff_lean_rate_rad_s: np.ndarray  # [n, 2]
    next_lean_rad: np.ndarray  # [n, 2]
    next_position_m: np.ndarray  # [n, 2]
    next_velocity_m_s: np.ndarray  # [n, 2]

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: np.ndarray | slice) -> "Hops":
        """The hops picked by a mask, by indices or by a slice."""
        return Hops(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence["Hops"]) -> "Hops":
        """The hops of several traces as one table."""
        return Hops(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Hops))
        )


def stances_of(trace: Trace) -> tuple[np.ndarray, np.ndarray]:
    """For each stance, the index of its first and of its last sample in contact."""
    touching = np.flatnonzero(trace.contact)
    if not len(touching):
        return touching, touching
    breaks = np.diff(trace.time_s[touching]) > SHORTEST_FLIGHT_S
    return touching[np.append(True, breaks)], touching[np.append(breaks, True)]


def hops_of(trace: Trace, trim_rad: tuple[float, float] = (0.0, 0.0)) -> Hops:
    """Leans are the leg's own, or with `trim_rad` those of the trimmed axis that a policy commands.

    A hop with a gap in its samples is left out.
    """
    first, last = stances_of(trace)
    down, up, next_down = first[:-1] - 1, last[:-1] + 1, first[1:] - 1
    time = trace.time_s
    gaps = np.cumsum(np.diff(time, prepend=time[:1]) > _LONGEST_GAP_S)
    whole = (down >= 0) & (gaps[down] == gaps[first[1:]])
    down, up, next_down = down[whole], up[whole], next_down[whole]
    trim = from_lean(FLOATS, trim_rad)

    def attitude(quats: np.ndarray) -> Any:
        w, x, y, z = (quats / np.linalg.norm(quats, axis=1, keepdims=True)).T
        return multiply((w, x, y, z), inverse(trim))

    def lean(quats: np.ndarray) -> np.ndarray:
        return np.column_stack(lean_of(ARRAYS, attitude(quats)))

    def lean_rate(rows: np.ndarray) -> np.ndarray:
        x, y, z = trace.rate_rad_s[rows].T
        rate = rotate(trim, (x, y, z))
        return np.column_stack(lean_rate_of(ARRAYS, attitude(trace.quat_wxyz[rows]), rate))

    return Hops(
        time_s=time[down],
        lean_rad=lean(trace.quat_wxyz[down]),
        desired_lean_rad=lean(trace.desired_quat_wxyz[down]),
        yaw_rad=yaw_of(ARRAYS, attitude(trace.quat_wxyz[down])),
        position_m=trace.position_m[down, :2],
        goal_m=trace.goal_m[down],
        height_m=trace.position_m[down, 2],
        velocity_m_s=trace.velocity_m_s[down, :2],
        vertical_speed_m_s=-trace.velocity_m_s[down, 2],
        lean_rate_rad_s=lean_rate(down),
        wheel_speeds_rad_s=trace.wheel_speeds_rad_s[down],
        stance_s=time[up] - time[down + 1],
        flight_s=time[next_down + 1] - time[up],
        liftoff_lean_rad=lean(trace.quat_wxyz[up]),
        liftoff_lean_rate_rad_s=lean_rate(up),
        next_lean_rad=lean(trace.quat_wxyz[next_down]),
        next_position_m=trace.position_m[next_down, :2],
        next_velocity_m_s=trace.velocity_m_s[next_down, :2],
    )
