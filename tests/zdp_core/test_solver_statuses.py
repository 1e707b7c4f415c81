"""Small systems whose answers are known, and the ways in which a solve can end."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

from zdp_core import Coordinate, Region, SolverOptions, Status, System, solve

A = np.array([[1.1, 0.3, 0.0], [0.0, 0.9, 0.4], [0.2, 0.0, 1.0]])
B = np.array([[1.0, 0.2, 0.0], [0.0, 0.5, 0.3], [0.1, 0.0, 0.7]])
LIMIT = 0.3


class Linear(System):
    name, input_size = "linear", 3
    actuated = (Coordinate("p", "m"), Coordinate("q", "m"))
    unactuated = (Coordinate("r", "m"),)
    region, output_region = Region.box(1), Region.box(1, 1)

    def step(self, x, u):
        return A @ x + B @ u

    def input_bounds(self, x):
        return jnp.full(3, -LIMIT), jnp.full(3, LIMIT)

    def cost(self, x, u):
        return x @ x + u @ u


class Fenced(System):
    """The optimum would step into a gap that the model does not cover. The guess stays short."""

    name, input_size = "fenced", 1
    actuated, unactuated = (Coordinate("p", "m"),), (Coordinate("r", "m"),)
    region = output_region = Region.box(1)

    def step(self, x, u):
        return jnp.stack([x[0] + u[0], x[1] / 2])

    def input_bounds(self, x):
        return 12 * x[1:] - 9, 9 - 12 * x[1:]

    def cost(self, x, u):
        return x @ x + u @ u

    def first_guess(self, x):
        return jnp.zeros(1)

    def covers(self, x):
        return x[0] >= 1


def by_least_squares(system, x0, horizon):
    """The whole plan as one bounded linear least-squares problem in the inputs."""
    by_input, offset, rows, targets = np.zeros((3, 3 * horizon)), x0, [], []
    for k in range(horizon):
        by_input, offset = A @ by_input, A @ offset
        by_input[:, 3 * k : 3 * k + 3] = B
        weight = np.linalg.cholesky(system.lqr.value).T if k == horizon - 1 else np.eye(3)
        rows.append(weight @ by_input)
        targets.append(-weight @ offset)
    matrix = np.vstack([*rows, np.eye(3 * horizon)])
    target = np.concatenate([*targets, np.zeros(3 * horizon)])
    return lsq_linear(matrix, target, (-LIMIT, LIMIT), method="bvls").x.reshape(horizon, 3)


@pytest.mark.parametrize("horizon", [pytest.param(1, marks=pytest.mark.long), 6])
def test_a_linear_system_with_three_inputs_gets_scipys_plan(horizon):
    system, x0 = Linear(), np.random.default_rng(0).uniform(-1, 1, (21, 3))
    solution = solve(system, x0, SolverOptions(horizon=horizon, tolerance=1e-5, lanes=4))
    expected = np.array([by_least_squares(system, x, horizon) for x in x0])
    assert (np.abs(expected) == LIMIT).any(axis=(1, 2)).mean() > 0.5
    assert (solution.status == Status.SOLVED).all()
    np.testing.assert_allclose(solution.inputs, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("iterations", "status"),
    [(8, Status.ITERATION_LIMIT), pytest.param(60, Status.STALLED, marks=pytest.mark.long)],
)
def test_a_plan_that_is_held_back_is_not_called_solved(iterations, status):
    options = SolverOptions(horizon=2, max_iterations=iterations)
    x0 = np.array([[1.0, 0.0], [0.5, 0.0], [1.0, 1.0]])
    solution = solve(Fenced(), x0, options)
    assert solution.status.tolist() == [status, Status.BEYOND_RECOVERY, Status.EMPTY_BOUNDS]
    assert solution.iterations[0] <= iterations


@pytest.mark.parametrize("shape", [(3,), (0, 3), (4, 2)])
def test_states_of_the_wrong_shape_are_refused(shape):
    with pytest.raises(ValueError, match="rows of 3 numbers"):
        solve(Linear(), np.zeros(shape), SolverOptions())


@pytest.mark.parametrize("change", [{"lanes": 0}, {"tolerance": np.nan}, {"gradient": "newton"}])
def test_impossible_options_are_refused(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        SolverOptions(**change)
