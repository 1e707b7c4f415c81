"""MuJoCo with a clock that stands still."""

import mujoco
import pytest

from pipeline.twin.physics import untimed

BALL = """<mujoco><worldbody><geom type="plane" size="1 1 1"/>
  <body pos="0 0 0.2"><freejoint/><geom size="0.1"/></body></worldbody></mujoco>"""


def bounce():
    model = mujoco.MjModel.from_xml_string(BALL)
    data = mujoco.MjData(model)
    mujoco.mj_step(model, data, 100)
    return data.qpos.tolist(), data.timer[mujoco.mjtTimer.mjTIMER_STEP].duration


def test_only_the_timers_change_and_they_run_again_afterwards():
    with untimed():
        pose, duration = bounce()
    usual_pose, usual_duration = bounce()
    assert pose == usual_pose and duration == 0 < usual_duration


def test_a_callers_own_clock_is_put_back_after_an_error():
    def clock():
        return 1.0

    mujoco.set_mjcb_time(clock)
    try:
        with pytest.raises(ZeroDivisionError), untimed():
            _ = 1 / 0
        assert mujoco.get_mjcb_time() is clock
    finally:
        mujoco.set_mjcb_time(None)
