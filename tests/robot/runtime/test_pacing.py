import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from robot.controller import ControllerSettings
from robot.runtime import pacing
from robot.runtime.goals import Route
from tests.robot.runtime.rig import TRIM_RAD, Rig, flyable_bundle


@pytest.mark.parametrize("warm_up_s", [6e-5, 4e-4])
def test_ticks_keep_the_beat_and_do_not_burst_after_a_stall(monkeypatch, warm_up_s):
    clock = SimpleNamespace(now_s=50.0)

    def wait(seconds):
        clock.now_s += seconds
        return clock.now_s

    late_sleeper = SimpleNamespace(monotonic=lambda: wait(1e-6), sleep=lambda s: wait(s + 1e-4))
    monkeypatch.setattr(pacing, "time", late_sleeper)
    times_s, warm_ups = [], []
    ticks = pacing.real_time(lambda: warm_ups.append(wait(warm_up_s)))
    for now_s in itertools.islice(ticks, 200):
        times_s.append(now_s)
        wait(0.02 if len(times_s) == 100 else 7e-5)
    np.testing.assert_allclose(times_s[:100], np.arange(100) / 1000, atol=1e-5)
    assert times_s[100] - times_s[99] > 0.02 and np.diff(times_s).min() >= 5e-4
    np.testing.assert_allclose(np.diff(times_s[101:]), 1e-3, atol=1e-5)
    assert len(warm_ups) * warm_up_s > 0.7e-3 * len(times_s)


@pytest.mark.parametrize("tracker", ["pd", "bezier"])
def test_dry_runs_between_ticks_change_no_command_and_nothing_in_the_log(tmp_path, tracker):
    controller = ControllerSettings(trim_rad=TRIM_RAD, tracker=tracker).to_dict()
    bundle = flyable_bundle(tmp_path / "bundle", controller=controller)
    flights = []
    for dry_runs in (0, 2):
        (folder := tmp_path / str(dry_runs)).mkdir()
        rig = Rig(folder, bundle, Route((0.0,), ((0.5, 0.0),)), arm=True)
        try:
            for _ in range(1500):
                rig.run(0.001)
                for _ in range(dry_runs):
                    rig.runtime.keep_warm()
            assert rig.hopping() and rig.torques().any()
            flights.append((rig.commands, rig.log().ticks.tobytes()))
        finally:
            rig.close()
    assert flights[0] == flights[1]
