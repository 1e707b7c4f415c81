"""One trial: where the robot starts, its goals, the ground, and what disturbs it."""

from dataclasses import dataclass

import numpy as np

DROP_HEIGHT_M = 0.5


@dataclass(frozen=True)
class Block:
    """A box fixed to the floor. A positive pitch makes its top fall toward +x."""

    centre_m: tuple[float, float, float]
    half_size_m: tuple[float, float, float]
    pitch_rad: float = 0.0
    roll_rad: float = 0.0


@dataclass(frozen=True)
class Ground:
    """What lies on the floor. `belt` is a treadmill along x: (time s, speed m/s) knots."""

    blocks: tuple[Block, ...] = ()
    belt: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True)
class Push:
    """A level force on the torso's centre of mass, in the world frame."""

    time_s: float
    impulse_n_s: tuple[float, float]
    duration_s: float = 0.1


@dataclass(frozen=True)
class Trial:
    """The robot is let go with its leg vertical and fully out, and its wheels at rest.

    `position_m` and `height_m` place the torso's origin. The height is for ARCHER's leg: a model
    with another starts higher or lower by the difference, so that its foot falls as far.

    `goals` are (time s, x m, y m) in order of time: the goal jumps to each, or with `glide` moves
    straight from one to the next. `seed` fixes the sensors' noise and the randomised robot.
    """

    duration_s: float = 5.0
    position_m: tuple[float, float] = (0.0, 0.0)
    velocity_m_s: tuple[float, float] = (0.0, 0.0)
    height_m: float = DROP_HEIGHT_M
    yaw_rad: float = 0.0
    goals: tuple[tuple[float, float, float], ...] = ((0.0, 0.0, 0.0),)
    glide: bool = False
    pushes: tuple[Push, ...] = ()
    ground: Ground = Ground()
    seed: int = 0

    def goals_at(self, times_s: np.ndarray) -> np.ndarray:
        """The goal at each time, [times, 2]."""
        knots = np.array(self.goals, dtype=float)
        if self.glide:
            return np.stack([np.interp(times_s, knots[:, 0], knots[:, i]) for i in (1, 2)], axis=1)
        return knots[np.maximum(np.searchsorted(knots[:, 0], times_s, side="right") - 1, 0), 1:]
