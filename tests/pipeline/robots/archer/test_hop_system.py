"""What follows from the robot: the hop map, the cost and the bounds."""

import numpy as np
import pytest

from pipeline.config import config_from_dict, load_config
from pipeline.robots.archer.baselines import hand_made
from pipeline.robots.archer.calibration import calibrate_twin
from pipeline.robots.archer.calibration.hop_map import corrected_by_logs, steps_of
from pipeline.robots.archer.hop_system import hop_system, ready_to_train
from pipeline.robots.archer.twin import Hops, fly, hops_of, metrics
from pipeline.robots.archer.twin.mjcf import generate_mjcf
from pipeline.robots.problem import build_problem
from robot.errors import BadInputError


def derived(*changes):
    return ready_to_train(load_config("archer", ["hopper.model.calibrate=false", *changes])).hopper


def test_more_torque_is_used_until_the_wheels_top_speed_is_the_limit():
    rates = [
        derived(f"twin.torque_limit_nm={nm}").cost.free_turn_rad_s for nm in (0.7, 1, 2, 50, 100)
    ]
    assert rates[0] < 0.8 * rates[1] < 0.6 * rates[2] and rates[4] < 1.01 * rates[3]
    assert derived("twin.torque_limit_nm=2").bounds.acceleration_rad_s2 == pytest.approx(35, abs=1)


def test_a_users_model_gives_its_own_wheels_and_inertia(tmp_path):
    text, plain = generate_mjcf(load_config().twin), derived().cost.free_turn_rad_s

    def rate_with(old, new):
        assert old in text
        (tmp_path / "robot.xml").write_text(text.replace(old, new))
        return derived(f"twin.mjcf={tmp_path / 'robot.xml'}").cost.free_turn_rad_s

    assert rate_with("0.00056 0.00056 0.00111", "0.0003 0.0003 0.0005") < 0.8 * plain
    assert rate_with("0.04131 0.04093", "0.08 0.08") < 0.85 * plain


@pytest.mark.long
def test_short_flights_get_a_smaller_region_and_a_gentler_first_guess():
    """A cheap lean gives LQR a hard pull toward the goal, which is what must be limited."""
    both = "hopper.table.degree=0", "hopper.cost.lean=0.1"
    usual, short = derived(*both), derived(*both, "hopper.model.flight_time_s=0.25")
    assert (usual.region.velocity_m_s, short.region.velocity_m_s) == (1.3, 0.9)
    assert hop_system(short).raibert.max_error_m < 0.7 * hop_system(usual).raibert.max_error_m


def test_a_key_that_is_set_stays_and_the_pace_scales_it():
    given = "hopper.cost.free_turn_rad_s=1.1", "hopper.pace=0.5", "twin.torque_limit_nm=2"
    hopper = derived(*given, "hopper.table.degree=0")
    assert hop_system(hopper).weights.free_turn_rad_s == 0.55


@pytest.mark.long
def test_a_resolved_config_keeps_its_cost_when_it_is_gated_on_another_twin():
    config = build_problem(load_config()).config
    stored = config.model_dump(mode="json")
    assert config_from_dict(stored) == config
    assert (
        ready_to_train(config_from_dict(stored, ["twin.torque_limit_nm=2"])).hopper == config.hopper
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["hopper.model.calibrate=true"], "would overwrite map.terms"),
        ([f"hopper.map.terms={[[1.0] * 9]}"], "has 1 rows"),
        ([f"hopper.map.terms={[[1.0] * 8] * 4}"], "hopper.map.terms"),
        ([f"hopper.map.terms={[[0.0] * 9] * 4}"], "does not speed the robot up"),
    ],
)
def test_a_map_that_cannot_be_used_is_refused(changes, message):
    with pytest.raises(BadInputError, match=message):
        hop_system(derived(f"hopper.map.terms={[[1.0] * 9] * 4}", *changes))


def velocity_errors(hopper, hops):
    steps = steps_of(hops, np.array(hopper.model.trim_rad)[:, None])
    predicted = hop_system(hopper).table(steps.eta["leg"], steps.z["velocity"]).velocity_m_s
    return np.linalg.norm(predicted - steps.after["velocity_m_s"], axis=0)


def tracked_hops(config, trim_rad):
    """Under another law and on other trials than the map was fitted to."""
    settings = config.controller.settings(trim_rad, 1.0)
    law = hand_made(settings.stance)["shaped"]
    outcomes = fly(config.twin, settings, law, metrics.drops(16, 3), record_every=2)
    hops = Hops.join([hops_of(outcome.trace)[1:] for outcome in outcomes])
    return hops[np.linalg.norm(hops.lean_rad - hops.desired_lean_rad, axis=1) < 0.03]


# The servo makes hops more alike, so it leaves the map less to gain.
@pytest.mark.long
@pytest.mark.parametrize(("preset", "share"), [("lab", 0.8), ("archer", 0.95)])
def test_the_map_predicts_fast_hops_better_than_the_spring_leg_model(preset, share):
    config = load_config(preset)
    calibration = calibrate_twin(config)
    fitted = calibration.applied_to(config).hopper
    spring = calibration.model_copy(update={"map": None}).applied_to(config).hopper
    hops = tracked_hops(config, fitted.model.trim_rad)
    fast = hops[np.linalg.norm(hops.velocity_m_s, axis=1) > 0.45]
    assert len(fast) > 20 and calibration.map.fastest_m_s > 1.1
    assert velocity_errors(fitted, fast).mean() < share * velocity_errors(spring, fast).mean()
    assert calibration.map.full_velocity_error_m_s < 0.5 * calibration.map.velocity_error_m_s


@pytest.mark.long
@pytest.mark.parametrize(("preset", "share"), [("lab", 0.85), ("archer", 0.95)])
def test_a_heavier_robots_hops_correct_the_map(preset, share):
    config = load_config(preset)
    twins = calibrate_twin(config)
    hops = tracked_hops(load_config(preset, ["twin.body.torso_mass_kg=6"]), twins.model.trim_rad)
    fit = corrected_by_logs(twins.map, hops[::2], np.array(twins.model.trim_rad)[:, None])
    before, after = (
        velocity_errors(
            twins.model_copy(update={"map": each}).applied_to(config).hopper, hops[1::2]
        )
        for each in (twins.map, fit)
    )
    assert after.mean() < share * before.mean() and fit.logged_hops == len(hops[::2])
