"""The CSV logs of the lab's C++ controller.

Their header line is stale, so columns are taken by place. Quaternions are xyzw.
"""

from pathlib import Path

import numpy as np

from pipeline.flight_logs.flight import Flight
from pipeline.twin import Trace
from robot.errors import BadInputError
from robot.table import Table

_WIDTHS = {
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
_SIMULATOR_WIDTH = sum(_WIDTHS.values())
_HARDWARE_WIDTH = _SIMULATOR_WIDTH + 3  # the joystick's command
_CONTACT_ABOVE = 0.1
_NORM_TOLERANCE = 0.1


def read_lab_csv(path: str | Path) -> Flight:
    """Rows that cannot be used are left out and counted in the notes, or else named in an error."""
    table, notes = Table(path), []
    rows = _rows(table)
    if len(rows) < len(table.rows):
        notes.append(f"Line {table.rows[-1][0]} is cut short, and was left out.")
    split = np.split(rows, np.cumsum(list(_WIDTHS.values())), axis=1)
    column = dict(zip(_WIDTHS, split, strict=False))

    usable = np.isfinite(rows[:, :_SIMULATOR_WIDTH]).all(axis=1)
    for name in ("quat", "desired_quat"):
        usable &= np.abs(np.hypot.reduce(column[name], axis=1) - 1.0) < _NORM_TOLERANCE
    if usable.mean() <= 0.5:
        raise table.error(
            table.rows[int(usable.argmin())][0],
            "most rows, from this one, hold numbers that are not finite, or no unit quaternions "
            "in columns 16 to 23. Were columns moved, or decimal marks lost in a spreadsheet?",
        )
    if not usable.all():
        notes.append(
            "Rows left out for a number that is not finite or a quaternion that is not a unit: "
            f"{np.sum(~usable)}, the first on line {table.rows[int(usable.argmin())][0]}."
        )
    keep = _advancing(table, rows[:, 0], np.flatnonzero(usable))
    if repeated := usable.sum() - len(keep):
        notes.append(f"Rows left out for repeating the time of the row before: {repeated}.")

    def wxyz(name: str) -> np.ndarray:
        quat = np.roll(column[name][keep], 1, axis=1)
        return quat / np.linalg.norm(quat, axis=1, keepdims=True)

    trace = Trace(
        time_s=column["time"][keep, 0],
        contact=column["contact"][keep, 0] > _CONTACT_ABOVE,
        position_m=column["position"][keep],
        velocity_m_s=column["velocity"][keep],
        quat_wxyz=wxyz("quat"),
        desired_quat_wxyz=wxyz("desired_quat"),
        rate_rad_s=column["rate"][keep],
        wheel_speeds_rad_s=column["wheel_speeds"][keep],
        torques_nm=column["torques"][keep],
        goal_m=np.zeros((len(keep), 2)),
        leg_m=column["leg"][keep, 0],
    )
    return Flight(trace, notes=tuple(notes))


def _rows(table: Table) -> np.ndarray:
    """Every row, but for the last if it is cut short."""
    if len(table.rows) < 2:
        raise BadInputError(
            f"{table.path} is not a flight log: it is not MCAP, and has under two rows of numbers"
        )
    width = len(table.numbers(table.rows[0]))
    if width not in (_SIMULATOR_WIDTH, _HARDWARE_WIDTH):
        raise table.error(
            table.rows[0][0],
            f"the row has {width} numbers, but the lab's logs have {_SIMULATOR_WIDTH} from the "
            f"simulator or {_HARDWARE_WIDTH} from the robot. Were columns added or removed, or "
            "are commas both separators and decimal marks?",
        )
    rows = np.empty((len(table.rows), width))
    for index, row in enumerate(table.rows):
        try:
            numbers = table.numbers(row)
            if len(numbers) != width:
                raise table.error(row[0], f"the row has {len(numbers)} numbers, not {width}")
        except BadInputError:
            if row is table.rows[-1]:
                return rows[:-1]
            raise
        rows[index] = numbers
    return rows


def _advancing(table: Table, time_s: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those of `rows` whose time is later than that of the one before."""
    steps_s = np.diff(time_s[rows], prepend=-np.inf)
    if (steps_s < 0).any():
        back = int(np.argmax(steps_s < 0))
        raise table.error(
            table.rows[rows[back]][0],
            f"time goes back from {time_s[rows[back - 1]]:g} to {time_s[rows[back]]:g} s. "
            "Keep one flight in a file, in order of time.",
        )
    return rows[steps_s > 0]
