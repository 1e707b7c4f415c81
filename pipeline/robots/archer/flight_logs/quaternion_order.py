"""Telling the order of a log's quaternions, by which one turns as its gyro says.

The tilt cannot tell: in the wrong order, a robot that faces backward still looks upright.
"""

import numpy as np
from scipy.spatial.transform import Rotation

# Turns are compared over so many samples, which is long beside the attitude's noise.
_SPAN = 10
_FEWEST_SPANS = 20
# The other order must miss the gyro by less than this share of both the turns and our miss.
_CLEARLY_BETTER = 0.5


def is_scalar_first(time_s: np.ndarray, quats: np.ndarray, rate_rad_s: np.ndarray) -> bool:
    """True only if the quaternions, [n, 4], are clearly wxyz and not xyzw."""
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
