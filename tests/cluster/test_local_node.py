"""The private Ray, seen from outside its driver."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from cluster import AddressError, ClusterError, connect
from tests.cluster.nodes import REPO, free_port, is_running, wait_until

DRIVER = """
import os, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import ray, cluster

class Secret:  # as a user's system is: in no module that a worker could import
    def __call__(self, number):
        return number + 41

with cluster.connect():
    answer = cluster.run_tasks(Secret(), [1])
    folder = ray._private.worker._global_node.get_temp_dir_path()
    print(os.getpid(), answer[0], int(ray.cluster_resources()["CPU"]), folder, flush=True)
    sys.stdin.read()
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's view of processes")


def start_driver(home, *wrapper):
    home.mkdir()
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    started = subprocess.Popen(
        [*wrapper, sys.executable, "-c", DRIVER],
        cwd=REPO,
        env={**inherited, "HOME": str(home)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    pid, answer, cpus, folder = started.stdout.readline().split()
    assert (answer, cpus) == ("42", "1")
    driver = psutil.Process(int(pid))
    family = driver.children(recursive=True)
    assert any(process.name() == "raylet" for process in family)
    return started, driver, family, Path(folder)


@pytest.mark.long
def test_it_stays_on_loopback_and_leaves_nothing(tmp_path):
    trace = tmp_path / "trace"
    tracer = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind", "-o", str(trace)]
    if not shutil.which("strace") or subprocess.run([*tracer, "true"]).returncode:
        pytest.skip("needs strace")
    started, _, family, folder = start_driver(tmp_path / "home", *tracer)
    started.communicate(timeout=120)
    assert started.returncode == 0
    assert not any(map(is_running, family))
    assert not folder.exists()
    assert not list((tmp_path / "home").iterdir())
    hosts = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', trace.read_text()))
    assert hosts
    assert hosts <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}


@pytest.mark.long
def test_it_ends_with_a_driver_that_is_killed(tmp_path):
    started, driver, family, folder = start_driver(tmp_path / "home")
    driver.send_signal(signal.SIGKILL)
    started.communicate(timeout=120)
    wait_until(lambda: not any(map(is_running, family)), "Ray's processes are gone")
    assert not folder.exists()


@pytest.mark.parametrize("address", ["http://127.0.0.1:8265", "ray://localhost:1", "head", "a:b"])
def test_an_address_of_the_wrong_kind_is_explained(address):
    with pytest.raises(AddressError, match="HOST:PORT"), connect(address):
        pass


def test_an_address_where_nothing_listens_fails_at_once():
    with (
        pytest.raises(ClusterError, match="no Ray cluster answers"),
        connect(f"127.0.0.1:{free_port()}"),
    ):
        pass
