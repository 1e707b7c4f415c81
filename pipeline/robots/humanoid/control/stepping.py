"""The controller around the policy: it changes feet by the clock, and turns eta into targets.

Horizontal places and velocities are complex numbers x + i y in the world's axes, until they are
turned into the heading's frame and mirrored for the policy. `Pendulum` describes that frame.
"""

from dataclasses import dataclass

import numpy as np

from pipeline.robots.humanoid.control.estimator import Estimator, Motion, Readings
from pipeline.robots.humanoid.control.gains import spring
from pipeline.robots.humanoid.control.pendulum import led
from pipeline.robots.humanoid.control.settings import TICK_S, Settings
from pipeline.robots.humanoid.control.whole_body import (
    MotorCommand,
    Targets,
    WholeBody,
    facing_of,
    level,
)

# The heading waits for a stance foot that is this far behind it.
_LEASH_RAD = 0.5
# In legs per time constant: the speed error above which a push is likelier than a wrong trim.
_TRIMMED_ERROR = 0.06


@dataclass
class _Memory:
    """What is kept from tick to tick, with a row for each robot.

    Attributes:
        stance: 0 for the left foot, and 1 for the right.
        clock_s, until_s, last_s: The time since touchdown, when this step ends, and the last's.
        phase, lift_off_m: How far the swing has come, from 0 to 1, and the height that it began at.
        facing: The heading, or 0 before the first tick.
        offset_m: The first two entries of eta.
        command: The forward, leftward and turning speed, as far as they have followed the user's.
        trim_m_s: What is added to the first two, for the robot to hold them.
        shortfalls_m: The way that was commanded but not walked, in this step and in the last.
    """

    stance: np.ndarray
    clock_s: np.ndarray
    until_s: np.ndarray
    last_s: np.ndarray
    phase: np.ndarray
    lift_off_m: np.ndarray
    facing: np.ndarray
    trim_m_s: np.ndarray
    offset_m: np.ndarray
    command: np.ndarray
    shortfalls_m: np.ndarray


class Stepper:
    """The whole controller of a batch of robots, which start by standing on both feet.

    At each tick, call `sense`, give its z to the policy, and hand the policy's eta to `act`.
    """

    def __init__(self, settings: Settings, count: int) -> None:
        self._limbs, self._gains, self._pendulum = settings.limbs, settings.gains, settings.pendulum
        self._estimator, self._body = Estimator(settings, count), WholeBody(settings, count)
        self._fastest_m_s = np.array(settings.fastest_m_s)[:, None]
        self._ankle_m = np.array(settings.pendulum.ankle_m)[:, None]
        step_s, zero = np.full(count, settings.pendulum.step_s), np.zeros(count)
        self._now = _Memory(
            stance=zero.astype(int),
            # The first step is half a step, since the weight starts midway between the feet.
            clock_s=step_s / 2,
            until_s=step_s.copy(),
            last_s=step_s.copy(),
            phase=zero.copy(),
            lift_off_m=zero.copy(),
            facing=zero + 0j,
            trim_m_s=zero + 0j,
            offset_m=np.zeros((count, 2)),
            command=np.zeros((count, 3)),
            shortfalls_m=np.zeros((count, 2), complex),
        )

    def keep(self, rows: np.ndarray) -> None:
        """Drop all other robots from the batch."""
        self._now = _Memory(*(each[rows] for each in vars(self._now).values()))
        self._estimator.keep(rows)
        self._body.keep(rows)

    @property
    def touched_down(self) -> np.ndarray:
        """Whose step began with the last `sense`."""
        return self._now.clock_s == 0

    def sense(self, readings: Readings, command: np.ndarray) -> np.ndarray:
        """z, [robots, 7]. `command` is m/s forward, m/s leftward and rad/s of turning."""
        now, pendulum, limbs = self._now, self._pendulum, self._limbs
        now.clock_s += TICK_S
        landed = now.clock_s > now.until_s - TICK_S / 2
        now.stance ^= landed
        self._motion = motion = self._estimator.estimate(readings, now.stance)
        stance_m, momenta = motion.soles_m[:, 0], np.matvec(motion.mass_matrix[:, :6], motion.qvel)
        self._centre_m, self._centre_m_s = (
            motion.centre_m - stance_m,
            momenta[:, :3] / limbs.mass_kg,
        )
        self._foot_m = motion.soles_m[:, 1] - stance_m
        self._foot_m_s = np.matvec(motion.jacobians[:, 1, :3], motion.qvel)
        if landed.any():
            self._begin_step(landed)
        self._follow(command, facing_of(motion.sole_axes[:, 0]))

        velocity = _toppling(motion, momenta) / (limbs.mass_kg * limbs.height_m)
        self._capture_m = level(self._centre_m) + velocity / pendulum.rate
        trimmed = level(now.command) + now.trim_m_s
        speeds = np.array([trimmed.real, self._side * trimmed.imag])
        speeds = np.minimum(np.maximum(speeds, -self._fastest_m_s), self._fastest_m_s)
        self._gait = gait = pendulum.gait(speeds)
        self._error_m = self._mirrored(self._capture_m) - pendulum.gait_capture(gait, now.clock_s)
        foot = level(led(self._foot_m, self._foot_m_s, (now.until_s - now.clock_s)[:, None]))
        foot = self._mirrored(foot) - pendulum.gait_foot(gait, now.clock_s)
        return np.concatenate([self._error_m, foot, now.clock_s[None], speeds]).T

    def act(self, eta: np.ndarray) -> MotorCommand:
        """The motors' commands for this tick, given the policy's output, [robots, 3]."""
        now, pendulum, gains = self._now, self._pendulum, self._gains
        undecided = now.until_s - now.clock_s > gains.settled_s
        soonest_s = np.maximum(pendulum.quickest_s, now.clock_s + gains.settled_s - TICK_S)
        np.copyto(now.until_s, np.maximum(pendulum.step_s + eta[:, 2], soonest_s), where=undecided)
        np.copyto(now.offset_m, eta[:, :2], where=undecided[:, None])
        left_s = np.maximum(now.until_s - now.clock_s, TICK_S)

        capture = pendulum.landing_capture(self._gait, self._error_m, now.clock_s, now.until_s)
        step = pendulum.within_limits(capture - self._gait.offset - now.offset_m.T)
        foothold, height_m = self._within_reach(self._world(step), self._world(capture), left_s)
        pressure = gains.pressure_gain * self._error_m
        way, velocity = foothold - level(self._foot_m), level(self._foot_m_s)
        swing_s, turning = np.maximum(left_s, gains.least_swing_s), now.command[:, 2]
        targets = Targets(
            self._world(np.minimum(np.maximum(pressure, -self._ankle_m), self._ankle_m)),
            (6 * way / swing_s - 4 * velocity) / swing_s,
            self._lift(left_s),
            spring(gains.height_frequency, height_m - self._centre_m[:, 2], self._centre_m_s[:, 2]),
            now.facing,
            turning,
            # The foot points where the robot will, halfway through its time on the ground.
            now.facing * np.exp(1j * turning * (left_s + pendulum.step_s / 2)),
        )
        return self._body.command(self._motion, targets)

    def _begin_step(self, landed: np.ndarray) -> None:
        now, usual = self._now, _TRIMMED_ERROR * self._limbs.leg_m * self._pendulum.rate
        # Over two steps the sway cancels.
        error = now.shortfalls_m.sum(axis=1) / (now.clock_s + now.last_s)
        now.trim_m_s += landed * self._gains.trim_gain * error / (1 + (abs(error) / usual) ** 4)
        now.trim_m_s *= 2 * usual / np.maximum(abs(now.trim_m_s), 2 * usual)
        now.shortfalls_m[landed] = now.shortfalls_m[landed, :1] * [0, 1]
        now.last_s[landed], now.lift_off_m[landed] = now.clock_s[landed], self._foot_m[landed, 2]
        now.clock_s[landed], now.until_s[landed], now.phase[landed] = 0, self._pendulum.step_s, 0

    def _follow(self, command: np.ndarray, stance_facing: np.ndarray) -> None:
        """Move the command toward the user's, turn the heading, and count the way walked."""
        now, most = self._now, self._gains.command_change * self._limbs.gravity_m_s2 * TICK_S
        now.command += np.minimum(np.maximum(command - now.command, -most), most)
        facing = np.where(now.facing == 0, stance_facing, now.facing)
        ahead_rad = np.angle(facing / stance_facing) + TICK_S * now.command[:, 2]
        ahead_rad = np.minimum(np.maximum(ahead_rad, -_LEASH_RAD), _LEASH_RAD)
        now.facing, self._side = stance_facing * np.exp(1j * ahead_rad), 2 * now.stance - 1
        walked = level(self._centre_m_s) / now.facing
        now.shortfalls_m[:, 0] += TICK_S * (level(now.command) - walked)

    def _mirrored(self, world: np.ndarray) -> np.ndarray:
        turned = world / self._now.facing
        return np.array([turned.real, self._side * turned.imag])

    def _world(self, pair: np.ndarray) -> np.ndarray:
        return (pair[0] + 1j * self._side * pair[1]) * self._now.facing

    def _within_reach(
        self, foothold: np.ndarray, capture: np.ndarray, left_s: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nearest foothold within reach, and a height at which neither leg is too short."""
        limbs, motion, stance = self._limbs, self._motion, self._now.stance
        centre, growth = level(self._centre_m), np.exp(self._pendulum.rate * left_s)
        # How far the pendulum carries the body until touchdown.
        travel = (centre - self._capture_m / 2) / growth + capture / 2 - centre
        hips = limbs.hips_m[stance[:, None] ^ [0, 1]] @ motion.pelvis_axes.mT
        behind, ahead = level(hips - motion.soles_m[:, :1]).T + travel
        reach_m, away = self._gains.reach * limbs.leg_m, foothold - ahead
        away *= reach_m / np.maximum(abs(away), reach_m)
        farthest_m = np.minimum(np.maximum(abs(away), abs(behind)), reach_m)
        hip_m = np.sqrt((self._gains.stretch * limbs.leg_m) ** 2 - farthest_m**2)
        return ahead + away, limbs.height_m + np.minimum(hip_m - limbs.hip_height_m, 0)

    def _lift(self, left_s: np.ndarray) -> np.ndarray:
        """The swinging sole's upward acceleration, along an arc that is lower in a quicker step."""
        now, gains, sharp = self._now, self._gains, self._gains.sharpness
        pace = (1 - now.phase) / left_s
        lift_m = gains.lift * self._limbs.leg_m / (pace * self._pendulum.step_s)
        arc, slope = 4 * now.phase * (1 - now.phase), 4 - 8 * now.phase
        height = lift_m * arc * (sharp + (1 - sharp) * arc) + now.lift_off_m * (1 - now.phase)
        rising = pace * (lift_m * slope * (sharp + 2 * (1 - sharp) * arc) - now.lift_off_m)
        bending = pace**2 * lift_m * (2 * (1 - sharp) * (slope**2 - 8 * arc) - 8 * sharp)
        errors = height - self._foot_m[:, 2], self._foot_m_s[:, 2] - rising
        now.phase = now.phase + pace * TICK_S
        up = bending + spring(gains.swing_frequencies[0], *errors)
        return np.minimum(np.maximum(up, -gains.most_lift_m_s2), gains.most_lift_m_s2)


def _toppling(motion: Motion, momenta: np.ndarray) -> np.ndarray:
    """The angular momentum about the stance sole, turned to point the way that it carries the body.

    Unlike the centre of mass's velocity, it counts the swinging leg, and no impact changes it.
    """
    sole, linear = motion.soles_m[:, 0], momenta[:, :3]
    about_pelvis = level(np.matvec(motion.pelvis_axes, momenta[:, 3:]))
    return -1j * about_pelvis + level(sole) * linear[:, 2] - sole[:, 2] * level(linear)
