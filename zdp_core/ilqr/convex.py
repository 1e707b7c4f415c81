"""A convex stand-in for the cost's Hessian, at the knots where the cost is not convex.

The gradient stays exact, so the solver still ends at a stationary point of the true cost.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zdp_core.ilqr.small_matrices import inner, solve_rows, total
from zdp_core.lqr import Lqr
from zdp_core.xla import once

# A curvature that is negative by less than this share of LQR's is rounding.
_ROUNDING = 1e-5
# Enough for eigenvalues down to about a hundredth of the largest. Smaller ones shrink toward 0.
_SIGN_STEPS = 12


def convexified(lqr: Lqr, hessian: Float[Array, "w w knots"]) -> Float[Array, "w w knots"]:
    """Negative eigenvalues are raised to 0, in units in which LQR's cost to go is about 1."""
    curvatures = np.concatenate([np.diag(lqr.value), np.diag(lqr.input_curvature)])
    root = np.sqrt(np.where(curvatures > 0, curvatures, 1.0))
    scale = jnp.asarray(np.outer(root, root)[..., None], hessian.dtype)
    size, scaled = len(root), hessian / scale
    rows = [[scaled[i, j] + _ROUNDING * (i == j) for j in range(size)] for i in range(size)]
    bent = ~solve_rows(rows, [jnp.zeros(())] * size)[1] & jnp.isfinite(scaled).all(axis=(0, 1))

    def raised() -> Array:
        # Newton and Schulz's iteration for the matrix sign. LAPACK would take each knot by itself.
        def sharpen(_: int, sign: Array) -> Array:
            return 1.5 * sign - 0.5 * inner(sign, once(inner, sign, sign))

        length = jnp.sqrt(total(total(scaled**2))) + _ROUNDING
        sign = jax.lax.fori_loop(0, _SIGN_STEPS, sharpen, scaled / length)
        absolute = once(inner, sign, scaled)
        positive = (absolute + inner(sign, absolute)) / 2
        return jnp.where(bent, scale * positive, hessian)

    return jax.lax.cond(bent.any(), raised, lambda: hessian)
