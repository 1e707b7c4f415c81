import json
import subprocess
import sys

import pytest
from tuf.ngclient import Updater

from pipeline.registry import Registry
from pipeline.storage import StorageError
from robot.errors import BadInputError, RefusedError
from tests.robot.bundles import PASSED_GATE
from tests.robot.delivery.lab import REPO, Lab, mark_of, publisher_clock
from tests.robot.delivery.servers import serve


def test_publish_download_and_roll_back_twice(any_lab, tmp_path):
    lab, registry = any_lab, any_lab.registry
    assert [lab.publish(mark).version for mark in (11, 12, 13)] == [1, 2, 3]
    assert mark_of(registry.download(2, tmp_path / "copy")) == 12
    assert lab.pulled() == 13
    for version in (2, 1):
        assert registry.rollback().version == version
        assert lab.pulled() == 10 + version
    with pytest.raises(RefusedError, match="nothing earlier"):
        registry.rollback()
    assert lab.publish(14).version == 4
    assert registry.rollback().version == 1  # not to the versions that were withdrawn


def test_rolling_back_to_a_version(lab):
    for mark in (2, 3, 4):
        lab.publish(mark)
    assert lab.registry.rollback(to=2).version == lab.registry.rollback(to=2).version == 2
    with pytest.raises(RefusedError, match="not among"):
        lab.registry.rollback(to=3)
    assert lab.registry.rollback().version == 1


def test_looking_and_checking_make_nothing(tmp_path):
    registry = Registry(str(tmp_path / "registry"))
    assert registry.current("stable") is None
    registry.check_can_publish()
    for action in (registry.describe, registry.renew, registry.rollback, registry.rotate_keys):
        with pytest.raises(BadInputError, match="no registry"):
            action()
    assert not list(tmp_path.iterdir())


def test_a_place_that_cannot_be_written_is_found_before_training(tmp_path, bucket):
    (tmp_path / "file").write_text("")
    with pytest.raises(BadInputError, match="Not a directory"):
        Registry(str(tmp_path / "file/registry")).check_can_publish()
    with pytest.raises(StorageError, match="bucket does not exist"):
        Registry(f"{bucket}-missing/zdp").check_can_publish()
    with pytest.raises(BadInputError, match="for robots"):
        Registry("http://127.0.0.1/zdp")


@pytest.mark.parametrize(
    ("manifest", "replaces", "cause"),
    [
        ({"gates": []}, 1, "not been through the gates"),
        ({"gates": [PASSED_GATE, {"name": "falls", "passed": False}]}, 1, "failed.*: falls"),
        ({"system": "cartpole"}, 1, "carries policies for 'hopper'"),
        ({}, None, "moved meanwhile"),
        ({}, 7, "moved meanwhile"),
    ],
)
def test_a_refusal_leaves_the_registry_as_it_was(lab, manifest, replaces, cause):
    before = lab.contents()
    with pytest.raises(RefusedError, match=cause):
        lab.registry.publish(lab.bundle(2, **manifest), "stable", replaces)
    assert lab.contents() == before


def test_the_same_policy_again_changes_nothing_but_a_new_trim_is_a_new_version(lab):
    before = lab.contents()
    assert lab.registry.publish(lab.bundle(1, versions={"zdp": "9"}), "stable", None).version == 1
    assert lab.contents() == before
    assert lab.publish(1, "candidate").version == 1
    assert lab.publish(1, controller={"trim_rad": [0.01, 0]}).version == 2


def test_publishing_on_an_expired_registry_renews_it(tmp_path):
    lab = Lab(tmp_path)
    with publisher_clock(-400):
        lab.publish(1)
    lab.publish(1)
    assert lab.pulled() == 1


@pytest.mark.parametrize("pattern", ["metadata/timestamp.json", "metadata/1.root.json"])
def test_the_owner_does_not_sign_over_a_changed_or_missing_file(lab, pattern):
    path = lab.file(pattern)
    path.write_bytes(path.read_bytes().replace(b'"expires":"2', b'"expires":"3'))
    with pytest.raises(RefusedError, match="changed or damaged"):
        lab.registry.renew()
    path.unlink()
    with pytest.raises(RefusedError, match="missing"):
        lab.registry.publish(lab.bundle(2), "stable", None)


def test_no_channel_is_moved_to_a_damaged_version(lab):
    lab.publish(2)
    lab.file("targets/versions/1/*.onnx").write_bytes(b"")
    for action in (lab.registry.rollback, lambda: lab.registry.point("stable", 1)):
        with pytest.raises(RefusedError, match="damaged"):
            action()
    assert lab.registry.current().version == 2


def test_a_stock_tuf_client_reads_the_registry(lab, tmp_path):
    lab.registry.rotate_keys(root=True)
    with serve(lab.served) as server:
        updater = Updater(
            str(tmp_path / "stock"),
            f"{server.url}/metadata",
            str(tmp_path / "stock"),
            f"{server.url}/targets",
            bootstrap=lab.file("metadata/1.root.json").read_bytes(),
        )
        path = updater.download_target(updater.get_targetinfo("versions/1/policy.onnx"))
    assert (tmp_path / path).read_bytes() == (lab.bundle(1) / "policy.onnx").read_bytes()


def test_the_commands(lab, monkeypatch, capsys):
    from pipeline.cli import main

    def zdp(line, code=0):
        monkeypatch.setattr(sys, "argv", ["zdp", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        assert stop.value.code == code
        return "".join(capsys.readouterr())

    monkeypatch.chdir(lab.folder)
    lab.publish(2, "candidate", gates=[{**PASSED_GATE, "name": "[bold]falls", "value": 0.125}])
    assert "version 2" in zdp("registry point 2")
    listing = zdp("registry list")
    assert "[bold]falls  0.125  < 1" in listing and "version 2; before it 1" in listing
    channels = json.loads(zdp("registry list --json"))["channels"]
    assert channels["stable"] == {"version": 2, "earlier": [1]}
    assert json.loads(zdp("rollback --json"))["version"] == 1
    assert "nothing earlier" in zdp("rollback", code=3)
    assert "no channel 'beta'" in zdp("rollback --channel beta", code=2)
    assert "no version 9" in zdp("registry show 9", code=2)
    assert "0.125" in zdp("registry show --channel candidate --download copy")
    shown = json.loads(zdp("registry show 2 --json"))["manifest"]
    assert shown == json.loads((lab.folder / "copy/manifest.json").read_text())
    assert "expires" in zdp("registry renew --days 30")
    assert "from 1 to" in zdp("registry renew --days 0", code=2)
    old, new = (json.loads(zdp(f"registry {verb} --json")) for verb in ("init", "rotate-keys"))
    assert old["root_key"] == new["root_key"] and old["publish_key"] != new["publish_key"]
    assert lab.pulled() == 1


def test_importing_the_registry_loads_nothing_heavy():
    heavy = "{'jax', 'ray', 'onnxruntime'}"
    code = f"import sys, pipeline.registry; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=REPO, check=True)
