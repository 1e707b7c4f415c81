"""Measures of stability, from runs of a policy and its tracking controller on the model."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float

from zdp_core.goal import from_goal
from zdp_core.ilqr.expansion import admissible
from zdp_core.system import System
from zdp_core.xla import compiler_options

Law = Callable[[Float[np.ndarray, "batch z"]], Float[np.ndarray, "batch eta"]]
"""Any batched function of NumPy arrays, such as an exported file."""
Value = Callable[[Float[np.ndarray, "batch n"]], Float[np.ndarray, " batch"]]
"""The optimal cost from each state, or NaN where no plan is found."""
# A run's decay is measured until z is this fraction of its start. Rounding takes over far below.
DECAYED = 0.01
_SIGMAS = np.logspace(-6, 10, 65)


class ClosedLoop(NamedTuple):
    """Trajectories under a controller. Once a sample leaves the model, it is held where it was."""

    states: Float[np.ndarray, "steps+1 batch n"]
    inputs: Float[np.ndarray, "steps batch m"]
    excess: Float[np.ndarray, "steps batch"]
    """How far beyond a bound the tracker asked to go, as a fraction of the admissible interval."""
    cost: Float[np.ndarray, " batch"]
    covered: Bool[np.ndarray, " batch"]


class _Running(NamedTuple):
    x: Array
    covered: Array


def as_jax(law: Law, outputs: int) -> Callable[[Array], Array]:
    """Wrap a NumPy policy, such as an exported file, so that JAX can trace and batch it.

    `law` maps z of shape [batch, len(z)] to eta of shape [batch, outputs]. The result takes one z
    or any batch of them, as `System.track` needs. It cannot be differentiated.
    """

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

    def advance(now: _Running) -> tuple[_Running, tuple[Array, ...]]:
        x = now.x
        wanted = feedback(x)
        lower, upper = system.input_bounds(x)
        u = jnp.clip(wanted, *admissible(lower, upper))
        beyond = jnp.maximum(lower - wanted, wanted - upper) / jnp.maximum(upper - lower, 1e-9)
        following = system.step(x, u)
        covered = now.covered & (system.covers(x) & jnp.isfinite(following).all())
        following = jnp.where(covered, following, x)
        return _Running(following, covered), (following, u, beyond.max(), system.cost(x, u))

    start = _Running(x0, jnp.ones(len(x0), bool))
    end, (states, inputs, excess, costs) = jax.lax.scan(
        lambda now, _: jax.vmap(advance)(now), start, length=steps
    )
    parts: tuple = jnp.concatenate([x0[None], states]), inputs, excess, costs.sum(0), end.covered
    return ClosedLoop(*parts)


def converged(system: System, loop: ClosedLoop, tolerance: float) -> Bool[np.ndarray, " batch"]:
    """Whether each z ends within this fraction of the region's size from its goal."""
    return np.array(ends_at_goal(system, loop, tolerance))


def ends_at_goal(system: System, loop: ClosedLoop, tolerance: float) -> Bool[Array, " batch"]:
    """`converged`, as a function that JAX can trace."""
    return (jnp.abs(from_goal(system, loop.states[-1])) <= tolerance).all(axis=1) & loop.covered


def slope_at_origin(system: System, law: Law) -> Float[np.ndarray, "eta z"]:
    """Central differences over 1 % of the region, since a ReLU network has kinks everywhere."""
    steps = 0.01 * system.region.half_widths
    return (law(np.diag(steps)) - law(-np.diag(steps))).T / (2 * steps)


def spectral_radius(system: System, law: Law) -> float:
    """Of the closed loop at the origin, but for the commands. NaN if the policy is not finite."""
    slope = jnp.asarray(slope_at_origin(system, law))
    linearise = jax.jacfwd(lambda x: system.step(x, system.track(x, lambda z: z @ slope.T)))
    jacobian = np.asarray(jax.jit(linearise)(jnp.zeros(system.state_size)))
    if not np.isfinite(jacobian).all():
        return float("nan")
    return float(np.abs(np.linalg.eigvals(system.lqr.about_goal(jacobian))).max())


@dataclass(frozen=True)
class SampledStability:
    """The paper's stability argument, measured on samples. It is no proof.

    With the tracking error e = eta - psi(z), the argument has three steps:

        Lemma 1        the tracking controller contracts e from one step to the next
        zero dynamics  from the manifold e = 0, z decays exponentially
        Theorem 1      so V = sigma V_e(e) + V_z(z) decreases, once sigma is large enough

    V_e is quadratic. V_z is the optimal cost from the manifold's state at z, as in Theorem 2.
    Each array has an entry for each sample. A run that leaves the model gets infinite ratios.

    Attributes:
        contraction: sqrt(V_e(e') / V_e(e)) over one step from (error, z).
        decay: |z_k| / |z_0| from the manifold, with z less its goal, over the region's size.
        decay_rate: The mean factor by which |z| shrinks in a step, until `decay` is `DECAYED`.
        composite: V' / V over one step from (error, z). NaN if the start has no plan.
        tested: The half of the samples that had no part in choosing `sigma`.
    """

    z: Float[np.ndarray, "batch z"]
    error: Float[np.ndarray, "batch eta"]
    contraction: Float[np.ndarray, " batch"]
    decay: Float[np.ndarray, "steps+1 batch"]
    decay_rate: Float[np.ndarray, " batch"]
    composite: Float[np.ndarray, " batch"]
    sigma: float
    tested: np.ndarray


def off_manifold_samples(
    system: System, z: Float[np.ndarray, "batch z"], seed: int
) -> tuple[Float[np.ndarray, "batch z"], Float[np.ndarray, "batch eta"]]:
    """Pair each z with a random error. Half of each are shrunk, so that |e| / |z| varies widely."""
    rng = np.random.default_rng(seed)
    region = system.error_region or system.output_region
    error = region.limit(rng.uniform(-1, 1, (len(z), region.size)) * region.half_widths)
    error *= 1.0 if system.error_region else 0.1
    shrink = np.minimum(10 ** rng.uniform(-1.5, 1.5, (2, len(z), 1)), 1.0)
    return (z * shrink[0]).astype(np.float32), (error * shrink[1]).astype(np.float32)


def sample_stability(
    system: System,
    law: Law,
    value: Value,
    z: Float[np.ndarray, "batch z"],
    error: Float[np.ndarray, "batch eta"],
    steps: int,
) -> SampledStability:
    """Run the closed loop from each z, once on the manifold and once `error` off it."""
    count = len(z)
    on, off = on_manifold(system, law, z), on_manifold(system, lambda z: law(z) + error, z)
    loop = run_closed_loop(system, law, np.concatenate([on, off]), steps)
    etas, zs = jax.device_get(jax.jit(jax.vmap(jax.vmap(system.split)))(loop.states))

    reach = system.region.half_widths
    # A goal may be a pair of states, which a run visits in turn.
    pair = [zs[k, :count] / reach - from_goal(system, loop.states[k, :count]) for k in (0, 1)]
    goals = np.array(pair)[np.arange(steps + 1) % 2]
    size = np.linalg.norm(zs[:, :count] / reach - goals, axis=-1)
    decay = size / size[0]
    end = np.where((decay < DECAYED).any(axis=0), (decay < DECAYED).argmax(axis=0), steps)
    rate = np.where(loop.covered[:count], decay[end, np.arange(count)] ** (1 / end), np.inf)

    # The closed loop holds a sample where it is once it has left the model.
    stepped = (loop.states[1, count:] != off).any(axis=1) | loop.covered[count:]
    next_z = zs[1, count:]
    v_e = _error_lyapunov(system, error)
    next_v_e = np.where(stepped, _error_lyapunov(system, etas[1, count:] - law(next_z)), np.inf)
    v_z, next_v_z = value(on), _or_infinite(value(on_manifold(system, law, next_z)))
    ratios = (_SIGMAS[:, None] * next_v_e + next_v_z) / (_SIGMAS[:, None] * v_e + v_z)

    tested = np.arange(count) % 2 == 1
    decreasing = (ratios[:, ~tested] < 1).sum(axis=1)
    # The third smallest of the sigmas for which V decreases most often: a margin of about 3.
    chosen = np.flatnonzero(decreasing == decreasing.max())[:3][-1]
    contraction = _or_infinite(np.sqrt(next_v_e / v_e))
    composite = np.where(np.isnan(v_z), np.nan, _or_infinite(ratios[chosen]))
    return SampledStability(
        z, error, contraction, decay, rate, composite, float(_SIGMAS[chosen]), tested
    )


def _error_lyapunov(system: System, error: Float[np.ndarray, "batch eta"]) -> np.ndarray:
    """V_e: the sum of |e / output limits|^2 over all the steps in which LQR takes e to zero."""
    weight = np.diag(system.output_region.half_widths**-2.0)
    matrix = scipy.linalg.solve_discrete_lyapunov(system.lqr.error_decay.T, weight)
    return np.einsum("bi,ij,bj->b", error, matrix, error)


def _or_infinite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.inf, values)
