"""Calibrating on the twin: the figures, the cache, and a run's own record."""

import json

import numpy as np
import pytest

from pipeline.config import config_from_dict, load_config
from pipeline.robots.archer.calibration import calibrate_twin, calibrated
from pipeline.robots.archer.twin import measure_trim
from pipeline.robots.archer.twin.mjcf import generate_mjcf
from pipeline.robots.problem import build_problem
from robot.errors import BadInputError
from tests.pipeline.robots.archer.calibration.conftest import FlownError, put_in_the_cache


@pytest.mark.long
def test_the_spring_leg_model_has_the_full_bodys_linearisation_and_trim():
    config = load_config("archer", [], presets_of_format=2)
    problem = build_problem(config)
    model = problem.config.hopper.model
    assert not model.calibrate and model.mass_kg == 5.91
    # Regressed on the lab's own simulator: x' = 4.70 a + 1.16 vx + x, vx' = 8.76 a + 2.06 vx.
    slopes = problem.system.lqr.a[np.ix_([2, 4], [0, 4])]
    np.testing.assert_allclose(slopes, [[4.70, 1.16], [8.76, 2.06]], rtol=0.04)
    assert model.trim_rad == pytest.approx(measure_trim(config.twin, config.controller), abs=5e-4)
    assert config_from_dict(problem.config.model_dump(mode="json")) == problem.config


@pytest.mark.long
def test_a_damaged_cache_is_replaced_by_the_same_figures(tmp_path, monkeypatch):
    first = calibrate_twin(load_config())
    with monkeypatch.context() as patch:
        patch.setenv("ZDP_CACHE_DIR", str(tmp_path))
        config = load_config()
        put_in_the_cache(config, first)
        (entry,) = tmp_path.glob("calibrations/*.json")
        whole = entry.read_bytes()
        entry.write_text("{")
        assert calibrate_twin(config) == first
    assert entry.read_bytes() == whole


def test_keys_that_no_calibration_flight_reads_hit_the_cache(grounded):
    config = load_config("archer", ["train.seed=3", "twin.noise.gyro_rad_s=0.1"])
    assert calibrate_twin(config) == grounded


@pytest.mark.parametrize(
    "change",
    [
        "twin.body.foot_mass_kg=0.5",
        "twin.torque_limit_nm=1.6",
        "controller.stance=spin_down",
        "hopper.map.trials=9",
    ],
)
def test_another_twin_or_controller_is_flown_again(grounded, change):
    with pytest.raises(FlownError):
        calibrate_twin(load_config("archer", [change]))


def test_an_edit_to_a_file_that_the_mjcf_includes_is_flown_again(grounded, tmp_path):
    mjcf, part = tmp_path / "robot.xml", tmp_path / "part.xml"
    text = generate_mjcf(load_config().twin)
    mjcf.write_text(text.replace("</mujoco>", '<include file="part.xml"/></mujoco>'))
    part.write_text('<mujoco><option gravity="0 0 -9.8"/></mujoco>')
    config = load_config("archer", [f"twin.mjcf={mjcf}"])
    put_in_the_cache(config, grounded)
    assert calibrate_twin(config) == grounded
    part.write_text('<mujoco><option gravity="0 0 -9.7"/></mujoco>')
    with pytest.raises(FlownError):
        calibrate_twin(config)


def test_a_run_keeps_its_calibration_on_a_machine_with_no_cache(grounded, tmp_path, monkeypatch):
    first = calibrated(load_config(), tmp_path)
    monkeypatch.setenv("ZDP_CACHE_DIR", str(tmp_path / "empty"))
    assert calibrated(load_config(), tmp_path) == first
    assert first.hopper.model == grounded.model


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda record: record.update(format_version=3), "Upgrade zdp"),
        (lambda record: record["model"].pop("trim_rad"), "damaged"),
        (lambda record: record["model"].update(leg_length_m=-1), "damaged"),
        (lambda record: record["map"]["terms"].pop(), "damaged"),
        (lambda record: record.clear(), "damaged"),
    ],
)
def test_a_runs_bad_record_is_refused_and_kept(grounded, tmp_path, spoil, message):
    record, path = grounded.as_record(), tmp_path / "calibration.json"
    spoil(record)
    path.write_text(json.dumps(record))
    with pytest.raises(BadInputError, match=message):
        calibrated(load_config(), tmp_path)
    assert json.loads(path.read_text()) == record
