"""Fitting, caching and keeping a step map, for a robot whose map is known exactly."""

import json
from pathlib import Path

import numpy as np
import pytest

import zdp
from pipeline.cli.calibrate import calibrate
from pipeline.cli.twin import compare
from pipeline.config import load_config
from pipeline.robots import robot_of
from pipeline.robots.fitted import FittedRobot
from pipeline.robots.problem import build_problem
from robot.errors import BadInputError
from tests.pipeline.commands import ROOT
from tests.pipeline.twin import puck

ROBOT = """

class Filed(PuckTwin):
    model_file = __import__("pathlib").Path(__file__).with_name("puck.xml")
    spec = zdp.MujocoTwin.spec


class Puck(zdp.FittedRobot):
    def twin(self):
        return Filed()
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A user's folder, with its own cache and with short trials."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ZDP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("pipeline.twin.standard_trials.EXPLORING_S", 1.0)
    Path("puck.py").write_text(Path(puck.__file__).read_text() + ROBOT)
    Path("puck.xml").write_text(puck.XML)
    Path("puck.toml").write_text('robot = "puck.py:Puck"\n[map]\ntrials = 20\ndegree = 1')
    return tmp_path


def robot(*changes):
    return robot_of(load_config("puck.toml", changes))


def edit(name, old, new):
    assert old in Path(name).read_text()
    Path(name).write_text(Path(name).read_text().replace(old, new))


@pytest.mark.long
def test_the_map_is_newtons_law_and_the_run_keeps_it_with_its_error(lab):
    problem = build_problem(load_config("puck.toml"), lab)
    gain = puck.STEP_S / puck.MASS_KG
    slopes = [problem.system.step_map(x) for x in np.eye(3)]
    np.testing.assert_allclose(
        slopes, [[gain * puck.STEP_S / 2, gain], [1, 0], [0.1, 1]], atol=2e-4
    )
    record = json.loads(Path("calibration.json").read_text())
    assert problem.robot.model_record() == record["map"] and record["format_version"] == 1
    assert problem.model_error.half_widths.tolist() == [*record["held_out_error"].values()]
    assert f"fitted to {record['steps']} steps" in str(problem.robot.calibration_section(lab))


@pytest.mark.long
def test_the_cache_is_used_until_anything_that_the_fit_depends_on_changes(lab, monkeypatch):
    fits, fit = [], FittedRobot._fitted
    monkeypatch.setattr(FittedRobot, "_fitted", lambda *given: fits.append(1) or fit(*given))

    def fitted_anew(*changes):
        before = len(fits)
        robot(*changes).calibrated(None)
        return len(fits) > before

    assert fitted_anew() and not fitted_anew("train.steps=7", "gates.twin.drops=11")
    assert fitted_anew("map.trials=21")
    edit("puck.xml", 'friction="0.7"', 'friction="0.8"')
    assert fitted_anew()
    Path("gain.txt").write_text("40")
    edit("puck.py", "= 40.0", '= float(__import__("pathlib").Path("gain.txt").read_text())')
    assert fitted_anew()
    Path("gain.txt").write_text("41")
    assert fitted_anew() and not fitted_anew()


def test_a_run_is_held_to_its_model_and_controller_once_it_has_begun(lab):
    first = robot().calibrated(lab).config.map
    edit("puck.xml", 'mass="2.0"', 'mass="2.1"')
    kept = robot().calibrated(lab).config.map
    assert kept.terms != first.terms

    Path("system.json").touch()
    edit("puck.xml", "<actuator>", "<!-- a thruster -->\n\n<actuator>")
    edit("puck.py", "= 40.0", "= 30.0")
    assert robot().calibrated(lab).config.map == kept
    edit("puck.py", "return self.force", "return 0.9 * self.force")
    with pytest.raises(BadInputError, match="the tracking controller has changed since"):
        robot().calibrated(lab)
    edit("puck.xml", 'friction="0.7"', 'friction="0.8"')
    with pytest.raises(BadInputError, match="the MuJoCo model has changed since"):
        robot().calibrated(lab)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("class, step_s,", "class, stride_s,", "step_s"),
        ("  controller, sys", "  tracker, sys", "controller"),
    ],
)
def test_a_twin_that_lacks_a_part_says_which(lab, old, new, message):
    edit("puck.py", old, new)
    for use in (
        lambda: zdp.simulate("pushes", config="puck.toml"),
        lambda: robot().calibrated(lab),
    ):
        with pytest.raises(BadInputError, match=message):
            use()


def test_zdp_calibrate_writes_a_config_that_holds_the_map(lab, capsys, monkeypatch):
    Path("configs").mkdir()
    calibrate(source="puck.toml", output=Path("configs/fitted.toml"))
    assert "rms error on held-out steps" in capsys.readouterr().out
    fitted = robot().calibrated(None).config.map
    monkeypatch.chdir("configs")
    assert load_config("fitted.toml").map == fitted
    with pytest.raises(BadInputError, match="no map of degree 2 from force, error, speed"):
        build_problem(load_config("fitted.toml", ["map.degree=2"]))
    with pytest.raises(BadInputError, match="takes no logs"):
        calibrate([Path("a.mcap")], "fitted.toml")


@pytest.mark.parametrize(
    ("config", "scenario", "flag", "message"),
    [
        ("puck.toml", "setpoint", {"exact": True}, "--exact .* no sensor noise"),
        ("rabbit", "setpoint", {"hops": 5}, "--hops .* this runs setpoint"),
        ("rabbit", "pushes", {"push": 0}, "--push"),
        ("rabbit", "stairs", {}, "no scenario 'stairs'; choose from setpoint"),
        (ROOT / "examples/stepper.toml", "shove", {"randomise": True}, "--randomise"),
        (ROOT / "examples/stepper.toml", "shove", {"view": True}, "--view .* no viewer"),
        (ROOT / "examples/stepper.toml", "shove", {"animation": "a.gif"}, "--animation"),
    ],
)
def test_a_flag_with_no_effect_is_refused_before_any_work(
    lab, monkeypatch, config, scenario, flag, message
):
    monkeypatch.setattr("pipeline.commands.simulate.twin_of", lambda *_: pytest.fail("too late"))
    with pytest.raises(BadInputError, match=message):
        zdp.simulate(scenario, lambda z: 0.0, config=config, **flag)


def test_a_comparison_takes_a_flag_only_if_one_of_its_scenarios_reads_it(lab, capsys):
    flags = {"config": "puck.toml", "drops": 0, "hops": 12}
    with pytest.raises(BadInputError, match=r"--hops .* this runs setpoint, slope"):
        compare("spring", chosen=["setpoint", "slope"], **flags)
    compare("spring", chosen=["setpoint", "endurance"], **flags)
    assert "12 steps, pushed" in capsys.readouterr().out
