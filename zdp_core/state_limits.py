"""Limits on the state, as a charge that keeps the solver and the policy away from them."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from zdp_core.system import System

FREE_SHARE = 0.8
# A step at a limit costs this share of the dearest plan from the region, by LQR.
_CHARGE = 0.1


def excess(system: System, x: Float[Array, "n ..."]) -> Float[Array, "limits ..."]:
    """0 up to `FREE_SHARE` of each limit, and 1 at the limit."""
    return jnp.maximum(system.state_limits(x) - FREE_SHARE, 0) / (1 - FREE_SHARE)


def charged_cost(system: System, x: Array, u: Array) -> Float[Array, "..."]:
    """What the solver minimises: the system's cost, and the cube of each excess."""
    if not len(beyond := excess(system, x)):
        return system.cost(x, u)
    charge = _CHARGE * system.lqr.largest_value(system.region)
    return system.cost(x, u) + charge * jnp.sum(beyond**3, axis=0)
