"""The command that made a run still resumes it after the presets have changed."""

import json
import shutil
import tomllib
import zlib

import pytest

from pipeline.config import config_from_dict, formats, load_config
from pipeline.config.formats import FORMAT_VERSION, PRESETS_KEY
from pipeline.config.tables import merged, without
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import read_metrics
from pipeline.runs.planning import FREE_KEYS, default_run_dir, plan_run
from robot.errors import BadInputError
from tests.pipeline.commands import zdp
from tests.pipeline.stored.test_stored_files import FORMAT_1

# The command that made the stored run, and the folder that format 1 gave it.
SETS = ["train.steps=3", "train.pretrain_steps=200", "policy.hidden=[4]", "cluster.workers=1"]
FOLDER = "runs/cartpole-e94f4158"
# The same for the run of format 6, which took a key of ARCHER's and was named after that preset.
SETS_6 = [
    *SETS,
    "system.source=zdp_core.cartpole:Cartpole",
    "solver.horizon=20",
    "train.max_unsolved_share=1.0",
    "twin.torque_limit_nm=2.0",
]
RELEASED_RUNS = {1: ("cartpole", SETS, FOLDER), 6: ("archer", SETS_6, "runs/archer-7d10149d")}
# By format, a digest of each preset. If one changes, so has a default, without a new format.
DIGESTS = {
    1: {"archer": "e706c859", "paper": "fed7ff51", "cartpole": "2634b9d3"},
    2: {"archer": "b6e991bf", "paper": "0be8e829", "cartpole": "2634b9d3"},
    3: {"archer": "20a9bbcf", "paper": "7f7e0649", "cartpole": "bbde94ba"},
    4: {"archer": "c3083980", "paper": "a14454cd", "cartpole": "f3aa9305", "rabbit": "35f3f572"},
    5: {"archer": "fb97bf11", "paper": "a14454cd", "cartpole": "f3aa9305", "rabbit": "23f051b0"},
    6: {"archer": "b57c6ed3", "paper": "a14454cd", "cartpole": "f3aa9305", "rabbit": "23f051b0"},
    7: {"archer": "b57c6ed3", "paper": "a14454cd", "cartpole": "f3aa9305", "rabbit": "23f051b0"},
    8: {"archer": "3956e4d7", "paper": "e541d624", "cartpole": "0a9ad1d0", "rabbit": "29f3ca34"},
}
DIGESTS[7] |= {"humanoid": "0ac6f2a8"}
DIGESTS[8] |= {"humanoid": "209538c4", "lab": "2a5bb889"}
DIGESTS[9] = DIGESTS[8]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FORMAT_1 / "run", FOLDER)
    return stored_config()


def stored_config(folder=FOLDER):
    with RunFolder.read_only(folder) as run:
        return config_from_dict(run.config)


def resume(source, overrides, run_dir):
    plan = plan_run(source, overrides, run_dir)
    with RunFolder.for_training(plan.location, plan.tables(), (*FREE_KEYS, PRESETS_KEY)):
        return plan


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_each_format_still_has_the_presets_that_it_had(version):
    for preset, digest in DIGESTS[version].items():
        tables = without(load_config(preset, [], version).as_tables(), ["cluster"])
        assert f"{zlib.crc32(json.dumps(tables, sort_keys=True).encode()):08x}" == digest, preset


def test_the_default_preset_of_format_1_is_the_stored_config():
    assert load_config("archer", [], 1) == load_config(FORMAT_1 / "config.toml")


@pytest.mark.parametrize("run_dir", [None, FOLDER])
def test_a_stored_run_resumes_again_and_again_with_its_own_values(stored, run_dir):
    for _ in range(3):
        plan = resume("cartpole", SETS, run_dir)
        assert (plan.location, plan.config, stored_config()) == (FOLDER, stored, stored)
    assert resume("cartpole", [*SETS, "gates.samples=99"], run_dir).config.gates.samples == 99


def test_a_config_that_an_editor_saved_again_is_still_known(stored, tmp_path):
    path = tmp_path / FOLDER / "config.toml"
    path.write_text(path.read_text(), "utf-16")
    assert plan_run("cartpole", SETS, None).config == stored


@pytest.mark.parametrize(
    ("source", "more", "key"),
    [("paper", [], "system.source"), ("cartpole", ["train.seed=1"], "train.seed")],
)
def test_another_command_is_refused_there_and_is_a_new_run_by_default(stored, source, more, key):
    with pytest.raises(BadInputError, match=key):
        resume(source, [*SETS, *more], FOLDER)
    assert stored_config() == stored
    plan = resume(source, [*SETS, *more], None)
    assert plan.location != FOLDER and plan.config == load_config(source, [*SETS, *more])
    assert resume(source, [*SETS, *more], None) == plan


@pytest.mark.parametrize("version", RELEASED_RUNS)
def test_the_command_of_a_released_run_finds_it(version, tmp_path, monkeypatch):
    source, sets, folder = RELEASED_RUNS[version]
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FORMAT_1.with_name(f"format_{version}") / "run", folder)
    for _ in range(2):
        plan = resume(source, sets, None)
        assert (plan.location, plan.presets_of_format) == (folder, version)


@pytest.mark.long
@pytest.mark.parametrize("version", RELEASED_RUNS)
def test_a_released_run_trains_on(version, tmp_path):
    source, sets, folder = RELEASED_RUNS[version]
    run = shutil.copytree(FORMAT_1.with_name(f"format_{version}") / "run", tmp_path / folder)
    before = read_metrics(run)
    more = [*sets, "train.steps=5", "train.max_unsolved_share=1.0"]
    done = zdp("train", source, "--no-promote", *(f"--set={each}" for each in more), cwd=tmp_path)
    assert "resuming from step 3" in done.stderr
    assert read_metrics(run)[:3] == before and len(read_metrics(run)) == 5


@pytest.mark.parametrize(
    ("source", "sets", "name"),
    [
        ("archer", [], "archer"),
        ("cartpole", [], "cartpole"),
        ("archer", ["system.source=my.py:BallAndBeam"], "ballandbeam"),
        ("archer", ["robot=rabbit"], "rabbit"),
    ],
)
def test_a_new_run_is_named_after_what_it_trains(source, sets, name):
    assert default_run_dir(source, load_config(source, sets)).startswith(f"runs/{name}-")


def migrating(monkeypatch, robot, entries):
    """As if these entries stood in the robot's migrations.toml."""
    real = formats.migrations_of
    monkeypatch.setattr(
        formats, "migrations_of", lambda name: merged(real(name), entries if name == robot else {})
    )


def test_a_robots_migration_holds_for_that_robot_alone(monkeypatch):
    archers = load_config(FORMAT_1 / "config.toml")
    migrating(monkeypatch, "rabbit", {"defaults_up_to": {"5": {"gait": {"step_s": 0.3}}}})
    assert config_from_dict({"format_version": 4, "robot": "rabbit"}).gait.step_s == 0.3
    assert load_config("rabbit", [], 5).gait.step_s == 0.3 != load_config("rabbit").gait.step_s
    assert load_config(FORMAT_1 / "config.toml") == archers


def test_a_run_outlives_a_changed_preset_and_new_keys(tmp_path, monkeypatch):
    """As if format 1 had had another cost and fewer steps, and no `twin.spread` table."""
    changed = {"hopper": {"cost": {"lean": 0.25}}, "train": {"steps": 7}}
    added = {"twin": {"spread": dict.fromkeys(load_config().twin.spread.model_dump(), 0.0)}}
    entries = {"presets_up_to": {"1": {"archer": changed}}, "added_after": {"1": added}}
    migrating(monkeypatch, "archer", entries)
    monkeypatch.chdir(tmp_path)

    then = merged(tomllib.loads((FORMAT_1 / "config.toml").read_text()), changed)
    folder = "runs/archer-0123abcd"
    with RunFolder.for_training(folder, without(then, ["twin.spread"])) as run:
        (run.path / "metrics.jsonl").touch()

    for run_dir in (None, folder, None):
        plan = resume("archer", [], run_dir)
        assert (plan.location, plan.config.train.steps) == (folder, 7)
        assert (plan.config.hopper.cost.lean, plan.config.twin.spread.mass) == (0.25, 0)
    assert plan_run("archer", ["twin.spread.mass=0.1"], None).location != folder
    assert plan_run("archer", [], "new").config == load_config()
