"""Choosing a claim under the model's measured error, with a V that is fitted for it.

Like any proposal it rests on samples, and the search judges it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from zdp_core.proof import proposal
from zdp_core.proof.claim import Claim
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.deadline import check_time
from zdp_core.proof.lyapunov import POWERS, minimise
from zdp_core.proof.samples import ROOM, Sampler, uniform
from zdp_core.region import Region

_FEWEST_FITS, _MOST_FITS = 2, 3
# The fractions by which V may be seen to fall in a step. Half of that is claimed.
_FALLS = 0.3 * 0.8 ** np.arange(22)
# A ball that is wider than the samples need saves many boxes. These are factors on its radius.
_BALL_FOR_THE_RATE, _BALL_ROOM = 1.1, 1.3
_ERROR_CUT = 0.8
# The fit sees the steps that are worst so far, some at random, and the first, which are typical.
_WORST, _RANDOM, _TYPICAL = 768, 1280, 1024
# Margins are fractions of the distance from the goal. Those within this of the least one count.
_SOFTNESS, _RIM_SOFTNESS = 0.02, 0.05
_MARGIN_WEIGHT, _SIZE_WEIGHT = 50.0, 10.0
# In errors: the margin below which a state's boxes are taken to cost no more.
_LEAST_SPARE = 0.2


class _Steps(NamedTuple):
    """States of a claim's set, and where they go."""

    states: np.ndarray
    following: np.ndarray


def propose_under_error(
    sampler: Sampler, plain: proposal.Proposal, error: Region, starts: Region | None
) -> Claim | None:
    """The claim for the first set that samples bear out, or None. The fit begins at `plain`'s V.

    The sets hold `starts`, then as much of the trained region as `plain`'s, then half as much.
    """
    error = proposal.without_commands(error, plain.claim.function.commands)
    if not error.half_widths.any():
        return None
    sets: list[Region | float] = [plain.share, plain.share / 2]
    if starts and plain.share == 1:
        sets.insert(0, starts)
    found = (_settled(sampler, replace(plain.claim, error=error), each) for each in sets)
    return next(filter(None, found), None)


def around(region: Region, starts: Region) -> Region:
    """The least region with the balls of the first that holds both."""
    radii = [radius for _, radius in starts.balls] + [0.0] * len(region.balls)
    return Region(tuple((n, max(r, s)) for (n, r), s in zip(region.balls, radii, strict=False)))


def _settled(sampler: Sampler, claim: Claim, wanted: Region | float) -> Claim | None:
    """Fit V and widen the bounds in turns. `wanted` is a region to hold, or a fraction."""
    region = wanted if isinstance(wanted, Region) else sampler.step.region
    rim = region.limit(4 * uniform(region, 1024, np.random.default_rng(0)))
    for fits in range(_MOST_FITS + 1):
        check_time()
        if isinstance(wanted, Region):
            level = (1 + 1e-6) * claim.function.level_around(wanted)
        else:
            level = proposal.levelled(sampler, claim, wanted).level
        claim = replace(claim, bounds=region, level=level)
        highest = _highest_floor(sampler, claim)
        claim = replace(claim, floor=min(claim.floor, highest) if fits else highest)
        claim, states, following, closed = proposal.widened(sampler, claim)
        steps = _with_more(sampler, claim, _Steps(states, following), fits)
        if fits >= _FEWEST_FITS and closed and (found := _floored(sampler, claim, steps)):
            return proposal.with_free_room(found)
        if fits == _MOST_FITS or len(steps.states) < _TYPICAL:
            break
        claim = _fitted(sampler.step, claim, *steps, rim)
    return None


def _with_more(sampler: Sampler, claim: Claim, steps: _Steps, seed: int) -> _Steps:
    """With steps from near the floor, where the claim is closest to failing."""
    states = sampler.draw_by_level(claim, seed)
    following, _, covered = sampler.without_error(states)
    usable = covered & np.isfinite(following).all(axis=1)
    return _Steps(*map(np.vstack, zip(steps, (states[usable], following[usable]), strict=True)))


def _floored(sampler: Sampler, claim: Claim, steps: _Steps) -> Claim | None:
    """With the fastest rate that needs hardly a wider ball than the slowest does."""
    before, after = claim.function(steps.states), claim.following_value(steps.following)
    at_the_goal = claim.following_value(np.zeros(claim.bounds.size))

    def floor_for(fall: float) -> float:
        return float(after[after > (1 - fall) * before].max(initial=at_the_goal))

    highest = _widened_floor(claim, floor_for(0), _BALL_FOR_THE_RATE)
    fall = next((float(each) for each in _FALLS if floor_for(each) <= highest), None)
    if fall is None:
        return None
    floor = min(_widened_floor(claim, floor_for(fall), _BALL_ROOM), _highest_floor(sampler, claim))
    if floor < ROOM * floor_for(fall):
        return None
    return replace(claim, rate=round(1 - fall / 2, 5), floor=floor)


def _widened_floor(claim: Claim, floor: float, factor: float) -> float:
    """The floor whose ball is at most this factor wider than that floor's."""
    return claim.function.level_within(replace(claim, floor=floor).ball.scaled(factor))


def _highest_floor(sampler: Sampler, claim: Claim) -> float:
    widest = sampler.step.system.region.scaled(proposal.WIDEST_BALL)
    return min(claim.function.level_within(widest), claim.level)


def without_error(sampler: Sampler, disturbed: Claim) -> Claim | None:
    """The same V, set and rate with no error, down to the sampler's ball, if samples agree."""
    function, region = disturbed.function, sampler.step.system.region
    floor = min(function.level_within(region.scaled(sampler.ball)), disturbed.floor)
    claim = replace(disturbed, error=disturbed.error.scaled(0), floor=floor)
    states = sampler.draw_by_level(claim, 0)
    after = function(sampler.without_error(states).following)
    allowed = np.maximum(claim.rate * function(states), floor / ROOM)
    return claim if (after <= allowed).all() else None


def weakened(
    sampler: Sampler, claim: Claim | None, disturbed: Claim, suspects: np.ndarray
) -> tuple[Claim | None, Claim] | None:
    """Claims that ask less at the first state where the search is stuck, or None if none do.

    `claim` is what `without_error` gave, and may be given up. Every box that is proved for the old
    claims is proved for the new ones, so the search can go on.
    """
    suspect, states = suspects[0], suspects[:1]
    following = sampler.without_error(states).following
    value, after = disturbed.function(states).item(), disturbed.following_value(following).item()
    if value > 4 * disturbed.floor and not sampler.step.region.contains(suspect):
        level = 0.8 * min(value, disturbed.level)
        return claim and replace(claim, level=level), replace(disturbed, level=level)
    if sampler.counterexample(disturbed.with_error_scaled(0), states):
        return None
    if claim and ROOM * after < disturbed.floor:
        return None, disturbed
    floor = _widened_floor(disturbed, disturbed.floor, _BALL_ROOM)
    if after < 2 * disturbed.floor and floor <= _highest_floor(sampler, disturbed):
        return claim, replace(disturbed, floor=floor)
    return claim, disturbed.with_error_scaled(_ERROR_CUT)


def _fitted(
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
    picked = np.r_[order[:_WORST], at_random, np.arange(_TYPICAL)]
    outer = states[np.argsort(-start(states))[: len(states) // 4]]
    groups = states[picked], following[picked], rim, np.resize(outer[::8], rim.shape)
    data = [start.from_goal(each)[:, moving] / widths for each in groups]
    # For each ball of z that moves: 1 in its coordinates, and its error in the region's units.
    balls = np.array([[at.start <= i < at.stop for i in moving] for at, _ in claim.error.parts])
    errors = np.array([r / step.region.half_widths[at.start] for at, r in claim.error.parts])
    kept = balls.any(axis=1)
    data += [balls[kept], errors[kept], 1 - step.system.lqr.modes[0]]
    found = minimise(_loss, _packed(start.matrices[..., moving] * widths, claim.floor), *data)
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

    def log_most_after(fraction: Array) -> Array:
        """Close to `Lyapunov.most_after`, under this fraction of the error."""
        squares = (images**2).sum(axis=-1) + 2 * fraction * pulls + fraction**2 * own
        return jnp.log((squares ** (powers[:, None] / 2)).sum(axis=0))

    value, degree = log_value(before)
    reached, by_error = jax.jvp(log_most_after, (1.0,), (1.0,))
    excess = (reached - jnp.maximum(value, jnp.log(floor))) / (degree * gap)
    price = _SOFTNESS * jax.nn.softplus(jax.nn.logsumexp(excess / _SOFTNESS))

    # A state that could bear more errors can be proved in a larger box.
    spare = jax.nn.softplus(4 * ((value - reached) / by_error)[-_TYPICAL:]) / 4
    boxes = jnp.log(jnp.mean((_LEAST_SPARE + spare) ** -2))

    # The radius that each term of V would allow alone. The ball is a little within the least.
    alone = jnp.log(floor) / powers + jnp.log(_largest_gain(jnp.linalg.inv(matrices).mT * by_ball))
    ball = -jax.nn.logsumexp(-2 * alone, axis=1).mean() / 2

    level = _RIM_SOFTNESS * jax.nn.logsumexp(log_value(rim)[0] / _RIM_SOFTNESS)
    outer_value, outer_degree = log_value(outer)
    size = ((level - outer_value) / outer_degree).mean()
    # The last term fixes V's scale, which nothing else depends on.
    return ball + _SIZE_WEIGHT * size + boxes + _MARGIN_WEIGHT * price + 0.01 * jnp.log(floor) ** 2
