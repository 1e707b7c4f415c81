"""A robot that leaves the arena comes back, and beyond the margin it is stopped."""

from dataclasses import replace

import pytest

from pipeline.robots.archer.twin import Trial
from pipeline.robots.archer.twin.trial import Push
from robot.controller import ControllerSettings
from tests.robot.runtime.faults import change_poses, lose_poses
from tests.robot.runtime.rig import TRIM_RAD, gated_bundle
from tests.robot.runtime.test_stopping import assert_silent_from

ARENA = {"arena_radius_m": 1.0}
SHOVED_OUT = Trial(
    position_m=(0.95, 0.0), pushes=tuple(Push(1.5 + 0.3 * i, (0.9, 0.0)) for i in range(30))
)


@pytest.fixture
def yielding(tmp_path):
    """A bundle with the paper's controller. The stance servo would stand up to these pushes."""
    controller = ControllerSettings(trim_rad=TRIM_RAD).to_dict()
    return gated_bundle(tmp_path / "yielding", controller=controller)


def test_a_robot_that_is_held_outside_comes_back(make_rig, yielding):
    shoved = replace(SHOVED_OUT, pushes=SHOVED_OUT.pushes[:5])
    rig = make_rig(bundle=yielding, start=shoved, flight=ARENA).arm()
    rig.until("left_arena")
    rig.order("hold")
    rig.run(4)
    assert rig.hopping() and rig.distance_m(0, 0) < 1.0 and len(rig.said("left_arena")) == 1


def test_outside_the_arena_a_move_toward_it_is_taken(make_rig):
    rig = make_rig(start=Trial(position_m=(1.5, 0.0)), flight=ARENA).arm()
    x_m, y_m = rig.order("move -0.1 0")["goal_m"]
    assert 0.5 < x_m < 1.0 and abs(y_m) < 0.01
    assert "within 1 m" in rig.refusal("move 0.5 0")


def test_it_does_not_arm_beyond_the_margin(make_rig):
    rig = make_rig(start=Trial(position_m=(-1.5, 1.5)), flight=ARENA)
    rig.run(0.3)
    assert "2.12 m from the origin" in rig.refusal()


def test_a_robot_that_is_pushed_beyond_the_margin_is_stopped(make_rig, yielding):
    rig = make_rig(bundle=yielding, start=SHOVED_OUT, flight={**ARENA, "arena_margin_m": 0.2}).arm()
    stop = rig.until("beyond_arena")
    assert rig.distance_m(0, 0) == pytest.approx(1.2, abs=0.02) and not rig.twin.falls_s
    assert_silent_from(rig, stop["time_s"])


def test_with_no_poses_the_margin_holds_by_dead_reckoning(make_rig, yielding):
    rig = make_rig(bundle=yielding, start=SHOVED_OUT, flight={**ARENA, "arena_margin_m": 0.3}).arm()
    rig.run(1.2)
    lose_poses(rig)
    rig.run(8)
    assert rig.said("beyond_arena") and not rig.twin.falls_s and rig.distance_m(0, 0) < 3


def test_poses_of_something_far_away_neither_stop_the_robot_nor_send_it_off(make_rig):
    rig = make_rig(flight=ARENA).arm()
    rig.run(1)
    change_poses(rig, lambda pose: pose._replace(position_m=(4.0, *pose.position_m[1:])))
    rig.run(2.5)
    assert rig.hopping() and rig.distance_m(0, 0) < 0.25 and not rig.said("poses_back")


def test_the_servo_keeps_the_wheels_slow_when_a_steady_push_ends(make_rig):
    """The lean that was learned against the push is then wrong, for several hops."""
    rig = make_rig(start=SHOVED_OUT, flight=ARENA).arm()
    rig.run(16)
    assert rig.hopping() and abs(rig.log().ticks["wheel_speeds_rad_s"]).max() < 450
