"""Settling, falls and predictions, on flights whose answers are known."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import zdp
from pipeline.config import config_from_dict
from pipeline.robots.archer.flight_logs import Flight
from pipeline.robots.archer.report.judging import falls_s, legs_of, prediction
from pipeline.robots.archer.twin import Trace, Trial, fly
from robot.bundle import load_bundle
from robot.controller import ControllerSettings
from robot.errors import BadInputError
from tests.pipeline.report.pages import Page
from tests.pipeline.robots.archer.flight_logs.writers import write_mcap, write_tro_csv
from tests.pipeline.stored.test_stored_files import FORMAT_1

BUNDLE = FORMAT_1.with_name("format_8") / "bundle"
TIME_S = np.arange(0, 12, 0.01)


def flight(x_m=0 * TIME_S, goal_m=0 * TIME_S, tilt_rad=0 * TIME_S):
    quat = Rotation.from_rotvec(np.outer(tilt_rad, [0, 1, 0])).as_quat(scalar_first=True)
    place, goal, zeros = (np.outer(each, [1, 0, 0]) for each in (x_m, goal_m, 0 * TIME_S))
    still = [zeros] * 3
    trace = Trace(TIME_S, TIME_S < 0, place, zeros, quat, quat, *still, goal[:, :2], 0 * TIME_S)
    return Flight(trace, has_goal=True)


def test_a_robot_has_settled_only_if_it_stays():
    goal_m = np.select([TIME_S < 1, TIME_S < 6], [0.0, 1.0], 3.0)
    # It overshoots the first goal and is back at 3.5 s. It is only passing the second at the end.
    x_m = np.interp(TIME_S, [1, 2, 3, 4, 6, 12], [0, 1, 1.2, 1, 1, 3.05])
    first, second = legs_of(flight(x_m, goal_m))
    assert first[:3] == pytest.approx((1.0, 1.0, 2.5), abs=0.02)
    assert second.settling_s is None and second.final_error_m < 0.1
    assert legs_of(flight(goal_m=TIME_S / 10)) == [], "a goal that glides never jumps"


def test_a_fall_counts_once_however_the_robot_rolls():
    tilt_rad = np.interp(TIME_S, [1, 2, 3, 4, 5, 8, 9], [0, 1.25, 0.9, 1.5, 0, 0, 2])
    assert falls_s(flight(tilt_rad=tilt_rad)) == pytest.approx([1.8, 8.5], abs=0.02)
    told = ({"time_s": 3.0, "event": "fall", "message": ""},)
    assert falls_s(replace(flight(), events=told)) == [3.0]


@pytest.fixture(scope="module")
def flown():
    bundle = load_bundle(BUNDLE)
    twin = config_from_dict(bundle.manifest["config"]).twin.with_fixed_trim()
    settings = ControllerSettings.from_dict(bundle.manifest["controller"])
    trial = Trial(9.0, height_m=0.665, goals=((0.0, 1.0, 0.0), (4.5, 0.0, 1.0)))
    return fly(twin, settings, bundle.policy, [trial], record_every=2)[0].trace, bundle.manifest


@pytest.mark.long
@pytest.mark.parametrize("kind", ["fitted_map", "spring_leg"])
def test_a_model_predicts_its_own_twins_hops_with_or_without_the_logs_trim(flown, kind):
    trace, manifest = flown
    model = manifest["model"] | {"kind": kind}
    given = prediction(Flight(trace, tuple(model["trim_rad"])), model)
    size = np.sqrt((given.flown_m_s**2).sum(axis=1).mean())
    assert np.median(given.misses_m_s) < 0.25 * size
    np.testing.assert_allclose(prediction(Flight(trace), model)[2], given[2], atol=2e-3)
    assert prediction(Flight(trace)) is None
    with pytest.raises(BadInputError, match="no model of a hop"):
        prediction(Flight(trace), {"source": "cartpole"})


@pytest.mark.long
def test_several_flights_share_a_page_and_each_has_the_model_that_it_flew(flown, tmp_path):
    trace, manifest = flown
    event = {"time_s": 0.0, "event": "bundle", "message": "", "version": 1}
    events = [event | {key: manifest[key] for key in ("controller", "model")}]
    logs = [write_mcap(tmp_path / "a", trace, events=events), write_tro_csv(tmp_path / "b", trace)]
    report = zdp.report(logs, output=tmp_path / "both.html")
    ours, labs = json.loads(json.dumps(report.figures["flights"], allow_nan=False))
    assert (ours["goals"], ours["goals_settled"], ours["falls"]) == (2, 2, 0)
    assert ours["tracking_error_m"] == pytest.approx(np.sqrt(np.mean(trace.distance_m**2)), 1e-3)
    assert ours["prediction_error_m_s"] < 0.06 and labs["prediction_error_m_s"] is None
    page = Page(report.path.read_bytes())
    assert "Log 2" in page.text and "--model RUN" in page.text
    (labs,) = zdp.report(logs[1], model=BUNDLE).figures["flights"]
    assert labs["prediction_error_m_s"] == pytest.approx(ours["prediction_error_m_s"], abs=2e-3)
    assert len(zdp.open_flight(logs[0]).hops()) == ours["touchdowns"] - 1
