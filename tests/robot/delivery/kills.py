"""Campaigns of real SIGKILLs: `python -m tests.robot.delivery.kills NAME FOLDER`.

Victims are forked, which spares each the imports. That needs a process without JAX's or Ray's
threads, so the campaigns do not run inside pytest's.
"""

import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import time
import traceback
from collections import Counter

from tests.robot.delivery.lab import REPO, Lab

CHANGES = {"os.rename", "os.link", "os.symlink", "os.remove", "os.mkdir", "os.rmdir"}


def run_campaign(name, folder):
    command = [sys.executable, "-m", "tests.robot.delivery.kills", name, folder]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(command, cwd=REPO, env=environment, timeout=1200, check=False).returncode


def was_killed(action, after_s=None, at_change=None):
    """Run `action` in a child, killed after a time or just before its n-th change to a folder."""
    child = os.fork()
    if child == 0:
        changes = itertools.count()

        def hook(event, _):
            if event in CHANGES and next(changes) == at_change:
                os.kill(os.getpid(), signal.SIGKILL)

        try:
            sys.addaudithook(hook)
            action()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    if after_s is not None:
        time.sleep(after_s)
        os.kill(child, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL)
    return code != 0


def at_every_change(lab, action):
    """Yield after a kill at each change in turn, always from the same start."""
    start = lab.folder.with_name("start")
    shutil.copytree(lab.folder, start, symlinks=True)
    for change in itertools.count():
        if not was_killed(action, at_change=change):
            assert change > 3
            return
        yield
        shutil.rmtree(lab.folder)
        shutil.copytree(start, lab.folder, symlinks=True)


def random_pulls(lab):
    """Each pull has a bundle to fetch, and inherits all that the kills before it left."""
    for mark in range(1, 9):
        lab.publish(mark, f"to{mark}", config={"padding": "x" * 300_000})
    running, window_s, outcomes = lab.pulled("--channel", "to1"), 0.05, Counter()
    while outcomes.total() < 200 or len(outcomes) < 2:
        wanted = running % 8 + 1
        killed = was_killed(
            lambda channel=f"to{wanted}": lab.pulled("--channel", channel),
            after_s=random.uniform(0, window_s),
        )
        found = lab.running()
        assert found == wanted or (killed and found == running)
        assert lab.store.current().version == found
        if killed:
            outcomes["switched" if found == wanted else "kept"] += 1
        # The window settles a little beyond one whole pull, however fast the machine is.
        running, window_s = found, window_s * (1.03 if killed else 0.85)
    print(dict(outcomes))
    lab.pulled("--channel", f"to{running % 8 + 1}")
    assert not list(lab.dest.rglob(".partial-*"))


def pull_across_a_rotation(lab):
    for mark in range(1, 6):
        lab.publish(mark)
        lab.pulled()
    lab.registry.rotate_keys(root=True)
    lab.publish(6)
    for _ in at_every_change(lab, lab.pull):
        running = lab.running()
        assert running in (5, 6) and lab.store.earlier()[-1].version == running - 1
        assert lab.pulled() == 6
        assert lab.offline("--back").code == 0 and lab.running() == 5


def going_back(lab):
    for mark in (1, 2, 3):
        lab.publish(mark)
        lab.pulled()
    for _ in at_every_change(lab, lambda: lab.offline("--back")):
        running = lab.running()
        assert running in (2, 3) and lab.store.earlier()[-1].version == running - 1
        assert lab.pulled() <= running
        assert lab.store.earlier()[-1].version == lab.running() - 1


def first_publish(lab):
    bundle = lab.bundle(1)
    for _ in at_every_change(lab, lambda: lab.registry.publish(bundle, "stable", None)):
        lab.registry.check_can_publish()
        lab.publish(2)
        assert lab.pulled() == 2


def later_publish(lab):
    lab.publish(1)
    lab.pulled()
    bundle = lab.bundle(2)
    for _ in at_every_change(lab, lambda: lab.registry.publish(bundle, "stable", 1)):
        assert lab.pulled() == lab.registry.current().version
        lab.publish(3)
        assert lab.pulled() == 3


def rotation(lab):
    lab.publish(1)
    lab.pulled()
    for _ in at_every_change(lab, lambda: lab.registry.rotate_keys(root=True)):
        assert lab.pulled() == 1
        lab.publish(2)
        assert lab.pulled() == 2
        lab.registry.rotate_keys(root=True)
        assert lab.pulled() == 2


if __name__ == "__main__":
    name, folder = sys.argv[1:]
    os.environ["ZDP_KEY_DIR"] = f"{folder}/lab/keys"
    globals()[name](Lab(f"{folder}/lab"))
