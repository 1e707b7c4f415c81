"""`zdp simulate` and `zdp twin`, as a user calls them."""

import json
import re
import sys

import onnx
import pytest
from PIL import Image

from pipeline.cli import main
from pipeline.commands.simulate import set_up
from pipeline.config import load_config
from pipeline.robots.archer.twin import measure_trim
from pipeline.runs.config import config_bytes
from tests.pipeline.commands import files_of
from tests.pipeline.robots.archer.twin.nominal import SETTINGS
from tests.pipeline.robots.archer.twin.own_models import LONG_LEG, own
from tests.problems import problem
from tests.robot.bundles import make_bundle, raibert_onnx

QUICK = ("simulate", "endurance", "--hops", "2")


@pytest.fixture
def zdp(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["zdp", *arguments])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def run_folder(tmp_path):
    config = load_config("archer", ["twin.torque_limit_nm=1.2"]).model_dump(mode="json")
    folder = tmp_path / "my|run"
    folder.mkdir()
    (folder / "config.toml").write_bytes(config_bytes(config))
    make_bundle(folder / "bundle", controller=SETTINGS.to_dict(), config=config)
    return folder


@pytest.mark.parametrize(
    ("part", "own"), [("", True), ("bundle", True), ("bundle/policy.onnx", False)]
)
def test_a_run_or_bundle_brings_its_config_and_trim(zdp, run_folder, part, own):
    code, out, _ = zdp(*QUICK, "--law", str(run_folder / part), "--json")
    result = json.loads(out)
    assert (code, result["passed"], result["summary"]) == (0, True, "2 hops, pushed by up to 2 N s")
    assert result["controller"]["torque_limit_nm"] == (1.2 if own else 1.0)
    assert (result["controller"]["trim_rad"] == list(SETTINGS.trim_rad)) == own


@pytest.mark.parametrize(
    ("named", "stance"),
    [(None, "attitude"), ('{"stance": "servo"}', "servo"), ("[", "attitude")],
)
def test_a_bare_file_runs_under_the_controller_that_it_names(tmp_path, named, stance):
    model = onnx.load_from_string(raibert_onnx())
    onnx.helper.set_model_props(model, {"controller": named} if named else {})
    onnx.save(model, tmp_path / "bare.onnx")
    assert set_up(str(tmp_path / "bare.onnx"), None, []).twin.settings.stance == stance


def test_another_controller_gets_its_own_trim(run_folder):
    setup = set_up(str(run_folder), None, ["controller.stance=spin_down"])
    settings, config = setup.twin.settings, setup.config
    assert settings.stance == "spin_down"
    assert settings.trim_rad == measure_trim(config.twin, config.controller) != SETTINGS.trim_rad


def test_a_fall_is_a_result_with_an_animation(zdp, tmp_path):
    code, out, _ = zdp("simulate", "setpoint", "--law", "raibert", "--animation", "$a$.gif")
    assert code == 0
    assert "FAILED, falls at" in out
    with Image.open(tmp_path / "$a$.gif") as gif:
        first = gif.convert("RGB").tobytes()
        gif.seek(gif.n_frames - 1)
        assert gif.convert("RGB").tobytes() != first


def test_an_animation_replaces_only_an_untouched_one_of_ours(zdp, tmp_path):
    path = tmp_path / "hop.gif"
    assert zdp(*QUICK, "--animation", "hop.gif")[0] == 0
    first = path.read_bytes()
    assert zdp(*QUICK, "--law", "clipped", "--animation", "hop.gif")[0] == 0
    ours = path.read_bytes()
    assert ours != first

    Image.new("P", (720, 288)).save(tmp_path / "holiday.gif")
    (tmp_path / "edited.gif").write_bytes(ours[:20] + bytes([ours[20] ^ 1]) + ours[21:])
    (tmp_path / "link.gif").symlink_to(path)
    before = files_of(tmp_path)
    for name in ("holiday.gif", "edited.gif", "link.gif"):
        code, out, error = zdp(*QUICK, "--animation", name)
        assert (code, out) == (2, "") and f"{name} exists" in error
    assert files_of(tmp_path) == before and (tmp_path / "link.gif").is_symlink()


@pytest.mark.long
def test_a_users_model_gives_its_dimensions_to_a_run_and_to_its_export(zdp, run_folder, tmp_path):
    mjcf = f"twin.mjcf={own(tmp_path, LONG_LEG).mjcf}"
    result = json.loads(zdp(*QUICK, "--law", str(run_folder), "--set", mjcf, "--json")[1])
    assert result["passed"] and result["controller"]["geometry"]["foot_m"] == [0.0, 0.0, -0.52]
    assert problem("archer", mjcf).controller.geometry.leg_length_m == 0.52


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("simulate", "moon"), "choose from setpoint"),
        ((*QUICK, "--law", "pid"), "no baseline"),
        ((*QUICK, "--law", "."), "not a run folder"),
        ((*QUICK, "--law", "notes.onnx"), "cannot load the policy"),
        ((*QUICK, "--law", "cartpole"), "is for cartpole"),
        ((*QUICK, "--set", "twin.torque_limit_nm=-1"), "twin.torque_limit_nm"),
        ((*QUICK, "--animation", "flight.mp4"), "ending in .gif"),
        ((*QUICK, "--animation", "absent/flight.gif"), "not a writable folder"),
        (("twin", "search", "--family", "oval"), "clipped or round or shaped"),
        (("twin", "compare", "round", "--scenario", "none", "--drops", "0"), "nothing to compare"),
    ],
)
def test_bad_input_is_explained(zdp, tmp_path, arguments, message):
    (tmp_path / "notes.onnx").write_text("not a model")
    make_bundle(tmp_path / "cartpole", system="cartpole")
    code, out, err = zdp(*arguments)
    assert (code, out) == (2, "")
    assert message in err


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a display needs no variable")
def test_the_viewer_needs_a_display(zdp, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    code, _, err = zdp(*QUICK, "--view")
    assert code == 2
    assert "needs a display" in err


@pytest.mark.long
def test_compare_tabulates_successes_and_failures_from_several_processes(zdp, run_folder):
    code, out, _ = zdp(
        *("twin", "compare", run_folder.name, "--law", "raibert", "--scenario", "setpoint"),
        *("--drops", "1", "--directions", "1", "--processes", "2"),
        *("--set", "twin.torque_limit_nm=1"),
    )
    out = re.sub(" +", " ", out)  # cells are padded to their column's width
    assert code == 0
    assert "| Scenario | my\\|run | raibert |" in out
    (row,) = [line for line in out.splitlines() if line.startswith("| setpoint")]
    assert "| settles in" in row
    assert "| **fails**: falls at" in row
    assert "| fails | 0 of 1 |" in out
    assert "in survival, pushes and settling together: none." in out


def test_compare_as_json(zdp):
    code, out, _ = zdp(
        *("twin", "compare", "round", "--law", "none", "--drops", "0", "--json"),
        *("--scenario", "endurance", "--hops", "2"),
    )
    verdicts = {"endurance": {"passed": True, "summary": "2 hops, pushed by up to 2 N s"}}
    assert code == 0
    assert json.loads(out)["laws"] == [{"name": "round", "figures": None, "scenarios": verdicts}]
