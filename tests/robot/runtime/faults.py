"""Faults of the stand-in's sensors. Each starts now, and gives the function that ends it."""

import numpy as np

from robot.runtime.packets import STATE
from tests.robot.runtime.rig import dropped, unchanged

WHEELS, GYRO, QUATERNION, FOOT = range(3), range(3, 6), range(6, 10), range(10, 13)


def change_poses(rig, change):
    stream = type(rig.twin.motive).stream
    rig.twin.motive.stream = lambda time_s, pose: stream(rig.twin.motive, time_s, change(pose))
    return lambda: change_poses(rig, unchanged)


def lose_poses(rig):
    rig.frames = dropped
    return lambda: setattr(rig, "frames", unchanged)


def freeze_poses(rig, jitter_m=0.0):
    """The frame numbers go on. `jitter_m` is a standard deviation, of the attitude too."""
    first, random = [], np.random.default_rng(rig.ticks)

    def frozen(pose):
        first[:] = first or [pose]
        position, quat = (part + random.normal(0, jitter_m, len(part)) for part in first[0][:2])
        return pose._replace(position_m=tuple(position), quat_wxyz=tuple(quat))

    return change_poses(rig, frozen)


def freeze_state(rig, *parts):
    """These of the board's floats stay as they are, while the others go on."""
    held = {i: STATE.unpack(rig.twin.board.state_packet)[i] for part in parts for i in part}
    rig.states = lambda data: STATE.pack(
        *(held.get(*each) for each in enumerate(STATE.unpack(data)))
    )
    return lambda: setattr(rig, "states", unchanged)
