import numpy as np
import pytest

from pipeline.robots.archer.twin import Trial, TwinConfig, fly
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.trial import Push
from robot.controller import ControllerSettings
from robot.trim_learner import TrimLearner

TRIM_RAD = (-0.0253, -0.0026)


@pytest.mark.parametrize("time_s", [2.0, 2.2, 2.4])
def test_a_shove_teaches_neither_a_trim_nor_a_steady_lean(monkeypatch, time_s):
    update, leans_rad = TrimLearner.update, []

    def watched(learner, *given):
        update(learner, *given)
        leans_rad.append(learner.trim_rad[0] + learner.steady_rad[0])

    monkeypatch.setattr(TrimLearner, "update", watched)
    trial = Trial(3.6, pushes=(Push(time_s, (2.0, 0.0)),))
    fly(TwinConfig(), ControllerSettings(trim_rad=TRIM_RAD), RoundLaw(), [trial])
    assert np.ptp(leans_rad[2000:]) < 0.002
