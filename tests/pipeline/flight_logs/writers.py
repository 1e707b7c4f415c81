"""A Trace saved as each kind of log, for any test that needs one."""

import numpy as np

from robot.controller import Command, ControllerSettings
from robot.flight_log import LogWriter, pack_tick
from robot.state import State

STALE_HEADER = "t,contact,x,y,z,q_w,q_x,q_y,q_z,l,wheel_pos1,wheel_pos2,wheel_pos3,x_dot,y_dot"


def write_mcap(path, trace, trim_rad=None, tracked=None):
    """As the runtime writes it, in chunks of 500 ticks. Returns the path."""
    with open(path, "wb") as stream:
        log = LogWriter(stream)
        if trim_rad is not None:
            controller = ControllerSettings(trim_rad=trim_rad).to_dict()
            event = {"event": "bundle", "message": "version 1 is in use", "version": 1}
            log.add_event({"time_s": 0.0, **event, "controller": controller})
        for i, time_s in enumerate(trace.time_s):
            motion = trace.position_m[i], trace.velocity_m_s[i], trace.quat_wxyz[i]
            spin = trace.rate_rad_s[i], trace.wheel_speeds_rad_s[i]
            state = State(time_s, trace.contact[i], *motion, *spin, trace.leg_m[i])
            command = Command(trace.torques_nm[i], trace.desired_quat_wxyz[i], (0.0, 0.0))
            seen = tracked is None or tracked[i]
            log.add_tick(pack_tick(state, command, trace.goal_m[i], 1, seen))
            if i % 500 == 499:
                log.flush()
        log.finish()
    return path


def write_lab_csv(path, trace, hardware=False):
    """As the lab writes it: a stale header, xyzw, six digits, "," and ", ". Returns the path.

    Columns that a Trace lacks hold values that no reader should pick up.
    """

    def unused(value, width=1):
        return np.full((len(trace.time_s), width), value)

    groups = [
        trace.time_s[:, None],
        trace.contact[:, None],
        unused(1),
        trace.position_m,
        trace.leg_m[:, None],
        trace.velocity_m_s,
        unused(7.5),
        unused(0.5, 4),
        trace.quat_wxyz[:, [1, 2, 3, 0]],
        trace.desired_quat_wxyz[:, [1, 2, 3, 0]],
        trace.rate_rad_s,
        np.hstack([unused(8.5), trace.torques_nm]),
        unused(9.5, 3),
        trace.wheel_speeds_rad_s,
        *([unused(6.5, 3)] if hardware else []),
    ]
    row = ",".join(", ".join(["%g"] * group.shape[1]) for group in groups)
    np.savetxt(path, np.hstack(groups), fmt=row, header=STALE_HEADER, comments="")
    return path
