"""The closed loop of a policy and the system's tracking controller, on the system's own model."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from zdp_core.goal import from_goal
from zdp_core.ilqr.knots import admissible
from zdp_core.system import System
from zdp_core.xla import compiler_options

Law = Callable[[Float[np.ndarray, "batch z"]], Float[np.ndarray, "batch eta"]]
"""Any batched function of NumPy arrays, such as an exported file."""


class ClosedLoop(NamedTuple):
    """Trajectories under a law. Once a sample leaves the model, it is held where it was."""

    states: Float[np.ndarray, "steps+1 batch n"]
    inputs: Float[np.ndarray, "steps batch m"]
    excess: Float[np.ndarray, "steps batch"]
    """How far beyond a bound the tracker asked to go, as a share of the admissible interval."""
    cost: Float[np.ndarray, " batch"]
    covered: Bool[np.ndarray, " batch"]


def as_jax(law: Law, outputs: int) -> Callable[[Array], Array]:
    """The law as a function that JAX can trace and batch, though not differentiate."""

    def on_host(z: np.ndarray) -> np.ndarray:
        z = np.asarray(z)
        eta = np.asarray(law(z.reshape(-1, z.shape[-1])), z.dtype)
        return eta.reshape(*z.shape[:-1], outputs)

    def psi(z: Array) -> Array:
        result = jax.ShapeDtypeStruct((*z.shape[:-1], outputs), z.dtype)
        return jax.pure_callback(on_host, result, z, vmap_method="expand_dims")

    return psi


@functools.partial(jax.jit, static_argnames="system")
def _to_states(system: System, eta: Array, z: Array) -> Array:
    return jax.vmap(system.to_state)(eta, z)


def on_manifold(system: System, law: Law, z: Float[np.ndarray, "batch z"]) -> np.ndarray:
    """The states at which eta = law(z)."""
    return np.asarray(_to_states(system, law(z), z))


def lqr_law(system: System) -> Law:
    """eta = S z, the manifold that LQR keeps invariant."""
    slope = system.lqr.slope.T.astype(np.float32)
    return lambda z: z @ slope


def run_closed_loop(
    system: System, law: Law, x0: Float[np.ndarray, "batch n"], steps: int
) -> ClosedLoop:
    """Apply `system.track`, held within the input bounds, for some steps."""
    psi = as_jax(law, len(system.actuated))
    return _run_feedback(system, lambda x: system.track(x, psi), x0, steps)


def run_saturated_lqr(system: System, x0: Float[np.ndarray, "batch n"], steps: int) -> ClosedLoop:
    """Apply u = -K x, held within the input bounds, with no policy and no tracker."""
    return _run_feedback(system, system.lqr.feedback, x0, steps)


def _run_feedback(
    system: System, feedback: Callable[[Array], Array], x0: np.ndarray, steps: int
) -> ClosedLoop:
    run = functools.partial(close_loop, system, feedback, steps=steps)
    return jax.device_get(jax.jit(run, compiler_options=compiler_options())(x0))


def close_loop(
    system: System, feedback: Callable[[Array], Array], x0: Array, steps: int
) -> ClosedLoop:
    """Apply `feedback(x)`, held within the input bounds, as a function that JAX can trace."""

    def advance(x: Array, covered: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        wanted = feedback(x)
        lower, upper = system.input_bounds(x)
        u = jnp.clip(wanted, *admissible(lower, upper))
        beyond = jnp.maximum(lower - wanted, wanted - upper) / jnp.maximum(upper - lower, 1e-9)
        following = system.step(x, u)
        covered &= system.covers(x) & jnp.isfinite(following).all()
        following = jnp.where(covered, following, x)
        return (following, covered), (following, u, beyond.max(), system.cost(x, u))

    (_, covered), (states, inputs, excess, costs) = jax.lax.scan(
        lambda carry, _: jax.vmap(advance)(*carry), (x0, jnp.ones(len(x0), bool)), length=steps
    )
    parts: tuple = jnp.concatenate([x0[None], states]), inputs, excess, costs.sum(0), covered
    return ClosedLoop(*parts)


def converged(system: System, loop: ClosedLoop, tolerance: float) -> Bool[np.ndarray, " batch"]:
    """Whether each z ends within this share of the region's size from its goal."""
    return np.array(ends_at_goal(system, loop, tolerance))


def ends_at_goal(system: System, loop: ClosedLoop, tolerance: float) -> Bool[Array, " batch"]:
    """`converged`, as a function that JAX can trace."""
    return (jnp.abs(from_goal(system, loop.states[-1])) <= tolerance).all(axis=1) & loop.covered


def slope_at_origin(system: System, law: Law) -> Float[np.ndarray, "eta z"]:
    """Central differences over 1 % of the region, since a ReLU network has kinks everywhere."""
    steps = 0.01 * system.region.half_widths
    return (law(np.diag(steps)) - law(-np.diag(steps))).T / (2 * steps)


def spectral_radius(system: System, law: Law) -> float:
    """Of the closed loop at the origin, but for the commands. NaN if the law is not finite."""
    slope = jnp.asarray(slope_at_origin(system, law))
    linearise = jax.jacfwd(lambda x: system.step(x, system.track(x, lambda z: z @ slope.T)))
    jacobian = np.asarray(jax.jit(linearise)(jnp.zeros(system.state_size)))
    if not np.isfinite(jacobian).all():
        return float("nan")
    return float(np.abs(np.linalg.eigvals(system.lqr.about_goal(jacobian))).max())
