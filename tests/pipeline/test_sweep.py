"""`zdp sweep`, on a real Ray node."""

import json
import os
import subprocess
import sys

import psutil
import pytest

from pipeline.runs.combinations import combinations, folder_name, parse_vary
from robot.bundle import load_bundle
from robot.errors import BadInputError
from tests.cluster.nodes import is_running, wait_until
from tests.pipeline.commands import ROOT, files_of, zdp
from tests.pipeline.report.pages import HOSTILE, Page

# The smallest job that is still gated.
SMALL = [
    "train.steps=30",
    "train.checkpoint_every=5",
    "policy.hidden=[32]",
    "train.max_unsolved_share=1.0",
    "gates.samples=32",
    "gates.certificate.enabled=false",
    "gates.twin.enabled=false",
]


def test_values_may_be_lists_and_strings_with_or_without_quotes():
    flags = ["a=0,1.5", "b=[8, 8],[16]", "c=relu,tanh", 'd="x,y","z"']
    wanted = {
        "a": ["0", "1.5"],
        "b": ["[8, 8]", "[16]"],
        "c": ["relu", "tanh"],
        "d": ['"x,y"', '"z"'],
    }
    assert parse_vary(flags) == wanted


def test_a_value_never_leaves_the_sweeps_folder_or_shares_anothers():
    names = {folder_name({"k": value}) for value in ("../a", "__/a", HOSTILE, "a" * 999, "a" * 998)}
    assert len(names) == 5 and all(
        len(name) < 120 and not set("/<$ ") & set(name) for name in names
    )


@pytest.mark.parametrize(
    ("flags", "overrides", "message"),
    [
        ([], [], "needs a key to vary"),
        (["train.seed"], [], "takes KEY=A,B,C"),
        (["train.seed=1", "train.seed=2"], [], "twice"),
        (["hopper.pace=1,1.0"], [], "has hopper.pace=1.0 twice"),
        (["train.seed=1,-1"], [], "train.seed"),
        (["train.sed=1"], [], "Did you mean train.seed"),
        (["train.seed=1,2"], ["train.seed=3"], "both set and varied"),
        ([f"{key}={','.join(map(str, range(40)))}" for key in "ab"], [], "at most 1,000"),
    ],
)
def test_a_mistake_in_any_combination_is_told_first(tmp_path, flags, overrides, message):
    with pytest.raises(BadInputError, match=message):
        combinations("archer", parse_vary(flags), overrides, str(tmp_path / "sweep"))
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_three_seeds_and_two_paces_survive_a_kill_and_give_one_report(tmp_path):
    sets = [f"--set={each}" for each in SMALL]
    words = (
        "sweep",
        "--vary=train.seed=0,1,2",
        "--vary=hopper.pace=0.8,1",
        "--dir=s",
        *sets,
        "--json",
    )
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "pipeline", *words]
    with subprocess.Popen(command, cwd=tmp_path, env=environment) as first:
        try:
            third = tmp_path / "s/hopper.pace=0.8,train.seed=1"
            wait_until(lambda: [*third.glob("checkpoints/*/checkpoint.json")], "a third is begun")
            others = psutil.Process(first.pid).children(recursive=True)
        finally:
            first.kill()
    wait_until(lambda: not any(map(is_running, others)), "its processes are gone")
    finished = {each.parent: files_of(each.parent) for each in tmp_path.glob("s/*/report.html")}
    assert 0 < len(finished) < 6

    done = zdp(*words, cwd=tmp_path)
    runs = json.loads(done.stdout)["runs"]
    wanted = [[seed, pace] for seed in range(3) for pace in (0.8, 1.0)]
    assert [[*run["values"].values()] for run in runs] == wanted
    assert all(run["gates"] and not run["passed"] for run in runs), "refusals still exit with 0"
    assert all(files_of(folder) == files for folder, files in finished.items())
    assert len({load_bundle(f"{run['run']}/bundle").sha256 for run in runs}) == 6
    assert [path.name for path in tmp_path.iterdir()] == ["s"], "there is no registry"
    page = Page((tmp_path / "s/report.html").read_bytes())
    assert "train.seed hopper.pace" in page.text and "Run F 2 1.0" in page.text

    changes = "--set=hopper.pace=0.8", "--set=train.seed=1"
    zdp("train", *sets, *changes, "--run-dir=alone", "--no-promote", cwd=tmp_path)
    assert load_bundle(tmp_path / "alone/bundle").onnx == load_bundle(third / "bundle").onnx
    other = zdp(*words, "--set=train.batch_size=64", cwd=tmp_path, expect=2)
    assert "holds a run with a different config" in other.stderr
