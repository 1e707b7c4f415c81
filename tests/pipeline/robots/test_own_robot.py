"""A robot from a file of the user's, with its own tables, twin, scenario and gate."""

import json
import re
import shutil
import subprocess
import sys

import pytest

from pipeline.config import load_config
from robot.bundle import load_bundle
from robot.errors import BadInputError
from tests.pipeline.commands import ROOT, zdp


def copy_example(folder):
    for name in ("stepper.py", "stepper.toml"):
        shutil.copy(ROOT / "examples" / name, folder)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own robot")
    copy_example(folder)
    zdp("train", "stepper.toml", "--run-dir", "run", "--workers", 1, cwd=folder)
    return folder


@pytest.mark.long
def test_it_is_promoted_through_its_own_gate_and_reported(lab):
    record = json.loads((lab / "run/gates.json").read_text())
    assert record["promoted"]["version"] == 1
    assert [gate["name"] for gate in record["gates"][-2:]] == ["twin_survival", "twin_wander"]
    assert load_bundle(lab / "run/bundle").manifest["config"]["body"]["height_m"] == 0.9
    assert "cm from the goal" in (lab / "run/report.html").read_text()


@pytest.mark.long
def test_its_scenario_is_simulated_and_compared(lab):
    result = json.loads(zdp("simulate", "shove", "--law", "run", "--json", cwd=lab).stdout)
    assert result["passed"] and result["steps"] == 30
    table = zdp("twin", "compare", "run", "--drops", 10, cwd=lab).stdout
    assert re.search(r"\| run +\| 100.0 %", table) and re.search(r"\| shove +\| ends", table)


@pytest.mark.long
def test_what_its_libraries_print_stays_out_of_the_json(tmp_path):
    """MJX prints as it is imported. A library in C writes past `sys.stdout`."""
    copy_example(tmp_path)
    with (tmp_path / "stepper.py").open("a") as file:
        file.write("import os\nprint('from Python')\nos.write(1, b'from C')\n")
    flags = "--workers", 1, "--set", "train.steps=0", "--no-promote", "--json"
    done = zdp("train", "stepper.toml", *flags, cwd=tmp_path)
    assert json.loads(done.stdout)["step"] == 0
    assert "from Python" in done.stderr and "from C" in done.stderr


@pytest.mark.long
def test_its_gate_can_refuse_and_its_limit_is_the_channels(lab):
    lax, strict = (f"gates.twin.max_wander_m={limit_m}" for limit_m in (0.5, 0.0001))
    assert "max_wander_m from 0.05" in zdp("promote", "run", "--set", lax, cwd=lab, expect=3).stderr
    flags = "--set", strict, "--registry", "registry", "--json"
    gates = json.loads(zdp("evaluate", "run", *flags, cwd=lab, expect=3).stdout)["gates"]
    assert [gate["name"] for gate in gates if not gate["passed"]] == ["twin_wander"]
    assert "twin_regression" in [gate["name"] for gate in gates]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("body.heigth_m=1", "Did you mean body.height_m"),
        ("robot=rabbi", "no robot 'rabbi'. Give archer"),
        (f"robot={ROOT}/examples/stepper.py:Pendulum", "not a subclass of zdp.Robot.*: Stepper"),
        ("robot=absent.py:Stepper", "cannot read absent.py"),
    ],
)
def test_a_mistake_is_named(change, message):
    with pytest.raises(BadInputError, match=message):
        load_config(ROOT / "examples/stepper.toml", [change])


@pytest.mark.long
@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("load_config('archer')", ["jax", "ray", "mujoco"]),
        ("import pipeline.commands.train, pipeline.commands.evaluate, pipeline.report.run_page\n"
         "from pipeline.robots.problem import build_problem\n"
         "build_problem(load_config('cartpole'))", ["mujoco"]),
    ],
)  # fmt: skip
def test_only_what_is_needed_is_imported(code, absent):
    lines = ["from pipeline.config import load_config", code, "import sys; print(*sys.modules)"]
    command = [sys.executable, "-c", "\n".join(lines)]
    loaded = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "pipeline.config" in loaded and not set(absent) & set(loaded.split())
