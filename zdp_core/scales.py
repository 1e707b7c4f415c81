"""A system's own scales of input, error and time, from which a config's defaults follow."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from zdp_core.sampling import Stream, draw
from zdp_core.stability import converged, lqr_law, on_manifold, run_saturated_lqr
from zdp_core.system import System, charged_cost

_INPUT_FRACTION = 0.03
_OUTPUT_FRACTION = 0.01
_HORIZONS = (5, 200)
_RUN_LENGTHS = (20, 10_000)
_VALUE_MISS = 0.02


def input_scale(system: System) -> float:
    """Half the width of the input bounds, unless they are far wider than the region needs."""
    lqr = system.lqr
    with jax.core.eval_context():
        lower, upper = map(np.asarray, system.input_bounds(jnp.zeros(system.state_size)))
    needed = (np.abs(lqr.gain @ lqr.manifold) @ system.region.half_widths).max()
    return float(min((upper - lower).max() / 2, 4 * needed or math.inf))


def tolerable_error(system: System) -> float:
    """The invariance error that the tracker answers with 3 % of `input_scale`.

    It is at most 1 % of the largest eta.
    """
    gain = np.linalg.norm(system.lqr.tracking_gain, 2)
    answered = _INPUT_FRACTION * input_scale(system) / gain if gain else math.inf
    return float(min(answered, _OUTPUT_FRACTION * system.output_region.half_widths.max()))


def error_metric(system: System) -> Float[np.ndarray, "eta eta"]:
    """L such that |e L|^2 is what an error e off the manifold costs under LQR, up to a factor.

    The entries of eta differ in their units, and by far more in how hard an error is to mend. The
    factor is such that the tracker's largest answer to |e L| = 1 is the same as to |e| = 1.
    """
    lqr, sizes = system.lqr, system.output_region.half_widths
    price = lqr.error_price + np.diag(1e-6 * (sizes**2 @ np.diag(lqr.error_price) or 1) / sizes**2)
    root, gain = np.linalg.cholesky(price), lqr.tracking_gain
    if not gain.any():
        return np.eye(len(root))
    return root * np.linalg.norm(np.linalg.solve(root, gain.T), 2) / np.linalg.norm(gain, 2)


def run_length(system: System, tolerance: float) -> int:
    """Half as many steps again as LQR takes from anywhere in the region to within this fraction."""
    lqr, reach = system.lqr, system.region.half_widths
    closed, start = lqr.closed_loop, lqr.manifold * reach
    to_z = lqr.coordinates[-len(reach) :] / reach[:, None]
    goal, x, last = np.linalg.matrix_power(closed, 2**20) @ start, start, 0
    for step in range(_RUN_LENGTHS[1]):
        miss = np.abs(to_z @ (x - goal)).sum(axis=1).max()
        if miss < 1e-3 * tolerance:
            break
        x, last = closed @ x, step if miss > tolerance else last
        goal = closed @ goal if lqr.alternating else goal
    # The slowest mode need not lie in the manifold, and a small error would then still excite it.
    last = max(last, math.ceil(_time_constant(lqr.modes[0])))
    return int(np.clip(math.ceil(1.5 * last), *_RUN_LENGTHS))


def _time_constant(factor: float) -> float:
    return -1 / math.log(max(factor, 1e-9))


def horizon(system: System) -> int:
    """The steps after which LQR's cost to go is nearly true, and at least z's time constant."""
    steps = min(run_length(system, 0.01), 2 * _HORIZONS[1])
    z = jax.jit(lambda: draw(system, 0, Stream.PRETRAINING, 0, jnp.arange(64))[0])()
    loop = run_saturated_lqr(system, on_manifold(system, lqr_law(system), np.asarray(z)), steps)
    lqr, size = system.lqr, len(system.actuated)
    on_manifold_z = (lqr.coordinates @ lqr.closed_loop @ lqr.manifold)[size:]
    slowest = np.sort(np.abs(np.linalg.eigvals(on_manifold_z)))[-1 - len(lqr.commands)]
    least = max(math.ceil(_time_constant(slowest)), _HORIZONS[0])
    if (arrived := converged(system, loop, 0.1)).any():
        x, u = loop.states[:, arrived], loop.inputs[:, arrived]
        costs = jax.jit(jax.vmap(jax.vmap(lambda x, u: charged_cost(system, x, u))))(x[:-1], u)
        value = np.einsum("kbi,ij,kbj->kb", x, lqr.value, x)
        true = np.cumsum(np.vstack([costs, value[-1:]])[::-1], axis=0)[::-1]
        wrong = (np.abs(true - value) > _VALUE_MISS * true[0]).mean(axis=1) > 0.1
        least = max(least, np.flatnonzero(wrong).max(initial=0) + 1)
    return int(min(least, _HORIZONS[1]))
