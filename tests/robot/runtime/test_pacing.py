import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from robot.runtime import loop


@pytest.mark.parametrize(("busy_wait", "late_s"), [(False, 1e-4), (True, 0.0)])
def test_ticks_keep_the_beat_and_do_not_burst_after_a_stall(monkeypatch, busy_wait, late_s):
    clock = SimpleNamespace(now_s=50.0)

    def wait(seconds):
        clock.now_s += seconds
        return clock.now_s

    late_sleeper = SimpleNamespace(monotonic=lambda: wait(1e-6), sleep=lambda s: wait(s + 1e-4))
    monkeypatch.setattr(loop, "time", late_sleeper)
    times_s = []
    for now_s in itertools.islice(loop.real_time(busy_wait), 200):
        times_s.append(now_s)
        wait(0.02 if len(times_s) == 100 else 7e-5)
    np.testing.assert_allclose(times_s[1:100], np.arange(1, 100) / 1000 + late_s, atol=1e-5)
    assert times_s[100] - times_s[99] > 0.02 and np.diff(times_s).min() >= 5e-4
    np.testing.assert_allclose(np.diff(times_s[101:]), 1e-3, atol=1e-5)
