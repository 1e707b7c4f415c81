"""Whatever is wrong, the robot keeps the bundle it has, and the message names the cause."""

import json
import shlex
import shutil
import subprocess
import sys

import pytest

from pipeline.registry.commit import Change, transact
from pipeline.storage import Store
from robot.bundle import load_bundle
from robot.controller import ControllerSettings
from robot.delivery.catalog import target_name
from tests.robot.delivery.lab import SCRIPT, Lab, mark_of, publisher_clock
from tests.robot.delivery.servers import serve

FILES = [
    "metadata/timestamp.json",
    "metadata/3.snapshot.json",
    "metadata/3.targets.json",
    "targets/*.catalog.json",
    "targets/versions/2/*.manifest.json",
    "targets/versions/2/*.policy.onnx",
]


def assert_refused(lab, cause, *flags, code=3, registry=None):
    result = lab.pull(*flags, registry=registry)
    assert cause in result.err and result.code == code
    assert lab.running() == 1


def sign_unchecked(lab, edit):
    """Version 2 with an edited manifest, as a newer or a faulty publisher would sign it."""
    lab.publish(2)
    manifest = lab.registry.manifest(2)
    edit(manifest)
    files = {target_name(2, "manifest.json"): json.dumps(manifest).encode()}
    transact(Store(lab.served), lambda state: Change(state.catalog, files))


@pytest.mark.parametrize("pattern", FILES)
def test_a_changed_truncated_oversized_or_missing_file(lab, pattern):
    lab.publish(2)
    path = lab.file(pattern)
    good = path.read_bytes()
    path.write_bytes(good.replace(b"20", b"21", 1) if b"20" in good else good[:-1] + b"?")
    assert_refused(lab, "changed")
    path.write_bytes(good[:-9])
    assert_refused(lab, "truncated")
    path.write_bytes(good + b" " * 20_000)
    assert_refused(lab, "oversized")
    path.unlink()
    assert_refused(lab, path.name, code=2 if "timestamp" in pattern else 1)
    path.write_bytes(good)
    assert lab.pulled() == 2


def test_another_key_is_refused_even_if_trust_names_its_root(lab, tmp_path, caplog):
    shutil.rmtree(lab.served)
    for mark in (2, 3):
        lab.publish(mark)
    trust = ["--trust", lab.served / "metadata/1.root.json"]
    assert_refused(lab, "another key", *trust)
    assert "--trust is ignored" in caplog.text
    assert lab.pulled(*trust, "--replace-trust") == 3
    assert lab.pulled() == 3


def test_a_wrong_root_at_first_use_is_not_remembered(lab, tmp_path):
    other = Lab(tmp_path / "other")
    other.publish(2)
    for trust in (lab.file("metadata/1.root.json"), lab.registry.fingerprint()):
        assert "another key" in other.pull("--trust", trust).err
        assert other.store.current() is None
    assert other.pulled() == 2


def test_a_pin_holds_a_bundle_and_not_just_its_number(lab, tmp_path):
    lab.pulled("--pin", 1)
    other = Lab(tmp_path / "other")
    other.publish(8)
    flags = ["--trust", other.registry.fingerprint(), "--replace-trust"]
    assert_refused(lab, "--unpin", *flags, registry=other.registry.location)
    assert lab.pulled("--unpin", registry=other.registry.location) == 8


def test_replayed_older_metadata(lab):
    lab.publish(2)
    older = lab.file("metadata/timestamp.json").read_bytes()
    lab.registry.rollback()
    assert lab.pulled() == 1
    lab.file("metadata/timestamp.json").write_bytes(older)
    assert_refused(lab, "replay")


@pytest.mark.parametrize("days_ago", [200, 4000])  # the second is past the root's expiry too
def test_expiry_stops_pulls_but_not_the_installed_policy_and_one_command_renews(lab, days_ago):
    with publisher_clock(-days_ago):
        lab.publish(2)
        lab.registry.rotate_keys()
    assert_refused(lab, "expired, or this clock is wrong")
    assert lab.offline("--status").code == 0
    lab.registry.renew()
    assert lab.pulled() == 2


def test_expiry_is_announced(lab, caplog):
    lab.registry.renew(days=3)
    assert lab.pulled() == 1 and "zdp registry renew" in caplog.text


def test_a_clock_that_is_behind_the_publishers(lab):
    with publisher_clock(+30):
        lab.publish(2)
    assert_refused(lab, "this clock says")
    lab.registry.renew()
    assert lab.pulled() == 2


def silent(handler):
    handler.server.closing.wait()


def dripping_headers(handler):
    handler.wfile.write(b"HTTP/1.0 200 OK\r\nX-Slow: ")
    while not handler.server.closing.wait(0.05):
        handler.wfile.write(b"x")


def dripping_body(handler):
    handler.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
    while not handler.server.closing.wait(0.05):
        handler.wfile.write(b"x")


def endless(handler):
    handler.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
    while not handler.server.closing.is_set():
        handler.wfile.write(bytes(4096))


def cut_off(handler):
    handler.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: 300\r\n\r\nabc")


@pytest.mark.parametrize(
    ("fault", "timeout_s", "cause", "code"),
    [
        (silent, 0.5, "stalled", 1),
        (dripping_headers, 0.5, "stalled", 1),
        (dripping_body, 0.5, "stalled", 1),
        (endless, 60, "oversized", 3),
        (cut_off, 60, "truncated", 3),
    ],
)
def test_a_download_that_goes_wrong(lab, fault, timeout_s, cause, code):
    lab.publish(2)
    with serve(lab.served) as server:
        server.faults["policy.onnx"] = fault
        assert_refused(lab, cause, "--timeout", timeout_s, code=code, registry=server.url)
        server.faults.clear()
        assert lab.pulled(registry=server.url) == 2


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda m: m.update(system="cartpole"), "another system: 'cartpole'"),
        (lambda m: m.update(format_version=2), "format 2, newer"),
        (lambda m: m["test_pairs"]["outputs"][0].reverse(), "do not replay"),
        (lambda m: m.update(controller={**ControllerSettings().to_dict(), "x": 1}), "newer"),
    ],
)
def test_a_signed_bundle_that_this_robot_must_not_use(lab, edit, cause):
    sign_unchecked(lab, edit)
    assert_refused(lab, cause)


def test_a_new_store_takes_only_a_hopper_unless_told(tmp_path):
    lab = Lab(tmp_path)
    lab.publish(1, system="cartpole")
    assert lab.pull().code == 3 and lab.store.current() is None
    assert lab.pulled("--system", "cartpole") == lab.pulled() == 1


def test_a_registry_of_a_newer_format(lab, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("robot.delivery.catalog.FORMAT_VERSION", 2)
        transact(Store(lab.served), lambda state: Change(state.catalog))
    assert_refused(lab, "format 2, newer")


def test_a_file_size_limit(lab):
    lab.publish(2, config={"padding": "x" * 100_000})
    process = lab.start(wrapper=["sh", "-c", 'ulimit -f 64 && exec "$@"', "sh"])  # 32 or 64 kB
    assert "File too large" in process.communicate(timeout=300)[1] and process.returncode == 1
    assert lab.running() == 1 and not list(lab.dest.rglob(".partial-*"))
    assert lab.pulled() == 2


@pytest.mark.long
def test_a_full_disk(lab, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = "mount -t tmpfs -o size=256k none disk"

    def in_namespace(script):
        command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    if not shutil.which("unshare") or in_namespace(mount).returncode:
        pytest.skip("this user cannot mount a tmpfs")
    lab.publish(2, config={"padding": "x" * 100_000})
    pull = shlex.join([sys.executable, str(SCRIPT), "--registry=registry", "--dest=disk/robot"])
    # First no room at all, then room for the metadata but not the bundle, then enough.
    result = in_namespace(
        f"{mount}; cp -a robot disk/; cat /dev/zero > disk/filler 2> /dev/null;"
        f"{pull}; cp -rL disk/robot/current first; truncate -s -40K disk/filler;"
        f"{pull}; cp -rL disk/robot/current second; rm disk/filler;"
        f"{pull}; cp -rL disk/robot/current third"
    )
    assert result.stderr.count("the disk is full") == 2
    marks = [mark_of(load_bundle(tmp_path / name)) for name in ("first", "second", "third")]
    assert marks == [1, 1, 2]
