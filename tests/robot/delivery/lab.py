"""A registry and one robot's store, driven as their users drive them."""

import contextlib
import io
import subprocess
import sys
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from unittest import mock

import numpy as np

import robot
from pipeline.registry import Registry
from robot.bundle import load_bundle
from robot.delivery.catalog import now
from robot.delivery.command import main
from robot.store import BundleStore
from tests.robot.bundles import make_bundle

SCRIPT = Path(robot.__file__).with_name("pull_latest_policy.py")
REPO = SCRIPT.parents[1]


@dataclass
class Result:
    code: int
    out: str
    err: str


def mark_of(bundle):
    """Which policy this is, from what it computes: `Lab.bundle(n)` has a gain of n / 1000."""
    return round(-1e4 * float(bundle.policy(np.array([[0.1, 0, 0, 0]]))[0, 0]))


def run_pull(*flags):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(flag) for flag in flags])
    return Result(code, out.getvalue(), err.getvalue())


@contextlib.contextmanager
def publisher_clock(days_ahead):
    def shifted():
        return now() + timedelta(days=days_ahead)

    with (
        mock.patch("pipeline.registry.commit.now", shifted),
        mock.patch("pipeline.registry.roots.now", shifted),
    ):
        yield


class Lab:
    def __init__(self, folder, location=None):
        self.folder = Path(folder)
        self.served = self.folder / "registry"
        self.registry = Registry(location or str(self.served))
        self.dest = self.folder / "robot"
        self.store = BundleStore(self.dest)

    def bundle(self, mark, **manifest):
        return make_bundle(self.folder / f"bundle{mark}", kp=mark / 1000, **manifest).folder

    def publish(self, mark, channel="stable", **manifest):
        current = self.registry.current(channel)
        replaces = current.version if current else None
        return self.registry.publish(self.bundle(mark, **manifest), channel, replaces)

    def flags(self, registry=None):
        flags = ["--registry", registry or self.registry.location, "--dest", str(self.dest)]
        if not (self.dest / "trust/root.json").exists():
            flags += ["--trust", self.registry.fingerprint()]
        return flags

    def pull(self, *flags, registry=None):
        return run_pull(*self.flags(registry), *flags)

    def offline(self, *flags):
        return run_pull("--dest", self.dest, *flags)

    def start(self, *flags, registry=None, wrapper=(), **options):
        """The real script, in a process of its own."""
        command = [*wrapper, sys.executable, SCRIPT, *self.flags(registry), *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, **pipes, **options)

    def running(self):
        """The mark of the bundle that `current` holds, which must verify."""
        return mark_of(load_bundle(self.dest / "current"))

    def pulled(self, *flags, registry=None):
        result = self.pull(*flags, registry=registry)
        assert result.code == 0, result.err
        return self.running()

    def file(self, pattern):
        """The newest of the registry's files that match."""
        return max(self.served.glob(pattern), key=lambda path: path.stat().st_mtime_ns)

    def contents(self):
        return {path: path.read_bytes() for path in self.served.rglob("*") if path.is_file()}
