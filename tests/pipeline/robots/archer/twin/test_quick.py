"""The quick twin, held to MuJoCo."""

from dataclasses import replace

import numpy as np
import pytest

from pipeline.robots.archer.baselines import HAND_MADE, fly_as_gated
from pipeline.robots.archer.twin import Trial, TwinConfig, equations, metrics, scenarios
from pipeline.robots.archer.twin.plant import Plant, board_controls
from pipeline.robots.archer.twin.quick import fly_quickly
from robot import archer
from robot.controller import Controller
from robot.elementwise import FLOATS
from robot.errors import BadInputError
from tests.pipeline.robots.archer.twin.nominal import SETTINGS, TWIN

LAW = HAND_MADE["shaped"]


def test_with_no_noise_it_takes_mujocos_way_to_a_goal():
    trial, goal_m = Trial(velocity_m_s=(0.3, -0.4)), (1.0, 0.6)
    plant, ours, theirs = Plant(TWIN, trial), Controller(SETTINGS), Controller(SETTINGS)
    body, start = equations.body_of(plant.model), plant.state
    motion = equations.released(body, start.position_m, start.velocity_m_s, start.quat_wxyz)
    apart_m, landings = [], np.zeros(2, int)
    state = equations.state_of(body, motion, 0.0)
    for tick in range(1, 4000):
        was = state.contact, plant.state.contact
        torques = ours.step(state, goal_m, LAW).torques_nm
        set_point_m, *wheels = board_controls(FLOATS, state, torques, 1.0, body.preload_m)
        drive = equations.Drive(equations.leg_force_n(FLOATS, body, state, set_point_m), wheels)
        motion = equations.advanced(FLOATS, body, motion, state, drive, (0.0, 0.0))
        state = equations.state_of(body, motion, tick * archer.TICK_S)
        plant.step(theirs.step(plant.state, goal_m, LAW).torques_nm)
        apart_m.append(np.subtract(state.position_m, plant.state.position_m))
        landings += np.greater((state.contact, plant.state.contact), was)
    # The hops drift out of step by 1.5 %, so heights are compared over the first three alone.
    assert np.abs(apart_m)[:, :2].max() < 0.02 and np.abs(apart_m)[:1500, 2].max() < 0.04
    assert np.hypot(*np.subtract(state.position_m[:2], goal_m)) < 0.05 and landings.min() >= 7


@pytest.mark.long
def test_it_settles_as_mujoco_does_and_falls_as_often():
    """Single pushes end differently: the two have other noise, and hop a little out of step."""
    goals = [replace(each, duration_s=7.0) for each in metrics.settling_trials(8)]
    pushed = metrics.pushed_trials(52, 3, 5.0, mixed=True)
    quick = fly_quickly(TWIN, SETTINGS, LAW, goals + 6 * pushed)
    exact = fly_as_gated(TWIN, SETTINGS, LAW, goals + pushed)
    ours, theirs = (np.mean([each.settling_s for each in kind[:8]]) for kind in (quick, exact))
    assert ours == pytest.approx(theirs, abs=0.12)
    ours, theirs = (np.mean([each.upright for each in kind[8:]]) for kind in (quick, exact))
    assert 0.6 < theirs < 0.85 and ours == pytest.approx(theirs, abs=0.1)


@pytest.mark.parametrize(
    ("twin", "trial", "cause"),
    [
        (TwinConfig(mjcf="mine.xml"), Trial(), "twin.mjcf"),
        (TWIN, scenarios.stairs(0), "uneven"),
    ],
)
def test_what_it_does_not_simulate_is_refused(twin, trial, cause):
    with pytest.raises(BadInputError, match=cause):
        fly_quickly(twin, SETTINGS, LAW, [trial])
