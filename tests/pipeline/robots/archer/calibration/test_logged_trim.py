"""The trim that `zdp calibrate` gives, from each of the lab's layouts and from mixes of them.

The robot is a twin whose trim has the opposite sign to the default twin's. It flies at a yaw, and
with trims that are not quite its own, as an operator's are not.
"""

import json
from dataclasses import replace

import numpy as np
import pytest

from pipeline.cli.calibrate import calibrate
from pipeline.config import load_config
from pipeline.robots.archer.calibration import calibrate_logs
from pipeline.robots.archer.flight_logs import read_flight_log
from pipeline.robots.archer.twin import Trial, fly, measure_trim, trimmed_settings
from pipeline.robots.archer.twin.laws import RoundLaw
from robot.errors import BadInputError
from tests.pipeline.robots.archer.flight_logs.traces import part
from tests.pipeline.robots.archer.flight_logs.writers import (
    write_lab_csv,
    write_master_csv,
    write_tro_csv,
)

pytestmark = pytest.mark.long

CENTRE_OF_MASS_M = [-0.008, -0.003, 0.0]
# The spring-leg model is that of a passive stance, so these tests hold it to one.
PASSIVE = ["controller.stance=spin_down", "controller.saturation=scaled", "hopper.map.trials=0"]
ROBOT = load_config("archer", [*PASSIVE, f"twin.body.torso_centre_of_mass_m={CENTRE_OF_MASS_M}"])
DEFAULT = load_config("archer", PASSIVE)
WITH_A_TRIM = [*PASSIVE, "hopper.model.calibrate=false", "hopper.model.trim_rad=[0.011, -0.004]"]


@pytest.fixture(scope="module")
def settings():
    return trimmed_settings(ROBOT.twin, ROBOT.controller)


@pytest.fixture(scope="module")
def flights(settings):
    """Two traces, each with the trim that it was flown with."""
    flown = []
    for yaw_rad, miss_rad in [(1.0, (0.012, -0.008)), (-2.2, (-0.015, 0.01))]:
        turns = yaw_rad + 2.4 * np.arange(8)
        places = np.cumsum(0.75 * np.column_stack([np.cos(turns), np.sin(turns)]), axis=0)
        goals = tuple((2.5 * i, x, y) for i, (x, y) in enumerate(places.tolist()))
        trim_rad = tuple(np.add(settings.trim_rad, miss_rad).tolist())
        (outcome,) = fly(
            ROBOT.twin.with_fixed_trim(),
            replace(settings, trim_rad=trim_rad),
            RoundLaw(0.08, 0.27, 0.6),
            [Trial(21.0, goals=goals, yaw_rad=yaw_rad)],
            record_every=4,
        )
        flown.append((outcome.trace, trim_rad))
    return flown


@pytest.fixture(scope="module")
def true_model(flights):
    return calibrate_logs(ROBOT, [trace for trace, _ in flights]).model


@pytest.fixture
def run(tmp_path, capsys):
    def run(logs, overrides=PASSIVE):
        output = tmp_path / "robot.toml"
        calibrate(logs, overrides=overrides, output=output, force=True, as_json=True)
        return json.loads(capsys.readouterr().out), load_config(output)

    return run


def assert_same_figures(model, true_model):
    """The stiffness moves by 7 % with the choice of held-out hops, even from true attitudes."""
    for key, share in {"leg_length_m": 0.005, "flight_time_s": 0.01, "stiffness_n_m": 0.1}.items():
        assert getattr(model, key) == pytest.approx(getattr(true_model, key), rel=share), key


@pytest.mark.parametrize("layout", ["2024", "TRO"])
def test_a_log_gives_the_robots_trim_not_the_operators(
    settings, flights, true_model, run, tmp_path, layout
):
    (trace, trim_rad), path = flights[0], tmp_path / "a.csv"
    log = (
        write_tro_csv(path, trace)
        if layout == "TRO"
        else write_lab_csv(path, trace, True, trim_rad)
    )
    _, config = run([log])
    assert_same_figures(config.hopper.model, true_model)
    assert settings.trim_rad[0] > 0.02
    assert config.hopper.model.trim_rad == pytest.approx(settings.trim_rad, abs=7e-4)
    assert config.twin.body.torso_centre_of_mass_m == pytest.approx(CENTRE_OF_MASS_M, abs=4e-4)


@pytest.fixture(scope="module")
def hiding(flights, tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    return [
        write_master_csv(folder / "master.csv", *flights[0]),
        write_master_csv(folder / "other.csv", *flights[1]),
    ]


def test_logs_that_hide_different_trims_give_the_model_and_keep_the_twins(hiding, true_model, run):
    result, config = run(hiding)
    assert_same_figures(config.hopper.model, true_model)
    assert result["held_out_error"]["velocity_m_s"] < 0.1 * result["held_out_size"]["velocity_m_s"]
    assert config.hopper.model.trim_rad == measure_trim(config.twin, DEFAULT.controller)
    assert config.twin.body.torso_centre_of_mass_m == DEFAULT.twin.body.torso_centre_of_mass_m
    assert config.twin.spread.centre_of_mass_m == 2 * DEFAULT.twin.spread.centre_of_mass_m
    assert "not fitted: it is the twin's" in result["notes"][0]


def test_a_configs_own_trim_is_kept(hiding, run):
    result, config = run(hiding, [*WITH_A_TRIM, "gates.twin.enabled=false"])
    assert config.hopper.model.trim_rad == (0.011, -0.004)
    assert config.twin == DEFAULT.twin and not result["twin_fit"], "no gate would run that twin"
    assert "not fitted: it is the config's" in result["notes"][0]


def test_a_hidden_trim_may_be_tuned_in_flight(flights, true_model, tmp_path):
    trace, trim_rad = flights[0]
    trims = trim_rad + np.outer(trace.time_s > 11, [0.02, 0])
    logged = read_flight_log(write_master_csv(tmp_path / "a.csv", trace, trims))
    assert_same_figures(calibrate_logs(ROBOT, [logged]).model, true_model)


@pytest.mark.parametrize(("duration_s", "fitted"), [(9.0, True), (4.5, False), (2.0, False)])
def test_in_a_mix_the_trim_comes_from_the_logs_that_give_it(
    settings, flights, hiding, true_model, tmp_path, duration_s, fitted
):
    """The short log repeats hops of one that hides the trim, and comes after it."""
    trace, trim_rad = flights[0]
    start = part(trace, trace.time_s < duration_s)
    logs = [*hiding, write_lab_csv(tmp_path / "a.csv", start, False, trim_rad)]
    model = calibrate_logs(load_config("archer", WITH_A_TRIM), [*map(read_flight_log, logs)]).model
    assert_same_figures(model, true_model)
    expected = settings.trim_rad if fitted else (0.011, -0.004)
    assert model.trim_rad == pytest.approx(expected, abs=1e-3)


def test_hidden_trims_that_differ_are_no_excitation(flights, tmp_path):
    trace, _ = flights[0]
    upright = np.tile([1.0, 0, 0, 0], (len(trace.time_s), 1))
    traces = []
    for start_s, trim_rad in [(0.0, (0.03, 0.0)), (30.0, (-0.03, 0.0))]:
        stiff = replace(trace, quat_wxyz=upright, time_s=start_s + trace.time_s)
        traces.append(read_flight_log(write_master_csv(tmp_path / "a.csv", stiff, trim_rad)))
    with pytest.raises(BadInputError, match="lean follows the velocity"):
        calibrate_logs(ROBOT, traces)
