"""What is derived from V in closed form, against V at many states."""

import numpy as np
import pytest

from zdp_core import Region
from zdp_core.proof.lyapunov import Lyapunov

REGION = Region(((2, 1.5), (1, 0.4), (1, 0.8)))


def random_function(rng):
    """Its last coordinate is a command, which moves the goal."""
    matrices = np.pad(rng.normal(size=(3, 3, 3)), [(0, 0), (0, 0), (0, 1)])
    return Lyapunov(matrices, (3,), {(1,): np.array([0, 0.3, 0.2, 1]), (2,): np.eye(4)[2] / 9})


def on_the_edge(region, rng):
    return region.limit(1e3 * rng.normal(size=(4096, region.size)) + 0.0)


@pytest.mark.parametrize("seed", range(5))
def test_no_error_takes_v_above_its_bound_and_a_small_one_comes_close(seed):
    rng, error = np.random.default_rng(seed), Region(((2, 0.03), (1, 0.07)))
    function, errors = random_function(rng), np.pad(on_the_edge(error, rng), [(0, 0), (0, 1)])
    for state in rng.normal(size=(40, 4)) * np.geomspace(1e-3, 3, 40)[:, None]:
        assert function(state + errors).max() <= function.most_after(state, error)
    # With one term, the bound is exact but for the square of the error.
    single = Lyapunov(function.matrices * [[[0]], [[1]], [[0]]], (), {})
    rise = single(state + 0.01 * errors).max() - single(state)
    assert single.most_after(state, error.scaled(0.01)) - single(state) < 1.02 * rise


@pytest.mark.parametrize("seed", range(5))
def test_no_state_of_a_region_is_above_the_level_around_it(seed):
    rng = np.random.default_rng(seed)
    function = random_function(rng)
    assert function(on_the_edge(REGION, rng)).max() <= function.level_around(REGION)


def test_the_level_around_a_region_is_reached_if_v_is_round():
    matrices = np.array(
        [np.kron([[1, b], [0, c]], np.eye(2)) for b, c in [(0.1, 0.2), (0, 1), (1, 2)]]
    )
    function = Lyapunov(matrices, (), {})
    corner = function(np.array([3.0, 0, 1.4, 0]))
    assert function.level_around(Region(((2, 3.0), (2, 1.4)))) == pytest.approx(corner)


def test_a_stretched_state_has_the_level_that_was_asked_for():
    rng = np.random.default_rng(0)
    function, away = Lyapunov(rng.normal(size=(3, 4, 4)), (), {}), rng.normal(size=(99, 4))
    levels = np.geomspace(1e-4, 1e4, 99)
    assert function(function.stretch_to(away, levels)[:, None] * away) == pytest.approx(levels)
