"""Aiming ahead of a goal that glides."""

import numpy as np
import pytest

from robot.controller import ControllerSettings, lookahead_s
from robot.controller_settings import ARCHER
from robot.raibert import RaibertLaw
from robot.runtime.bundles import LoadedBundle
from robot.runtime.gamepad import CENTRED
from robot.runtime.goals import Arena, Route
from robot.runtime.pilot import Pilot
from robot.state import RobotState
from robot.trim_learner import TrimLearner

TIMES_S, POINTS_M = (1.0, 5.0), ((0.0, 0.0), (2.0, -1.0))


def test_the_lead_is_the_lag_of_a_linear_law():
    assert lookahead_s(RaibertLaw(0.2, 0.3), 0.1) == pytest.approx((0.3 - 0.1) / 0.2)
    assert lookahead_s(RaibertLaw(0.2, 0.3), 0.0) == 0
    assert lookahead_s(RaibertLaw(0.2, 0.3, error_clip_m=0.01), 0.1) <= 2
    assert lookahead_s(lambda z: np.full((len(z), 2), np.nan), 0.1) == 0


@pytest.mark.parametrize(
    ("glide", "time_s", "goal_m", "aim_m"),
    [
        (True, 0.5, (0.3, 0.0), (0.3, 0.0)),
        (True, 2.0, (0.5, -0.25), (1.0, -0.5)),
        (True, 4.5, (1.75, -0.875), (2.0, -1.0)),
        (False, 4.5, (0.0, 0.0), (0.0, 0.0)),
    ],
)
def test_the_pilot_aims_ahead_of_a_glide_alone_and_not_while_it_holds(glide, time_s, goal_m, aim_m):
    asked = []

    def law(z):
        asked.append(tuple((0.3, 0.0) - z[0, :2]))
        return np.zeros((1, 2))

    still = (0.0, 0.0, 0.0)
    state = RobotState(0.0, False, (0.3, 0.0, 0.5), still, (1.0, *still), still, still, 0.0, 0.0)
    bundle = LoadedBundle(None, 1, law, "", ControllerSettings(), 1.0, lookahead_s=1.0)
    pilot = Pilot(
        bundle, Route(TIMES_S, POINTS_M, glide), state, TrimLearner((0, 0), ARCHER), Arena(5, 1)
    )
    pilot.step(state._replace(time_s=time_s), CENTRED, False)
    assert pilot.goal_m == pytest.approx(goal_m)
    pilot.hold()
    pilot.step(state._replace(time_s=time_s + 0.001), CENTRED, False)
    np.testing.assert_allclose(asked, [aim_m, (0.3, 0.0)], atol=1e-6)
