"""What zdp did not write into a run folder stays there, byte for byte."""

from pathlib import Path

import pytest

from pipeline.runs.config import config_bytes
from pipeline.runs.folder import RunFolder
from pipeline.storage import Store
from robot.errors import BadInputError
from tests.pipeline.training.toy_run import toy_config, train_toy

CONFIG = {"train": toy_config().model_dump()}
RELEASED_RUN = Path(__file__).parents[1] / "stored/format_1/run"
THEIRS = [
    {"bundle/policy.onnx": b"mine"},
    {"report.html": b"mine"},
    {"gates.json": b"{}"},
    {"calibration.json": b"{}"},
    {"system.json": b"{}"},
    {"checkpoints/0000100/state/weights": b"mine"},
    {"checkpoints/best/weights": b"mine"},
    {"checkpoints": b"a file"},
    {"tensorboard/events": b"mine"},
    {".lock": b"another program's"},
    {"config.toml": b"format_version = 1\n\n[train]\nsteps = 3\n"},
    {"config.toml": b"format_version = 2 # mine\n", ".lock": b""},
    {"config.toml": b"not TOML"},
    {"config.toml": config_bytes(CONFIG)},
    {"config.toml": config_bytes(CONFIG), "bundle/policy.onnx": b"mine"},
]


@pytest.fixture(params=["folder", pytest.param("s3", marks=pytest.mark.long)])
def store(request, tmp_path):
    on_s3 = request.param == "s3"
    return Store(f"{request.getfixturevalue('bucket')}/run" if on_s3 else tmp_path / "run")


def put(store, files):
    for name, data in files.items():
        store.write(name, data)


def contents(store):
    return {name: store.read(name) for name in store.list()}


@pytest.mark.parametrize("files", THEIRS, ids=" ".join)
def test_a_folder_of_the_users_is_refused_and_left_as_it_was(store, files):
    put(store, files)
    with pytest.raises(BadInputError, match=next(iter(files)).split("/")[0]):
        RunFolder.for_training(store.location, CONFIG)
    with pytest.raises(BadInputError):
        RunFolder.for_promotion(store.location)
    assert contents(store) == files


def test_a_link_to_nowhere_is_the_users_too(tmp_path):
    (tmp_path / "report.html").symlink_to("unmounted/report.html")
    with pytest.raises(BadInputError, match=r"report\.html"):
        RunFolder.for_training(tmp_path, CONFIG)
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_a_run_may_start_beside_other_files_and_in_empty_folders(tmp_path):
    (tmp_path / "train.log").write_text("mine")
    (tmp_path / "checkpoints").mkdir()
    assert train_toy(tmp_path, steps=1).step == 1
    assert (tmp_path / "train.log").read_text() == "mine"


def test_files_added_to_a_run_survive_resuming_and_pruning(store):
    train_toy(store.location, steps=1)
    names = [
        "notes.txt",
        "notes.json",
        "odd//name" if not store.is_local else "odd/name",
        "lease/2031.txt",
        "tensorboard/events.out.tfevents.17.laptop",
        "tensorboard/mine/events.out.tfevents.17",
        "checkpoints/7",
        "checkpoints/best/weights",
        "checkpoints/500/weights",
        "checkpoints/0000001/notes.txt",
        "checkpoints/0000900/notes.txt",
    ]
    files = dict.fromkeys(names, b"mine")
    for name in store.list("checkpoints/0000001"):
        files[name.replace("0000001", "20310704")] = store.read(name)
    put(store, files)
    assert train_toy(store.location, steps=5, checkpoint_every=1).resumed_from == 1
    assert files.items() <= contents(store).items()
    assert store.list("checkpoints/0000001") == ["checkpoints/0000001/notes.txt"]
    with RunFolder.read_only(store.location) as run:
        assert run.checkpoint_steps() == [0, 3, 4, 5]
    assert store.folder is None or not (store.folder / "checkpoints/0000002").exists()


def test_edits_to_a_runs_config_are_kept(store):
    train_toy(store.location, steps=1)
    store.write("config.toml", edited := b"# Why this seed\n" + store.read("config.toml"))
    train_toy(store.location, steps=1)
    assert store.read("config.toml") == edited
    train_toy(store.location, steps=2)
    assert b"\nsteps = 2\n" in store.read("config.toml")
    assert edited in contents(store).values()


def test_a_copy_of_a_released_run_is_a_run(store):
    put(store, files := contents(Store(RELEASED_RUN)))
    with RunFolder.read_only(store.location) as run:
        config = run.config
    with RunFolder.for_training(store.location, config) as run:
        assert run.checkpoint_steps() == [3]
    assert files.items() <= contents(store).items()
