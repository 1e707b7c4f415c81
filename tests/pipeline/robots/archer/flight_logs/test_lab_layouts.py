"""The lab's three layouts, and the trim that its controller takes out of them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pipeline.robots.archer.flight_logs import read_flight
from pipeline.robots.archer.flight_logs.flight import HiddenTrimTrace
from pipeline.robots.archer.twin import hops_of
from robot.errors import BadInputError
from tests.pipeline.robots.archer.flight_logs.traces import ATTITUDES, TRIM_RAD, assert_same, part
from tests.pipeline.robots.archer.flight_logs.writers import (
    write_lab_csv,
    write_master_csv,
    write_tro_csv,
)

NEWER = [write_master_csv, write_tro_csv]


@pytest.mark.parametrize("hardware", [False, True])
@pytest.mark.parametrize("trim_rad", [TRIM_RAD, (0.0, 0.0), (0.12, -0.2)])
def test_the_oldest_gives_its_trim_and_the_bodys_own_attitude(trace, tmp_path, hardware, trim_rad):
    flight = read_flight(write_lab_csv(tmp_path / "log.csv", trace, hardware, trim_rad))
    assert_same(flight.trace, trace, but=["goal_m"])
    assert (flight.trim_rad, flight.has_goal, flight.notes) == (trim_rad, False, ())
    assert not isinstance(flight.trace, HiddenTrimTrace)


def test_a_trim_is_followed_as_the_operator_steps_it(trace, tmp_path):
    trims = np.outer(trace.time_s // 0.45, [0.01, -0.001]) + TRIM_RAD
    flight = read_flight(write_lab_csv(tmp_path / "log.csv", trace, trim_rad=trims))
    assert_same(flight.trace, trace, but=["goal_m"])
    np.testing.assert_allclose(flight.trims_rad, trims, atol=5e-6)
    assert flight.trim_rad == pytest.approx((0.0144, -0.0066))


def test_a_robot_that_ends_on_its_side_keeps_its_trim(trace, tmp_path):
    toppling = Rotation.from_rotvec(np.outer(np.clip(5 * trace.time_s - 2, 0, 1.6), [0, 1, 0]))
    quats = toppling * Rotation.from_quat(trace.quat_wxyz, scalar_first=True)
    fallen = replace(trace, quat_wxyz=quats.as_quat(scalar_first=True))
    flight = read_flight(write_lab_csv(tmp_path / "log.csv", fallen, trim_rad=TRIM_RAD))
    assert np.abs(flight.trims_rad - TRIM_RAD).max() < 1e-5


NOT_THE_IMU = {
    "zeros": lambda quats: 0 * quats,
    "not a number": lambda quats: np.nan * quats,
    "frozen": lambda quats: np.tile([0.0, 0, 0, 1], (len(quats), 1)),
    "wxyz": lambda quats: np.roll(quats, 1, axis=1),
    "mounted askew": lambda quats: (
        Rotation.from_quat(quats) * Rotation.from_euler("z", 1.0)
    ).as_quat(),
    "tipped": lambda quats: (Rotation.from_quat(quats) * Rotation.from_euler("x", 0.5)).as_quat(),
}


@pytest.mark.parametrize("how", NOT_THE_IMU)
def test_no_trim_is_made_up_from_columns_that_are_not_the_imus(trace, tmp_path, how):
    imu = NOT_THE_IMU[how](trace.quat_wxyz[:, [1, 2, 3, 0]])
    flight = read_flight(write_lab_csv(tmp_path / "log.csv", trace, True, TRIM_RAD, imu))
    assert (flight.trim_rad, flight.trims_rad) == (None, None)
    assert isinstance(flight.trace, HiddenTrimTrace) and len(flight.trace.time_s) == 2001
    assert "cannot give the trim" in flight.notes[0]


def test_tro_gives_the_bodys_own_attitude_and_its_floor_is_found(trace, tmp_path):
    flight = read_flight(write_tro_csv(tmp_path / "log.csv", trace))
    assert_same(flight.trace, trace, but=["position_m"])
    np.testing.assert_allclose(flight.trace.position_m, trace.position_m, atol=0.002)
    assert flight.has_goal and not isinstance(flight.trace, HiddenTrimTrace)
    assert len(flight.notes) == 1 and "measured from the start" in flight.notes[0]


@pytest.mark.parametrize("write", [write_lab_csv, *NEWER])
@pytest.mark.parametrize("yaw_rad", [0.0, 0.9, 2.44])
def test_quaternions_in_the_other_order_are_named(trace, tmp_path, write, yaw_rad):
    """The last yaw ends facing backward, where the other order also looks upright."""

    def turned(order):
        turn = Rotation.from_euler("z", yaw_rad)
        quats = {name: getattr(trace, name) for name in ATTITUDES}
        quats = {k: turn * Rotation.from_quat(v, scalar_first=True) for k, v in quats.items()}
        return replace(trace, **{k: v.as_quat()[:, order] for k, v in quats.items()})

    assert len(read_flight(write(tmp_path / "log.csv", turned([3, 0, 1, 2]))).trace.time_s) == 2001
    with pytest.raises(BadInputError, match="in the order w, x, y, z"):
        read_flight(write(tmp_path / "log.csv", turned([2, 3, 0, 1])))


def test_master_gives_the_goal_and_says_that_it_hides_the_trim(trace, tmp_path):
    flight = read_flight(write_master_csv(tmp_path / "log.csv", trace, TRIM_RAD))
    assert_same(flight.trace, trace, but=ATTITUDES)
    found, expected = hops_of(flight.trace), hops_of(trace, TRIM_RAD)
    for name in ("lean_rad", "desired_lean_rad", "yaw_rad"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=5e-6)
    assert (flight.trim_rad, flight.has_goal) == (None, True)
    assert isinstance(flight.trace, HiddenTrimTrace)
    assert len(flight.notes) == 1 and "cannot give the trim" in flight.notes[0]


@pytest.mark.parametrize("length", [0, 1, 2, 3, 8, 11, 40])
def test_masters_command_may_have_any_length(trace, tmp_path, length):
    """With 8 or 11 entries, its rows are as long as the oldest layout's."""
    short = part(trace, slice(150, 200))
    flight = read_flight(write_master_csv(tmp_path / "log.csv", short, command_length=length))
    assert flight.has_goal == (length >= 2)
    assert_same(flight.trace, short if length >= 2 else replace(short, goal_m=0 * short.goal_m))


def rewritten(path, change):
    rows = [line.replace(" ", "").split(",") for line in path.read_text().splitlines()]
    path.write_text("\n".join(",".join(change(row)) for row in rows))
    return path


def test_columns_are_found_by_name_in_any_order_and_case(trace, tmp_path):
    short = part(trace, slice(150, 200))
    path = write_tro_csv(tmp_path / "log.csv", short)
    clean = read_flight(path).trace
    rewritten(path, lambda row: [cell.upper() for cell in row[::-1]])
    assert_same(read_flight(path).trace, clean)


@pytest.mark.parametrize("write", NEWER)
def test_a_newer_log_may_end_mid_line(trace, tmp_path, write):
    path = write(tmp_path / "log.csv", part(trace, slice(150, 200)))
    clean = read_flight(path).trace
    path.write_text(path.read_text()[:-20])
    flight = read_flight(path)
    assert_same(flight.trace, part(clean, slice(-1)))
    assert "Line 51 is cut short" in flight.notes[0]


@pytest.mark.parametrize(("write", "name"), [(write_master_csv, "vy"), (write_tro_csv, "zdot")])
def test_a_missing_column_is_named(trace, tmp_path, write, name):
    path = write(tmp_path / "log.csv", part(trace, slice(150, 200)))
    place = path.read_text().replace(" ", "").split(",").index(name)
    with pytest.raises(BadInputError, match=f"no column for {name}\\."):
        read_flight(rewritten(path, lambda row: row[:place] + row[place + 1 :]))


@pytest.mark.parametrize("length", [5, 8, 11])
def test_a_newer_log_without_its_header_is_not_taken_for_the_oldest(trace, tmp_path, length):
    path = write_master_csv(tmp_path / "log.csv", trace, command_length=length)
    path.write_text(path.read_text().partition("\n")[2])
    with pytest.raises(BadInputError, match="header"):
        read_flight(path)
