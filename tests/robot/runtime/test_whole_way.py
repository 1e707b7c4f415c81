"""From a promotion to the twin's wheels, with every part in a process of its own."""

import re
import subprocess
import sys

import numpy as np
import pytest

from pipeline.registry import Registry
from robot.flight_log import read_log
from tests.robot.bundles import raibert_law
from tests.robot.runtime.processes import REPO, ZDP, rehearsal, runtime, started
from tests.robot.runtime.rig import gated_bundle, write_settings

GAINS = {1: {"kp": 0.1, "kd": 0.25}, 2: {"kp": 0.08, "kd": 0.28}}


@pytest.mark.long
def test_promote_serve_pull_fly_swap_and_roll_back(tmp_path):
    served = tmp_path / "registry"
    registry = Registry(served)
    settings = write_settings(tmp_path, flight={"swap_in_flight": True})
    bundles = {n: gated_bundle(tmp_path / f"bundle{n}", **gains) for n, gains in GAINS.items()}
    registry.publish(bundles[1].folder, "stable", None)
    serve = [sys.executable, "-um", "http.server", "--bind", "127.0.0.1", "-d", served, 0]

    with started(serve, stderr=subprocess.DEVNULL) as server, rehearsal(settings) as end:
        url = re.search(r"http://[\d.:]+", server.stdout.readline())[0]
        pull = [sys.executable, REPO / "robot/pull_latest_policy.py", "--registry", url]
        pull += ["--dest", tmp_path / "policies", "--trust", registry.fingerprint()]
        subprocess.run(pull, check=True)

        def fly_to(x_m, y_m):
            sent_s = operator.order(f"goal {x_m} {y_m}", "goal")["time_s"]
            x, y, _ = operator.fly_until(sent_s + 8)["position_m"]
            assert np.hypot(x - x_m, y - y_m) < 0.1

        with runtime(settings) as operator:
            log_path = operator.until("started")["log"]
            operator.until("ready")
            operator.order("arm", "armed")
            fly_to(1.0, 0.5)

            registry.publish(bundles[2].folder, "stable", 1)
            subprocess.run(pull, check=True)
            operator.until("bundle")
            fly_to(0.0, 1.0)

            subprocess.run([*ZDP, "rollback", "--registry", served], check=True, cwd=REPO)
            subprocess.run(pull, check=True)
            operator.until("bundle")
            fly_to(-0.5, 0.0)

            truth = end()
            operator.order("disarm\nquit", "stopping")
            assert operator.process.wait(60) == 0

    assert truth["falls_s"] == [] and not truth["cut_off"] and truth["largest_torque_nm"] <= 1.0
    assert np.hypot(truth["position_m"][0] + 0.5, truth["position_m"][1]) < 0.1

    log = read_log(log_path)
    used = [event for event in log.events if event["event"] == "bundle"]
    assert log.complete and [e["sha256"] for e in used] == [bundles[n].sha256 for n in (1, 2, 1)]
    swaps = np.searchsorted(log.ticks["time_s"], [event["time_s"] for event in used[1:]])
    for swap in swaps:
        assert log.ticks["contact"][swap] and not log.ticks["contact"][swap - 100 : swap].any()
    # Labels could lie: each tick's lean must be what that bundle computes, and not the other.
    for flown, version in zip(np.split(log.ticks, swaps), (1, 2, 1), strict=True):
        ticks = flown[flown["contact"]]  # in the air, the law is asked about the next touchdown
        z = np.hstack([ticks["position_m"][:, :2] - ticks["goal_m"], ticks["velocity_m_s"][:, :2]])
        errors = {n: np.abs(raibert_law(z, **GAINS[n]) - ticks["lean_rad"]).max() for n in GAINS}
        assert errors[version] < 1e-6 and errors[3 - version] > 5e-3
        assert set(flown["version"]) == {version}
