import math
import pickle

import numpy as np
import pytest

from pipeline.config import load_config
from pipeline.robots.archer import baselines
from pipeline.robots.archer.baselines import baseline
from pipeline.robots.archer.twin import metrics
from pipeline.robots.archer.twin.laws import RaibertLaw, RoundLaw, ShapedLaw, parse_law
from pipeline.robots.archer.twin.metrics import HopFigures, Survival
from pipeline.twin.comparison import TEST_SEED, Record, at_least_as_good
from pipeline.twin.search import Effort, front, name_of
from robot.errors import BadInputError
from tests.pipeline.robots.archer.twin.nominal import SETTINGS, TWIN


@pytest.mark.long
def test_ilqr_agrees_with_lqr_near_the_goal_and_is_gentler_far_away():
    config = load_config("archer", ["hopper.model.calibrate=false", "solver.tolerance=1e-5"])
    lqr = baseline("lqr", config)()
    ilqr = pickle.loads(pickle.dumps(baseline("ilqr", config)))().law
    near = 0.02 * np.vstack([np.eye(4), -np.ones(4)]).astype(np.float32)
    np.testing.assert_allclose(ilqr(near), lqr(near), rtol=0.03, atol=2e-5)
    far = np.array([[10.0, 0.0, 0.0, 0.0]], np.float32)
    assert 0.5 * lqr(far)[0, 0] < ilqr(far)[0, 0] < -0.02


def test_clips_are_square_and_the_round_law_is_round():
    z = np.array([[3.0, 3.0, 0.0, 0.0], [3.0, 0.0, 0.0, 0.0], [3.0, 0.0, 0.0, 2.0]])
    square = RaibertLaw(0.1, 0.3, 0.5, 0.4)(z)
    np.testing.assert_allclose(square, [[-0.05, -0.05], [-0.05, 0.0], [-0.05, -0.4]])
    diagonal = -0.08 / math.sqrt(2)
    np.testing.assert_allclose(RoundLaw()(z), [[diagonal, diagonal], [-0.08, 0.0], [0.0, -0.5]])


@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("clipped", RaibertLaw()),
        ("clipped", RaibertLaw(0.147, 0.28, 0.47, 0.343)),
        ("round", RoundLaw()),
        ("shaped", ShapedLaw()),
    ],
)
def test_a_law_comes_back_from_its_name(family, law):
    assert parse_law(name_of(family, law)) == law


@pytest.mark.parametrize(
    "name",
    ["clipped:", "clipped:a", "clipped:1,1,1,1,1", "clipped:nan", "clipped:inf", "round:1,1,1,2,1"],
)
def test_bad_gains_are_refused(name):
    with pytest.raises(BadInputError, match=name):
        parse_law(name)


def test_the_shaped_law_is_round_until_it_is_fast_or_leans_far():
    z = np.array([[3.0, 0.0, 0.0, 0.5], [3.0, 0.0, 0.0, 1.1], [0.0, 0.0, 3.0, 4.0]])
    leans = ShapedLaw(fast_gain=0.2, lean_radius_rad=0.3)(z)
    np.testing.assert_allclose(leans, [RoundLaw()(z)[0], [0.0, -0.22], [-0.18, -0.24]])


def test_the_front_keeps_only_unbeaten_laws_that_settle():
    fast, beaten, safe, steady, stuck = (
        baselines.score_of(RaibertLaw(), Survival(drops, 100), Survival(pushes, 100), settling_s)
        for drops, pushes, settling_s in [
            (80, 70, 4.0),
            (80, 70, 5.0),
            (95, 70, 8.0),
            (79, 90, 8.0),
            (99, 99, math.inf),
        ]
    )
    assert front([fast, beaten, safe, steady, stuck]) == [safe, fast, steady]


def test_a_tie_counts_as_at_least_as_good():
    def record(name, drops, pushes, settling_s):
        share, pushed = Survival(drops, 100), Survival(pushes, 100)
        return Record(name, HopFigures(share, pushed, share, settling_s, share, 0.01, (1, 1.6)), {})

    others = [
        record("tie", 93, 90, 5.0),
        record("safer", 99, 99, 5.1),
        record("faster", 92, 90, 4.0),
        record("easily pushed", 99, 89, 4.0),
    ]
    assert at_least_as_good([record("policy", 93, 90, 5.0), *others]) == ["tie"]


@pytest.mark.parametrize("kind", ["dropped", "pushed", "settling_s"])
def test_the_search_climbs_in_each_measure_and_never_sees_the_test_trials(kind):
    flown, family = set(), baselines.FAMILIES["clipped"]

    def miss(law):
        return abs(law.position_gain - 0.11) + abs(law.velocity_gain - 0.25)

    def made_up_scores(score, laws):
        flown.update(*score.args[2])
        for law in laws:
            worse = 4.0 + miss(law) if kind == "settling_s" else Survival(1 - miss(law), 1)
            perfect = {"dropped": Survival(1, 1), "pushed": Survival(1, 1), "settling_s": 4.0}
            yield baselines.score_of(law, **perfect | {kind: worse})

    def run(*task):
        return list(made_up_scores(*task))

    found = baselines.search(TWIN, SETTINGS, ["clipped"], Effort(candidates=203), run, print)
    laws = [parse_law(record["law"]) for record in found.records]
    assert found.records[0]["on_front"] and miss(laws[0]) < 0.1 * miss(family.start)
    assert family.start in laws
    assert sum(bool(trial.pushes) for trial in flown) == 124
    assert not flown & {*metrics.drops(300, TEST_SEED), *metrics.pushed_trials(200, TEST_SEED)}
