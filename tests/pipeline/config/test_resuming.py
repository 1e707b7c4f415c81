"""The command that made a run still resumes it after the presets have changed."""

import shutil
import tomllib

import pytest

from pipeline.config import BaseConfig, config_from_dict, formats, load_config
from pipeline.config.formats import FORMAT_VERSION, PRESETS_KEY
from pipeline.runs.folder import RunFolder
from pipeline.runs.planning import FREE_KEYS, default_run_dir, plan_run
from robot.errors import BadInputError
from tests.pipeline.stored.test_stored_files import FORMAT_1

# The command that made the stored run, and the folder that format 1 gave it.
SETS = ["train.steps=3", "train.pretrain_steps=200", "policy.hidden=[4]", "cluster.workers=1"]
FOLDER = "runs/cartpole-e94f4158"
# If one of these changes, a default or a preset has changed without a new config format.
FOLDERS = {
    1: ["archer-4a9146ec", "paper-7e24a1c5", "cartpole-4a32bda8"],
    2: ["archer-4a9146ec", "paper-7e24a1c5", "cartpole-4a32bda8"],
    3: ["archer-46435f18", "paper-71f2a7dc", "cartpole-a6ac15b8"],
    4: ["archer-97593655", "paper-653f4de8", "cartpole-063b833a"],
    5: ["archer-2a50421a", "paper-96a6e76e", "cartpole-b4916b7c"],
    6: ["archer-58f6ab21", "paper-074f181c", "cartpole-8753cf88"],
}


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
def test_each_format_still_names_its_runs_as_it_did(version):
    for folder in FOLDERS[version]:
        preset = folder.partition("-")[0]
        assert (
            default_run_dir(preset, load_config(preset, [], version), version) == f"runs/{folder}"
        )


def test_the_default_preset_of_format_1_is_the_stored_config():
    assert load_config("archer", [], 1) == load_config(FORMAT_1 / "config.toml")


@pytest.mark.parametrize("run_dir", [None, FOLDER])
def test_a_stored_run_resumes_again_and_again_with_its_own_values(stored, run_dir):
    assert not stored.twin.learn_trim
    for _ in range(3):
        plan = resume("cartpole", SETS, run_dir)
        assert (plan.location, plan.config, stored_config()) == (FOLDER, stored, stored)
    assert resume("cartpole", [*SETS, "twin.learn_trim=true"], run_dir).config.twin.learn_trim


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


def test_a_run_outlives_changed_defaults_and_new_keys(tmp_path, monkeypatch):
    """As if format 1 had had another cost and fewer steps, and no `twin.spread` table."""
    changed = {("hopper.cost", "lean"): 0.25, ("train", "steps"): 7}
    spread = dict.fromkeys(load_config().twin.spread.model_dump(), 0.0)
    added = formats.ADDED_AFTER[1] | {("twin.spread", key): 0.0 for key in spread}
    monkeypatch.setitem(formats.CHANGED_AFTER, 1, {"archer": changed})
    monkeypatch.setitem(formats.ADDED_AFTER, 1, added)
    monkeypatch.chdir(tmp_path)

    then = tomllib.loads((FORMAT_1 / "config.toml").read_text())
    then["hopper"]["cost"]["lean"], then["train"]["steps"] = 0.25, 7
    del then["twin"]["spread"], then["format_version"]
    with monkeypatch.context() as patch:
        patch.setattr("pipeline.runs.config.FORMAT_VERSION", 1)
        patch.setattr(BaseConfig, "model_dump", lambda *_, **__: then)
        folder = default_run_dir("archer", load_config())
        with RunFolder.for_training(folder, then) as run:
            (run.path / "metrics.jsonl").touch()

    for run_dir in (None, folder, None):
        plan = resume("archer", [], run_dir)
        assert (plan.location, plan.config.train.steps) == (folder, 7)
        assert (plan.config.hopper.cost.lean, plan.config.twin.spread.mass) == (0.25, 0)
    assert plan_run("archer", ["twin.spread.mass=0.1"], None).location != folder
    assert plan_run("archer", [], "new").config == load_config()
