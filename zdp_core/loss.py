"""The invariance loss: how far one optimal step takes a state off the manifold eta = psi(z)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zdp_core.ilqr.solution import SolverOptions, Status
from zdp_core.ilqr.solve import optimal_step
from zdp_core.state_limits import excess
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
    metric: Float[np.ndarray, "eta eta"] | None = None,
) -> Invariance:
    """Lines 6 to 10 of Algorithm 1.

    Gradients reach psi through the initial state, through the optimal input, and at z_1. With a
    `metric` L, the error e counts as e L. A start that is near a limit on the state adds to the
    loss, since a manifold can be invariant and yet lie beyond the limit.
    """
    # A NaN in z would reach every weight's gradient, even where its loss is masked.
    finite = jnp.isfinite(z).all(axis=1, keepdims=True)
    z = jnp.where(finite, z, 0)
    x0 = jnp.where(finite, jax.vmap(system.to_state)(psi(z) + tracking_error, z), jnp.nan)
    x1, status = optimal_step(system, x0, solver)
    eta1, z1 = jax.vmap(system.split)(x1)
    error = eta1 - psi(z1)
    if metric is not None:
        error @= jnp.asarray(metric, error.dtype)
    error = jnp.hstack([error, jax.vmap(partial(excess, system))(jnp.where(finite, x0, 0))])
    return Invariance(
        jnp.sum(jnp.where((status == Status.SOLVED)[:, None], error, 0) ** 2, 1), status
    )
