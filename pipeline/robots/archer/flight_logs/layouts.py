"""Where the lab's three CSV layouts keep each quantity. Quaternions are xyzw in all of them."""

from robot.csv_table import Table

# For each quantity, its columns, counted from 0. "imu_quat" and "goal" may be absent.
Layout = dict[str, list[int]]

# The layout of 2024 has a stale header, so its columns are known by place alone.
_OLDEST_WIDTHS = {
    "time": 1,
    "contact": 1,
    "pose_updated": 1,
    "position": 3,
    "leg": 1,
    "velocity": 3,
    "leg_rate": 1,
    "imu_quat": 4,
    "quat": 4,
    "desired_quat": 4,
    "rate": 3,
    "leg_command": 1,
    "torques": 3,
    "attitude_error": 3,
    "wheel_speeds": 3,
}
_SIMULATOR_WIDTH = sum(_OLDEST_WIDTHS.values())
_HARDWARE_WIDTH = _SIMULATOR_WIDTH + 3  # the joystick's command

_SHARED_NAMES = {
    "time": "t",
    "contact": "contact",
    "position": "x y z",
    "leg": "legpos",
    "torques": "tau1 tau2 tau3",
}
_BRANCH_NAMES = {
    "master": {
        "velocity": "vx vy vz",
        "quat": "q_x q_y q_z q_w",
        "desired_quat": "qd_x qd_y qd_z qd_w",
        "rate": "w_1 w_2 w_3",
        "wheel_speeds": "wheel_vel1 wheel_vel2 wheel_vel3",
    },
    "TRO": {
        "velocity": "xdot ydot zdot",
        "quat": "qx qy qz qw",
        "desired_quat": "qxdes qydes qzdes qwdes",
        "rate": "wx wy wz",
        "wheel_speeds": "wheelvel1 wheelvel2 wheelvel3",
    },
}


def layout_of(table: Table, width: int) -> tuple[str, Layout]:
    """The name and the layout of a table whose rows have `width` numbers, or BadInputError."""
    header = [name.lower() for name in table.header]
    for branch, names in _BRANCH_NAMES.items():
        # The stale header shares many names with these, but none for the desired attitude.
        if set(names["desired_quat"].split()) & set(header):
            return branch, _by_name(table, header, width, branch)
    if width not in (_SIMULATOR_WIDTH, _HARDWARE_WIDTH):
        raise table.error(
            table.rows[0][0],
            f"the row has {width} numbers. The lab's logs of 2024 have {_SIMULATOR_WIDTH} from "
            f"the simulator or {_HARDWARE_WIDTH} from the robot, and its newer ones need their "
            "header just above the first row. Were columns added or removed, or are commas both "
            "separators and decimal marks?",
        )
    places = iter(range(width))
    return "2024", {key: [next(places) for _ in range(n)] for key, n in _OLDEST_WIDTHS.items()}


def _by_name(table: Table, header: list[str], width: int, branch: str) -> Layout:
    wanted = {key: names.split() for key, names in (_SHARED_NAMES | _BRANCH_NAMES[branch]).items()}
    present = header[:width]
    if missing := [name for names in wanted.values() for name in names if name not in present]:
        raise table.error(
            table.rows[0][0],
            f"the header is that of the lab's branch {branch}, but the rows have no column for "
            f"{', '.join(missing)}.",
        )
    layout = {key: [header.index(name) for name in names] for key, names in wanted.items()}
    if "cmd1" in present and "cmd2" in present:
        layout["goal"] = [header.index("cmd1"), header.index("cmd2")]
    elif "des_cmd" in header[: width - 1]:
        # One name stands for the whole command vector, and the names after it are wrong.
        start = header.index("des_cmd")
        layout["goal"] = [start, start + 1]
    return layout
