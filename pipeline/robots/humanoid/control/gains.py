"""The controller's gains. They are relative to the body, so that one set serves every robot."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Gains:
    """A weight multiplies a task's error, which is an acceleration in m/s^2. Angular errors are
    first multiplied by the leg's length. A frequency is that of a critically damped spring, in
    rad/s. A length is a fraction of the leg's.

    Attributes:
        stance_weights: For the stance sole's travel, roll, pitch and twist. Roll and pitch count
            little, so that the foot can tip onto its edge at the end of the ankle's range.
        stance_damping: How quickly the stance foot's velocity is to die away, in 1/s.
        pressure_weight, pressure_gain: The centre of pressure moves by this gain times the capture
            point's error.
        swing_weights: For the swinging sole's level travel, its height and its attitude.
        swing_frequencies: For the last two of those.
        pelvis_weights: For its tilt and its yaw.
        upper_weight: For a joint of the upper body, over the root of its inertia over the mass.
        grip, twist, sole_used: The fractions that the stance foot's wrench may use of the ground's
            friction, of the twist that this friction then bears, and of the sole.
        least_load: On the stance foot, as a fraction of the robot's weight.
        motor_damping: A motor's own damping over the inertia that it feels, in 1/s.
        speed_memory: The fraction of a motor's miss of its planned speed that is kept for a tick.
        blend_s: The time in which the velocity follows the leg's odometry.
        lift, sharpness: The swing's height, and its shape from 0 (a bell) to 1 (a parabola).
        most_lift_m_s2: The swinging foot's largest vertical acceleration.
        reach, stretch: The farthest that a foot may be from its hip, along the ground and in all.
        settled_s: This long before touchdown, the policy's output is final.
        least_swing_s: The swing is never planned over less time.
        trim_gain: The fraction of a speed's error that one step adds to the policy's command.
        command_change: How quickly a command may change, as a fraction of gravity.
    """

    stance_weights: tuple[float, float, float, float] = (30.0, 0.3, 0.4, 6.0)
    stance_damping: float = 28.0
    pressure_weight: float = 32.0
    pressure_gain: float = 4.0
    height_weight: float = 2.8
    height_frequency: float = 8.7
    swing_weights: tuple[float, float, float] = (1.0, 6.0, 0.48)
    swing_frequencies: tuple[float, float] = (33.0, 25.0)
    pelvis_weights: tuple[float, float] = (0.5, 0.2)
    pelvis_frequency: float = 18.0
    upper_weight: float = 0.5
    upper_frequency: float = 11.0
    grip: float = 0.95
    twist: float = 0.8
    sole_used: float = 0.85
    least_load: float = 0.3
    motor_damping: float = 100.0
    speed_memory: float = 0.6
    blend_s: float = 0.08
    lift: float = 0.08
    sharpness: float = 0.25
    most_lift_m_s2: float = 38.0
    reach: float = 0.535
    stretch: float = 0.98
    settled_s: float = 0.054
    least_swing_s: float = 0.055
    trim_gain: float = 0.25
    command_change: float = 0.25


def spring(frequency: float, error: Any, rate: Any) -> Any:
    """The acceleration that closes an error which is now shrinking at this rate."""
    return frequency * (frequency * error - 2 * rate)
