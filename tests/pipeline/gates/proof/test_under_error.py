"""The proof under a measured error, for a walker whose worst case is known.

Each step halves the error of its velocity, so an error e in every step holds it 2 e from its gait.
"""

from dataclasses import replace

import numpy as np
import pytest

from pipeline.gates.proof import claim_search, on_twin
from pipeline.gates.proof.on_twin import TrialStates
from pipeline.gates.proof.prover import Prover
from robot.errors import BadInputError
from tests.pipeline.gates.proof.test_verdicts import (
    GAIT_M_S,
    here,
    law,
    problem_of,
    value_by_the_manual,
)
from zdp_core import Region
from zdp_core.proof import under_error
from zdp_core.proof.claim import claim_from_json

pytestmark = pytest.mark.long

ERROR_M_S = 0.03


def prover_of(error_m_s=ERROR_M_S, starts=None):
    problem = replace(problem_of(), model_error=Region.box(error_m_s, 0.01))
    problem.robot.start_region = lambda: starts
    return Prover(problem, law(0.5))


def radius(claim, name):
    return claim[name][0]["radius"]


@pytest.fixture(scope="module")
def proved():
    own = prover_of(starts=Region.box(1.2, 0.4))
    return own, own.certify(here)


def test_the_whole_error_is_proved_to_a_ball_near_the_least_that_is_true(proved):
    found = proved[1]
    assert found and found.share == found.disturbed["share"] == 1
    assert found.disturbed["error"] == Region.box(ERROR_M_S, 0).as_json()
    assert 2 * ERROR_M_S < radius(found.disturbed, "ball") < 3.2 * ERROR_M_S
    assert radius(found.claim, "ball") <= 0.05


def test_the_set_holds_the_starts_beyond_the_trained_region(proved):
    corners = np.array([[1.2, 0.4], [1.2, -0.4], [-1.2, 0.4], [-1.2, -0.4]])
    for claim in proved[1].claim, proved[1].disturbed:
        assert radius(claim, "holds") == 1.2 <= radius(claim, "bounds")
        assert (value_by_the_manual(claim, corners) <= claim["level"]).all()


def test_starts_that_the_policy_cannot_catch_are_left_out():
    found = prover_of(starts=Region.box(9.0, 0.4)).certify(here)
    assert found and found.claim["holds"] is found.disturbed["holds"] is None
    assert radius(found.disturbed, "error") == ERROR_M_S


def test_an_error_that_is_too_large_leaves_the_verdict_and_gives_a_smaller_one():
    found = prover_of(error_m_s=0.6).certify(here)
    assert found and found.share == 1
    assert 0 < 2 * radius(found.disturbed, "error") < radius(found.disturbed, "ball") <= 0.5


@pytest.mark.parametrize("floor_share", [0.3, 0.01])
def test_a_proposal_that_says_too_much_is_weakened_or_dropped(monkeypatch, proved, floor_share):
    true = claim_from_json(proved[1].disturbed)
    false = replace(true, floor=floor_share * true.floor)
    assert false.ball.half_widths[0] < 2 * ERROR_M_S
    monkeypatch.setattr(under_error, "propose_under_error", lambda *_: false)
    found = prover_of().certify(here)
    assert found and found.share == 1 and (found.disturbed or floor_share < 0.1)
    if found.disturbed:
        assert radius(found.disturbed, "ball") > 2 * radius(found.disturbed, "error")


def test_an_unmeasured_error_that_is_too_large_is_cut_and_leaves_the_verdict(monkeypatch):
    largest = under_error.with_largest_error
    monkeypatch.setattr(
        under_error, "with_largest_error", lambda *a: largest(*a).with_error_scaled(3)
    )
    found = Prover(problem_of(), law(0.5)).certify(here)
    assert found and found.share == 1
    assert 0 < 2 * radius(found.disturbed, "error") < radius(found.disturbed, "ball")


def test_a_search_that_has_no_head_start_is_taken_up_after_the_verdict(monkeypatch, proved):
    own = prover_of(starts=Region.box(1.2, 0.4))
    own.prepare()
    monkeypatch.setattr(claim_search, "_HEAD_START", 0.0)
    found = own.certify(here)
    assert found.disturbed == proved[1].disturbed and found.boxes > proved[1].boxes


def walk(offsets_m_s, upright=True, command=0.2):
    """A trial with these errors of its velocity, after a first step that does not count."""
    velocities = GAIT_M_S * command + np.array([7.0, *offsets_m_s])
    return TrialStates(np.column_stack([velocities, np.full(len(velocities), command)]), upright)


def test_each_trial_counts_once_and_the_error_is_that_of_the_steps_from_the_set(proved):
    own, found = proved
    trials = [
        walk([0.4, 0.22, 0.11, 0.035]),  # errs by 0.02, 0 and -0.02
        walk([0.8, 0.4]),
        walk([5.0, 0.0]),
        walk([0.2, 4.1]),  # errs by 4
        walk([0.0], upright=False),
        walk([]),
    ]
    fared = own.with_trials(found, trials).on_twin
    assert [fared[name] for name in on_twin.ENDINGS] == [1, 1, 2, 1, 1]
    assert (fared["steps"], fared["steps_as_claimed"], fared["steps_within_error"]) == (5, 4, 4)
    assert fared["error"][0]["radius"] == pytest.approx(np.sqrt((2 * 0.02**2 + 16) / 5), rel=1e-5)
    # Wilson's interval for 1 of 6.
    assert fared["interval_95"] == pytest.approx([0.0301, 0.5635], abs=1e-4)
    text = dict(own.with_trials(found, trials).facts())["Twin trials"]
    assert text.startswith("Of the gates' 6 trials, 1 stayed in the set and ended in the ball")
    assert own.with_trials(found, []).on_twin is None
    with pytest.raises(BadInputError, match=r"must be \[steps, 2\], not \(5, 3\)"):
        own.with_trials(found, [TrialStates(np.zeros((5, 3)), True)])
