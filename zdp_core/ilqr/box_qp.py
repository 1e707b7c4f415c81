"""The exact minimum of a small convex quadratic over a box."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from zdp_core.ilqr.small_matrices import solve_rows

MAX_INPUTS = 4
"""The work doubles with each input."""


def solve_box_qp(
    hessian: Float[Array, "m m batch"],
    gradient: Float[Array, "m batch"],
    lower: Float[Array, "m batch"],
    upper: Float[Array, "m batch"],
) -> tuple[Float[Array, "m batch"], Float[Array, "m batch"]]:
    """The minimiser of u^T H u / 2 + g^T u, and which bound holds each entry: -1, 0 or +1.

    Minimising over the other entries leaves a convex function of entry j, so its bounded minimum
    is its free minimum, clipped. Applying that to each entry in turn needs no iteration.
    """
    size = len(gradient)

    def minimise(bounded: int, fixed: dict[int, Array]) -> tuple[dict[int, Array], list[Array]]:
        if bounded == 0:
            free = [i for i in range(size) if i not in fixed]
            right = [-gradient[i] - sum(hessian[i, j] * u for j, u in fixed.items()) for i in free]
            values, _ = solve_rows([[hessian[i, j] for j in free] for i in free], right)
            return fixed | dict(zip(free, values, strict=True)), []
        j = bounded - 1
        wanted = minimise(j, fixed)[0][j]
        clipped = jnp.clip(wanted, lower[j], upper[j])
        solution, sides = minimise(j, fixed | {j: clipped})
        return solution, [*sides, jnp.sign(wanted - clipped)]

    solution, sides = minimise(size, {})
    return jnp.stack([solution[i] for i in range(size)]), jnp.stack(sides)
