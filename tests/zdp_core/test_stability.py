"""The sampled stability argument, on a scalar system whose every factor is known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest

from zdp_core import Coordinate, Region, System
from zdp_core.stability import off_manifold_samples, run_saturated_lqr, sample_stability


class Lever(System):
    """eta' = u and z' = 2 z + eta, so that eta = -k z gives z' = (2 - k) z."""

    name = "lever"
    actuated, unactuated = (Coordinate("eta", "m"),), (Coordinate("z", "m"),)
    input_size = 1
    region, output_region, error_region = Region.box(1.0), Region.box(4.0), Region.box(0.5)

    def __init__(self, error_factor=0.0, limit=100.0):
        self.error_factor, self.limit = error_factor, limit

    def step(self, x, u):
        return jnp.stack([u[0], 2 * x[1] + x[0]])

    def input_bounds(self, x):
        return jnp.full(1, -self.limit), jnp.full(1, self.limit)

    def cost(self, x, u):
        return x[1] ** 2 + u[0] ** 2

    def covers(self, x):
        return jnp.abs(x[1]) < 50

    def track(self, x, psi):
        return psi(2 * x[1:] + x[:1]) + self.error_factor * (x[:1] - psi(x[1:]))


def sampled(system, gain, value=lambda x: x[:, 1] ** 2):
    z, error = off_manifold_samples(system, np.linspace(-1, 1, 400)[:, None], seed=0)
    return sample_stability(system, lambda z: -gain * z, value, z, error, steps=30)


def test_each_factor_matches_its_closed_form():
    found = sampled(Lever(error_factor=0.3), gain=1.5)
    z, e = found.z[:, 0], found.error[:, 0]
    assert np.median(found.contraction) == pytest.approx(0.3, rel=1e-4)
    np.testing.assert_allclose(found.decay_rate, 0.5, rtol=1e-4)
    weight = found.sigma / 4.0**2
    after = weight * (0.3 * e) ** 2 + (0.5 * z + e) ** 2
    np.testing.assert_allclose(found.composite, after / (weight * e**2 + z**2), rtol=1e-3)
    # V falls everywhere just when (0.91 weight - 1) 0.75 > 0.25.
    least = (1 + 0.25 / 0.75) / 0.91
    assert least < weight < 6 * least
    assert (found.composite[found.tested] < 1).all()


def test_no_sigma_hides_a_tracker_that_diverges():
    found = sampled(Lever(error_factor=1.2), gain=1.5)
    assert np.median(found.contraction) == pytest.approx(1.2, rel=1e-4)
    assert (found.composite[found.tested] >= 1).mean() > 0.2


def test_unstable_zero_dynamics_show_as_growth_or_as_lost():
    rates = sampled(Lever(), gain=0.8).decay_rate
    assert np.isinf(rates).any() and np.isfinite(rates).any()
    np.testing.assert_allclose(rates[np.isfinite(rates)], 1.2, rtol=1e-4)


def test_a_step_to_a_state_with_no_plan_counts_against_the_theorem():
    found = sampled(Lever(), 1.5, lambda x: np.where(x[:, 1] < 0, np.nan, x[:, 1] ** 2))
    z, next_z = found.z[:, 0], 0.5 * found.z[:, 0] + found.error[:, 0]
    assert (np.isnan(found.composite) == (z < 0)).all()
    assert (np.isinf(found.composite) == ((z > 0) & (next_z < 0))).all()


def test_saturated_lqr_holds_just_the_states_that_its_bound_can():
    # From eta = 0, z doubles once; then z' = 2 z - 1 shrinks only below z = 1.
    x0 = np.array([[0, 0.49], [0, -0.49], [0, 0.51]], np.float32)
    loop = run_saturated_lqr(Lever(error_factor=5.0, limit=1.0), x0, steps=60)
    assert np.abs(loop.inputs).max() == 1.0
    assert loop.covered.tolist() == [True, True, False]
    assert np.abs(loop.states[-1, :2]).max() < 1e-6
