"""The package as `pip install` leaves it, with no checkout in reach."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

import zdp
from pipeline.config.user_code import OUR_PACKAGES
from tests.zdp.programs import ROOT, python

pytestmark = pytest.mark.long

SNIPPET_TWICE = """
import json, os, sys
import numpy as np
z = np.array([[0.2, 0.0], [-0.1, 0.05]])
answers = []
for folder in ("first", "second"):
    os.mkdir(folder)
    os.chdir(folder)
    import zdp
    run = zdp.train("cartpole", run_dir="runs/a", promote=False, overrides={"train.steps": 200})
    psi = zdp.load_policy(run)
    answers.append([run.step, psi(z).tolist(), psi(z[0]).tolist()])
    os.chdir("..")
files = [getattr(module, "__file__", None) for module in list(sys.modules.values())]
print(json.dumps({"answers": answers, "files": [file for file in files if file]}))
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Built from a copy, since setuptools leaves its work in the source folder."""
    source, target = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("installed")
    for name in OUR_PACKAGES:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
    offline = ["--no-index", "--no-build-isolation", "--no-deps", "--no-cache-dir", "--no-compile"]
    command = [*pip, "install", *offline, "--target", target, source]
    built = subprocess.run(command, capture_output=True, text=True)
    assert built.returncode == 0, f"is the `test` extra installed?\n{built.stdout}{built.stderr}"
    return target


def files_in(root):
    paths = (path for name in OUR_PACKAGES for path in (root / name).rglob("*"))
    return {p.relative_to(root) for p in paths if p.is_file() and "__pycache__" not in p.parts}


def test_every_file_of_the_packages_is_in_the_wheel(installed):
    in_wheel = files_in(installed)
    assert {".toml", ".html", ".css", ".typed"} <= {path.suffix for path in in_wheel}
    assert {path for path in files_in(ROOT) - in_wheel if path.name[0] != "."} == set()
    assert not (installed / "tests").exists()


def test_the_command_and_the_metadata_give_one_version(installed, tmp_path):
    said = python(installed / "bin/zdp", "--version", cwd=tmp_path, path=installed).stdout
    assert said == f"zdp {zdp.__version__}\n"
    assert (installed / f"zdp-{zdp.__version__}.dist-info").is_dir()


def test_the_snippet_runs_twice_in_one_process(installed, tmp_path):
    # -S leaves out the path file through which an editable install would offer the checkout.
    path = os.pathsep.join([str(installed), sysconfig.get_path("purelib")])
    said = json.loads(python("-S", "-c", SNIPPET_TWICE, cwd=tmp_path, path=path).stdout)
    first, second = said["answers"]
    step, batch, one = first
    assert first == second and step == 200
    assert one == pytest.approx(batch[0], abs=1e-6) and batch[0] != batch[1]
    checkout = tuple(f"{ROOT / name}/" for name in OUR_PACKAGES)
    assert [file for file in said["files"] if file.startswith(checkout)] == []
    assert str(installed / "pipeline/commands/train.py") in said["files"]
