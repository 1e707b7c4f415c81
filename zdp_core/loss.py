"""The invariance loss: how far one optimal step takes a state off the manifold eta = psi(z)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zdp_core.ilqr.knots import batched
from zdp_core.ilqr.solution import SolverOptions, Status
from zdp_core.ilqr.solve import solve
from zdp_core.system import System


class Invariance(NamedTuple):
    """Per sample, |eta_1* - psi(z_1*)|^2, which is 0 where the status is not SOLVED."""

    loss: Float[Array, " batch"]
    status: Int[Array, " batch"]


def invariance_loss(
    system: System,
    solver: SolverOptions,
    psi: Callable[[Float[Array, "batch z"]], Float[Array, "batch eta"]],
    z: Float[Array, "batch z"],
    tracking_error: Float[Array, "batch eta"] | float = 0.0,
) -> Invariance:
    """Lines 6 to 10 of Algorithm 1.

    Gradients reach psi through the initial state, through the optimal input, and at z_1.
    """
    x0 = jax.vmap(system.to_state)(psi(z) + tracking_error, z)
    solution = solve(system, x0, solver)
    solved = (solution.status == Status.SOLVED)[:, None]

    # An unsolved sample steps from the origin instead: 0 times its NaN would still be NaN.
    x0, u0 = jnp.where(solved, x0, 0), jnp.where(solved, solution.first_input, 0)
    eta1, z1 = jax.vmap(system.split)(batched(system, system.step)(x0.T, u0.T).T)
    error = jnp.where(solved, eta1 - psi(z1), 0)
    return Invariance(jnp.sum(error**2, axis=1), solution.status)
