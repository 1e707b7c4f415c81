"""A real Ray cluster of several nodes on loopback, with token authentication."""

import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

REPO = Path(__file__).parents[2]
RAY = [sys.executable, "-m", "ray.scripts.scripts"]
HEAD_AGENT_PORTS = ("dashboard-agent-grpc", "metrics-export", "runtime-env-agent")
NODE_AGENT_PORTS = ("metrics_agent", "metrics_export", "runtime_env_agent")
OBJECT_STORE_BYTES = 100_000_000
# What ray.cluster_utils does to add a node. `ray start --address` would swap 127.0.0.1 for the
# machine's outward address.
JOIN = f"""
import json, signal, sys, ray
settings = ray._private.parameter.RayParams(
    node_ip_address="127.0.0.1", object_store_memory={OBJECT_STORE_BYTES},
    include_log_monitor=False, **json.loads(sys.argv[1]),
)
ray._private.utils.get_dashboard_dependency_error = ImportError  # a lighter agent
node = ray._private.node.Node(settings, head=False)
print("Ray runtime started")
signal.pause()
"""


def wait_until(condition, what, timeout_s=300):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.1)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Node:
    def __init__(self, command, environment, log):
        with log.open("w") as output:
            self._start = psutil.Popen(
                command,
                env=environment,
                cwd=log.parent,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        self._log = log

    def wait(self, agent_port):
        """Whether it came up."""

        def is_up():
            self._announce(agent_port)
            return "Ray runtime started" in self._log.read_text()

        wait_until(lambda: is_up() or self._start.poll() is not None, "the node is up")
        return is_up()

    def _announce(self, agent_port):
        """A raylet aborts unless this file comes within 15 s, which a starved agent can miss."""
        with suppress(psutil.Error, KeyError):
            for raylet in [p for p in self._start.children() if p.name() == "raylet"]:
                flags = dict(word.partition("=")[::2] for word in raylet.cmdline())
                name = f"dashboard_agent_listen_port_{flags['--node_id']}"
                if not (path := Path(flags["--session_dir"], name)).exists():
                    path.with_suffix(".new").write_text(str(agent_port))
                    path.with_suffix(".new").rename(path)

    def processes(self):
        """Its descendants, and those of its session whose parents have died."""
        found = set()
        for process in psutil.process_iter():
            with suppress(OSError):
                found |= {process} if os.getsid(process.pid) == self._start.pid else set()
        with suppress(psutil.NoSuchProcess):
            found.update(self._start.children(recursive=True))
        return found

    def send(self, number):
        for process in self.processes():
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def freeze(self):
        """As when a machine loses power: its connections fall silent, and none is closed."""
        self.send(signal.SIGSTOP)

    def kill(self):
        self.freeze()  # so that none starts another, or says goodbye
        self.send(signal.SIGKILL)
        self._start.wait()


class LoopbackCluster:
    """`variables` are what a driver or `ray job` needs in its environment."""

    def __init__(self, *, takes_jobs, python_path=""):
        self._folder = Path(tempfile.mkdtemp(prefix="ray-", dir="/tmp"))  # short, for sockets
        # This file keeps a head from asking the cloud metadata addresses where it is.
        (self._folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        port, dashboard_port = free_port(), free_port()
        self.address = f"127.0.0.1:{port}"
        self.jobs_url = f"http://127.0.0.1:{dashboard_port}"
        self.variables = {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }
        self.environment = {
            **os.environ,
            **self.variables,
            "HOME": str(self._folder),
            "PYTHONPATH": python_path,
            "PYTHONUNBUFFERED": "1",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "nowhere",  # `ray start` reports even that it is off
            "RAY_enable_worker_prestart": "0",
            "RAY_prestart_worker_first_driver": "0",
            "RAY_DASHBOARD_STARTUP_TIMEOUT_S": "300",
            "RAY_DASHBOARD_SUBPROCESS_MODULE_WAIT_READY_TIMEOUT": "300",
            "RAY_worker_register_timeout_seconds": "300",
            "RAY_agent_register_timeout_ms": "300000",
            "RAY_worker_niceness": "0",
        }
        self.environment.pop("RAY_ADDRESS", None)
        self._head = [
            *(*RAY, "start", "--head", "--block", "--node-ip-address=127.0.0.1", f"--port={port}"),
            *(f"--temp-dir={self._folder}", f"--object-store-memory={OBJECT_STORE_BYTES}"),
            *(f"--include-dashboard={takes_jobs}", f"--dashboard-port={dashboard_port}"),
            *(f"--ray-client-server-port={free_port()}", "--min-worker-port=0"),
            "--max-worker-port=0",
            # A raylet that must learn its agents' ports gives up on a starved machine.
            *(f"--{name}-port={free_port()}" for name in HEAD_AGENT_PORTS),
        ]
        self.nodes = []

    def add_node(self, cpus, gpus=0):
        """The first is the head. One at a time, or two would pick the same socket name."""
        memory = cpus * 2**30 + 1
        command = [*self._head, f"--num-cpus={cpus}", f"--num-gpus={gpus}", f"--memory={memory}"]
        command += [f"--dashboard-agent-listen-port={(agent_port := free_port())}"]
        if self.nodes:
            settings = {"num_cpus": cpus, "num_gpus": gpus, "memory": memory}
            settings |= {"dashboard_agent_listen_port": agent_port}
            settings |= {f"{name}_port": free_port() for name in NODE_AGENT_PORTS}
            settings |= {"gcs_address": self.address}
            command = [sys.executable, "-c", JOIN, json.dumps(settings)]
        log = self._folder / f"node-{len(self.nodes)}.log"
        for _ in range(3):  # a starved machine can miss Ray's fixed time for a start
            self.nodes.append(Node(command, self.environment, log))
            if self.nodes[-1].wait(agent_port):
                return self.nodes[-1]
            self.nodes.pop().kill()
        raise AssertionError(log.read_text())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for node in reversed(self.nodes):
            node.kill()
        shutil.rmtree(self._folder, ignore_errors=True)
