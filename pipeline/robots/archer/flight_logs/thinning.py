"""Keeping a long log small enough for a report."""

from collections.abc import Callable

import numpy as np

Columns = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""From rows of a log to their time [n], their flags [n, k] and their sizes [n, j]."""

_MOST_WHOLE = 300_000
# Under the gap in samples that would make a hop incomplete.
_EVERY_S = 0.018


class Rows:
    """Collects blocks of rows. Given `columns`, it thins them once they are five minutes' worth.

    It then keeps a row every 18 ms, both rows at each change of a flag such as the contact, and
    each block's row with the largest of each size. So hops and extremes stay exact.
    """

    def __init__(self, columns: Columns | None) -> None:
        self._columns, self._count = columns, 0
        self._thinned: list[np.ndarray] = []
        self._whole: list[np.ndarray] = []

    @property
    def notes(self) -> list[str]:
        said = "This log is long, so between touchdowns only one sample in 18 ms was read."
        return [said] if self._thinned else []

    def add(self, block: np.ndarray) -> None:
        self._count += len(block)
        self._whole.append(block)
        if self._columns and self._count > _MOST_WHOLE:
            self._thinned += [
                each[_kept(*self._columns(each))] for each in self._whole if len(each)
            ]
            self._whole.clear()

    def joined(self) -> np.ndarray:
        return np.concatenate([*self._thinned, *self._whole])


def _kept(time_s: np.ndarray, flags: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        keep = np.diff(time_s // _EVERY_S, prepend=np.nan) != 0
    changes = np.flatnonzero((flags[1:] != flags[:-1]).any(axis=1))
    keep[changes] = keep[changes + 1] = keep[-1] = True
    keep[np.nan_to_num(sizes).argmax(axis=0)] = True
    return keep


def sizes_of(
    velocity: np.ndarray, quat_xy: np.ndarray, wheel_speeds: np.ndarray, torques: np.ndarray
) -> np.ndarray:
    """What a report gives the largest of: speed, tilt, a wheel's speed and a torque."""
    lengths = (np.hypot(*each[:, :2].T) for each in (velocity, quat_xy))
    return np.column_stack([*lengths, abs(wheel_speeds).max(axis=1), abs(torques).max(axis=1)])
