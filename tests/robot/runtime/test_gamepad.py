import shutil
import subprocess
import time

import pytest
from pytest import approx

from pipeline.robots.archer.twin import Trial
from robot.elementwise import FLOATS
from robot.rotations import yaw_of
from tests.robot.runtime import pads
from tests.robot.runtime.rig import PATIENCE_S, TRIM_RAD, dropped, unchanged


@pytest.fixture
def pad(tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.ioctl", pads.answer_requests)
    return pads.Pad(tmp_path / "js0")


@pytest.fixture
def plugged(make_rig, pad):
    def make(model="PS4", held=(), flight=(), arm=False, **buttons):
        rig = make_rig(gamepad={"device": pad.path, **buttons}, flight=flight, arm=arm)
        pad.plug_in(model, held)
        wait_for(rig, lambda gamepad: "not open" not in gamepad.problem)
        return rig

    return make


@pytest.fixture
def rig(plugged, pad):
    return tried(plugged(flight={"arena_radius_m": 1.2}), pad)


def tried(rig, pad, button="START"):
    """The kill button is pressed, which stops the board, so that is restarted."""
    rig.run(0.01)
    pad.press(button)
    rig.until("killed")
    rig.run(0.3)
    assert rig.twin.board.halted
    rig.restart_robot(Trial(yaw_rad=0.8))
    rig.order("reset")
    rig.until("ready")
    return rig


def wait_for(rig, condition):
    """The twin stands still meanwhile."""
    deadline = time.monotonic() + PATIENCE_S
    while not condition(rig.runtime.supervisor.gamepad):
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler and Linux's headers")
def test_the_made_up_pads_have_the_kernels_numbers():
    lines = [
        f'_Static_assert({k} == {v}u, "{k}");' for k, v in (pads.CODES | pads.REQUESTS).items()
    ]
    source = "\n".join(["#include <linux/joystick.h>", *lines])
    result = subprocess.run(["cc", "-fsyntax-only", "-xc", "-"], input=source, text=True)
    assert result.returncode == 0


@pytest.mark.parametrize(
    ("model", "button"),
    [("PS4", "TL"), ("PS4", "TL2"), *((model, "START") for model in pads.BUTTONS)],
)
def test_the_labs_kill_buttons_and_start_kill_and_no_other_does(plugged, pad, model, button):
    rig = tried(plugged(model), pad, button).arm()
    for other in sorted(set(pads.BUTTONS[model].split()) - {"TL", "TL2", "START", "Y"}):
        pad.press(other)
    pad.press("Y")
    while len(rig.said("trim")) < 4:
        rig.until("trim")
    assert rig.hopping()
    pad.press(button)
    rig.until("killed")


def test_it_does_not_arm_until_the_kill_button_has_been_pressed(plugged):
    rig = plugged(arm=True)
    rig.run(0.5)
    assert "press the gamepad's kill button (L1, L2 or Start)" in rig.refusal()
    assert not rig.said("armed")


def test_a_kill_that_stops_a_board_never_leads_to_arming(plugged, pad):
    rig = tried(plugged(arm=True), pad)
    rig.run(0.3)
    assert not rig.said("armed")


def test_the_kill_button_can_be_tried_before_the_board_is_on(plugged, pad):
    rig = plugged(arm=True)
    rig.states = dropped
    rig.run(0.01)
    pad.press("TL")
    rig.until("killed")
    rig.run(0.3)
    assert rig.twin.board.halted, "a board that hears us, and is not heard, is stopped"
    rig.restart_robot(Trial())
    rig.states = unchanged
    rig.until("armed")


def test_a_kill_button_that_is_stuck_stops_the_leg_and_proves_nothing(plugged):
    rig = plugged(held=["TL"])
    rig.until("killed")
    rig.run(0.3)
    rig.restart_robot(Trial())
    rig.order("reset")
    rig.run(0.3)
    assert "kill button is held down" in rig.refusal()


def test_another_pad_must_be_tried_again_but_the_same_one_need_not(rig, pad):
    for model, tried_before in (("PS4", True), ("wired Xbox", False)):
        pad.unplug()
        wait_for(rig, lambda gamepad: gamepad.problem)
        pad.plug_in(model)
        wait_for(rig, lambda gamepad: not gamepad.problem)
        assert (rig.order("status")["problems"] == []) == tried_before


def test_numbers_in_the_settings_keep_their_meaning(plugged, pad):
    rig = plugged(kill_button=7, finer_button=4, x_axis=4)
    rig.run(0.3)
    assert "kill button (R2)" in rig.refusal()
    tried(rig, pad, "TR2")
    pad.press("TL")
    pad.move(4, pads.UP)
    wait_for(rig, lambda gamepad: gamepad.sticks.x_m == 1 and gamepad.trim_step_rad == 0.0001)


@pytest.mark.parametrize("buttons", [{"kill_button": "BTN_TL2"}, {"kill_button": 11}])
def test_a_pad_that_lacks_the_kill_button_prevents_arming(plugged, buttons):
    rig = plugged("wired Xbox", **buttons)
    rig.run(0.3)
    assert "has no button for gamepad.kill_button" in rig.refusal()


def test_a_device_that_gives_no_codes_is_numbered_as_a_wired_xbox_pad(make_rig, tmp_path):
    pad = pads.Pad(tmp_path / "js0")
    rig = make_rig(gamepad={"device": pad.path})
    pad.plug_in("wired Xbox")
    assert tried(rig, pad).arm().hopping()


def test_the_sticks_give_goal_and_yaw_and_losing_them_holds_in_place(rig, pad):
    rig.arm()
    pad.move(pads.LEFT_SIDEWAYS, 2000)  # a worn stick at rest
    pad.move(pads.LEFT_UP_DOWN, pads.UP)
    pad.move(pads.RIGHT_SIDEWAYS, pads.LEFT)
    wait_for(rig, lambda gamepad: gamepad.sticks.yaw_rad)
    rig.run(5)
    assert rig.hopping() and rig.distance_m(1, 0) < 0.1
    pad.move(pads.LEFT_SIDEWAYS, pads.LEFT)
    wait_for(rig, lambda gamepad: gamepad.sticks.y_m)
    rig.run(0.01)
    assert rig.order("status")["goal_m"] == approx((0.85, 0.85), abs=0.01)  # the arena's edge

    pad.unplug()
    wait_for(rig, lambda gamepad: gamepad.problem)
    rig.run(2)
    assert rig.said("gamepad_lost") and rig.hopping() and rig.distance_m(1, 0) < 0.3
    assert yaw_of(FLOATS, rig.twin.plant.state.quat_wxyz) == approx(0.8 + 1.57, abs=0.05)
    pad.plug_in()
    pad.press("START")
    rig.until("killed")


def test_no_order_moves_the_robot_while_the_pad_is_lost(rig, pad):
    rig.arm().order("goal 1 0")
    pad.unplug()
    rig.until("gamepad_lost")
    for order in ("goal 1 0", "move 0.5 0", "resume"):
        assert "no gamepad" in rig.refusal(order)
    assert rig.order("status")["mode"] == "holding"
    pad.plug_in()
    wait_for(rig, lambda gamepad: not gamepad.problem)
    rig.run(0.01)
    assert rig.order("status")["mode"] == "holding" and rig.order("resume")["event"] == "resume"


def test_it_does_not_arm_with_a_stick_pushed(rig, pad):
    pad.move(pads.LEFT_UP_DOWN, pads.UP)
    wait_for(rig, lambda gamepad: gamepad.sticks.x_m)
    assert "not centred" in rig.refusal()


def test_buttons_step_the_trim_and_change_the_step(rig, pad):
    def trim_change_after(*buttons):
        before = rig.order("status")["trim_rad"]
        for button in buttons:
            pad.press(button)
        after = rig.until("trim")["trim_rad"]
        return approx((after[0] - before[0], after[1] - before[1]))

    assert rig.order("status")["trim_rad"] == TRIM_RAD
    assert trim_change_after("Y") == (0.001, 0)
    assert trim_change_after("TR", "TR", "X") == (0, 0.01)
    assert trim_change_after("SELECT", "A") == (-0.001, 0)
    assert trim_change_after("SELECT", "B") == (0, -0.0001)
    rig.run(0.11)
    assert "0.0001 rad" in rig.said("trim_step")[-1]["message"]


@pytest.mark.parametrize(("name", "cause"), [("absent", "No such file"), ("robot.toml", "plain")])
def test_a_device_that_is_no_gamepad_prevents_arming(make_rig, tmp_path, name, cause):
    rig = make_rig(gamepad={"device": str(tmp_path / name)})
    wait_for(rig, lambda gamepad: cause in gamepad.problem)
    rig.run(0.3)
    assert cause in rig.refusal()
