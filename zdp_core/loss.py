"""The invariance loss: how far one optimal step takes a state off the manifold eta = psi(z)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zdp_core.ilqr.solution import SolverOptions, Status
from zdp_core.ilqr.solve import optimal_step
from zdp_core.pushes import replanned_step
from zdp_core.system import System, excess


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
    pushed: Bool[Array, " batch"] | None = None,
) -> Invariance:
    """How far one step of optimal control takes each state off the manifold (Algorithm 1, 6-10).

        x_0 = Phi^-1(psi(z) + e, z),    (eta_1, z_1) = Phi(F(x_0, u_0)),
        loss = |(eta_1 - psi(z_1)) L|^2

    u_0 is the first input of the optimal plan from x_0, and F and Phi are those of `System`.
    Gradients reach psi through x_0, through u_0, and at z_1. An x_0 near one of the `state_limits`
    adds a penalty, since a manifold can be invariant and yet lie beyond the limit.

    Args:
        system, solver: The model, and the settings of iLQR.
        psi: The policy, from shape [batch, len(z)] to [batch, len(eta)].
        z: The samples, of shape [batch, len(z)].
        tracking_error: e, of shape [batch, len(eta)].
        metric: L, of shape [len(eta), len(eta)]. By default the identity.
        pushed: The samples whose z was met in mid-step. Their u_0 plans the rest of that same
            step anew, so z_1 is z. The solver starts from psi's own plan and only improves on it,
            so such a sample counts even if it reaches the iteration limit.

    Returns:
        Each sample's `loss` and the solver's `status`. Any other unsolved sample's loss is 0.
    """
    # A NaN in z would reach every weight's gradient, even where its loss is masked.
    finite = jnp.isfinite(z).all(axis=1, keepdims=True)
    z = jnp.where(finite, z, 0)
    x0 = jnp.where(finite, jax.vmap(system.to_state)(psi(z) + tracking_error, z), jnp.nan)
    if pushed is None:
        x1, status = optimal_step(system, x0, solver)
    else:
        x1, status = replanned_step(system, x0, pushed, solver)
    eta1, z1 = jax.vmap(system.split)(x1)
    error = eta1 - psi(z1)
    if metric is not None:
        error @= jnp.asarray(metric, error.dtype)
    error = jnp.hstack([error, jax.vmap(partial(excess, system))(jnp.where(finite, x0, 0))])
    counted = status == Status.SOLVED
    if pushed is not None:
        counted |= pushed & (status == Status.ITERATION_LIMIT)
    return Invariance(jnp.sum(jnp.where(counted[:, None], error, 0) ** 2, 1), status)
