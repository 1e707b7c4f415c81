import shutil
from dataclasses import replace

import pytest

from pipeline.registry import commit
from pipeline.storage import Store
from robot.errors import BadInputError, RefusedError
from tests.robot.delivery.lab import Lab


def test_keys_are_private_and_lie_only_in_the_key_folder(lab, keys):
    assert keys.stat().st_mode & 0o777 == 0o700
    assert [path.stat().st_mode & 0o777 for path in keys.glob("*.pem")] == [0o600, 0o600]
    assert not any(b"PRIVATE" in data for data in lab.contents().values())


@pytest.mark.parametrize("inside", ["registry", "run", "runtime_resources/working_dir_files/x"])
def test_a_key_folder_that_others_would_get_is_refused(tmp_path, monkeypatch, inside):
    monkeypatch.setenv("ZDP_KEY_DIR", str(tmp_path / inside / "keys"))
    with pytest.raises(BadInputError, match="is inside"):
        Lab(tmp_path).registry.check_can_publish(run=tmp_path / "run")


def test_a_job_needs_the_publishing_key_alone(lab, tmp_path, monkeypatch):
    key, secret = lab.registry.key_files()["publish"], tmp_path / "secret"
    secret.mkdir()
    monkeypatch.setenv("ZDP_KEY_DIR", str(secret))
    for action in (lab.registry.check_can_publish, lambda: lab.publish(2)):
        with pytest.raises(BadInputError, match=key.name):
            action()
    (secret / key.name).write_text("not a key")
    with pytest.raises(BadInputError, match="PEM"):
        lab.registry.check_can_publish()
    shutil.copy(key, secret)
    lab.registry.check_can_publish()
    lab.publish(2)
    assert lab.pulled() == 2 and len(list(secret.glob("*.pem"))) == 1
    with pytest.raises(BadInputError, match="root key is not here"):
        lab.registry.rotate_keys()


def test_robots_follow_rotations_that_they_slept_through(any_lab, keys):
    lab = any_lab
    lab.publish(1)
    lab.pulled()
    lab.registry.key_files()["publish"].unlink()  # lost
    lab.registry.rotate_keys()
    lab.registry.rotate_keys(root=True)
    for old in set(keys.iterdir()) - set(lab.registry.key_files().values()):
        old.unlink()
    lab.registry.rotate_keys(root=True)
    lab.publish(2)
    assert lab.pulled() == 2
    shutil.rmtree(lab.dest)
    assert lab.pulled() == 2  # the first root is still all that a new robot needs


@pytest.mark.parametrize("hide_new_roots", [False, True])
def test_what_a_replaced_key_signs_is_refused(lab, hide_new_roots):
    store = Store(lab.served)
    old = commit.require_state(store)
    lab.registry.rotate_keys(root=True)
    lab.pulled()
    lab.publish(2)
    stale = replace(commit.require_state(store), root=old.root)
    assert commit._commit(store, stale, commit.Change(stale.catalog), days=10)
    if hide_new_roots:
        for version in (2, 3):
            store.delete(f"metadata/{version}.root.json")
    assert "another key" in lab.pull().err
    assert lab.running() == 1


def test_the_owner_signs_a_registry_that_went_back_only_on_purpose(lab, tmp_path):
    lab.publish(2)
    shutil.copytree(lab.served, tmp_path / "backup")
    lab.registry.rollback()
    lab.registry.renew()
    lab.pulled()
    shutil.rmtree(lab.served)
    shutil.copytree(tmp_path / "backup", lab.served)
    registry, before = lab.registry, lab.contents()
    for action in (registry.renew, registry.rotate_keys, registry.check_can_publish):
        with pytest.raises(RefusedError, match="--accept-older"):
            action()
    assert lab.contents() == before
    assert "restored backup" in lab.pull().err and lab.running() == 1
    registry.renew(accept_older=True)
    assert lab.pulled() == 2


def test_a_rotation_makes_robots_forget_a_serial_that_the_owner_cannot_know(lab, tmp_path):
    shutil.copytree(lab.served, tmp_path / "backup")
    for mark in (2, 3, 4):
        lab.publish(mark)
    lab.pulled()
    restored = Lab(tmp_path, str(tmp_path / "backup"))
    assert "restored backup" in restored.pull().err
    restored.registry.rotate_keys()
    assert restored.pulled() == 1
