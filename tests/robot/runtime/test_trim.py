"""The trim: learned in flight, kept for the next one, and set by the operator."""

import json

import numpy as np
import pytest
from pytest import approx

from pipeline.robots.archer.config.twin import BodyConfig
from pipeline.robots.archer.twin import ControllerConfig, Trial, TwinConfig, measure_trim
from pipeline.robots.archer.twin.sensors import Sensors
from pipeline.robots.archer.twin.trial import Push
from robot.elementwise import FLOATS
from robot.errors import BadInputError
from robot.rotations import from_lean, inverse, multiply, rotate
from robot.runtime.trim_keeper import TrimFile
from tests.robot.runtime.rig import TRIM_RAD, dropped

# Its trim is near (+0.035, -0.035), the corner that is farthest from the bundle's.
LOPSIDED = TwinConfig(body=BodyConfig(torso_centre_of_mass_m=(-0.0137, 0.0137, 0.0)))


def kept(folder):
    return json.loads((folder / "trim.json").read_text())["trims_rad"]


@pytest.mark.long
def test_a_wrong_trim_is_learned_and_kept_for_the_next_flight(make_rig, tmp_path):
    true_rad = measure_trim(LOPSIDED, ControllerConfig())
    assert true_rad == approx((0.035, -0.035), abs=0.001)
    rig = make_rig(twin=LOPSIDED).arm()
    rig.run(12)  # 20 hops
    assert rig.hopping() and rig.distance_m(0, 0) < 0.03
    learned_rad = rig.order("status")["trim_rad"]
    assert learned_rad == approx(true_rad, abs=0.003)
    rig.frames = dropped
    rig.run(12)
    assert rig.hopping() and rig.distance_m(0, 0) < 0.3
    logged = [event["trim_rad"] for event in rig.log().events if event["event"] == "trim"]
    assert logged[0] == list(TRIM_RAD) and 17 <= len(logged) <= 22
    assert kept(tmp_path) == {"127.0.0.1": logged[-1]}

    # The trim is in the body's frame, so it serves at any heading, from the first hop.
    rig = make_rig(twin=LOPSIDED, start=Trial(yaw_rad=-2.0)).arm()
    rig.frames = dropped
    rig.run(3)
    assert rig.hopping() and rig.distance_m(0, 0) < 0.1


@pytest.mark.long
def test_a_trim_that_comes_from_a_crooked_imu_is_safe_without_poses_too(make_rig, monkeypatch):
    read, mount = Sensors.read, from_lean(FLOATS, (0.047, 0.006))

    def crooked(sensors, truth):
        board, pose = read(sensors, truth)
        quat, rate = multiply(board.imu_quat_wxyz, mount), rotate(inverse(mount), board.rate_rad_s)
        return board._replace(imu_quat_wxyz=quat, rate_rad_s=rate), pose

    monkeypatch.setattr(Sensors, "read", crooked)
    rig = make_rig().arm()
    rig.run(12)
    assert rig.distance_m(0, 0) < 0.03
    rig.frames = dropped
    rig.run(12)
    assert rig.hopping() and rig.distance_m(0, 0) < 0.3


def test_a_flight_that_is_shoved_about_and_falls_keeps_no_trim(make_rig, tmp_path):
    shoves = (Push(0.62, (0.0, 3.0), 0.05), Push(1.8, (25.0, 0.0)))
    rig = make_rig(start=Trial(pushes=shoves), arm=True)
    rig.until("fall")
    logged = [event["trim_rad"] for event in rig.log().events if event["event"] == "trim"]
    assert np.abs(np.subtract(logged, TRIM_RAD)).max() > 0.02
    assert not (tmp_path / "trim.json").exists()


@pytest.mark.long
def test_the_operator_sets_and_nudges_it_and_can_turn_learning_off(make_rig, tmp_path):
    rig = make_rig(flight={"learn_trim": False})
    assert rig.order("trim -0.02 0.01")["trim_rad"] == (-0.02, 0.01)
    rig.arm().order("nudge 0.005 0.005")
    for order in ("trim 0.2 0", "nudge 0 0.07", "trim nan 0"):
        assert "within 0.08 rad" in rig.refusal(order)
    rig.run(3)
    assert rig.order("status")["trim_rad"] == approx((-0.015, 0.015))
    assert rig.distance_m(0, 0) > 0.15
    rig.order("learn on")
    rig.run(3)
    assert rig.order("status")["trim_rad"] == approx(TRIM_RAD, abs=0.005)
    rig.order("trim 0.001 0.002")
    rig.close()
    assert kept(tmp_path) == {"127.0.0.1": [0.001, 0.002]}


def test_each_board_has_its_own_trim(tmp_path):
    for address, trim_rad in (("127.0.0.2", (0.02, 0.0)), ("127.0.0.1", (-0.02, 0.0))):
        file = TrimFile(tmp_path / "trim.json", address)
        assert file.trim_rad is None
        file.keep(trim_rad)
        file.close()
    assert kept(tmp_path) == {"127.0.0.2": [0.02, 0.0], "127.0.0.1": [-0.02, 0.0]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("my notes", "Expecting value"),
        ('{"trim": [0, 0]}', "lacks the key 'format_version'"),
        ('{"format_version": 2}', "format 2, newer"),
        ('{"format_version": 1, "trims_rad": {"127.0.0.1": [NaN, 0]}}', "finite"),
        ('{"format_version": 1, "trims_rad": {"127.0.0.1": [1.3, 0]}}', "beyond"),
    ],
)
def test_a_file_that_is_not_a_trim_file_is_refused_and_left_alone(make_rig, tmp_path, text, cause):
    (tmp_path / "trim.json").write_text(text)
    with pytest.raises(BadInputError, match=cause):
        make_rig()
    assert (tmp_path / "trim.json").read_text() == text


def test_a_trim_that_cannot_be_written_is_told(make_rig):
    rig = make_rig(flight={"trim_file": "robot.toml/trim.json"})
    rig.order("trim 0 0")
    assert "cannot write" in rig.until("trim_not_kept")["message"]
