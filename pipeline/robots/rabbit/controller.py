"""Holds the torso upright and the height constant, and swings the foot to the policy's foothold.

At every tick the policy is asked about z as it will be at touchdown, which the linear inverted
pendulum predicts. The four motors then linearise the four outputs on the pinned model. The
controller sees the torso's pitch, the joints, and which feet touch. It does not see the ground.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pipeline.robots.rabbit.config import RabbitConfig
from pipeline.robots.rabbit.model import HIP, LEG_M, SWING_FOOT, Linkage
from pipeline.twin.batch import Controller
from pipeline.twin.physics import TwinState
from robot.archer import GRAVITY_M_S2

TICK_S = 0.004
_TORSO_RAD_S, _HEIGHT_RAD_S = 20.0, 15.0
# A path is planned anew at every tick, but never over less time than this.
_SHORTEST_PLAN_S = 0.06
_LANDING_M_S = 0.4
_BRAKING_M_S2, _EASING_S = 22.0, 0.02
_EARLIEST_SHARE = 0.6
_LONGEST_LEG_M = 0.97 * LEG_M
_MOST_SINKING_M_S2 = 0.4 * GRAVITY_M_S2
_FILTER_SHARE = 0.25
_FRICTION, _TOUCHING_N = 0.55, 20.0
_DAMPING = 1e-5
# For each stance leg, the links' angles from (pitch, left hip, left knee, right hip, right knee).
_LEFT = np.array(
    [[1, 1, 1, 0, 0], [1, 1, 0, 0, 0], [1, 0, 0, 0, 0], [1, 0, 0, 1, 0], [1, 0, 0, 1, 1]]
)
TO_LINKS = np.stack([_LEFT, _LEFT[::-1]]).astype(float)


@dataclass(frozen=True)
class Settings:
    """What a policy is gated with. The policy's foothold and z are measured from `trim`."""

    torso_kg: float
    torque_limit_nm: float
    step_s: float
    height_m: float
    lift_m: float
    trim: tuple[float, ...]

    @classmethod
    def of(cls, config: RabbitConfig) -> "Settings":
        body, gait = config.body, config.gait.model_dump()
        return cls(body.torso_kg, body.torque_limit_nm, **gait, trim=config.map.trim)

    @property
    def rate(self) -> float:
        """Of the linear inverted pendulum, in 1 / s."""
        return math.sqrt(GRAVITY_M_S2 / self.height_m)

    @property
    def touchdown_over_mean(self) -> float:
        """In that pendulum's gait, the speed at touchdown over the mean speed."""
        half = self.rate * self.step_s / 2
        return half / math.tanh(half)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"trim": list(self.trim)}


class Walker(Controller):
    """A step ends when the swinging foot lands.

    Attributes:
        stance: 0 on the left foot, 1 on the right.
        seen: The centre of mass ahead of the stance foot, the angular momentum about that foot over
            mass and height, and the length of the step before.
    """

    def __init__(self, settings: Settings, robots: int) -> None:
        self.settings, self._linkage = settings, Linkage(settings.torso_kg)
        self.stance, self._time_s = np.zeros(robots, int), np.zeros(robots)
        self.seen = np.zeros((robots, 3))
        centre = self._linkage.centre
        # The outputs besides the torso: weights on the links' cosines, sines and cosines.
        self._points = np.stack([centre, SWING_FOOT - centre, SWING_FOOT])

    def sense(self, state: TwinState) -> np.ndarray:
        joints, rates = state.qpos[:, 2:], state.qvel[:, 2:]
        self._time_s += TICK_S
        swing_touches = state.sensordata[np.arange(len(joints)), 1 - self.stance] > _TOUCHING_N
        landed = swing_touches & (self._time_s > _EARLIEST_SHARE * self.settings.step_s)
        self.stance ^= landed
        self._time_s[landed] = 0.0
        to_links = TO_LINKS[self.stance]
        angles, self._rates = np.matvec(to_links, joints), np.matvec(to_links, rates)
        self._sin, self._cos = np.sin(angles), np.cos(angles)
        self._mass, self._bias = self._linkage.dynamics(angles, self._rates)
        momentum = np.matvec(self._mass, self._rates).sum(axis=1)
        measured = momentum / (self._linkage.mass_kg * self.settings.height_m)
        # Only gravity changes the momentum, so that predicts it, and the noise is filtered out.
        expected = self.seen[:, 1] + TICK_S * self.settings.rate**2 * self.seen[:, 0]
        self.seen[:, 0] = np.vecdot(self._sin, self._linkage.centre)
        self.seen[:, 1] = expected + _FILTER_SHARE * (measured - expected)
        self.seen[landed, 2] = -np.vecdot(self._sin[landed], SWING_FOOT)
        return landed

    def reached(self, state: TwinState, eta: np.ndarray) -> np.ndarray:
        return -self.seen[:, :1] - self.settings.trim[0]

    def policy_input(self, state: TwinState) -> np.ndarray:
        rate, (ahead, velocity, last) = self.settings.rate, self.seen.T
        phase = rate * np.maximum(self.settings.step_s - self._time_s, 0.0)
        cosh, sinh = np.cosh(phase), np.sinh(phase)
        z = np.empty((len(ahead), 4), np.float32)
        z[:, 0] = cosh * ahead + sinh / rate * velocity
        z[:, 1] = rate * sinh * ahead + cosh * velocity
        z[:, 2], z[:, 3] = last, state.command
        z[:, :3] -= self.settings.trim[1:]
        return z

    def control(self, state: TwinState, eta: np.ndarray) -> np.ndarray:
        """The torque of each hip and knee, before the motors' limits."""
        sin, cos, rates, points = self._sin[:, None], self._cos[:, None], self._rates, self._points
        level = np.array([False, True, False])[:, None]
        parts, slopes = points * np.where(level, sin, cos), points * np.where(level, cos, -sin)
        values, speeds = parts.sum(axis=2), np.matvec(slopes, rates)
        goal_m = eta[:, 0] + self.settings.trim[0]
        rise, forward, lift = self._accelerations(values.T, speeds.T, goal_m)

        # Two right sides: all but the swing forward, and that alone. It gets what the rest leave.
        rows, right = np.zeros((len(rates), 5, 5)), np.zeros((len(rates), 5, 2))
        rows[:, :3], right[:, :3, 0] = slopes, np.matvec(parts, rates**2)
        right[:, 0, 0] += rise
        right[:, 1, 1] = forward
        right[:, 2, 0] += lift
        rows[:, 3, 2], right[:, 3, 0] = 1.0, _spring(_TORSO_RAD_S, -self._sin[:, 2], rates[:, 2])
        # No motor turns the robot about its foot, so the torques on the links add up to 0.
        rows[:, 4], right[:, 4, 0] = self._mass.sum(axis=1), -self._bias.sum(axis=1)
        # Damped, since a straight knee cannot lengthen its leg.
        accelerations = np.linalg.solve(rows.mT @ rows + _DAMPING * np.eye(5), rows.mT @ right)
        on_links = self._mass @ accelerations
        on_links[:, :, 0] += self._bias
        torques = (TO_LINKS[self.stance].mT @ on_links)[:, 1:]

        centre = self._linkage.centre
        sideways = np.vecmat(centre * self._cos, accelerations)
        sideways[:, 0] -= np.vecdot(centre * self._sin, rates**2)
        grip = sideways / (_FRICTION * (GRAVITY_M_S2 + rise[:, None]))
        share = _room(np.concatenate([torques / self.settings.torque_limit_nm, grip[:, None]], 1))
        return torques[:, :, 0] + share[:, None] * torques[:, :, 1]

    def _accelerations(
        self, values: np.ndarray, speeds: np.ndarray, goal_m: np.ndarray
    ) -> np.ndarray:
        """Of the centre's height, the foot's lead over the centre, and the foot's height."""
        settings, (height, foot_x, foot_z) = self.settings, values
        hip_x, hip_z = np.vecdot(self._sin, HIP), np.vecdot(self._cos, HIP)
        # The body sinks where the stance leg, a moment from now, would be too short.
        far_m = np.abs(hip_x + 2 / _HEIGHT_RAD_S * self.seen[:, 1])
        highest = _other_side(far_m) - hip_z + height
        rise = _spring(_HEIGHT_RAD_S, np.minimum(settings.height_m, highest) - height, speeds[0])

        left_s, offset = settings.step_s - self._time_s, hip_x - self.seen[:, 0]
        reach_m = _other_side(hip_z)
        goal_m = np.clip(goal_m, offset - reach_m, offset + reach_m)
        rising = left_s > settings.step_s / 2
        until_s = np.where(rising, left_s - settings.step_s / 2, left_s)
        # A late plan aims at the point where the foot would be by then, below the ground.
        below_m = _LANDING_M_S * np.maximum(_SHORTEST_PLAN_S - left_s, 0.0)
        goal_z, end_m_s = np.where(rising, settings.lift_m, -below_m), -_LANDING_M_S * ~rising
        # A foothold that comes too late is missed, and not reached with a foot that then skids.
        fastest = _BRAKING_M_S2 * np.maximum(left_s, 0.0)
        room = ((side * fastest - speeds[1]) / _EASING_S for side in (-1, 1))
        return np.stack(
            [
                np.maximum(rise, -_MOST_SINKING_M_S2),
                np.clip(_cubic(goal_m - foot_x, speeds[1], 0.0, left_s), *room),
                _cubic(goal_z - foot_z, speeds[2], end_m_s, until_s),
            ]
        )


def _room(loads: np.ndarray) -> np.ndarray:
    """The largest share s, up to 1, at which no a + s b is pushed past 1 in size. Takes (a, b)."""
    base, added = loads[..., 0], loads[..., 1]
    shares = (1 - np.sign(added) * base) / np.maximum(np.abs(added), 1e-9)
    return shares.min(axis=1).clip(0.0, 1.0)


def _spring(rad_s: float, gap: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """Critically damped."""
    return rad_s**2 * gap - 2 * rad_s * speed


def _cubic(gap: np.ndarray, speed: np.ndarray, end_speed: Any, time_s: np.ndarray) -> np.ndarray:
    """The first acceleration of the gentlest path that closes the gap in this time."""
    time_s = np.maximum(time_s, _SHORTEST_PLAN_S)
    return (6 * gap / time_s - 4 * speed - 2 * end_speed) / time_s


def _other_side(side_m: np.ndarray) -> np.ndarray:
    """Of the right triangle whose long side is a nearly straight leg."""
    return np.sqrt(np.maximum(_LONGEST_LEG_M**2 - side_m**2, 0.0))
