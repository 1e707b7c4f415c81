import pytest

from tests.robot.delivery.kills import run_campaign


@pytest.mark.long
def test_200_pulls_killed_at_random_moments_leave_current_valid(tmp_path):
    assert run_campaign("random_pulls", tmp_path) == 0


@pytest.mark.parametrize(
    "campaign", [pytest.param("pull_across_a_rotation", marks=pytest.mark.long), "going_back"]
)
def test_a_kill_before_each_change_to_the_store(tmp_path, campaign):
    assert run_campaign(campaign, tmp_path) == 0
