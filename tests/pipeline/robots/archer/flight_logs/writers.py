"""A Trace saved as each kind of log, for any test that needs one."""

import numpy as np
from scipy.spatial.transform import Rotation

from robot.controller import Command, ControllerSettings
from robot.flight_log import LogWriter, pack_tick
from robot.state import RobotState

STALE_HEADER = "t,contact,x,y,z,q_w,q_x,q_y,q_z,l,wheel_pos1,wheel_pos2,wheel_pos3,x_dot,y_dot"
MASTER_HEADER = (
    "t,contact,x,y,z,legpos,vx,vy,vz,legvel,q_x,q_y,q_z,q_w,qd_x,qd_y,qd_z,qd_w,w_1,w_2,w_3,"
    "tau_foot,tau1,tau2,tau3,wheel_vel1,wheel_vel2,wheel_vel3,des_cmd,graph_sol,sol,obst"
)
TRO_HEADER = (
    "t, contact, legpos, legvel, x, y, z, xdot, ydot, zdot, qx, qy, qz, qw, wx, wy, wz, wxunfilt, "
    "wyunfilt, wzunfilt, qxdes, qydes, qzdes, qwdes, taufoot, tau1, tau2, tau3, wheelvel1, "
    f"wheelvel2, wheelvel3, {', '.join(f'seen{i}' for i in range(30))}, cmd1,cmd2,cmd3,cmd4,cmd5"
)


def write_mcap(path, trace, trim_rad=None, tracked=None, events=()):
    """As the runtime writes it, in chunks of 500 ticks. Returns the path."""
    with open(path, "wb") as stream:
        log = LogWriter(stream)
        if trim_rad is not None:
            controller = ControllerSettings(trim_rad=trim_rad).to_dict()
            event = {"event": "bundle", "message": "version 1 is in use", "version": 1}
            log.add_event({"time_s": 0.0, **event, "controller": controller})
        for event in events:
            log.add_event(event)
        for i, time_s in enumerate(trace.time_s):
            motion = trace.position_m[i], trace.velocity_m_s[i], trace.quat_wxyz[i]
            spin = trace.rate_rad_s[i], trace.wheel_speeds_rad_s[i]
            state = RobotState(time_s, trace.contact[i], *motion, *spin, trace.leg_m[i])
            command = Command(trace.torques_nm[i], trace.desired_quat_wxyz[i], (0.0, 0.0))
            seen = tracked is None or tracked[i]
            log.add_tick(pack_tick(state, command, trace.goal_m[i], 1, seen))
            if i % 500 == 499:
                log.flush()
        log.finish()
    return path


def write_lab_csv(path, trace, hardware=False, trim_rad=(0.0, 0.0), imu_xyzw=None):
    """The lab's layout of 2024. The IMU's yaw starts anywhere and drifts, and its sign flips.

    In each of the lab's layouts, `trim_rad` is one pair or one for each sample, and the columns
    that a Trace lacks hold numbers that no reader should pick up.
    """
    drift = Rotation.from_rotvec(np.outer(2.4 - 0.05 * trace.time_s, [0, 0, 1]))
    imu = (drift * Rotation.from_quat(trace.quat_wxyz, scalar_first=True)).as_quat()
    imu[np.arange(len(imu)) % 14 < 7] *= -1
    groups = [
        *(trace.time_s, trace.contact, 1, trace.position_m, trace.leg_m, trace.velocity_m_s, 7.5),
        imu if imu_xyzw is None else imu_xyzw,
        *(_less_trim(quat, trim_rad) for quat in (trace.quat_wxyz, trace.desired_quat_wxyz)),
        *(trace.rate_rad_s, 8.5, trace.torques_nm, [9.5] * 3, trace.wheel_speeds_rad_s),
        *([[6.5] * 3] if hardware else []),
    ]
    return _save(path, STALE_HEADER, groups)


def write_master_csv(path, trace, trim_rad=(0.0, 0.0), command_length=5):
    """The layout of the lab's branch master."""
    groups = [
        *(trace.time_s, trace.contact, trace.position_m, trace.leg_m, trace.velocity_m_s, 7.5),
        *(_less_trim(quat, trim_rad) for quat in (trace.quat_wxyz, trace.desired_quat_wxyz)),
        *(trace.rate_rad_s, 8.5, trace.torques_nm, trace.wheel_speeds_rad_s),
        *[*trace.goal_m.T, *[6.5] * command_length][:command_length],
    ]
    return _save(path, MASTER_HEADER, groups)


def write_tro_csv(path, trace):
    """The layout of the lab's branch TRO. Places are measured from the start.

    The attitude is the body's own, and the trim is in the desired attitude, as in a Trace.
    """
    start_m = trace.position_m[0]
    position_m, goal_m = trace.position_m - start_m, trace.goal_m - start_m[:2]
    groups = [
        *(trace.time_s, trace.contact, trace.leg_m, 7.5, position_m, trace.velocity_m_s),
        *(np.roll(trace.quat_wxyz, -1, axis=1), trace.rate_rad_s, [5.5] * 3),
        *(np.roll(trace.desired_quat_wxyz, -1, axis=1), 8.5, trace.torques_nm),
        *(trace.wheel_speeds_rad_s, [np.nan] * 16, [9.5] * 14, goal_m, [6.5] * 3),
    ]
    return _save(path, TRO_HEADER, groups)


def _less_trim(quat_wxyz, trim_rad):
    """The attitude times the inverse of Rx(-b) Ry(a), as xyzw."""
    trim = Rotation.from_euler("XY", np.flip(trim_rad, axis=-1) * [-1, 1])
    return (Rotation.from_quat(quat_wxyz, scalar_first=True) * trim.inv()).as_quat()


def _save(path, header, groups):
    """With six digits, "," between groups and ", " within them. Returns the path."""
    count = len(groups[0])
    groups = [
        group.reshape(count, -1) if isinstance(group, np.ndarray) else np.tile(group, (count, 1))
        for group in groups
    ]
    row = ",".join(", ".join(["%g"] * group.shape[1]) for group in groups)
    np.savetxt(path, np.hstack(groups), fmt=row, header=header, comments="")
    return path
