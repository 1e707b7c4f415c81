"""The cost against the channel's policy, when runs leave the model."""

from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest

from pipeline.gates import model

LOST = 1e8


def loop(*costs):
    return SimpleNamespace(cost=np.array(costs), covered=np.array(costs) < LOST)


@pytest.mark.parametrize(
    ("ours", "theirs", "ratio"),
    [
        (loop(2, 2, 2), loop(1, 1, LOST), 2),
        (loop(1, 1, 3 * LOST), loop(1, 1, LOST), 1),
        (loop(1, 1, 3 * LOST), loop(1, 1, 1), LOST),
        (loop(1, 1, 1), loop(LOST, LOST, LOST), 1 / LOST),
    ],
    ids=["they lose one", "both lose one", "we lose one", "they lose all"],
)
def test_a_run_that_the_channels_policy_loses_hides_no_other(ours, theirs, ratio, monkeypatch):
    monkeypatch.setattr(model, "on_manifold", MagicMock())
    monkeypatch.setattr(model, "run_closed_loop", lambda *_: theirs)
    problem = MagicMock(**{"config.gates.max_cost_ratio": 1.05})
    assert model._cost_ratio(problem, ours, None, None).value == pytest.approx(ratio)
