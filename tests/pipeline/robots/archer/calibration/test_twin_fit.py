"""The twin that is fitted to the real runtime's log of a robot that differs in every part."""

from dataclasses import replace

import numpy as np
import pytest

from pipeline.config import load_config
from pipeline.config.tables import flattened
from pipeline.robots.archer.calibration.from_logs import from_logs
from pipeline.robots.archer.calibration.twin_fit import fitted_twin
from pipeline.robots.archer.flight_logs import read_flight
from pipeline.robots.archer.twin import ControllerConfig, Trial, TwinConfig, fly, hops_of
from pipeline.robots.archer.twin import trimmed_settings as trimmed
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.mjcf import generate_mjcf
from robot.errors import BadInputError
from tests.pipeline.robots.archer.flight_logs.traces import part
from tests.pipeline.stored.test_stored_files import FORMAT_1
from tests.robot.runtime.rehearsed import rehearsed_log

pytestmark = pytest.mark.long

CHANGES = [
    "twin.body.torso_mass_kg=4.9",
    "twin.body.torso_centre_of_mass_m=[0.002, 0.005, 0]",
    "twin.body.leg_stiffness_n_m=10000",
    "twin.body.leg_force_limit_n=280",
    "twin.body.leg_preload=1.1",
    "twin.torque_limit_nm=0.9",
]
ROBOT = load_config("archer", CHANGES).twin


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    bundle = FORMAT_1.with_name("format_8") / "bundle"
    return rehearsed_log(tmp_path_factory.mktemp("robot"), bundle, CHANGES, 40.0)


@pytest.fixture(scope="module")
def start(log):
    trace = read_flight(log).trace
    return part(trace, trace.time_s < 12)


@pytest.fixture(scope="module")
def found(log):
    return from_logs(load_config(), [log], print)


def test_each_parameter_is_found_as_well_as_is_claimed(found):
    true = flattened({"twin": ROBOT.model_dump()})
    for each in found.twin_fit.parameters:
        value = np.atleast_1d(true[each.key])[int(each.name.endswith(", y"))]
        assert abs(each.now - value) <= each.within <= max(0.1 * abs(value), 4e-4), each.name
    assert not found.twin_fit.widened and found.config.twin.spread == ROBOT.spread
    assert all(each.now < 0.5 * each.was for each in found.twin_fit.misfits)
    assert found.config.hopper.model.calibrate, "the hop map is to come from the new twin"


def test_the_new_twin_hops_as_the_robot_does_and_the_old_one_does_not(found):
    def flight_and_height(twin):
        settings = trimmed(twin, ControllerConfig())
        (outcome,) = fly(twin, settings, RoundLaw(0.08, 0.27, 0.6), [Trial(12.0)], record_every=1)
        hops, heights = hops_of(outcome.trace)[-8:], outcome.trace.position_m[-4000:, 2]
        return hops.flight_s.mean(), heights.max() - hops.height_m.mean()

    robot = flight_and_height(ROBOT)
    assert flight_and_height(found.config.twin) == pytest.approx(robot, rel=0.03)
    assert flight_and_height(TwinConfig()) != pytest.approx(robot, rel=0.03)


def test_a_limit_that_the_log_never_reaches_stays_and_widens_the_spread(start):
    gentle = replace(start, torques_nm=np.clip(start.torques_nm, -0.9, 0.9))
    stronger = ROBOT.model_copy(update={"torque_limit_nm": 1.6})
    twin, fit = fitted_twin(stronger, [gentle])
    assert (twin.torque_limit_nm, twin.spread.torque_limit) == (1.6, 0.1)
    assert "the logs cannot tell" in str(fit) and "twin.spread.torque_limit = 0.1" in str(fit)


def test_a_robot_with_two_wheels_swapped_gets_no_twin(start):
    swapped = replace(start, torques_nm=start.torques_nm[:, [1, 0, 2]])
    with pytest.raises(BadInputError, match=r"no twin explains the logs.*wheels' speed by"):
        fitted_twin(TwinConfig(), [swapped])


def test_a_users_model_is_checked_and_never_changed(start, tmp_path):
    (file := tmp_path / "own.xml").write_text(generate_mjcf(TwinConfig()))
    own = TwinConfig(mjcf=str(file), torque_limit_nm=0.9)
    with pytest.raises(BadInputError, match=r"own\.xml does not explain the logs"):
        fitted_twin(own, [start])
    file.write_text(generate_mjcf(ROBOT))
    twin, fit = fitted_twin(own, [start])
    assert twin == own and not fit.parameters
