"""What the attitudes in a log of the lab's reveal: the trim, and the order of the quaternions."""

import numpy as np
from scipy.spatial.transform import Rotation

from robot.archer import FALLEN_TILT_RAD
from robot.rotations import inverse, up_axis

_LARGEST_TRIM_RAD = 0.3
# A trim is still between the operator's steps. Over this time, at three samples in four, it may
# change by the rounding of six digits and by a small fraction of what the body's tilt does.
_STILL_OVER_S = 0.05
_ROUNDING_RAD = 2e-5
_SHARE_OF_MOTION = 0.2

# Turns are compared over so many samples, which is long beside the attitude's noise.
_SPAN = 10
_FEWEST_SPANS = 20
# The other order must miss the gyro by less than this fraction of both the turns and our miss.
_CLEARLY_BETTER = 0.5


def recovered_trims(time_s: np.ndarray, imu: np.ndarray, attitude: np.ndarray) -> np.ndarray | None:
    """The trim (a, b) at each sample, [n, 2], from unit quaternions wxyz, [n, 4].

    The lab's controller logs attitude = Rz(any yaw) imu trim^-1, with trim = Rx(-b) Ry(a). No yaw
    moves the world's vertical, so with u and v for that vertical in the frames of the IMU and of
    the attitude, v = trim u. Those are two equations for a and b at each sample, whatever the
    quaternions' signs.

    None if the attitude is not this IMU's. Samples of a fallen robot, at which the equations are
    ill-posed, and those at which the IMU is NaN take the trim of the last good one.
    """
    u, v = (np.array(up_axis(inverse(tuple(quat.T)))) for quat in (imu, attitude))
    good = np.minimum(u[2], v[2]) > np.cos(FALLEN_TILT_RAD)
    if not good.any():
        return None
    u, v = u[:, good], v[:, good]
    # Ry(a) alone settles the x component, and Rx(-b) then turns about it.
    radius = np.hypot(u[0], u[2])
    turned = np.arcsin(np.clip(v[0] / radius, -1, 1))
    a = turned - np.arctan2(u[0], u[2])
    b = np.arctan2(v[1], v[2]) - np.arctan2(u[1], radius * np.cos(turned))
    trims = np.column_stack([a, b])

    earlier = np.searchsorted(time_s[good], time_s[good] - _STILL_OVER_S)
    change, motion = (
        np.quantile(np.linalg.norm(values - values[earlier], axis=1), 0.75)
        for values in (trims, v.T)
    )
    if change > _ROUNDING_RAD + _SHARE_OF_MOTION * motion:
        return None
    if np.median(np.abs(trims), axis=0).max() > _LARGEST_TRIM_RAD:
        return None
    return trims[np.maximum(np.cumsum(good) - 1, 0)]


def is_scalar_first(time_s: np.ndarray, quats: np.ndarray, rate_rad_s: np.ndarray) -> bool:
    """True only if the quaternions, [n, 4], are clearly wxyz and not xyzw.

    The right order is the one that turns as the gyro says. The tilt cannot tell: in the wrong
    order, a robot that faces backward still looks upright.
    """
    ends = np.arange(0, len(time_s), _SPAN)
    if len(ends) <= _FEWEST_SPANS:
        return False
    steps = rate_rad_s * np.diff(time_s, prepend=time_s[0])[:, None]
    turns = np.diff(np.cumsum(steps, axis=0)[ends], axis=0)

    def size(rows: np.ndarray) -> float:
        """A quantile, so that neither gaps in the log nor the time at rest decide."""
        return float(np.quantile(np.linalg.norm(rows, axis=1), 0.9))

    def miss(scalar_first: bool) -> float:
        attitudes = Rotation.from_quat(quats[ends], scalar_first=scalar_first)
        return size((attitudes[:-1].inv() * attitudes[1:]).as_rotvec() - turns)

    return miss(scalar_first=True) < _CLEARLY_BETTER * min(miss(scalar_first=False), size(turns))
