"""What a user does with the script when nothing is wrong, or only the command is."""

import json
import shlex
import shutil
import subprocess

import pytest

from robot.atomic import locked
from robot.delivery.pull import watch
from robot.errors import ZdpError
from tests.robot.delivery.lab import Lab, mark_of, run_pull
from tests.robot.delivery.servers import serve


def test_the_printed_command_works_from_anywhere_with_awkward_names(tmp_path):
    lab = Lab(tmp_path / "it's a $lab [1] #2 é%41")
    lab.publish(7, "pole", system="cartpole")
    command = lab.registry.pull_command("pole")
    subprocess.run(command, shell=True, cwd=tmp_path, check=True)
    lab.dest = tmp_path / shlex.split(command)[5]
    assert lab.running() == 7
    assert lab.pulled("--channel", "pole", registry=lab.served.as_uri()) == 7


def test_an_unchanged_channel_downloads_no_bundle_and_leaves_the_link(lab):
    link = (lab.dest / "current").lstat()
    with serve(lab.served) as server:
        assert "already at version 1" in lab.pull(registry=server.url).out
    assert server.requests and not any("versions" in path for path in server.requests)
    assert (lab.dest / "current").lstat().st_ctime_ns == link.st_ctime_ns


def test_one_robot_tries_a_candidate_first(lab, tmp_path):
    tester = Lab(tmp_path / "tester", lab.registry.location)
    lab.publish(2, "candidate")
    assert (tester.pulled("--channel", "candidate"), lab.pulled()) == (2, 1)
    lab.registry.point("stable", 2)
    assert lab.pulled() == 2


def test_a_pin_holds_until_it_is_lifted(lab):
    lab.publish(2)
    lab.publish(3)
    assert lab.pulled("--pin", 2) == 2
    assert lab.pulled() == 2
    assert "no version 9" in lab.pull("--pin", 9).err
    assert lab.store.state().pin == 2
    assert lab.pulled("--unpin") == 3


def test_going_back_needs_no_registry_keeps_going_and_is_not_undone(lab):
    for mark in (2, 3):
        lab.publish(mark)
        lab.pulled()
    hidden = lab.served.rename(lab.folder / "unreachable")
    for mark in (2, 1):
        assert lab.offline("--back").code == 0
        assert lab.running() == mark
    assert "no earlier bundle" in lab.offline("--back").err
    hidden.rename(lab.served)
    assert lab.pulled() == 1
    assert lab.offline("--unpin").code == 0
    assert lab.pulled() == 3


def test_going_back_during_a_download_wins(lab):
    lab.publish(2)
    lab.pulled()
    lab.publish(3)

    def go_back_then_answer(handler):
        with lab.store.changing():
            lab.store.go_back()
        del handler.server.faults["policy.onnx"]
        handler.do_GET()

    with serve(lab.served) as server:
        server.faults["policy.onnx"] = go_back_then_answer
        assert "gave way" in lab.pull(registry=server.url).err
    assert lab.running() == lab.pulled() == 1


@pytest.mark.parametrize("file", ["policy.onnx", "manifest.json"])
def test_a_bundle_damaged_on_the_robot_is_noticed_never_returned_to_and_mended(lab, file):
    path = lab.store.current().folder / file
    path.write_bytes(path.read_bytes() + b" ")
    assert lab.offline("--status").code == 3
    lab.publish(2)
    lab.pulled()
    assert "changed" in lab.offline("--back").err
    assert lab.running() == 2 and lab.store.state().pin is None
    assert lab.pulled("--pin", 1) == 1
    assert lab.offline("--status").code == 0


def test_status_and_old_bundles(lab):
    for mark in range(2, 8):
        before = lab.store.current()
        lab.publish(mark)
        lab.pulled()
        assert lab.store.current() != before and mark_of(before.load()) == mark - 1
    status = json.loads(lab.offline("--status", "--json").out)
    assert (status["version"], status["earlier"], status["pin"]) == (7, [6, 5, 4, 3], None)
    assert status["trusts"] == lab.registry.fingerprint()
    assert len(list((lab.dest / "bundles").iterdir())) == 5
    assert "6, 5, 4, 3" in lab.offline("--status").out


def test_a_root_file_saved_on_windows_is_the_same_root(lab, tmp_path):
    root = json.loads(lab.file("metadata/1.root.json").read_text())
    copy = tmp_path / "root.json"
    copy.write_bytes(json.dumps(root, indent=4).replace("\n", "\r\n").encode("utf-16"))
    shutil.rmtree(lab.dest)
    assert lab.pulled("--trust", copy) == 1
    assert lab.registry.fingerprint() in lab.offline("--status").out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "give --registry"),
        ("--registry registry", "give --trust"),
        ("--registry registry --trust missing.json", "cannot read missing.json"),
        ("--registry registry --trust sha256:12", "64 hex digits"),
        ("--registry registry --trust bundle1/manifest.json", "not an intact copy"),
        ("--registry registry --trust registry/metadata/timestamp.json", "timestamp metadata"),
        ("--registry elsewhere --dest robot", "no registry at elsewhere"),
        ("--registry ftp://127.0.0.1/x", "give a folder"),
        ("--registry s3:/lab", "lacks a slash"),
        ("--registry http://me:secret@127.0.0.1/", "no password"),
        ("--registry registry --dest robot --channel beta", "Its channels: stable"),
        ("--registry registry --dest robot --channel ../x", "cannot name a channel"),
        ("--status", "nothing is installed"),
        ("--back", "nothing is installed"),
    ],
)
def test_a_wrong_command_exits_2_with_the_cause(lab, monkeypatch, flags, cause):
    monkeypatch.chdir(lab.folder)
    result = run_pull(*flags.split())
    assert result.code == 2 and cause in result.err
    assert lab.running() == 1 and not (lab.folder / "policies").exists()


def test_a_folder_of_the_users_named_current_is_left_alone(lab):
    (lab.dest / "current").unlink()
    shutil.copytree(lab.bundle(5), lab.dest / "current")
    assert "not a link" in lab.pull().err
    assert lab.running() == 5


@pytest.mark.parametrize(
    ("text", "cause"), [("{", "damaged"), ('{"format_version": 2}', "format 2, newer")]
)
def test_a_state_that_cannot_be_read_stops_pulls_since_it_may_hold_a_pin(lab, text, cause):
    lab.publish(2)
    (lab.dest / "state.json").write_text(text)
    assert cause in lab.pull().err
    assert lab.running() == 1


def test_two_pulls_at_once_both_end_well(lab):
    lab.publish(2)
    processes = [lab.start() for _ in range(2)]
    reports = sorted(process.communicate(timeout=300)[0].split()[0] for process in processes)
    assert reports == ["already", "installed"]
    assert lab.running() == 2 and [each.version for each in lab.store.earlier()] == [1]


def test_a_pull_gives_up_on_one_that_hangs(lab):
    lab.publish(2)
    with locked(lab.dest / ".pull.lock", 1, "nobody"):
        assert "another pull" in lab.pull("--timeout", 0.05).err
    assert lab.running() == 1


def test_watch_backs_off_to_a_limit_and_recovers():
    outcomes, waits = [ZdpError("down")] * 4 + [KeyError("a bug"), "fine", "fine"], []

    def attempt():
        outcome = outcomes.pop(0) if outcomes else KeyboardInterrupt()
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    with pytest.raises(KeyboardInterrupt):
        watch(attempt, 10, waits.append)
    assert waits == pytest.approx([20, 40, 80, 160, 160, 10, 10], rel=0.1)


def test_watch_outlasts_an_outage_follows_a_rollback_and_stops_on_sigterm(lab):
    lab.publish(2)
    with serve(lab.served) as server:
        server.faults[".json"] = lambda handler: handler.send_error(503)
        with lab.start("--watch", "--interval", "0.05", registry=server.url) as process:
            try:
                assert "503" in process.stderr.readline()
                server.faults.clear()
                assert "installed version 2" in process.stdout.readline()
                lab.registry.rollback()
                assert any("installed version 1" in line for line in process.stdout)
            finally:
                process.terminate()
    assert process.returncode == 0 and lab.running() == 1
