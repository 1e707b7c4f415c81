"""The few functions that let one formula run on floats or on NumPy arrays.

The controller and the estimator work on tuples of numbers. On the robot each number is a Python
float, many times quicker than a small array. In the twin each may be an array with one entry a
robot, so that a whole batch passes through the very same code. The twin compiles that code from
what it does to such arrays, so it may branch on a robot's numbers only through `any`.
"""

from __future__ import annotations

import math
from typing import Any, Callable, NamedTuple, Tuple

import numpy as np

Number = Any  # A float or bool, or a one-dimensional array of them.
Pair = Tuple[Number, Number]
Vector = Tuple[Number, Number, Number]
Quaternion = Tuple[Number, Number, Number, Number]


class Ops(NamedTuple):
    """What cannot be written with operators. `where` evaluates both branches, on floats too."""

    where: Callable[..., Any]
    any: Callable[..., Any]
    minimum: Callable[..., Any]
    maximum: Callable[..., Any]
    sqrt: Callable[..., Any]
    sin: Callable[..., Any]
    cos: Callable[..., Any]
    atan2: Callable[..., Any]


def _choose(condition: bool, if_true: float, if_false: float) -> float:
    return if_true if condition else if_false


def _any(conditions: Number) -> bool:
    """As `np.any`, in a tenth of its time."""
    return bool(np.count_nonzero(conditions))


FLOATS = Ops(_choose, bool, min, max, math.sqrt, math.sin, math.cos, math.atan2)
ARRAYS = Ops(np.where, _any, np.minimum, np.maximum, np.sqrt, np.sin, np.cos, np.arctan2)


def select(ops: Ops, condition: Number, if_true: Any, if_false: Any) -> Any:
    """`where` for tuples of numbers."""
    if ops is FLOATS:
        return if_true if condition else if_false
    return tuple(map(ops.where, [condition] * len(if_true), if_true, if_false))
