"""Unit quaternions (wxyz, body to world) and the lean angles of the hop model.

A lean (a, b) names the body's z axis in the world, (sin a, cos a sin b, cos a cos b), and says
nothing of yaw. The attitude with that lean and a given yaw is Rx(-b) Ry(a) Rz(yaw).
"""

from __future__ import annotations

from robot.elementwise import Number, Ops, Pair, Quaternion, Vector


def multiply(left: Quaternion, right: Quaternion) -> Quaternion:
    """The rotation `right` followed by `left`."""
    a, b, c, d = left
    w, x, y, z = right
    return (
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    )


def inverse(quat: Quaternion) -> Quaternion:
    w, x, y, z = quat
    return w, -x, -y, -z


def cross(left: Vector, right: Vector) -> Vector:
    a, b, c = left
    x, y, z = right
    return b * z - c * y, c * x - a * z, a * y - b * x


def rotate(quat: Quaternion, vector: Vector) -> Vector:
    """A body-frame vector in the world frame."""
    w, x, y, z = quat
    a, b, c = vector
    p, q, r = 2.0 * (y * c - z * b), 2.0 * (z * a - x * c), 2.0 * (x * b - y * a)
    return a + w * p + y * r - z * q, b + w * q + z * p - x * r, c + w * r + x * q - y * p


def attitude_error(ops: Ops, desired: Quaternion, actual: Quaternion) -> Vector:
    """log(desired^-1 actual) in radians, body frame, the short way round for either sign."""
    a, b, c, d = desired
    w, x, y, z = multiply((a, -b, -c, -d), actual)
    # The tiny term keeps 0 / 0 away when there is no error; the ratio below then tends to 2.
    sine = ops.sqrt(x * x + y * y + z * z + 1e-30)
    scale = ops.where(w < 0.0, -2.0, 2.0) * ops.atan2(sine, abs(w)) / sine
    return scale * x, scale * y, scale * z


def from_lean(ops: Ops, lean_rad: Pair) -> Quaternion:
    """Rx(-b) Ry(a)."""
    half_a, half_b = 0.5 * lean_rad[0], 0.5 * lean_rad[1]
    ca, sa, cb, sb = ops.cos(half_a), ops.sin(half_a), ops.cos(half_b), ops.sin(half_b)
    return cb * ca, -sb * ca, cb * sa, -sb * sa


def from_yaw(ops: Ops, yaw_rad: Number) -> Quaternion:
    """Rz(yaw)."""
    return ops.cos(0.5 * yaw_rad), 0.0, 0.0, ops.sin(0.5 * yaw_rad)


def up_axis(quat: Quaternion) -> Vector:
    """The body's z axis, from foot to torso, in the world frame."""
    w, x, y, z = quat
    return 2.0 * (x * z + w * y), 2.0 * (y * z - w * x), w * w - x * x - y * y + z * z


def lean_of(ops: Ops, quat: Quaternion) -> Pair:
    x, y, z = up_axis(quat)
    return ops.atan2(x, ops.sqrt(y * y + z * z)), ops.atan2(y, z)


def yaw_of(ops: Ops, quat: Quaternion) -> Number:
    """The yaw of Rx(-b) Ry(a) Rz(yaw), within +-pi."""
    w, x, y, z = quat
    return ops.atan2(2.0 * (w * z - x * y), w * w + x * x - y * y - z * z)


def lean_rate_of(ops: Ops, quat: Quaternion, rate_rad_s: Vector) -> Pair:
    """The time derivative of `lean_of`, from the body-frame angular rate."""
    _, y, z = up_axis(quat)
    dx, dy, dz = rotate(quat, (rate_rad_s[1], -rate_rad_s[0], 0.0))
    # cos^2 a vanishes only with the leg level along x, where b has no meaning.
    cos_squared = y * y + z * z + 1e-30
    return dx / ops.sqrt(cos_squared), (z * dy - y * dz) / cos_squared
