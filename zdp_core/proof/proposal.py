"""Choosing a claim from samples. Nothing here needs to be right: the search judges the result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zdp_core.proof import fitting, lyapunov
from zdp_core.proof.claim import Claim
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.samples import ROOM, Sampler
from zdp_core.region import Region

SHARES = (1.0, 0.99, 0.97, 0.95, 0.9, 0.8, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01)
_FREE_ROOM = 1.12
_FEWEST_FITS, _MOST_FITS, _MOST_WIDENINGS = 2, 4, 16
_SLOWEST = 0.998
# The fraction of the samples' slowest fall that is claimed. More takes more boxes to prove.
_CLAIMED = 0.2
_LEAST_ROOM_SHARE = 0.005


class Proposal(NamedTuple):
    """A claim for this fraction of the trained region, and whether its samples bore it out."""

    claim: Claim
    share: float
    likely: bool


def blank_claim(step: ClosedStep) -> Claim:
    """With LQR's function and no error. Its numbers are yet to be chosen."""
    return Claim(lyapunov.first_guess(step), step.region, 1.0, 0.5, 0.5, step.starts.scaled(0))


def propose(sampler: Sampler, shares: Sequence[float]) -> Proposal:
    """For the first fraction that is likely, or else for the last."""
    blank = blank_claim(sampler.step)
    for share in shares:
        if (proposal := _settled(sampler, levelled(sampler, blank, share), share)).likely:
            break
    return proposal


def _settled(sampler: Sampler, claim: Claim, share: float) -> Proposal:
    """Fit V and widen the bounds in turns. Each fit changes the set, and so its own samples."""
    likely, rim = [], sampler.region_states(1024, widened=4.0)
    for fits in range(_MOST_FITS + 1):
        claim, states, following, closed = widened(sampler, claim)
        before, after = claim.function(states), claim.function(following)
        worst = float((after / before)[ROOM * after > claim.floor].max(initial=0.0))
        claim = replace(claim, rate=round(1 - _CLAIMED * (1 - min(worst, _SLOWEST)), 5))
        likely += [claim] if closed and worst < _SLOWEST else []
        moving = before > claim.floor
        if fits == _MOST_FITS or not moving.any() or (likely and fits >= _FEWEST_FITS):
            break
        fitted = fitting.fit(sampler.step, claim.function, states[moving], following[moving], rim)
        claim = replace(claim, function=fitted, bounds=sampler.step.region)
        claim = levelled(sampler, claim, share)
    if not likely:
        return Proposal(claim, share, False)
    return Proposal(with_free_room(min(likely, key=lambda each: each.rate)), share, True)


def with_free_room(claim: Claim) -> Claim:
    """Where V alone nearly bounds the set, a wider ball adds little to it, and saves boxes."""
    reach = claim.function.reach(claim.level, claim.bounds)
    balls = [
        (size, _FREE_ROOM * radius if 0 < far < _FREE_ROOM * radius else radius)
        for (size, radius), far in zip(claim.bounds.balls, reach, strict=True)
    ]
    return replace(claim, bounds=Region(tuple(balls))) if not claim.function.commands else claim


def levelled(sampler: Sampler, claim: Claim, share: float) -> Claim:
    """With the level that holds this fraction of the region, and a floor within the ball."""
    function, region = claim.function, sampler.step.starts
    if share < 1:
        level = np.quantile(function(sampler.region_states()), share, method="higher")
    else:
        level = ROOM * function(sampler.region_states(widened=4.0)).max()
    floor = function.level_within(region.scaled(sampler.ball))
    return replace(claim, level=float(level), floor=min(floor, float(level)))


def widened(sampler: Sampler, claim: Claim) -> tuple[Claim, np.ndarray, np.ndarray, bool]:
    """Widen the bounds until no sample leaves them. Also those steps, and whether none does."""
    for seed in range(_MOST_WIDENINGS):
        states, errors = sampler.draw(claim, seed)
        following, room, covered = sampler.advance(states, errors)
        low, high = np.split(room, 2, axis=1)
        least = _LEAST_ROOM_SHARE * np.nan_to_num(low + high, posinf=0)
        usable = covered & (np.minimum(low, high) >= least).all(1) & np.isfinite(following).all(1)
        if not usable.all():
            break
        if (bounds := _bounds_around(claim, following)) == claim.bounds:
            return claim, states, following, True
        claim = replace(claim, bounds=bounds)
    return claim, states[usable], following[usable], False


def _bounds_around(claim: Claim, following: np.ndarray) -> Region:
    balls = list(claim.bounds.balls)
    for i, (at, radius, error) in claim.moving_balls.items():
        needed = ROOM * (float(np.linalg.norm(following[:, at], axis=1).max()) + error)
        balls[i] = balls[i][0], ROOM * needed if needed > radius else radius
    return Region(tuple(balls))
