"""The default tracking controllers."""

import jax
import numpy as np
import pytest

from tests.problems import problem
from zdp_core.cartpole import Cartpole
from zdp_core.stability import run_closed_loop, spectral_radius
from zdp_core.xla import compiled

pytestmark = pytest.mark.long

CARTPOLE = Cartpole()
LQR = CARTPOLE.lqr


def test_lqr_keeps_its_slowest_modes_on_the_slope_and_the_rest_are_the_error():
    closed = LQR.coordinates @ (LQR.a - LQR.b @ LQR.gain) @ np.linalg.inv(LQR.coordinates)
    eta, z = np.split(closed @ np.vstack([LQR.slope, np.eye(2)]), 2)
    np.testing.assert_allclose(eta, LQR.slope @ z, atol=1e-9)
    fast, slow = np.split(np.sort(np.abs(np.linalg.eigvals(closed))), 2)
    np.testing.assert_allclose(np.sort(np.abs(np.linalg.eigvals(z))), slow)
    np.testing.assert_allclose(np.sort(np.abs(np.linalg.eigvals(LQR.error_decay))), fast)


def test_near_the_origin_tracking_lqrs_slope_is_lqr():
    slope = compiled(jax.jacfwd(lambda x: CARTPOLE.track(x, CARTPOLE.initial_policy)))
    np.testing.assert_allclose(slope(np.zeros(4, np.float32)), -LQR.gain, rtol=1e-4)


def test_the_tracker_follows_the_policy_and_does_not_balance_the_pole_by_itself():
    assert spectral_radius(CARTPOLE, lambda z: z @ LQR.slope.T) < 0.95
    assert spectral_radius(CARTPOLE, lambda z: 0 * z) > 1.1


def test_a_policy_that_stops_at_the_regions_edge_is_continued_beyond_it():
    x0 = np.array([[-2.8, 0.4, 3.0, -1.3], [-4.0, 0.0, 3.5, 0.0]], np.float32)

    def limited(z):
        return CARTPOLE.region.limit(z) @ LQR.slope.T

    loop = run_closed_loop(CARTPOLE, limited, x0, 120)
    z = np.asarray(jax.vmap(jax.vmap(CARTPOLE.split))(loop.states)[1])
    assert not CARTPOLE.region.contains(z).all(axis=0).any()
    assert np.abs(loop.states[-1]).max() < 0.01


def test_the_hopper_leans_as_the_policy_says_for_the_next_touchdown():
    hopper = problem("paper").system
    x = np.array([0.05, -0.03, 0.4, -0.7, 0.2, 0.1], np.float32)

    def psi(z):
        return 0.1 * z[:2] ** 2 - 0.2 * z[2:]

    both = compiled(lambda x: (hopper.track(x, psi), psi(hopper.next_unactuated(x))))
    np.testing.assert_allclose(*both(x), atol=1e-7)
