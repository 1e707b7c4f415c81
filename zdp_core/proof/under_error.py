"""Choosing a claim under an error of the model, from samples. The search then judges it.

For a measured error, V is fitted anew. With none, or with one that no fit bears, the claim keeps
its V and is given the largest error that this bears.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zdp_core.proof import proposal
from zdp_core.proof.claim import Claim
from zdp_core.proof.deadline import check_time
from zdp_core.proof.fitting import TYPICAL, fit_under_error
from zdp_core.proof.samples import ROOM, Sampler, uniform
from zdp_core.region import Region

_FEWEST_FITS, _MOST_FITS = 2, 3
# The fractions by which V may be seen to fall in a step. Half of that is claimed.
_FALLS = 0.3 * 0.8 ** np.arange(22)
# A ball that is wider than the samples need saves many boxes. These are factors on its radius.
_BALL_FOR_THE_RATE, _BALL_ROOM = 1.1, 1.3
# An error is tolerable if the ball that it leaves is within this fraction of the region.
_WIDEST_BALL = 0.5
_ERROR_SIZES = 0.25 * 0.85 ** np.arange(40)
_ERROR_ROOM, _ERROR_CUT = 0.7, 0.8
ERROR_CUTS = (1.0, 0.85, 0.85, 0.7, 0.7, 0.5, 0.5, 0.0)
"""Before each run of a search that is stuck, a factor on its error. The last leaves none."""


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
    error = without_commands(error, plain.claim.function.commands)
    if not error.half_widths.any():
        return None
    sets: list[Region | float] = [plain.share, plain.share / 2]
    if starts and plain.share == 1:
        sets.insert(0, starts)
    found = (_settled(sampler, replace(plain.claim, error=error), each) for each in sets)
    return next(filter(None, found), None)


def without_commands(error: Region, commands: Sequence[int]) -> Region:
    """A command has no error: the goal would move with it."""
    exact = [any(at.start <= i < at.stop for i in commands) for at, _ in error.parts]
    return Region(tuple((n, r * (not e)) for (n, r), e in zip(error.balls, exact, strict=True)))


def with_largest_error(sampler: Sampler, claim: Claim, shape: Region) -> Claim:
    """The claim under the largest error of this shape that samples bear out, which may be none.

    It keeps its rate. Its floor rises, and its bounds may widen.
    """
    region = sampler.step.starts
    highest = _highest_floor(sampler, claim)
    shape = without_commands(shape, claim.function.commands)
    if not shape.half_widths.any():
        return claim
    unit = shape.scaled(1 / (shape.half_widths / region.half_widths).max())
    _, *steps, _ = proposal.widened(sampler, claim)

    def floored(claim: Claim, states: np.ndarray, following: np.ndarray) -> Claim:
        after = claim.following_value(following)
        slow = after > (1 - 2 * (1 - claim.rate)) * claim.function(states)
        return replace(claim, floor=max(claim.floor, ROOM**3 * float(after[slow].max(initial=0))))

    for size in _ERROR_SIZES:
        disturbed = replace(claim, error=unit.scaled(float(size)))
        if floored(disturbed, *steps).floor <= highest:
            disturbed, *own, closed = proposal.widened(sampler, disturbed)
            if closed and (disturbed := floored(disturbed, *own)).floor <= highest:
                return disturbed.with_error_scaled(_ERROR_ROOM)
    return claim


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
        if fits == _MOST_FITS or len(steps.states) < TYPICAL:
            break
        claim = fit_under_error(sampler.step, claim, *steps, rim)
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
    widest = sampler.step.starts.scaled(_WIDEST_BALL)
    return min(claim.function.level_within(widest), claim.level)


def without_error(sampler: Sampler, disturbed: Claim) -> Claim | None:
    """The same V, set and rate with no error, down to the sampler's ball, if samples agree."""
    function, region = disturbed.function, sampler.step.starts
    floor = min(function.level_within(region.scaled(sampler.ball)), disturbed.floor)
    claim = replace(disturbed, error=disturbed.error.scaled(0), floor=floor)
    states = sampler.draw_by_level(claim, 0)
    after = function(sampler.without_error(states).following)
    allowed = np.maximum(claim.rate * function(states), floor / ROOM)
    return claim if (after <= allowed).all() else None


def with_error_cut(
    sampler: Sampler, claim: Claim | None, disturbed: Claim, suspects: np.ndarray, cut: float
) -> tuple[Claim | None, Claim] | None:
    """The same claims with a smaller error. None unless the error is why the search is stuck."""
    to_blame = disturbed.is_disturbed and not sampler.counterexample(claim or disturbed, suspects)
    return (claim, disturbed.with_error_scaled(cut)) if to_blame else None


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
