"""Pushes in mid-step, on a system whose best policy is known."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

from tests.zdp_core.textbook import CATCHER_GAIN, Catcher, made
from zdp_core import GradientTask, PolicyNetwork, Region, SolverOptions, Status, invariance_loss
from zdp_core.pushes import draw_pushed, softened
from zdp_core.xla import compiler_options

SOLVER = SolverOptions(horizon=2, max_iterations=8, tolerance=1e-3, gradient="feedback", lanes=16)


@dataclass(frozen=True, eq=False)
class PushedTooHard(Catcher):
    push_region = Region.box(1.0, 3.0)


def best(z):
    return CATCHER_GAIN * z[:, 1:2] * 2 ** (1 - z[:, :1])


def test_only_a_pushed_sample_shows_that_a_policy_is_wrong_in_mid_step():
    def loss(z, pushed):
        return invariance_loss(
            made(Catcher), SOLVER, lambda z: best(z) + z[:, :1], z, pushed=pushed
        )

    z = np.float32([[0.3, 0.5, 0.1], [0.3, 0.5, 0.1], [0, 0.5, 0.1]])
    found = jax.jit(loss, compiler_options=compiler_options())(z, np.array([True, False, True]))
    assert (found.status == Status.SOLVED).all()
    np.testing.assert_allclose(found.loss, [0.3**2, 0, 0], atol=1e-5)


def test_pushed_samples_reach_later_steps_and_stay_within_the_files_limits():
    system, z = made(PushedTooHard), np.tile(np.float32([0, 0, 0.05]), (2000, 1))
    draw = jax.jit(lambda indices: draw_pushed(system, best, z, 0, 0, indices))
    moved, pushed = jax.device_get(draw(jnp.arange(len(z))))
    assert pushed.mean() == pytest.approx(system.pushed_fraction, abs=0.03)
    assert (moved[~pushed] == z[~pushed]).all() and system.region.contains(moved).all()
    clock, capture, side = moved.T
    assert abs(capture).max() > 0.95 and (clock > 0.5).mean() > 0.1
    assert ((side < 0) & (clock == 0) & (capture != 0)).any() and ((side < 0) & (clock > 0)).any()
    # A sample depends on its index alone, and not on its place in a shard.
    np.testing.assert_allclose(draw(jnp.arange(len(z)) + 5)[0][:-5], moved[5:], atol=1e-6)


def test_the_loss_is_the_square_of_a_small_error_and_linear_in_a_large_one():
    assert softened(1e-4**2, 0.01) == pytest.approx(1e-4**2, rel=1e-3)
    assert softened(30.0**2, 0.01) == pytest.approx(2 * 0.01 * 30, rel=1e-3)


@pytest.mark.long
def test_training_finds_the_best_policy_in_mid_step():
    system, steps = made(Catcher), 500
    network = PolicyNetwork.for_system(system, (24, 24), "tanh")
    flat, unravel = ravel_pytree(network.init(0))
    gradient = GradientTask(system, network, SOLVER, 0, 32, price_error=True).compile()
    adam = optax.adam(optax.cosine_decay_schedule(0.01, steps))
    state, update, flat = adam.init(flat), jax.jit(adam.update), np.asarray(flat)
    for step in range(steps):
        change, state = update(gradient(flat, step, 0, 32).gradient, state)
        flat = flat + np.asarray(change)
    z = np.float32([[0, 0.02, 0], [0, -0.2, 0.05], [0.8, 0.4, 0], [0.6, -0.4, 0.05]])
    np.testing.assert_allclose(jax.jit(network.apply)(unravel(flat), z), best(z), atol=0.02)
