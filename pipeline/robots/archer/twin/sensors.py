"""What the board and motion capture would report of the true state: noisy, late, with gaps."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pipeline.robots.archer.config.twin import NoiseConfig
from robot import archer
from robot.elementwise import ARRAYS, FLOATS, Number, Quaternion, Vector
from robot.rotations import from_yaw, multiply
from robot.state import BoardReading, Pose, RobotState

_BLOCK = 250
# A row of `_pose_errors` with no error, in which the markers are not seen.
_UNSEEN = (0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0)


def _turn(noise_rad: np.ndarray) -> np.ndarray:
    """Unit quaternions [n, 4] of small rotation vectors [n, 3]."""
    quat = np.column_stack([np.ones(len(noise_rad)), 0.5 * noise_rad])
    return quat / np.linalg.norm(quat, axis=1, keepdims=True)


def _board_errors(noise: NoiseConfig, seed: int) -> Iterator[np.ndarray]:
    """Blocks of rows: wheels (3), gyro (3), leg rate, and the IMU's world-frame error (4)."""
    rng = np.random.default_rng([seed, 2])
    yaw_rad, sign = rng.uniform(-math.pi, math.pi), rng.choice([-1.0, 1.0])
    drift = rng.choice([-1.0, 1.0]) * noise.imu_yaw_drift_rad_s * archer.TICK_S
    scale = [noise.wheel_speed_rad_s] * 3 + [noise.gyro_rad_s] * 3 + [noise.leg_rate_m_s]
    while True:
        draws = rng.standard_normal((_BLOCK, 10))
        heading = from_yaw(ARRAYS, yaw_rad + drift * np.arange(_BLOCK))
        w, x, y, z = sign * _turn(noise.imu_attitude_rad * draws[:, 7:]).T
        yield np.column_stack([draws[:, :7] * scale, *multiply(heading, (w, x, y, z))])
        yaw_rad += drift * _BLOCK


def _pose_errors(noise: NoiseConfig, seed: int) -> Iterator[np.ndarray]:
    """Blocks of rows: position (3), attitude (4), and 1 if the markers were seen."""
    rng = np.random.default_rng([seed, 3])
    # The first frame is always seen: nobody lets go of a robot that is not being tracked.
    frame, hidden_until = 0, 0
    while True:
        draws, seen = rng.standard_normal((_BLOCK, 6)), np.ones(_BLOCK)
        starts = rng.random(_BLOCK) < noise.dropouts_per_s / noise.pose_rate_hz
        for row, starts_here in enumerate(starts.tolist()):
            if starts_here and frame > 0:
                hidden_until = frame + round(noise.dropout_s * noise.pose_rate_hz)
            seen[row] = frame >= hidden_until
            frame += 1
        turn = _turn(noise.pose_attitude_rad * draws[:, 3:])
        yield np.column_stack([noise.pose_position_m * draws[:, :3], turn, seen])


def rows_of(streams: Sequence[Iterator[np.ndarray]], batched: bool) -> Iterator[Sequence[Number]]:
    """Row after row of each robot's blocks: floats for one robot, arrays for a batch."""
    for blocks in zip(*streams, strict=True):
        yield from np.stack(blocks, axis=-1) if batched else blocks[0].tolist()


Errors = tuple[Sequence[Number], Sequence[Number]]


def _errors(noise: NoiseConfig, seeds: Sequence[int], batched: bool) -> Iterator[Errors]:
    """The board's and the pose's, for each tick. Between two frames no markers are seen."""
    board = rows_of([_board_errors(noise, each) for each in seeds], batched)
    pose = rows_of([_pose_errors(noise, each) for each in seeds], batched)
    no_frame: Number = np.outer(_UNSEEN, np.ones(len(seeds))) if batched else _UNSEEN
    frames, frames_per_tick = 0, noise.pose_rate_hz * archer.TICK_S
    for tick, errors in enumerate(board):
        due = tick * frames_per_tick >= frames
        frames += due
        yield errors, next(pose) if due else no_frame


class Sensors:
    """For one seed it takes and gives floats; for a list of seeds, arrays.

    A robot's noise depends on its own seed alone. The IMU starts with any yaw and either sign.
    """

    def __init__(self, noise: NoiseConfig, seed: int | Sequence[int]) -> None:
        batched = not isinstance(seed, int)
        self.errors = _errors(noise, [seed] if isinstance(seed, int) else seed, batched)
        self._ops = ARRAYS if batched else FLOATS
        self._delay_ticks = round(noise.pose_delay_s / archer.TICK_S)
        self._history: tuple[tuple[Number, Vector, Quaternion], ...] = ()

    def read(self, truth: RobotState) -> tuple[BoardReading, Pose | None]:
        """Call once a tick. The pose is None between frames and during a dropout."""
        board, pose = self.measure(truth, *next(self.errors))
        return board, pose if self._ops.any(pose.seen) else None

    def measure(
        self, truth: RobotState, of_board: Sequence[Number], of_pose: Sequence[Number]
    ) -> tuple[BoardReading, Pose]:
        """As `read`, given the next of `errors`. There is always a pose, if only an unseen one."""
        a, b, c, d, e, f, leg, qw, qx, qy, qz = of_board
        (p, q, r), (wx, wy, wz) = truth.wheel_speeds_rad_s, truth.rate_rad_s
        board = BoardReading(
            (p + a, q + b, r + c),
            (wx + d, wy + e, wz + f),
            multiply((qw, qx, qy, qz), truth.quat_wxyz),
            truth.contact,
            truth.leg_m,
            truth.leg_rate_m_s + leg,
        )
        now = truth.time_s, truth.position_m, truth.quat_wxyz
        history = (*(self._history or [now] * self._delay_ticks), now)
        (then_s, (x, y, z), quat), self._history = history[0], history[1:]
        dx, dy, dz, qw, qx, qy, qz, seen = of_pose
        quat = multiply((qw, qx, qy, qz), quat)
        return board, Pose((x + dx, y + dy, z + dz), quat, truth.time_s - then_s, seen > 0.0)
