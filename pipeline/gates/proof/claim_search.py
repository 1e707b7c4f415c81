"""Finding a claim that can be proved: propose one, search it over Ray, and ask less or refit."""

import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cluster.compile_cache import after_the_first, use_compile_cache
from zdp_core import Region
from zdp_core.proof import proposal, under_error
from zdp_core.proof.branch_and_bound import Boxes, Found, Search, explore
from zdp_core.proof.claim import Claim, search_for
from zdp_core.proof.cross_check import RunTasks
from zdp_core.proof.deadline import OutOfTimeError, seconds_left, time_limit
from zdp_core.proof.graph import Graph
from zdp_core.proof.samples import Counterexample, Sampler

_SINGLE_STATES = 1024
# How boxes are dealt does not depend on the cluster, so every cluster finds the same fault.
_MOST_TASKS, _BOXES_IN_A_TASK, _BOXES_FOR_TWO_TASKS = 8, 8192, 16_384
_MOST_REFITS = 3
# The claim under the measured error has this fraction of the time limit before the one that the
# verdict depends on has its turn. Afterwards it has whatever time is left.
_HEAD_START = 0.25


class Finding(NamedTuple):
    """A claim, and the claim under an error that goes with it. Proved unless `failed`."""

    claim: Claim
    disturbed: Claim | None = None
    refuted: Counterexample | None = None
    unfinished: Found | None = None

    @property
    def failed(self) -> bool:
        return bool(self.refuted or self.unfinished)


class ClaimSearch:
    """Proves `disturbed`, and with it any `claim` that has the same V, set and rate but no error.

    It can be stopped and resumed, also with claims that ask less: a smaller error, a higher floor
    or a lower level. What is proved stays so, and no box is bounded twice.
    """

    def __init__(self, sampler: Sampler, claim: Claim | None, disturbed: Claim) -> None:
        self.claim, self.disturbed, self._sampler = claim, disturbed, sampler
        # Single states go first. If rounding alone hides the margin, they show it at once.
        states = sampler.draw(claim or disturbed, 0)[0][:_SINGLE_STATES]
        states = states[disturbed.contains(states)]
        self.found = Found(Boxes(states, states, np.zeros(len(states), bool)), states[:0], 0)
        self._begun = False

    @property
    def proved(self) -> bool:
        return self._begun and self.found.proved

    def finding(self) -> Finding:
        """Only a step with no error refutes a claim: under an error, V' is only bounded."""
        claim = self.claim or self.disturbed
        if self.proved:
            return Finding(claim, self.disturbed)
        exact = claim.with_error_scaled(0)
        refuted = self._sampler.counterexample(exact, self.found.suspects)
        return Finding(exact if refuted else claim, None, refuted, self.found)

    def run(self, network: Graph, run_tasks: RunTasks, deadline: float, tell: Callable) -> None:
        """Until it is proved, there is a suspect, or `time.monotonic` has passed the deadline."""
        step, left = self._sampler.step, self.found.left
        search = search_for(step, network, self.claim or self.disturbed, self.disturbed)
        if not self._begun:
            left, self._begun = Boxes.join(left, search.first_boxes()), True
        self.found = Found(left, left.lower[:0], self.found.bounded)
        while self.found.can_go_on and (left_s := deadline - time.monotonic()) > 0:
            left = self.found.left
            count = min(2 + 2 * (left.size // _BOXES_FOR_TWO_TASKS), _MOST_TASKS)
            order = np.random.default_rng(0).permutation(left.size)
            deal = [left.picked(each) for each in np.array_split(order, count)]
            results = run_tasks(partial(_explore, search, left_s / count), deal)
            boxes, suspects, bounded = zip(*results, strict=True)
            total = self.found.bounded + sum(bounded)
            self.found = Found(Boxes.join(*boxes), np.concatenate(suspects), total)
            tell(self)


@dataclass
class ClaimFinder:
    """Proposes claims about one closed loop, and keeps every search that it has begun.

    Attributes:
        least_share: The smallest fraction of the trained region that a claim may cover.
        error: The model's measured error, if there is one.
        tell: Is given the search after each of its rounds.
    """

    sampler: Sampler
    network: Graph
    least_share: float
    time_limit_s: float
    error: Region | None
    tell: Callable[[ClaimSearch], None]
    searches: list[ClaimSearch] = field(default_factory=list)
    _first: tuple[Finding, float] | None = None
    _measured: ClaimSearch | None = None

    def prepare(self, starts: Region | None) -> None:
        """Propose the first claims. The one under the measured error should hold `starts`."""
        if self._first:
            return
        sampler, disturbed = self.sampler, None
        plain = self._propose(0.0, 1.0)
        if plain.likely and self.error:
            head_start_s = min(_HEAD_START * self.time_limit_s, seconds_left())
            with suppress(OutOfTimeError), time_limit(head_start_s):
                disturbed = under_error.propose_under_error(sampler, plain, self.error, starts)
        if disturbed:
            claim = under_error.without_error(sampler, disturbed)
            serves = claim and sampler.share_of(claim) >= plain.share
            self._measured = self.new_search(claim if serves else None, disturbed)
        self._first = self._candidate(plain), plain.share

    def find(self, run_tasks: RunTasks, deadline: float) -> Finding:
        """One search proves the claim with and without the measured error, if one V serves both.

        Otherwise the verdict is that of a claim with its own V, which is fitted with no error.
        """
        assert self._first, "call prepare first"
        (first, share), measured = self._first, self._measured
        if measured and measured.claim:
            self._pursue(measured, run_tasks, deadline - (1 - _HEAD_START) * self.time_limit_s)
            if self._serves(measured, share):
                return measured.finding()
            # A fault that this search ran into need not be searched for again.
            if fault := self.sampler.counterexample(first.claim, measured.found.suspects):
                self.sampler = replace(self.sampler, hard=(fault.state,))
        found = self._search_and_refit(first, share, run_tasks, deadline)
        if found.failed or not measured:
            return found
        with suppress(OutOfTimeError):
            self._pursue(measured, run_tasks, deadline)
        if self._serves(measured, share):
            return measured.finding()
        return Finding(found.claim, measured.disturbed if measured.proved else None)

    def new_search(self, claim: Claim | None, disturbed: Claim) -> ClaimSearch:
        self.searches.append(ClaimSearch(self.sampler, claim, disturbed))
        return self.searches[-1]

    def _propose(self, lowest: float, highest: float) -> proposal.Proposal:
        shares = [*(each for each in proposal.SHARES if each > self.least_share), self.least_share]
        return proposal.propose(self.sampler, [s for s in shares if lowest <= s <= highest])

    def _candidate(self, plain: proposal.Proposal) -> Finding:
        """If no claim bears the measured error, this one is given the largest that its V bears."""
        claim, sampler = plain.claim, self.sampler
        if not plain.likely:
            return Finding(claim, refuted=sampler.counterexample(claim, sampler.draw(claim, 0)[0]))
        if self._measured:
            return Finding(claim)
        shape = self.error or sampler.step.starts
        disturbed = under_error.with_largest_error(sampler, claim, shape)
        return Finding(replace(claim, bounds=disturbed.bounds), disturbed)

    def _serves(self, search: ClaimSearch, share: float) -> bool:
        """Whether it has also proved a claim with no error, for a set that is this large."""
        return bool(search.proved and search.claim and self.sampler.share_of(search.claim) >= share)

    def _pursue(self, search: ClaimSearch, run_tasks: RunTasks, deadline: float) -> None:
        """Ask less wherever the search is stuck, while there is a way to.

        Of the search that the verdict depends on, only the error may be made smaller.
        """
        for cut in under_error.ERROR_CUTS:
            if len(suspects := search.found.suspects):
                stuck = self.sampler, search.claim, search.disturbed, suspects
                if search is self._measured:
                    less = under_error.weakened(*stuck)
                else:
                    less = under_error.with_error_cut(*stuck, cut)
                if less is None:
                    break
                search.claim, search.disturbed = less
            search.run(self.network, run_tasks, deadline, self.tell)
            if not len(search.found.suspects):
                break

    def _search_and_refit(
        self, candidate: Finding, share: float, run_tasks: RunTasks, deadline: float
    ) -> Finding:
        for refits in range(_MOST_REFITS + 1):
            if candidate.refuted:
                return candidate
            search = self.new_search(candidate.claim, candidate.disturbed or candidate.claim)
            self._pursue(search, run_tasks, deadline)
            found, suspects = search.finding(), search.found.suspects
            if not len(suspects) or refits == _MOST_REFITS or time.monotonic() > deadline:
                break
            hard = found.refuted.state if found.refuted else suspects[0]
            self.sampler = replace(self.sampler, hard=(*self.sampler.hard, hard))
            # The set is never drawn in to leave out a state of the trained region.
            plain = self._propose(share if self.sampler.step.region.contains(hard) else 0.0, share)
            candidate, share = self._candidate(plain), plain.share
        return found


def warm_up(search: Search, in_turn: bool) -> None:
    """Compile the bounds, which serve any claim about the file. In turn, a node does so once."""
    use_compile_cache()
    with after_the_first() if in_turn else nullcontext():
        explore(search, search.first_boxes().picked(slice(1)), 1, 0.0)


def _explore(search: Search, most_s: float, boxes: Boxes) -> Found:
    use_compile_cache()
    return explore(search, boxes, _BOXES_IN_A_TASK, most_s)
