"""From a torque on the body to the torques of the three flywheels."""

from __future__ import annotations

import math

from robot import archer
from robot.elementwise import Ops, Vector
from robot.rotations import rotate


def _axis(direction: Vector) -> Vector:
    norm = math.sqrt(sum(part * part for part in archer.WHEEL_FRAME_WXYZ))
    w, x, y, z = (part / norm for part in archer.WHEEL_FRAME_WXYZ)
    return rotate((w, x, y, z), direction)


AXES = (_axis((1.0, 0.0, 0.0)), _axis((0.0, 1.0, 0.0)), _axis((0.0, 0.0, 1.0)))


def allocate(body_torque_nm: Vector) -> Vector:
    """Wheel torques whose reaction is this body torque. The axes are orthonormal."""
    x, y, z = body_torque_nm
    (a, b, c), (d, e, f), (g, h, i) = AXES
    return -(a * x + b * y + c * z), -(d * x + e * y + f * z), -(g * x + h * y + i * z)


def saturate(ops: Ops, torques_nm: Vector, limit_nm: float) -> Vector:
    """Scale all three alike until the largest is within the limit, which keeps the direction."""
    a, b, c = torques_nm
    maximum = ops.maximum
    largest = maximum(maximum(abs(a), abs(b)), maximum(abs(c), limit_nm))
    # Dividing first gives exactly +-1 for the largest, so rounding cannot pass the limit.
    return a / largest * limit_nm, b / largest * limit_nm, c / largest * limit_nm


def clip(ops: Ops, torques_nm: Vector, limit_nm: float) -> Vector:
    """Limit each wheel by itself, as the firmware does. A torque that is NaN stays NaN."""
    a, b, c = (each / ops.maximum(abs(each), limit_nm) * limit_nm for each in torques_nm)
    return a, b, c


def momentum(wheel_speeds_rad_s: Vector) -> Vector:
    """The wheels' spin angular momentum in the body frame, in N m s."""
    p, q, r = wheel_speeds_rad_s
    (a, b, c), (d, e, f), (g, h, i) = AXES
    inertia = archer.WHEEL_SPIN_INERTIA_KG_M2
    return (
        inertia * (a * p + d * q + g * r),
        inertia * (b * p + e * q + h * r),
        inertia * (c * p + f * q + i * r),
    )
