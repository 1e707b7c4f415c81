import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from robot import archer, rotations, wheels
from robot.elementwise import FLOATS

lean = st.floats(-1.4, 1.4)
turn = st.tuples(*[st.one_of(st.floats(-1.8, 1.8), st.floats(-1e-9, 1e-9))] * 3)
quick = settings(max_examples=50, deadline=None)


def wxyz(rotation):
    return tuple(rotation.as_quat(scalar_first=True).tolist())


@quick
@given(turn, turn, st.sampled_from([1.0, -1.0]))
def test_attitude_error_is_the_log_map_for_either_sign(desired, error, sign):
    desired = Rotation.from_rotvec(desired)
    actual = tuple(sign * part for part in wxyz(desired * Rotation.from_rotvec(error)))
    assert rotations.attitude_error(FLOATS, wxyz(desired), actual) == pytest.approx(error, abs=1e-9)


@quick
@given(lean, lean, st.floats(-3.1, 3.1))
def test_lean_and_yaw_follow_the_labs_convention(a, b, yaw):
    quat = rotations.multiply(rotations.from_lean(FLOATS, (a, b)), rotations.from_yaw(FLOATS, yaw))
    expected = Rotation.from_euler("XYZ", [-b, a, yaw])
    assert rotations.rotate(quat, (1.0, 2.0, 3.0)) == pytest.approx(expected.apply([1.0, 2.0, 3.0]))
    leg = (np.sin(a), np.cos(a) * np.sin(b), np.cos(a) * np.cos(b))
    assert rotations.up_axis(quat) == pytest.approx(leg, abs=1e-9)
    assert rotations.lean_of(FLOATS, quat) == pytest.approx((a, b), abs=1e-9)
    assert rotations.yaw_of(FLOATS, quat) == pytest.approx(yaw, abs=1e-9)


def test_lean_rate_matches_finite_differences():
    attitude, rate = Rotation.from_euler("XYZ", [0.4, -0.3, 2.0]), np.array([1.0, -2.0, 0.5])
    before, after = (
        np.array(rotations.lean_of(FLOATS, wxyz(attitude * Rotation.from_rotvec(rate * dt))))
        for dt in (-1e-6, 1e-6)
    )
    found = rotations.lean_rate_of(FLOATS, wxyz(attitude), tuple(rate))
    assert found == pytest.approx((after - before) / 2e-6, abs=1e-7)


def test_each_wheel_spins_about_its_own_position():
    places = np.array(archer.WHEEL_POSITIONS_M)
    directions = places / np.linalg.norm(places, axis=1, keepdims=True)
    np.testing.assert_allclose(wheels.AXES, directions, atol=2e-3)


@quick
@given(st.tuples(*[st.floats(-1e6, 1e6)] * 3), st.floats(0.1, 3.0))
def test_saturation_keeps_the_direction_and_the_limit(body_torque, limit):
    wanted = np.array(wheels.allocate(body_torque))
    sent = np.array(wheels.saturate(FLOATS, tuple(wanted), limit))
    assert np.abs(sent).max() <= limit
    scale = limit / max(np.abs(wanted).max(), limit)
    np.testing.assert_allclose(-sent @ wheels.AXES, scale * np.array(body_torque), atol=1e-9)
