"""MuJoCo times each stage of each step, which takes a quarter of a small robot's step."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

import mujoco


@contextmanager
def untimed() -> Iterator[None]:
    """Give MuJoCo a clock that stands still, for the block. Only `MjData.timer` depends on it."""
    before = mujoco.get_mjcb_time()
    # Any C function from nothing to a double will do. One in Python would be slower than the clock.
    mujoco.set_mjcb_time(ctypes.pythonapi.PyFloat_GetMin)
    try:
        yield
    finally:
        mujoco.set_mjcb_time(before)
