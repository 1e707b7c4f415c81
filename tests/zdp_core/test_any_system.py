"""Commands, parted pairs of modes, costs that are not convex, and the held slope."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from tests.zdp_core.textbook import Sidestepper, TwoLinks, Walker, made
from zdp_core import PolicyNetwork, SolverOptions, Status, solve
from zdp_core.goal import goal_of
from zdp_core.ilqr.expansion import convexified
from zdp_core.lqr import solve_lqr
from zdp_core.scales import error_metric, run_length
from zdp_core.stability import converged, lqr_law, on_manifold, run_closed_loop, spectral_radius


def leak(lqr):
    """How far one step of LQR takes its manifold off itself."""
    eta, z = np.vsplit(
        lqr.coordinates @ (lqr.a - lqr.b @ lqr.gain) @ lqr.manifold, [len(lqr.slope)]
    )
    return np.abs(eta - lqr.slope @ z).max()


def test_lqr_with_a_command_is_the_limit_of_value_iteration():
    lqr = made(Walker).lqr
    miss = np.array([[0, 0, -0.15, 1], [1, 0, -0.15, 0]]) * np.sqrt([[1], [0.5]])
    step, value = np.hstack([lqr.a, lqr.b]), np.diag([0.0, 0.0, 0.0])
    value += 10 * np.outer(*[[0, 1, -lqr.goals[1, 0]]] * 2)
    for _ in range(200):
        q = miss.T @ miss + step.T @ value @ step
        value = q[:3, :3] - np.outer(q[3, :3], q[3, :3]) / q[3, 3]
    assert lqr.commands == (1,) and lqr.modes[0] < 0.7 and leak(lqr) < 1e-9
    np.testing.assert_allclose(lqr.value, value, atol=1e-7)


@pytest.mark.parametrize("bend", [0.0, 0.8])
def test_a_commands_goal_is_its_gait(bend):
    foot = 0.15 * 0.8 + bend * (0.15 * 0.8) ** 2
    velocity = 3.5 * foot / math.tanh(1.05 / 2)
    goal = goal_of(made(Walker, bend=bend), jnp.array([-0.3, 0.8]))
    assert np.asarray(goal) == pytest.approx([velocity, 0.8], abs=1e-5)


def test_a_command_that_alternates_has_a_goal_of_two_steps():
    system, growth, braking = made(Sidestepper, bend=0.8), math.cosh(1.05), 3.5 * math.sinh(1.05)
    feet = np.array([0.12, -0.12]) + 0.8 * 0.12**2
    velocities = np.linalg.solve([[growth, -1], [-1, growth]], braking * feet)
    assert system.lqr.commands == system.lqr.alternating == (1,)
    assert system.lqr.goals[1, 0] == pytest.approx(braking * 0.15 / (growth + 1))
    assert leak(system.lqr) < 1e-9 and run_length(system, 0.02) < 40
    goal = jax.jit(goal_of, static_argnums=0)(system, jnp.array([0.0, 0.8]))
    assert np.asarray(goal) == pytest.approx([velocities[0], 0.8], abs=1e-5)


def test_convergence_is_to_the_commands_gait_within_the_derived_steps():
    system, z = made(Walker), np.array([[0.5, -0.8], [-0.5, 0.8], [0.1, 0.3]], np.float32)

    def arrive(law):
        loop = run_closed_loop(system, law, on_manifold(system, law, z), run_length(system, 0.02))
        return converged(system, loop, 0.02)

    def deaf(z):
        return lqr_law(system)(z * np.float32([1, 0]))

    assert arrive(lqr_law(system)).all() and not arrive(deaf).any()
    assert spectral_radius(system, lqr_law(system)) == pytest.approx(system.lqr.modes[0], abs=1e-3)


def test_where_the_slowest_modes_would_part_a_pair_the_manifold_needs_little_input():
    system = made(TwoLinks, weights=(2.0, 5.0, 10.0, 40.0))
    lqr = system.lqr
    rates = sorted(np.linalg.eigvals(lqr.a - lqr.b @ lqr.gain), key=abs)
    assert [bool(rate.imag) for rate in rates] == [False, True, True, False]

    def input_nm(lqr):
        assert leak(lqr) < 1e-6
        return (np.abs(lqr.gain @ lqr.manifold) @ system.region.half_widths).item()

    assert input_nm(lqr) < 3 and input_nm(replace(lqr, cheapest=False)) > 20


def test_modes_that_die_in_one_step_still_give_a_manifold():
    def step(x, u):
        return jnp.stack([u[0], 2 * x[1] - 7 * x[0], x[0]])

    lqr = solve_lqr(step, lambda x, u: x[1] ** 2, lambda x: (x[:1], x[1:]), 3, 1)
    assert leak(lqr) < 1e-6


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_a_held_slope_is_lqrs_whatever_the_weights(activation):
    system = made(TwoLinks)
    network = PolicyNetwork.for_system(system, (16, 16), activation, hold_slope=True)
    weights, step = network.init(1), np.diag(1e-3 * system.region.half_widths).astype(np.float32)
    psi = jax.jit(network.apply)
    slope = (psi(weights, step) - psi(weights, -step)).T / (2 * np.diag(step))
    np.testing.assert_allclose(slope, system.lqr.slope, atol=0.02)
    assert np.abs(psi(weights, 1e3 * step) - lqr_law(system)(1e3 * step)).max() > 0.02


def test_a_priced_error_asks_no_more_of_the_tracker_than_a_plain_one():
    system = made(TwoLinks)
    angles = np.linspace(0, np.pi, 2000)
    plain = np.column_stack([np.cos(angles), np.sin(angles)])
    priced = plain @ np.linalg.inv(error_metric(system))
    answers = [np.abs(errors @ system.lqr.tracking_gain.T).max() for errors in (plain, priced)]
    assert answers[1] == pytest.approx(answers[0], rel=1e-4)


def test_only_a_hessian_that_curves_downward_is_changed():
    lqr = replace(made(Walker).lqr, value=np.eye(3), input_curvature=np.eye(1))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    convex, bent, raised = (
        turn * values @ turn.T for values in ([3, 1, 0, 0], [3, 1, -2, -1], [3, 1, 0, 0])
    )
    found = convexified(lqr, jnp.asarray(np.stack([convex, bent], axis=-1), np.float32))
    np.testing.assert_array_equal(found[..., 0], convex.astype(np.float32))
    np.testing.assert_allclose(found[..., 1], raised, atol=1e-3)


@pytest.mark.long
def test_a_cost_that_is_not_convex_is_solved_to_a_minimum_that_scipy_cannot_improve():
    system, rng = made(Walker, saturating=True), np.random.default_rng(0)
    x0 = (rng.uniform(-1, 1, (64, 3)) * [0.1, 0.4, 0.8]).astype(np.float32)
    plans = solve(system, x0, SolverOptions(horizon=6, max_iterations=100, tolerance=1e-4))
    assert (plans.status == Status.SOLVED).all()

    def total(inputs, x):
        cost = 0.0
        for u in inputs[:, None]:
            cost, x = cost + system.cost(x, u), system.step(x, u)
        return cost + x @ system.lqr.value @ x

    with jax.enable_x64(True):
        with_gradient = jax.jit(jax.value_and_grad(total))
        for x, inputs in zip(
            x0.astype(float), np.asarray(plans.inputs, float)[..., 0], strict=True
        ):
            options = {"jac": True, "bounds": [(-0.5, 0.5)] * 6, "tol": 1e-14}
            best = scipy.optimize.minimize(with_gradient, inputs, (x,), **options)
            assert with_gradient(inputs, x)[0] <= best.fun * 1.001 + 1e-7
