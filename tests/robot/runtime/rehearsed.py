"""The calibration waypoints, flown by the real runtime on a robot that differs from the twin."""

from pathlib import Path

from robot.bundle import load_bundle
from tests.robot.runtime.processes import REPO, rehearsal, runtime
from tests.robot.runtime.rig import install, write_settings

WAYPOINTS = REPO / "robot/calibration_waypoints.csv"


def rehearsed_log(folder, bundle_folder, changes, duration_s=62.0):
    """`changes` are the robot's config keys, as `--set` takes them. Returns the log's path."""
    folder.mkdir(parents=True, exist_ok=True)
    settings = write_settings(folder)
    install(folder / "policies", 1, load_bundle(bundle_folder))
    with (
        rehearsal(settings, *(f"--set={change}" for change in changes)) as end,
        runtime(settings, "--arm", "--waypoints", WAYPOINTS) as operator,
    ):
        log = operator.until("started")["log"]
        operator.fly_until(operator.until("armed")["time_s"] + duration_s)
        assert end()["falls_s"] == []
        operator.order("disarm\nquit", "stopping")
        assert operator.process.wait(60) == 0
    return Path(log)
