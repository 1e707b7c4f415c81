"""Whatever ground a user's model has, the robot has something to land on."""

from dataclasses import replace

import numpy as np
import pytest

from pipeline.robots.archer.twin import Trial, fly, scenarios
from pipeline.robots.archer.twin.laws import RoundLaw
from tests.pipeline.robots.archer.twin.nominal import SETTINGS, TWIN
from tests.pipeline.robots.archer.twin.own_models import FLOOR, MJCF, edited, own, path_flown

FOOT = '<geom name="foot"'
PAIR = '<contact><pair geom1="foot" geom2="floor"/></contact></mujoco>'
SCENERY = '<body pos="5 5 1"><geom size="0.1"/></body><geom class="looks" size="0.1"/>'
SHRINK = '<compiler discardvisual="true" fusestatic="true"/>'
SUNKEN = [(FLOOR, '<geom type="plane" size="0 0 1" pos="0 0 -0.7"/>')]
OWN_MASKS = [("<geom friction", '<geom contype="4" conaffinity="4" friction')]
ONLY_A_PAIR = [(FOOT, f'{FOOT} contype="0" conaffinity="0"'), ("</mujoco>", PAIR)]


@pytest.mark.long
@pytest.mark.parametrize(
    "scenery",
    [
        "",
        '<geom class="looks" type="cylinder" size="0.1 0.01" pos="1 1 0"/>',
        '<geom class="looks" type="plane" size="5 5 1"/>',
        '<geom type="plane" size="5 5 1" contype="2" conaffinity="2"/>',
        '<geom type="plane" size="5 5 1" pos="4 0 0" zaxis="-1 0 0"/>',
        '<geom type="box" size="0.1 2 2" pos="4 0 0"/>',
        '<geom type="box" size="2 2 0.1" pos="0 0 3"/>',
    ],
    ids=["nothing", "marker", "picture", "other masks", "wall plane", "wall", "ceiling"],
)
def test_a_floor_is_added_where_nothing_under_the_robot_collides(tmp_path, caplog, scenery):
    twin = own(tmp_path, edited((FLOOR, scenery)))
    np.testing.assert_allclose(path_flown(twin), path_flown(TWIN), atol=1e-6)
    assert "a floor was added at z = 0 m" in caplog.text


@pytest.mark.parametrize(
    "changes",
    [
        SUNKEN,
        OWN_MASKS,
        ONLY_A_PAIR,
        [*OWN_MASKS, ("</worldbody>", f"{SCENERY}</worldbody>"), ("<size", f"{SHRINK}<size")],
        [(FLOOR, '<body pos="0 0 1"><geom type="plane" size="5 5 1"/></body>')],
        [("</mujoco>", f'<keyframe><key qpos="0 0 1 1{" 0" * 7}"/></keyframe></mujoco>')],
    ],
    ids=["lower", "own masks", "pair", "fused", "higher", "keyframe"],
)
@pytest.mark.parametrize("course", [scenarios.set_point, scenarios.beam, scenarios.treadmill])
def test_its_own_floor_is_kept_and_scenarios_stand_on_it(tmp_path, caplog, changes, course):
    trial = replace(course(0), duration_s=0.6)
    flown = path_flown(own(tmp_path, edited(*changes)), trial=trial)
    np.testing.assert_allclose(flown, path_flown(TWIN, trial=trial), atol=1e-4)
    assert "added" not in caplog.text


def test_a_platform_carries_the_robot_alone_and_has_a_floor_beyond_its_edge(tmp_path):
    twin = own(tmp_path, edited((FLOOR, '<geom type="box" size="1 1 0.1" pos="0 0 -0.1"/>')))
    np.testing.assert_allclose(path_flown(twin), path_flown(TWIN), atol=1e-4)
    away = Trial(0.6, (3.0, 0.0), goals=((0.0, 3.0, 0.0),))
    beyond = path_flown(twin, trial=replace(away, height_m=away.height_m - 0.2))
    # The tracker expects its first touchdown on the platform, so the attitudes differ a little.
    np.testing.assert_allclose(np.add(beyond, (0, 0, 0.2)), path_flown(TWIN, trial=away), atol=1e-3)


@pytest.mark.parametrize("count", [1, 12])
def test_dropping_through_the_world_is_a_fall(tmp_path, count):
    mush = MJCF.replace("<geom friction", '<geom solref="5 1" friction')
    outcome = fly(own(tmp_path, mush), SETTINGS, RoundLaw(), [Trial(1.0)] * count)[-1]
    assert not outcome.upright and outcome.fall.cause == "it sank through the floor"
    assert outcome.trace.position_m[-1, 2] == pytest.approx(0.0, abs=0.05)
    assert outcome.trace.quat_wxyz[-1, 0] > 0.99


def test_hopping_far_down_a_slope_is_no_fall(tmp_path):
    twin = own(tmp_path, edited(('type="plane"', 'type="plane" zaxis="0.05 0 1"')))
    trial = Trial(1.0, (40.0, 0.0), height_m=-1.5, goals=((0.0, 40.0, 0.0),))
    (outcome,) = fly(twin, SETTINGS, RoundLaw(), [trial])
    assert outcome.upright and outcome.hops == 2
