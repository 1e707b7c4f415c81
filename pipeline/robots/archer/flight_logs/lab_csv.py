"""The CSV logs of the lab's C++ controller, in its three layouts. All quaternions are xyzw."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from pipeline.robots.archer.flight_logs.flight import Flight, HiddenTrimTrace, with_trim
from pipeline.robots.archer.flight_logs.lab_attitude import is_scalar_first, recovered_trims
from pipeline.robots.archer.flight_logs.thinning import Rows, sizes_of
from pipeline.robots.archer.twin import Trace
from pipeline.robots.archer.twin.trace import stances_of
from robot import limits
from robot.archer import FOOT_RADIUS_M
from robot.csv_table import Table
from robot.errors import BadInputError
from robot.runtime.packets import CONTACT_ABOVE

_NORM_TOLERANCE = 0.1
_NUMBERS_IN_A_BLOCK = 200_000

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


def read_lab_csv(path: str | Path, thinned: bool = False) -> Flight:
    """Rows that cannot be used are left out and counted in the notes, or else named in an error.

    Branch TRO logs the body's own attitudes, as we do. The other layouts take the trim out of them.
    Where the log gives that trim it is put back, and otherwise the trace is a `HiddenTrimTrace`.
    """
    table = Table(path, limit=limits.LOG)
    branch, column, notes = _usable_columns(table, thinned)
    time_s, quat = column["time"][:, 0], _unit_wxyz(column["quat"])
    if is_scalar_first(time_s, column["quat"], column["rate"]):
        raise BadInputError(
            f"{path}: the attitude follows the body's rate only if its quaternions are read in the "
            "order w, x, y, z. The lab's logs have x, y, z, w: move the columns of every "
            "quaternion into that order."
        )
    trims = None
    if "imu_quat" in column:
        trims = recovered_trims(time_s, _unit_wxyz(column["imu_quat"]), quat)
    trace = (HiddenTrimTrace if trims is None and branch != "TRO" else Trace)(
        time_s=time_s,
        contact=column["contact"][:, 0] > CONTACT_ABOVE,
        position_m=column["position"],
        velocity_m_s=column["velocity"],
        quat_wxyz=quat,
        desired_quat_wxyz=_unit_wxyz(column["desired_quat"]),
        rate_rad_s=column["rate"],
        wheel_speeds_rad_s=column["wheel_speeds"],
        torques_nm=column["torques"],
        goal_m=column.get("goal", np.zeros((len(time_s), 2))),
        leg_m=column["leg"][:, 0],
    )
    if branch == "TRO":
        trace, note = _above_the_floor(trace)
        return Flight(trace, has_goal="goal" in column, notes=(*notes, note))
    if trims is None:
        cause = "does not follow the attitude" if "imu_quat" in column else "is not in this layout"
        notes.append(
            "The log cannot give the trim: the lab's controller takes it out of the attitude, "
            f"and the IMU's raw quaternion {cause}."
        )
        return Flight(trace, has_goal="goal" in column, notes=tuple(notes))
    a, b = (trims[-1].round(5) + 0.0).tolist()
    return Flight(with_trim(trace, trims), (a, b), notes=tuple(notes), trims_rad=trims)


def _above_the_floor(trace: Trace) -> tuple[Trace, str]:
    """The trace with z counted from where the foot lands, and a note that says so."""
    note, (touchdowns, _) = "This layout's z is measured from the start", stances_of(trace)
    if not len(touchdowns := touchdowns[touchdowns > 0]):
        return trace, f"{note}, and the log has no touchdown to find the floor by."
    # The foot lands between two samples, and moves by millimetres in one.
    foot_m = trace.foot_m[:, 2]
    floor_m = np.median(foot_m[touchdowns - 1] + foot_m[touchdowns]) / 2 - FOOT_RADIUS_M
    note += f". The floor is taken to be where ARCHER's foot lands, at z = {floor_m:.3f} m."
    return replace(trace, position_m=trace.position_m - [0.0, 0.0, floor_m]), note


def _unit_wxyz(quat_xyzw: np.ndarray) -> np.ndarray:
    """NaN in the rows that are far from a unit."""
    norm = np.hypot.reduce(quat_xyzw, axis=1, keepdims=True)
    return np.roll(quat_xyzw, 1, axis=1) / np.where(abs(norm - 1) < _NORM_TOLERANCE, norm, np.nan)


def _usable_columns(table: Table, thinned: bool) -> tuple[str, dict[str, np.ndarray], list[str]]:
    """The layout's name, each quantity in the usable rows, [n, k], and notes on the other rows."""
    start = list(islice(table.rows, 2))
    if len(start) < 2:
        raise BadInputError(
            f"{table.path} is not a flight log: it is not MCAP, and has under two rows of numbers"
        )
    width = len(table.numbers(start[0]))
    branch, layout = _layout_of(table, width, start[0][0])
    found = Rows(partial(_for_thinning, layout) if thinned else None)
    notes = _read_rows(table, chain(start, table.rows), width, found) + found.notes
    rows = found.joined()
    lines = rows[:, -1].astype(int)

    needed = [place for key, places in layout.items() if key != "imu_quat" for place in places]
    usable = np.isfinite(rows[:, needed]).all(axis=1)
    for name in ("quat", "desired_quat"):
        usable &= np.isfinite(_unit_wxyz(rows[:, layout[name]])[:, 0])
    if usable.mean() <= 0.5:
        quat, desired = (min(layout[name]) + 1 for name in ("quat", "desired_quat"))
        raise table.error(
            lines[usable.argmin()],
            "most rows, from this one, hold numbers that are not finite, or no unit quaternions "
            f"starting in columns {quat} and {desired}. Were columns moved, the header removed, "
            "or decimal marks lost in a spreadsheet?",
        )
    if not usable.all():
        notes.append(
            "Rows left out for a number that is not finite or a quaternion that is not a unit: "
            f"{np.sum(~usable)}, the first on line {lines[usable.argmin()]}."
        )
    keep = _advancing(table, lines, rows[:, layout["time"][0]], np.flatnonzero(usable))
    if repeated := usable.sum() - len(keep):
        notes.append(f"Rows left out for repeating the time of the row before: {repeated}.")
    return branch, {key: rows[:, places][keep] for key, places in layout.items()}, notes


def _read_rows(
    table: Table, lines: Iterator[tuple[int, str]], width: int, found: Rows
) -> list[str]:
    """Add every row, with its line's number last. Returns a note if the last row is cut short."""
    block: list[list[float]] = []
    notes = []
    for count, row in enumerate(lines):
        try:
            if len(numbers := table.numbers(row)) != width:
                raise table.error(row[0], f"the row has {len(numbers)} numbers, not {width}")
        except BadInputError:
            if next(lines, None):
                raise
            notes.append(f"Line {row[0]} is cut short, and was left out.")
            break
        if count >= limits.LOG_SAMPLES:
            raise table.error(row[0], f"a log may have at most {limits.LOG_SAMPLES:,} samples")
        block.append([*numbers, row[0]])
        if len(block) * width >= _NUMBERS_IN_A_BLOCK:
            found.add(np.array(block))
            block = []
    found.add(np.reshape(block, (-1, width + 1)))
    return notes


def _for_thinning(layout: Layout, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    moving = (rows[:, layout[name]] for name in ("velocity", "quat", "wheel_speeds", "torques"))
    return rows[:, layout["time"][0]], rows[:, layout["contact"]] > CONTACT_ABOVE, sizes_of(*moving)


def _advancing(table: Table, lines: np.ndarray, time_s: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those of `rows` whose time is later than that of the one before."""
    steps_s = np.diff(time_s[rows], prepend=-np.inf)
    if (steps_s < 0).any():
        back = int(np.argmax(steps_s < 0))
        raise table.error(
            lines[rows[back]],
            f"time goes back from {time_s[rows[back - 1]]:g} to {time_s[rows[back]]:g} s. "
            "Keep one flight in a file, in order of time.",
        )
    return rows[steps_s > 0]


def _layout_of(table: Table, width: int, line: int) -> tuple[str, Layout]:
    """The name and the layout of a table whose rows have `width` numbers, or BadInputError."""
    header = [name.lower() for name in table.header]
    for branch, names in _BRANCH_NAMES.items():
        # The stale header shares many names with these, but none for the desired attitude.
        if set(names["desired_quat"].split()) & set(header):
            return branch, _by_name(table, header, width, branch, line)
    if width not in (_SIMULATOR_WIDTH, _HARDWARE_WIDTH):
        raise table.error(
            line,
            f"the row has {width} numbers. The lab's logs of 2024 have {_SIMULATOR_WIDTH} from "
            f"the simulator or {_HARDWARE_WIDTH} from the robot, and its newer ones need their "
            "header just above the first row. Were columns added or removed, or are commas both "
            "separators and decimal marks?",
        )
    places = iter(range(width))
    return "2024", {key: [next(places) for _ in range(n)] for key, n in _OLDEST_WIDTHS.items()}


def _by_name(table: Table, header: list[str], width: int, branch: str, line: int) -> Layout:
    wanted = {key: names.split() for key, names in (_SHARED_NAMES | _BRANCH_NAMES[branch]).items()}
    present = header[:width]
    if missing := [name for names in wanted.values() for name in names if name not in present]:
        raise table.error(
            line,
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
