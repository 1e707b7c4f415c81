"""Fitting the Lyapunov function to samples of the closed loop, with and without a model error."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array

from zdp_core.proof.claim import Claim
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.lyapunov import POWERS, Lyapunov, value_of
from zdp_core.xla import compiled

_FIT_SAMPLES, _FIT_ITERATIONS = 2048, 60
# The fit lowers a smooth maximum of log(V' / V). Samples within this of the worst one count.
_SOFTNESS = 0.05
_ROUNDNESS = 0.2
_DEADBEAT, _DEADBEAT_GAP = 0.1, 0.25
# Under an error it sees the worst steps so far, some at random, and the first, which are typical.
_WORST, _RANDOM, TYPICAL = 768, 1280, 1024
# Margins are fractions of the distance from the goal. Those within this of the least one count.
_MARGIN_SOFTNESS, _RIM_SOFTNESS = 0.02, 0.05
_MARGIN_WEIGHT, _SIZE_WEIGHT = 50.0, 10.0
# In errors: the margin below which a state's boxes are taken to cost no more.
_LEAST_SPARE = 0.2


def fit(
    step: ClosedStep, start: Lyapunov, states: np.ndarray, following: np.ndarray, rim: np.ndarray
) -> Lyapunov:
    """Lower the largest V' / V over these steps, and keep the set that holds `rim` small."""
    moving, order = start.moving, np.argsort(start(states) / start(following))
    widths = step.region.half_widths[moving]
    # The worst so far, and as many others, so that the fit does not trade these for those.
    half = _FIT_SAMPLES // 2
    picked = np.resize(np.r_[order[:half], order[:: max(len(order) // half, 1)]], _FIT_SAMPLES)
    beyond = states[~step.region.contains(states)]
    beyond = np.resize(beyond if len(beyond) else rim, (_FIT_SAMPLES // 4, len(states.T)))
    groups = states[picked], following[picked], rim, beyond
    data = [start.from_goal(each)[:, moving] / widths for each in groups]
    first, gap = start.matrices[..., moving] * widths, _gap(step)
    found = _minimise(_loss, first, *data, gap)
    if not (np.isfinite(found).all() and np.diagonal(found, 0, 1, 2).all()):
        return start
    return start.with_matrices(np.triu(found) / widths)


def _gap(step: ClosedStep) -> float:
    """The fraction by which LQR's slowest mode shrinks in a step. A fit weighs V' / V by it.

    Where LQR needs hardly more than one step, V falls far more slowly at the region's edge.
    """
    slowest = float(step.system.lqr.modes[0])
    return 1 - slowest if slowest > _DEADBEAT else _DEADBEAT_GAP


def _minimise(loss: Callable[..., Array], first: np.ndarray, *data: Any) -> np.ndarray:
    """Lower `loss(x, *data)` by L-BFGS from x = `first`. The loss is evaluated in float32."""
    arrays = jax.device_put([np.float32(each) for each in data])

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        x = np.float32(flat.reshape(first.shape))
        value, gradient = compiled(_with_gradient, 0)(loss, x, *arrays)
        return float(value), np.asarray(gradient, float).ravel()

    settings = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": _FIT_ITERATIONS}}
    return scipy.optimize.minimize(objective, first.ravel(), **settings).x.reshape(first.shape)


def _with_gradient(loss: Callable[..., Array], *arguments: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(loss)(*arguments)


def _loss(
    matrices: Array, before: Array, after: Array, rim: Array, beyond: Array, gap: Array
) -> Array:
    matrices = jnp.triu(matrices)

    def log_value(d: Array) -> Array:
        return jnp.log(value_of(matrices, d + 1e-9))

    def stretch(d: Array, to: Array) -> Array:
        """The log of the factor on d that gives this log V. No power of V would change it."""
        value, degree = jax.jvp(log_value, (d,), (d,))
        return (to - value) / degree

    worst = _SOFTNESS * jax.nn.logsumexp(stretch(before, log_value(after)) / (_SOFTNESS * gap))
    level = _SOFTNESS * jax.nn.logsumexp(log_value(rim) / _SOFTNESS)
    # The best ratio alone would flatten V along the manifold, where it then bounds nothing.
    sizes = jnp.log((matrices**2).sum(axis=(1, 2))) / 2
    flatness = sizes - jnp.log(jnp.diagonal(matrices, axis1=1, axis2=2) ** 2).mean(axis=1) / 2
    shape = _ROUNDNESS * flatness.sum() + stretch(beyond, level).mean()
    # The last term keeps the three powers of one size across the region.
    return worst + shape + 0.01 * (sizes**2).sum()


def fit_under_error(
    step: ClosedStep, claim: Claim, states: np.ndarray, following: np.ndarray, rim: np.ndarray
) -> Claim:
    """With the V and the floor that suit these steps. The set that holds `rim` is kept small.

    A V fitted with no error weighs each coordinate as suits the rate. Under an error that is
    costly: the error of a coordinate that the policy corrects in one step, such as a hopper's
    velocity, widens the ball of all the others.
    """
    start, moving = claim.function, claim.function.moving
    widths = step.region.half_widths[moving]
    order = np.argsort(np.maximum(start(states), claim.floor) / claim.following_value(following))
    at_random = np.random.default_rng(0).choice(len(states), _RANDOM)
    picked = np.r_[order[:_WORST], at_random, np.arange(TYPICAL)]
    outer = states[np.argsort(-start(states))[: len(states) // 4]]
    groups = states[picked], following[picked], rim, np.resize(outer[::8], rim.shape)
    data = [start.from_goal(each)[:, moving] / widths for each in groups]
    # For each ball of z that moves: 1 in its coordinates, and its error in the region's units.
    balls = np.array([[at.start <= i < at.stop for i in moving] for at, _ in claim.error.parts])
    errors = np.array([r / step.region.half_widths[at.start] for at, r in claim.error.parts])
    kept = balls.any(axis=1)
    data += [balls[kept], errors[kept], _gap(step)]
    found = _minimise(
        _loss_under_error, _packed(start.matrices[..., moving] * widths, claim.floor), *data
    )
    fitted, floor = _unpacked(np, found, len(moving))
    if not (np.isfinite(fitted).all() and np.linalg.cond(fitted).max() < 1e6):
        return claim
    return replace(claim, function=start.with_matrices(fitted / widths), floor=float(floor))


def _packed(matrices: np.ndarray, floor: float) -> np.ndarray:
    """Each row of a triangular matrix as the log of its diagonal entry, and fractions of that."""
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)[..., None]
    rows = np.triu(matrices / diagonal, 1) + np.log(abs(diagonal)) * np.eye(diagonal.shape[1])
    return np.append(rows, np.log(floor))


def _unpacked(xp: Any, flat: Any, size: int) -> tuple[Any, Any]:
    rows = flat[:-1].reshape(len(POWERS), size, size)
    diagonal = xp.exp((rows * np.eye(size)).sum(axis=2, keepdims=True))
    return diagonal * (xp.triu(rows, 1) + np.eye(size)), xp.exp(flat[-1])


def _largest_gain(matrices: Array) -> Array:
    """A smooth stand-in for the 2-norm, which has a kink wherever V is round."""
    square = matrices.mT @ matrices
    size = jnp.trace(square, axis1=-2, axis2=-1)
    power = jnp.linalg.matrix_power(square / size[..., None, None], 16)
    return jnp.sqrt(size) * jnp.trace(power, axis1=-2, axis2=-1) ** (1 / 32)


def _loss_under_error(
    flat: Array,
    before: Array,
    after: Array,
    rim: Array,
    outer: Array,
    balls: Array,
    errors: Array,
    gap: Array,
) -> Array:
    """The logs of the ball's size, the set's and the search's, and a price on small margins."""
    matrices, floor = _unpacked(jnp, flat, balls.shape[1])
    powers, by_ball = np.array(POWERS), balls[:, None, None, :]

    def log_value(d: Array) -> tuple[Array, Array]:
        """log V, and its degree along d. Over that, a change of log V is one of log d."""
        terms = jnp.linalg.norm((d + 1e-9) @ matrices.mT, axis=-1) ** powers[:, None]
        return jnp.log(terms.sum(axis=0)), powers @ terms / terms.sum(axis=0)

    images = (after + 1e-9) @ matrices.mT
    pulls = jnp.tensordot(errors, jnp.linalg.norm(images @ (matrices * by_ball), axis=-1), 1)
    own = ((errors[:, None] * _largest_gain(matrices * by_ball)) ** 2).sum(axis=0)[:, None]

    def log_most_after(fraction: Array) -> Array:
        """Close to `Lyapunov.most_after`, under this fraction of the error."""
        squares = (images**2).sum(axis=-1) + 2 * fraction * pulls + fraction**2 * own
        return jnp.log((squares ** (powers[:, None] / 2)).sum(axis=0))

    value, degree = log_value(before)
    reached, by_error = jax.jvp(log_most_after, (1.0,), (1.0,))
    excess = (reached - jnp.maximum(value, jnp.log(floor))) / (degree * gap)
    price = _MARGIN_SOFTNESS * jax.nn.softplus(jax.nn.logsumexp(excess / _MARGIN_SOFTNESS))

    # A state that could bear more errors can be proved in a larger box.
    spare = jax.nn.softplus(4 * ((value - reached) / by_error)[-TYPICAL:]) / 4
    boxes = jnp.log(jnp.mean((_LEAST_SPARE + spare) ** -2))

    # The radius that each term of V would allow alone. The ball is a little within the least.
    alone = jnp.log(floor) / powers + jnp.log(_largest_gain(jnp.linalg.inv(matrices).mT * by_ball))
    ball = -jax.nn.logsumexp(-2 * alone, axis=1).mean() / 2

    level = _RIM_SOFTNESS * jax.nn.logsumexp(log_value(rim)[0] / _RIM_SOFTNESS)
    outer_value, outer_degree = log_value(outer)
    size = ((level - outer_value) / outer_degree).mean()
    # The last term fixes V's scale, which nothing else depends on.
    return ball + _SIZE_WEIGHT * size + boxes + _MARGIN_WEIGHT * price + 0.01 * jnp.log(floor) ** 2
