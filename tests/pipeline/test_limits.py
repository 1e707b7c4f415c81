"""Input of any size is refused at once, by a process that has little memory and little time."""

import errno
import os
import subprocess
import sys
from dataclasses import replace

import pytest

from pipeline.config import load_config
from pipeline.registry import Registry
from pipeline.training.memory import tell_of_memory
from robot.errors import BadInputError
from tests.pipeline.commands import ROOT
from zdp_core import PolicyNetwork

CAPPED = """
import resource, sys
from pathlib import Path
import psutil
from pipeline.config import load_config
from pipeline.robots.archer.flight_logs import read_flight
from pipeline.robots.humanoid.body.loading import load
from pipeline.runs.policy import open_policy
from robot.bundle import load_bundle
from robot.errors import ZdpError
from robot.runtime.goals import read_waypoints
from robot.runtime.settings import load_settings

ours = psutil.Process()
room, seconds = ours.memory_info().vms + 300 * 2**20, int(sum(ours.cpu_times()[:2])) + 20
resource.setrlimit(resource.RLIMIT_AS, (room, room))
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
for call in sys.argv[1:]:
    try:
        print("taken", eval(call) and "", flush=True)
    except ZdpError as error:
        print(str(error)[:300].replace("\\n", " "), flush=True)
"""
REFUSALS = {
    "load_config('huge.toml')": "a config or another text file may have at most 16 MB",
    "load_config('endless.toml')": "at most 16 MB",
    "load_settings('huge.toml')": "at most 16 MB",
    "read_waypoints('huge.csv', 5)": "at most 16 MB",
    "read_waypoints('endless.toml', 5)": "1,000,000 characters or more",
    "read_flight('huge.csv')": "a flight log may have at most 2,000 MB",
    "read_flight('one_line.csv')": "1,000,000 characters or more",
    "read_flight('zeros.mcap')": "is not a flight log",
    "open_policy('huge.onnx')": "a policy may have at most 1,000 MB",
    "load_bundle('bundle')": "a bundle's manifest may have at most 64 MB",
    "load(Path('huge.xml'))": "a robot's model file may have at most 200 MB",
    "load_config('arrays.toml')": "nested more than 32 levels deep",
    "load_config('tables.toml')": "nested more than 32 levels deep",
    "load_config('archer', ['train.steps=' + '[' * 2000])": "nested more than 32 levels deep",
    "load_config('archer', ['a.' * 2000 + 'a=1'])": "nested more than 32 levels deep",
}


def sparse(path, size, start=b""):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(start)
    os.truncate(path, size)


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    for name in ("huge.toml", "huge.csv", "huge.onnx", "huge.xml", "bundle/manifest.json"):
        sparse(folder / name, 3 * 10**9)
    sparse(folder / "bundle/policy.onnx", 10)
    sparse(folder / "one_line.csv", 10**9, b"1,2,3")
    sparse(folder / "zeros.mcap", 10**9, b"\x89MCAP0\r\n\x01")
    (folder / "endless.toml").symlink_to("/dev/zero")
    (folder / "arrays.toml").write_text("a = " + "[" * 2000 + "]" * 2000)
    (folder / "tables.toml").write_text("[" + "a." * 200_000 + "a]")
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", CAPPED, *REFUSALS]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    lines = [*done.stdout.splitlines(), *[done.stderr] * len(REFUSALS)]
    return dict(zip(REFUSALS, lines, strict=False))


@pytest.mark.parametrize("call", REFUSALS)
def test_the_limit_is_named(answers, call):
    assert REFUSALS[call] in answers[call]


def test_a_layer_that_is_too_wide_is_the_only_fault_named():
    with pytest.raises(BadInputError, match=r"policy.hidden\[0\].*4096") as refusal:
        load_config("archer", ["policy.hidden=[4097]"])
    assert "at least" not in str(refusal.value)


def test_a_huge_network_is_told_what_it_will_need(capsys):
    network = PolicyNetwork((1.0,) * 4, (1.0,) * 2, (256, 256))
    tell_of_memory(network)
    assert not capsys.readouterr().err
    tell_of_memory(replace(network, hidden=(4096,) * 8))
    assert "117 million weights. They will take about 10.0 GB" in capsys.readouterr().err


def test_a_registry_on_a_file_system_without_locks_is_refused_beforehand(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr("fcntl.flock", no_locks)
    with pytest.raises(BadInputError, match=r"needs file locks.*No locks available"):
        Registry(str(tmp_path / "registry")).check_can_publish("stable")
    assert not list(tmp_path.iterdir())
