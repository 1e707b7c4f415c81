"""Choosing a claim under the model's measured error, with a V that is fitted for it.

Like any proposal it rests on samples, and the search judges it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zdp_core.proof import proposal
from zdp_core.proof.claim import Claim
from zdp_core.proof.deadline import check_time
from zdp_core.proof.error_fit import TYPICAL, fit_under_error
from zdp_core.proof.samples import ROOM, Sampler, uniform
from zdp_core.region import Region

_FEWEST_FITS, _MOST_FITS = 2, 3
# The shares by which V may be seen to fall in a step. Half of that is claimed.
_FALLS = 0.3 * 0.8 ** np.arange(22)
# A ball that is wider than the samples need saves many boxes. These are factors on its radius.
_BALL_FOR_THE_RATE, _BALL_ROOM = 1.1, 1.3
_ERROR_CUT = 0.8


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
    """Fit V and widen the bounds in turns. `wanted` is a region to hold, or a share."""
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
    following, _, covered = sampler.advance(states, np.zeros((len(states), claim.error.size)))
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
    after = function(sampler.advance(states, np.zeros((len(states), region.size)))[0])
    allowed = np.maximum(claim.rate * function(states), floor / ROOM)
    return claim if (after <= allowed).all() else None


def weakened(
    sampler: Sampler, claim: Claim | None, disturbed: Claim, suspect: np.ndarray
) -> tuple[Claim | None, Claim] | None:
    """Claims that ask less at a state where the search is stuck. None if there is no such way.

    `claim` is what `without_error` gave, and may be given up. Every box that is proved for the old
    claims is proved for the new ones, so the search can go on.
    """
    states, region = suspect[None], sampler.step.system.region
    following = sampler.advance(states, np.zeros((1, region.size)))[0]
    value, after = disturbed.function(states).item(), disturbed.following_value(following).item()
    if value > 4 * disturbed.floor and not sampler.step.region.contains(suspect):
        level = 0.8 * min(value, disturbed.level)
        return claim and replace(claim, level=level), replace(disturbed, level=level)
    if sampler.counterexample(replace(disturbed, error=disturbed.error.scaled(0)), states):
        return None
    if claim and ROOM * after < disturbed.floor:
        return None, disturbed
    floor = _widened_floor(disturbed, disturbed.floor, _BALL_ROOM)
    if after < 2 * disturbed.floor and floor <= _highest_floor(sampler, disturbed):
        return claim, replace(disturbed, floor=floor)
    return claim, replace(disturbed, error=disturbed.error.scaled(_ERROR_CUT))
