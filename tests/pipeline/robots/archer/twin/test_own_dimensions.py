"""A robot with another leg is dropped, filtered and judged by its own dimensions."""

import json
from dataclasses import replace

import numpy as np
import pytest

from pipeline.robots.archer.twin import ControllerConfig, Trial, fly, scenarios, trimmed_settings
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.model import build_model, geometry_of
from pipeline.robots.archer.twin.plant import Plant
from pipeline.robots.archer.twin.trial import Ground
from robot.controller import ControllerSettings
from robot.controller_settings import ARCHER, Geometry
from robot.elementwise import FLOATS
from robot.errors import BadInputError
from robot.trackers import TouchdownPredictor
from tests.pipeline.robots.archer.twin.nominal import SETTINGS, TWIN
from tests.pipeline.robots.archer.twin.own_models import LONG_LEG, MJCF, SPIKE_OBJ, edited, own

BALL = 'name="foot" size="0.02"'
SPIKE = '<asset><mesh name="spike" file="spike.obj"/></asset><worldbody>'


def until_touchdown(twin):
    plant = Plant(twin, Trial())
    while not plant.step((0.0, 0.0, 0.0), leg_driven=False).contact:
        pass
    return plant.state.time_s


@pytest.mark.parametrize(
    "changes",
    [
        [('pos="0 0 -0.36"', 'pos="0 0 -0.52"')],
        [('pos="0 0 -0.36"', 'pos="0.01 0 -0.25"')],
        [(BALL, 'size="0.05" pos="0 0 -0.03"')],
        [(BALL, 'type="capsule" size="0.015" fromto="0 0 0.1 0.02 0 -0.1"')],
        [(BALL, 'type="box" size="0.03 0.02 0.06"')],
        [(BALL, 'type="mesh" mesh="spike" pos="0 0 -0.1"'), ("<worldbody>", SPIKE)],
    ],
    ids=["long", "short", "big ball", "capsule", "box", "mesh"],
)
def test_every_foot_falls_as_far_as_archers(tmp_path, changes):
    (tmp_path / "spike.obj").write_text(SPIKE_OBJ)
    twin = own(tmp_path, edited(*changes))
    assert until_touchdown(twin) == pytest.approx(until_touchdown(TWIN), abs=0.0015)

    plant = Plant(twin, Trial())
    foreseen_s = TouchdownPredictor(FLOATS, geometry_of(twin)).time_left_s(plant.state)
    # It foresees the foot's centre at the ground, since contact is that soft.
    drop_m = 0.12 + plant.model.geometry.foot_radius_m
    assert foreseen_s == pytest.approx(np.sqrt(2 * drop_m / 9.81))


def test_the_foot_of_a_trace_is_where_mujoco_has_it(tmp_path):
    twin, feet = own(tmp_path, edited(('pos="0 0 -0.36"', 'pos="0.01 -0.02 -0.5"'))), []

    def watch(plant):
        feet.append(plant.data.geom("foot").xpos.copy())

    (outcome,) = fly(twin, SETTINGS, RoundLaw(), [Trial(0.5, yaw_rad=1.0)], watch=watch)
    np.testing.assert_allclose(outcome.trace.foot_of(outcome.geometry), feet[::10], atol=0.003)


def test_the_preload_follows_the_legs_travel(tmp_path):
    plant = Plant(own(tmp_path, edited(('range="0 0.1"', 'range="0 0.16"'))), Trial())
    plant.step((0.0, 0.0, 0.0))
    assert plant.data.actuator("position_actuator").ctrl[0] == pytest.approx(0.08)


def test_a_long_leg_hops_along_the_beam_with_the_estimator(tmp_path):
    twin = own(tmp_path, LONG_LEG)
    settings = trimmed_settings(twin, ControllerConfig())
    assert settings.geometry.leg_length_m == build_model(twin, Ground()).leg_length_m == 0.52
    trial = replace(scenarios.beam(0), duration_s=4.0)
    (outcome,) = fly(twin, settings, RoundLaw(), [trial], estimator=True)
    feet = outcome.trace.foot_of(outcome.geometry)[outcome.trace.contact]
    assert outcome.upright and outcome.hops >= 6
    assert np.median(feet[:, 2]) == pytest.approx(scenarios.BEAM_HEIGHT_M, abs=0.02)


def test_only_other_dimensions_than_archers_are_stored(tmp_path):
    heavier = edited(('mass="4.55"', 'mass="5.5"'))
    assert geometry_of(own(tmp_path, MJCF)) == geometry_of(own(tmp_path, heavier)) == ARCHER
    assert "geometry" not in SETTINGS.to_dict()
    assert ControllerSettings.from_dict(SETTINGS.to_dict()).geometry == ARCHER

    settings = replace(SETTINGS, geometry=geometry_of(own(tmp_path, LONG_LEG)))
    stored = json.loads(json.dumps(settings.to_dict()))
    assert stored["geometry"]["foot_m"] == [0.0, 0.0, -0.52]
    assert stored["geometry"]["centre_of_mass_m"][2] == pytest.approx(-0.0263, abs=1e-4)
    assert ControllerSettings.from_dict(stored) == settings


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("foot_m", [0, -0.4], "foot_m needs 3 numbers"),
        ("foot_m", [0, 0, 0.4], "must lie below"),
        ("foot_radius_m", float("nan"), "foot_radius_m must be finite"),
        ("foot_radius_m", -0.1, "negative"),
        ("sprung_share", 1.5, "at most 1"),
        ("toes", 5, "newer software"),
    ],
)
def test_a_stored_geometry_that_makes_no_sense_is_refused(key, value, message):
    geometry = {**Geometry().to_dict(), key: value}
    with pytest.raises(BadInputError, match=message):
        ControllerSettings.from_dict({**SETTINGS.to_dict(), "geometry": geometry})
