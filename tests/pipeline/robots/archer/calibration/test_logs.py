"""`zdp calibrate`, on logs of a twin that is balanced differently and flies at a yaw."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from pipeline.cli.calibrate import calibrate
from pipeline.commands.calibrate import config_file
from pipeline.config import load_config
from pipeline.robots import robot_of
from pipeline.robots.archer.calibration import calibrate_logs, calibrate_twin
from pipeline.robots.archer.calibration.from_logs import from_logs
from pipeline.robots.archer.flight_logs import read_flight_log
from pipeline.robots.archer.twin import Trial, fly, trimmed_settings
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.mjcf import generate_mjcf
from robot.errors import BadInputError
from tests.pipeline.robots.archer.flight_logs.writers import write_lab_csv, write_mcap

CENTRE_OF_MASS_M = [0.006, -0.003, 0.0]
# The spring-leg model is that of a passive stance, so these tests hold it to one.
PAPERS = ("tracker=pd", "stance=spin_down", "saturation=scaled")
PASSIVE = [*(f"controller.{each}" for each in PAPERS), "hopper.map.trials=0"]
ROBOT = load_config("archer", [*PASSIVE, f"twin.body.torso_centre_of_mass_m={CENTRE_OF_MASS_M}"])


@pytest.fixture(scope="module")
def settings():
    return trimmed_settings(ROBOT.twin, ROBOT.controller)


def flown(settings, trial):
    twin = ROBOT.twin.with_fixed_trim()
    return fly(twin, settings, RoundLaw(0.08, 0.27, 0.6), [trial], record_every=2)[0].trace


@pytest.fixture(scope="module")
def trace(settings):
    """What the message about excitation asks for, though shorter."""
    turns = np.random.default_rng(1).uniform(0, 2 * np.pi, 11)
    places = np.cumsum(0.75 * np.column_stack([np.cos(turns), np.sin(turns)]), axis=0)
    goals = [(2.0 + 2.5 * i, x, y) for i, (x, y) in enumerate(places.tolist())]
    return flown(settings, Trial(30.0, goals=((0.0, 0.0, 0.0), *goals), yaw_rad=1.0))


@pytest.mark.long
def test_mcap_csv_and_the_twin_agree(settings, trace, tmp_path, capsys):
    output = tmp_path / "robot.toml"
    log = write_mcap(tmp_path / "flight.mcap", trace)
    csv = write_lab_csv(tmp_path / "flight.csv", trace, trim_rad=settings.trim_rad)
    calibrate([log, csv], overrides=PASSIVE, output=output, as_json=True)
    result, config = json.loads(capsys.readouterr().out), load_config(output)
    from_mcap = config.hopper.model
    assert result["model"] == from_mcap.model_dump(mode="json")
    assert result["hops"] < 50, "a flight that two logs hold counts once"
    assert result["held_out_error"]["velocity_m_s"] < 0.1 * result["held_out_size"]["velocity_m_s"]
    assert from_mcap.trim_rad == pytest.approx(settings.trim_rad, abs=5e-4)
    assert config.twin.body.torso_centre_of_mass_m == pytest.approx(CENTRE_OF_MASS_M, abs=3e-4)

    lab = read_flight_log(csv)
    from_csv = calibrate_logs(config, [lab]).model
    from_twin = calibrate_twin(load_config("archer", PASSIVE)).model
    assert from_csv.trim_rad == pytest.approx(from_mcap.trim_rad, abs=2e-5)
    for key, share in {"leg_length_m": 0.01, "flight_time_s": 0.015, "stiffness_n_m": 0.15}.items():
        assert getattr(from_csv, key) == pytest.approx(getattr(from_mcap, key), rel=0.003)
        assert getattr(from_twin, key) == pytest.approx(getattr(from_mcap, key), rel=share)


@pytest.mark.long
def test_a_log_with_the_servo_gives_the_trim_and_a_map_of_the_fitted_twin(trace, tmp_path, capsys):
    robot = load_config("archer", [f"twin.body.torso_centre_of_mass_m={CENTRE_OF_MASS_M}"])
    settings = trimmed_settings(robot.twin, robot.controller)
    goals = [(t, *trace.goal_m[500 * t].tolist()) for t in range(0, 30, 2)]
    log = write_mcap(tmp_path / "a.mcap", flown(settings, Trial(30.0, goals=tuple(goals))))
    calibrate([log], output=tmp_path / "robot.toml", as_json=True)
    result, config = json.loads(capsys.readouterr().out), load_config(tmp_path / "robot.toml")
    assert config.hopper.model.trim_rad == pytest.approx(settings.trim_rad, abs=7e-4)
    assert result["twin_fit"]["fitted_hops"] > 24 and not result["notes"]
    assert config.hopper.map.terms == calibrate_twin(config).map.terms

    # A twin that is not fitted has its map corrected by the logs instead.
    hopper = (
        robot_of(load_config("archer", ["gates.twin.enabled=false"]))
        .fitted_to_logs([log], print)
        .hopper
    )
    assert hopper.model.trim_rad == pytest.approx(settings.trim_rad, abs=2.5e-3)
    # The robot is the twin but for its balance, so the correction is there and is small.
    twins = calibrate_twin(load_config()).map.terms
    assert hopper.map.terms[0] != twins[0] and hopper.map.terms[1:] == twins[1:]
    np.testing.assert_allclose(hopper.map.terms[0][1::4], twins[0][1::4], rtol=0.1)


@pytest.mark.long
def test_hops_are_fitted_for_the_kind_of_controller_that_flew_them(settings, trace, tmp_path):
    csv = write_lab_csv(tmp_path / "flight.csv", trace, trim_rad=settings.trim_rad)
    asked = load_config(
        "archer", ["hopper.map.trials=0", "hopper.cost.lean=0.2", "gates.twin.enabled=false"]
    )
    config, *_, notes = from_logs(asked, [csv], print)
    assert config.controller == load_config("lab").controller and "preset `lab`" in notes[0]
    assert (config.hopper.cost.lean, config.hopper.cost.velocity) == (0.2, 0.1)

    controller = asked.controller.settings(settings.trim_rad, 1.0).to_dict()
    event = {"time_s": 0.0, "event": "bundle", "message": "", "version": 1}
    log = write_mcap(tmp_path / "a.mcap", trace, events=[event | {"controller": controller}])
    with pytest.raises(BadInputError, match="flown with the stance servo, and the config"):
        from_logs(load_config("lab"), [log], print)
    with pytest.raises(BadInputError, match="logs of one kind"):
        from_logs(asked, [log, csv], print)


@pytest.mark.long
def test_hopping_in_place_is_told_what_to_fly(settings):
    with pytest.raises(BadInputError, match=r"too little excitation.*velocity.*move the goal"):
        calibrate_logs(ROBOT, [flown(settings, Trial(20.0))])


@pytest.mark.long
def test_logs_that_no_hopper_could_write_get_no_model(trace):
    with pytest.raises(BadInputError, match="in metres"):
        calibrate_logs(ROBOT, [replace(trace, position_m=1000 * trace.position_m)])
    turned = trace.velocity_m_s[:, [1, 0, 2]] * [1, -1, 1]
    with pytest.raises(BadInputError, match=r"does not explain.*one world frame"):
        calibrate_logs(ROBOT, [replace(trace, velocity_m_s=turned)])
    with pytest.raises(BadInputError, match="order of its quaternions"):
        calibrate_logs(ROBOT, [replace(trace, quat_wxyz=np.roll(trace.quat_wxyz, 1, axis=1))])
    with pytest.raises(BadInputError, match="in the 0 hops"):
        calibrate_logs(ROBOT, [replace(trace, contact=np.ones_like(trace.contact))])


@pytest.mark.long
def test_a_logs_height_is_judged_by_the_twins_own_leg(trace, tmp_path):
    taller = replace(trace, position_m=trace.position_m + np.array([0, 0, 0.25]))
    with pytest.raises(BadInputError, match=r"leg is 0\.36 m"):
        calibrate_logs(ROBOT, [taller])
    mjcf = tmp_path / "long.xml"
    mjcf.write_text(generate_mjcf(ROBOT.twin).replace('pos="0 0 -0.36"', 'pos="0 0 -0.61"'))
    model = calibrate_logs(load_config("archer", [*PASSIVE, f"twin.mjcf={mjcf}"]), [taller]).model
    assert model.leg_length_m == pytest.approx(0.6, abs=0.03)


def test_a_file_is_replaced_only_when_asked(grounded, tmp_path, capsys):
    output = tmp_path / "my robot.toml"
    output.write_text("# mine")
    with pytest.raises(BadInputError, match="--force"):
        calibrate(output=output)
    assert output.read_text() == "# mine"
    calibrate(overrides=["train.seed=4"], output=output, force=True)
    assert f"zdp train '{output}'" in capsys.readouterr().out
    wanted = grounded.applied_to(load_config("archer", ["train.seed=4"]))
    assert load_config(output) == wanted


@pytest.mark.parametrize("target", ["mine.toml", "missing.toml"])
def test_a_link_is_replaced_only_when_asked_and_its_target_never(grounded, tmp_path, target):
    (tmp_path / "mine.toml").write_text("# mine")
    output = tmp_path / "link.toml"
    output.symlink_to(target)
    with pytest.raises(BadInputError, match="--force"):
        calibrate(output=output)
    assert output.readlink() == Path(target)
    calibrate(output=output, force=True)
    assert (tmp_path / "mine.toml").read_text() == "# mine"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link.toml", "mine.toml"]


def test_the_written_config_finds_its_mjcf_from_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("robot.xml").touch()
    Path("configs").mkdir()
    config = load_config("paper", ["twin.mjcf=robot.xml"])
    Path("configs/a.toml").write_bytes(config_file(config, Path("configs")))
    monkeypatch.chdir("configs")
    loaded = load_config("a.toml")
    assert Path(loaded.twin.mjcf).samefile(tmp_path / "robot.xml")
    assert loaded.model_copy(update={"twin": config.twin}) == config


def test_a_model_that_is_not_fitted_is_not_calibrated(tmp_path):
    with pytest.raises(BadInputError, match="nothing to calibrate"):
        calibrate(source="cartpole", output=tmp_path / "a.toml")
