"""The paper's stability argument, measured on samples of the system's own model. It is no proof.

With e = eta - psi(z), the argument has three steps:

    Lemma 1        the tracker contracts e from one step to the next
    zero dynamics  from the manifold e = 0, z decays exponentially
    Theorem 1      so V = sigma V_e(e) + V_z(z) decreases, once sigma is large enough

V_e is quadratic. V_z is the optimal cost from the manifold's state at z, as in Theorem 2.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float

from zdp_core.goal import from_goal
from zdp_core.stability import Law, on_manifold, run_closed_loop
from zdp_core.stability import run_saturated_lqr as run_saturated_lqr
from zdp_core.system import System

Value = Callable[[Float[np.ndarray, "batch n"]], Float[np.ndarray, " batch"]]
"""The optimal cost from each state, or NaN where no plan is found."""

# A run's decay is measured until z is this share of its start. Rounding takes over far below.
DECAYED = 0.01
_SIGMAS = np.logspace(-6, 10, 65)


@dataclass(frozen=True)
class Evidence:
    """One entry for each sample. A run that leaves the model gets infinite ratios and rates.

    Attributes:
        contraction: sqrt(V_e(e') / V_e(e)) over one step from (error, z).
        decay: |z_k| / |z_0| from the manifold, with z from its goal and as a share of the region.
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


def gather_evidence(
    system: System,
    law: Law,
    value: Value,
    z: Float[np.ndarray, "batch z"],
    error: Float[np.ndarray, "batch eta"],
    steps: int,
) -> Evidence:
    """Run the closed loop from each z, once on the manifold and once `error` off it."""
    count = len(z)
    on, off = on_manifold(system, law, z), on_manifold(system, lambda z: law(z) + error, z)
    loop = run_closed_loop(system, law, np.concatenate([on, off]), steps)
    etas, zs = jax.device_get(jax.jit(jax.vmap(jax.vmap(system.split)))(loop.states))

    reach = system.region.half_widths
    goals = zs[0, :count] / reach - np.asarray(from_goal(system, on))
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
    chosen = _choose_sigma((ratios[:, ~tested] < 1).sum(axis=1))
    contraction = _or_infinite(np.sqrt(next_v_e / v_e))
    composite = np.where(np.isnan(v_z), np.nan, _or_infinite(ratios[chosen]))
    return Evidence(z, error, contraction, decay, rate, composite, float(_SIGMAS[chosen]), tested)


def _error_lyapunov(system: System, error: Float[np.ndarray, "batch eta"]) -> np.ndarray:
    """V_e: the sum of |e / output limits|^2 over all the steps in which LQR takes e to zero."""
    weight = np.diag(system.output_region.half_widths**-2.0)
    matrix = scipy.linalg.solve_discrete_lyapunov(system.lqr.error_decay.T, weight)
    return np.einsum("bi,ij,bj->b", error, matrix, error)


def _choose_sigma(decreasing: np.ndarray) -> int:
    """The third smallest of the sigmas for which V falls most often: a margin of about 3."""
    best = np.flatnonzero(decreasing == decreasing.max())
    return int(best[:3][-1])


def _or_infinite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.inf, values)
