import numpy as np
import pytest

from pipeline.robots.archer.twin import Trial, TwinConfig
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.plant import Plant
from pipeline.robots.archer.twin.trial import Push
from robot.controller import Controller, ControllerSettings

TRIM_RAD = (-0.0253, -0.0026)


@pytest.mark.parametrize("time_s", [2.0, 2.2, 2.4])
def test_a_shove_teaches_neither_a_trim_nor_a_steady_lean(time_s):
    plant = Plant(TwinConfig(), Trial(pushes=(Push(time_s, (2.0, 0.0)),)))
    controller, leans_rad = Controller(ControllerSettings(trim_rad=TRIM_RAD)), []
    controller.learning = True
    for _ in range(3600):
        plant.step(controller.step(plant.state, (0.0, 0.0), RoundLaw()).torques_nm)
        leans_rad.append(controller.learner.trim_rad[0] + controller.learner.steady_rad[0])
    assert np.ptp(leans_rad) > 0 and np.ptp(leans_rad[2000:]) < 0.002
