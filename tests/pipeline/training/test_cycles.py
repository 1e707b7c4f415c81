"""A run that starts from a policy stops by itself, at the same step however it is interrupted."""

import numpy as np
import pytest

from pipeline.runs.metrics import read_metrics
from tests.pipeline.training.toy_run import bits, train_toy

RETRAINING = {"start_sha256": "0" * 64, "cycle_steps": 20, "steps": 1000, "learning_rate": 0.5}


def test_it_stops_after_the_first_cycle_that_gains_too_little(tmp_path):
    trained, rows = train_toy(tmp_path, **RETRAINING), read_metrics(tmp_path)
    measured = [row for row in rows if row.held_out_loss is not None]
    assert [row.step for row in measured] == list(range(20, trained.step + 1, 20))
    losses = np.array([row.held_out_loss for row in measured])
    *earlier, last = 1 - losses[1:] / losses[:-1]
    assert earlier and min(earlier) >= 0.15 > last
    peaks = [row.learning_rate for row in rows[::20]]
    assert peaks == pytest.approx(0.25 / 2 ** np.arange(len(peaks)), abs=2e-5)
    assert rows[19].learning_rate < 0.01 * peaks[0]


@pytest.mark.long
def test_an_interrupted_run_ends_with_the_same_bits_and_then_stays(tmp_path):
    whole = train_toy(tmp_path / "whole", **RETRAINING)
    for steps in (27, whole.step - 20, whole.step - 1, 1000, 2000):
        resumed = train_toy(tmp_path / "parts", **RETRAINING | {"steps": steps})
    assert (resumed.step, resumed.resumed_from) == (whole.step, whole.step)
    assert bits(resumed.weights) == bits(whole.weights)


def test_the_held_out_states_are_never_trained_on(tmp_path):
    steps = []
    trained = train_toy(tmp_path, lambda step, _: steps.append(step), **RETRAINING)
    held_out = [step for step in steps if step > 1_000_000]
    assert len(held_out) == len(set(held_out)) * trained.step // 20
    assert [step for step in steps if step <= 1_000_000] == list(range(1, trained.step + 1))
