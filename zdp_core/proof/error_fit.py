"""Fitting V so that it falls whatever the model's error does, and leaves a small ball.

A V that is fitted with no error weighs each coordinate as suits the rate. Under an error that
costs dearly: the error of a coordinate that the policy corrects in one step, such as a hopper's
velocity, widens the ball of all the others.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array

from zdp_core.proof.claim import Claim
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.lyapunov import POWERS
from zdp_core.xla import compiler_options

# The fit sees the steps that are worst so far, some at random, and the first, which are typical.
_WORST, _RANDOM, TYPICAL = 768, 1280, 1024
_ITERATIONS = 60
# Margins are shares of the distance from the goal. Those within this of the least one count.
_SOFTNESS, _RIM_SOFTNESS = 0.02, 0.05
_MARGIN_WEIGHT, _SIZE_WEIGHT = 50.0, 10.0
# In errors: the margin below which a state's boxes are taken to cost no more.
_LEAST_SPARE = 0.2


def fit_under_error(
    step: ClosedStep, claim: Claim, states: np.ndarray, following: np.ndarray, rim: np.ndarray
) -> Claim:
    """With the V and the floor that suit these steps. The set that holds `rim` is kept small."""
    start = claim.function
    moving = [i for i in range(step.region.size) if i not in start.commands]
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
    data += [balls[kept], errors[kept], 1 - step.system.lqr.modes[0]]
    data = jax.device_put([np.float32(each) for each in data])
    first = start.matrices[..., moving] * widths

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _compiled_loss()(np.float32(flat), *data)
        return float(value), np.asarray(gradient, float)

    settings = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": _ITERATIONS}}
    found = scipy.optimize.minimize(objective, _packed(first, claim.floor), **settings).x
    fitted, floor = _unpacked(np, found, len(moving))
    if not (np.isfinite(fitted).all() and np.linalg.cond(fitted).max() < 1e6):
        return claim
    matrices = np.zeros_like(start.matrices)
    matrices[..., moving] = fitted / widths
    return replace(claim, function=replace(start, matrices=matrices), floor=float(floor))


def _packed(matrices: np.ndarray, floor: float) -> np.ndarray:
    """Each row of a triangular matrix as the log of its diagonal entry, and shares of that."""
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)[..., None]
    rows = np.triu(matrices / diagonal, 1) + np.log(abs(diagonal)) * np.eye(diagonal.shape[1])
    return np.append(rows, np.log(floor))


def _unpacked(xp: Any, flat: Any, size: int) -> tuple[Any, Any]:
    rows = flat[:-1].reshape(len(POWERS), size, size)
    diagonal = xp.exp((rows * np.eye(size)).sum(axis=2, keepdims=True))
    return diagonal * (xp.triu(rows, 1) + np.eye(size)), xp.exp(flat[-1])


@functools.cache
def _compiled_loss() -> Any:
    return jax.jit(jax.value_and_grad(_loss), compiler_options=compiler_options())


def _largest_gain(matrices: Array) -> Array:
    """A smooth stand-in for the 2-norm, which has a kink wherever V is round."""
    square = matrices.mT @ matrices
    size = jnp.trace(square, axis1=-2, axis2=-1)
    power = jnp.linalg.matrix_power(square / size[..., None, None], 16)
    return jnp.sqrt(size) * jnp.trace(power, axis1=-2, axis2=-1) ** (1 / 32)


def _loss(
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

    def log_most_after(share: Array) -> Array:
        """Close to `Lyapunov.most_after`, under this share of the error."""
        squares = (images**2).sum(axis=-1) + 2 * share * pulls + share**2 * own
        return jnp.log((squares ** (powers[:, None] / 2)).sum(axis=0))

    value, degree = log_value(before)
    reached, by_error = jax.jvp(log_most_after, (1.0,), (1.0,))
    excess = (reached - jnp.maximum(value, jnp.log(floor))) / (degree * gap)
    price = _SOFTNESS * jax.nn.softplus(jax.nn.logsumexp(excess / _SOFTNESS))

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
