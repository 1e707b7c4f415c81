"""Files as a released zdp wrote them. They are never edited: a new format gets a new folder."""

import json
import shutil
import tomllib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from pipeline.config import config_from_dict, load_config
from pipeline.gates.proof.certificate import Certificate
from pipeline.gates.verdict import read_record
from pipeline.registry import Registry
from pipeline.robots.archer.calibration import calibrated
from pipeline.robots.archer.flight_logs import read_flight
from pipeline.robots.archer.hop_system import hop_system
from pipeline.runs.checkpoints import load_checkpoint
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import read_metrics
from pipeline.runs.origin import read_origin
from pipeline.runs.policy import problem_of_run
from robot.bundle import load_bundle
from robot.controller import ControllerSettings
from robot.errors import RefusedError
from robot.runtime.settings import load_settings
from robot.runtime.trim_keeper import TrimFile
from tests.robot.delivery.lab import Lab, mark_of, run_pull
from zdp_core.proof.claim import claim_from_json

FORMAT_1 = Path(__file__).with_name("format_1")


def flat(tables, prefix=""):
    for key, value in tables.items():
        if isinstance(value, dict):
            yield from flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def test_a_stored_trim_is_read():
    with closing(TrimFile(FORMAT_1.with_name("format_2") / "trim.json", "127.0.0.1")) as file:
        assert file.trim_rad == (0.022, 0.003)


@pytest.mark.parametrize("version", range(1, 10))
def test_every_key_of_a_stored_config_keeps_its_value(version):
    path = FORMAT_1.with_name(f"format_{version}") / "config.toml"
    stored = dict(flat(tomllib.loads(path.read_text())))
    assert stored.pop("format_version") == version
    loaded = dict(flat(load_config(path).as_tables()))
    assert {key: loaded[key] for key in stored} == stored


def test_stored_configs_fly_the_twin_with_a_fixed_trim_as_they_did():
    assert not load_config(FORMAT_1 / "config.toml").twin.learn_trim
    assert load_config().twin.learn_trim
    assert load_config(FORMAT_1 / "config.toml", ["twin.learn_trim=true"]).twin.learn_trim


def test_a_stored_bundle_and_a_partial_config_keep_their_controller_cost_and_gates(tmp_path):
    path = tmp_path / "calibrated.toml"
    path.write_text("format_version = 1\n[twin]\ntorque_limit_nm = 1.2\n")
    config = load_config(path)
    assert config == load_config(FORMAT_1 / "config.toml", ["twin.torque_limit_nm=1.2"])
    assert config.seeded_gates.seed == 7 and not config.hopper.fits_map
    assert not config.gates.twin.pushes and not config.gates.twin.randomise
    stored = tomllib.loads((FORMAT_1 / "config.toml").read_text())["controller"]
    stored |= {"trim_rad": [0.0, 0.0], "torque_limit_nm": 1.0}  # as that zdp put it in a bundle
    for settings in (ControllerSettings.from_dict(stored), config.controller.settings((0, 0), 1)):
        assert (settings.saturation, settings.stance) == ("scaled", "spin_down")
        assert settings.spin_down_yaw_share == 1
        assert not settings.cruise_lean_s_m and settings.to_dict().keys() == stored.keys()


def test_a_stored_bundle_with_the_servo_keeps_every_gain():
    flown = load_bundle(FORMAT_1.with_name("format_8") / "bundle").manifest["controller"]
    assert ControllerSettings.from_dict(flown).to_dict() == flown and flown["stance"] == "servo"


def test_the_preset_lab_trains_what_the_default_did():
    stored, lab = load_config("archer", [], 7), load_config("lab")
    assert stored.model_copy(update={"gates": lab.gates}) == lab
    flown = load_bundle(FORMAT_1.with_name("format_6") / "bundle").manifest["controller"]
    assert lab.controller.settings(flown["trim_rad"], 1.0).to_dict().keys() == flown.keys()


@pytest.mark.parametrize(
    ("robot", "limits"),
    [
        ("", (120, 0.88, 0, 40, 0.8)),
        ('robot = "rabbit"', (60, 0.95, 0, 60, 0.9)),
        ('robot = "humanoid"', (40, 0.95, 4, 60, 0.9)),
        ('robot = "pipeline.robots.rabbit.robot:Rabbit"', (60, 0.95, 0, 60, 0.9)),
    ],
)
def test_a_partial_config_of_format_7_keeps_its_gates(tmp_path, robot, limits):
    path = tmp_path / "own.toml"
    path.write_text(f"format_version = 7\n{robot}\n")
    twin = load_config(path).gates.twin
    assert limits == (
        twin.drops,
        twin.min_survival,
        twin.walks,
        twin.pushes,
        twin.min_push_survival,
    )
    assert not twin.early_stop


def test_only_configs_from_format_5_on_ask_for_a_proof():
    names = "format_1", "format_4", "format_4/rabbit", "format_5"
    configs = [load_config(FORMAT_1.parent / name / "config.toml") for name in names]
    assert [each.gates.certificate.enabled for each in configs] == [False, False, False, True]


@pytest.mark.parametrize(
    ("robot", "steps", "horizon"),
    [("", 3000, 10), ('robot = "rabbit"', 2000, 6), ('system.source = "my.py:Own"', 2000, 0)],
)
def test_a_partial_config_of_format_5_trains_as_it_did(tmp_path, robot, steps, horizon):
    path = tmp_path / "own.toml"
    path.write_text(f"format_version = 5\n{robot}\n")
    train, solver = (config := load_config(path)).train, config.solver
    assert (train.steps, train.pretrain_steps) == (steps, 500)
    assert (train.warmup_steps, train.adam_beta2) == (0, 0.999)
    assert (solver.horizon, solver.lanes, solver.tries) == (horizon, 32, 1)


def test_a_stored_certificate_gives_its_set():
    record = json.loads((FORMAT_1.with_name("format_5") / "certificate.json").read_text())
    certificate = Certificate.from_json(record)
    assert certificate.as_json() == record and "proved over 100 %" in repr(certificate)
    states = np.array([[1.0, 0, 1.3, 0], [1.4, 0, 1.3, 0], [0, 0, 1.31, 0]])
    assert claim_from_json(certificate.claim).contains(states).tolist() == [True, False, False]


def test_a_stored_certificate_of_format_2_gives_its_wider_set_and_its_trials():
    record = json.loads((FORMAT_1.with_name("format_6") / "certificate.json").read_text())
    certificate = Certificate.from_json(record)
    assert certificate.as_json() == record
    assert "184 trials, 109 stayed in the set" in dict(certificate.facts())["Twin trials"]
    states = np.array([[3.0, 0, 1.4, 0], [4.5, 0, 0, 0], [0, 0, 1.42, 0]])
    assert claim_from_json(certificate.disturbed).contains(states).tolist() == [True, False, False]


def test_a_stored_hop_map_is_used_as_it_is(tmp_path):
    shutil.copy(FORMAT_1.with_name("format_3") / "calibration.json", tmp_path)
    config = calibrated(load_config("archer", ["twin.mjcf=missing.xml"]), tmp_path)
    assert hop_system(config.hopper).lqr.a[4, 0] == pytest.approx(6.3969)


def test_a_stored_calibration_is_used_as_it_is(tmp_path):
    shutil.copy(FORMAT_1 / "calibration.json", tmp_path)
    # This twin cannot even be built, so the figures can only have come from the file.
    config = load_config(FORMAT_1 / "config.toml", ["twin.mjcf=missing.xml"])
    assert calibrated(config, tmp_path).hopper.model.stiffness_n_m == pytest.approx(5010)


def test_a_stored_origin_gives_the_parent_the_log_and_the_fitted_twin():
    origin = read_origin(FORMAT_1.with_name("format_9"))
    assert (origin.parent.step, origin.logs[0].path) == (1200, "/lab/flight.mcap")
    assert "torso mass" in str(origin.twin_fit)
    refitted = origin.refitted(config_from_dict(origin.parent_config).as_tables())
    assert (
        config_from_dict(refitted).twin
        == load_config(FORMAT_1.parent / "format_9/config.toml").twin
    )


def test_stored_gates_are_read():
    record = read_record(FORMAT_1)
    assert (record["passed"], record["promoted"]["version"]) == (True, 1)


@pytest.mark.parametrize("version", [1, 6])
def test_a_stored_runs_checkpoint_is_the_policy_in_its_bundle(tmp_path, version):
    shutil.copytree(FORMAT_1.with_name(f"format_{version}") / "run", tmp_path / "run")
    with RunFolder.read_only(tmp_path / "run") as run:
        problem = problem_of_run(run)
        weights, step = load_checkpoint(run, problem.network)
    assert [row.step for row in read_metrics(tmp_path / "run")] == [1, 2, step]
    z = np.array([[0.05, -0.01], [-0.02, 0.03]], np.float32)
    exported = load_bundle(tmp_path / "run/bundle").policy(z)
    assert np.abs(exported).min() > 1e-3
    np.testing.assert_allclose(problem.network.apply(weights, z), exported, atol=1e-5)


def test_a_stored_robot_pulls_from_a_stored_registry_across_a_rotation(tmp_path):
    """The registry's signatures last until 2035."""
    for name in ("registry", "store"):
        shutil.copytree(FORMAT_1 / name, tmp_path / name, symlinks=True)
    assert Registry(tmp_path / "registry").current().version == 2
    store, marks = tmp_path / "store", []
    for flags in (["--status"], ["--registry", tmp_path / "registry"], ["--back"]):
        result = run_pull("--dest", store, *flags)
        assert result.code == 0, result.err
        marks.append(mark_of(load_bundle(store / "current")))
    assert marks == [1, 2, 1]


def test_a_stored_flight_log_is_read():
    flight = read_flight(FORMAT_1 / "flight.mcap")
    trace = flight.trace
    assert (len(trace.time_s), tuple(flight.trim_rad)) == (40, (-0.02533, -0.00255))
    np.testing.assert_allclose(trace.position_m[-1], [-0.0031052, 0.0020302, 0.545264], rtol=1e-4)
    np.testing.assert_allclose(trace.torques_nm[-1], [0.771096, -1.0, 0.18214], rtol=1e-4)


def test_stored_robot_settings_keep_their_values():
    stored = tomllib.loads((FORMAT_1 / "robot.toml").read_text())
    settings = load_settings(FORMAT_1 / "robot.toml")
    for name in ("board", "mocap"):
        assert stored[name].items() <= vars(getattr(settings, name)).items()
    assert settings.flight.store == str(FORMAT_1 / "policies")


def test_the_rollbacks_in_a_stored_registrys_history_are_respected(tmp_path):
    """Version 2 was rolled back on stable, and stayed on candidate. Then a publisher was killed,
    the keys were rotated, and version 3 was published, rolled back and pointed at again.
    """
    shutil.copytree(FORMAT_1.with_name("format_1_rollbacks"), tmp_path / "registry")
    lab = Lab(tmp_path)
    assert [(each.channel, each.version) for each in lab.registry.withdrawals()] == [("stable", 2)]
    with pytest.raises(RefusedError, match="version 2 was withdrawn from stable"):
        lab.publish(2)
