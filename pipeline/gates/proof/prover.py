"""From a policy's file and its model to a certificate: propose, search, confirm, and try again."""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pipeline.gates.proof import on_twin, records, rounds
from pipeline.gates.proof.audit import UntrueError, audit
from pipeline.gates.proof.certificate import Certificate, Verdict
from pipeline.gates.proof.claim_search import ClaimSearch
from pipeline.gates.proof.onnx_graph import network_of
from pipeline.progress import note, telling
from pipeline.robots.problem import Problem
from pipeline.twin.comparison import RunTasks
from robot.policy import OnnxPolicy
from zdp_core import Region
from zdp_core.proof import under_error as robust
from zdp_core.proof.branch_and_bound import Found
from zdp_core.proof.claim import Claim, search_for
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.cross_check import cross_check
from zdp_core.proof.deadline import OutOfTimeError, check_time, seconds_left, time_limit, within
from zdp_core.proof.graph import UnboundedError
from zdp_core.proof.proposal import (
    SHARES,
    Proposal,
    blank_claim,
    propose,
    with_largest_error,
    without_commands,
)
from zdp_core.proof.samples import Counterexample, Sampler, share_done

_MOST_REFITS, _MOST_WEAKENINGS = 3, 8
# The claim under the measured error has this share of the time limit before the one that the
# verdict depends on has its turn. Afterwards it has whatever time is left.
_HEAD_START = 0.25
# An error that is too large for the proof is made this much smaller, again and again.
_ERROR_CUTS = (0.85, 0.85, 0.7, 0.7, 0.5, 0.5, 0.0)
_PREPARING = "preparing the proof"
# At the time limit a search has this long to end by itself, and so to keep what it has proved.
_GRACE_S = 2.0


class _Attempt(NamedTuple):
    """A claim for a share of the region, the same under an error, and any sample against it."""

    claim: Claim
    share: float
    disturbed: Claim
    refuted: Counterexample | None = None


class Prover:
    """Raises UnknownGraphError for a file that cannot be bounded.

    `prepare` and the `warm_ups` are optional. They can run beside each other, or beside other work.
    """

    def __init__(self, problem: Problem, onnx: bytes) -> None:
        self._problem, self._limits = problem, problem.config.gates.certificate
        file = problem.policy_in(onnx)
        self._policy = policy = OnnxPolicy(file)
        problem.check_fits(policy)
        self._network, self._step = network_of(file), ClosedStep(problem.system)
        self._file_sha256 = hashlib.sha256(onnx).hexdigest()
        self._sampler = Sampler(self._step, self._step.under(policy), self._limits.max_ball)
        least = self._limits.min_share
        self._shares = [*(share for share in SHARES if share > least), least]
        self._first: _Attempt | None = None
        self._robust: ClaimSearch | None = None
        self._searches: list[ClaimSearch] = []
        self._doing, self._spent_s = _PREPARING, 0.0

    def warm_ups(self, in_turn: bool = False) -> list[Callable[[], None]]:
        """Tasks for two workers. In turn they take longer, but leave a core to other work."""
        with suppress(UnboundedError, OutOfTimeError), self._timed():
            blank = self._blank
            error = without_commands(self._step.system.region, blank.function.commands)
            search = search_for(self._step, self._network, blank, replace(blank, error=error))
            return [partial(within, seconds_left(), rounds.warm_up, search, in_turn)] * 2
        return []

    def prepare(self) -> None:
        with suppress(UnboundedError, OutOfTimeError), self._timed():
            _ = self._step.sha256
            self._first = self._first_attempt()

    def certify(self, run_tasks: RunTasks) -> Certificate:
        return self._decided(self._certify, run_tasks)

    def check(self, stored: Certificate, run_tasks: RunTasks) -> Certificate:
        """Prove a stored certificate's claims as they stand, and check all else that it states."""
        return self._decided(partial(self._check, stored), run_tasks)

    def with_flights(self, found: Certificate, flights: Sequence[on_twin.Flight]) -> Certificate:
        """With how its claim fared in these trials: the claim under an error, if it has one."""
        record = found.disturbed or found.claim
        if not (found and record):
            return found
        fared = on_twin.measured(flights, records.as_claim(record), self._sampler.advance)
        return replace(found, on_twin=fared)

    def _decided(self, prove: Callable[[RunTasks], Certificate], run: RunTasks) -> Certificate:
        """Every verdict passes through here, for the time limit and the check of the bounds."""

        def run_tasks(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
            results = run(partial(within, seconds_left(), function), arguments)
            if any(isinstance(each, OutOfTimeError) for each in results):
                raise OutOfTimeError
            return results

        try:
            with self._timed():
                _ = self._step.sha256
                found = prove(run_tasks)
        except UnboundedError as error:
            return self._certificate("undecided", f"the model cannot be bounded: {error}", None)
        except OutOfTimeError:
            return self._certificate("undecided", self._out_of_time, None)
        if found and (mismatch := self._mismatch(found, run)):
            return self._certificate("undecided", f"the bounds are wrong: {mismatch}", None)
        return found

    def _mismatch(self, found: Certificate, run_tasks: RunTasks) -> str:
        claims = filter(None, (found.claim, found.disturbed))
        bounds = reduce(robust.around, (Region.from_json(each["bounds"]) for each in claims))
        return cross_check(self._step, self._network, self._policy, bounds, run_tasks)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        """The time limit is for all such stretches together. None is silent for long."""
        started, left_s = time.monotonic(), self._limits.time_limit_s - self._spent_s
        try:
            with time_limit(left_s + _GRACE_S), telling(lambda: self._doing):
                check_time()
                yield
        finally:
            self._spent_s += time.monotonic() - started

    @property
    def _out_of_time(self) -> str:
        return f"the time limit of {self._limits.time_limit_s:g} s was reached"

    @cached_property
    def _blank(self) -> Claim:
        return blank_claim(self._step)

    @property
    def _deadline(self) -> float:
        return time.monotonic() + seconds_left() - _GRACE_S

    def _certify(self, run_tasks: RunTasks) -> Certificate:
        """One search proves the claim with and without the measured error, if one V serves both.

        Otherwise the verdict is that of a claim with its own V, which is fitted with no error.
        """
        attempt = self._first or self._first_attempt()
        under_measured, deadline = self._robust, self._deadline
        if under_measured and under_measured.claim:
            head_start = deadline - (1 - _HEAD_START) * self._limits.time_limit_s
            self._pursue(under_measured, run_tasks, head_start)
            if (claim := self._serving_claim(attempt)) is not None:
                return self._proof(claim, under_measured.disturbed)
            # A fault that this search ran into need not be searched for again.
            if fault := self._sampler.counterexample(attempt.claim, under_measured.found.suspects):
                self._sampler = replace(self._sampler, hard=(fault.state,))
        found = self._search_and_refit(attempt, run_tasks, deadline)
        if not (found and found.claim and under_measured):
            return found
        with suppress(OutOfTimeError):
            self._pursue(under_measured, run_tasks, deadline)
        claim = self._serving_claim(attempt) or records.as_claim(found.claim)
        return self._proof(claim, under_measured.disturbed if under_measured.proved else None)

    def _first_attempt(self) -> _Attempt:
        """Also proposes the claim under the measured error."""
        sampler, error = self._sampler, self._problem.model_error
        plain, disturbed = propose(sampler, self._shares), None
        if plain.likely and error:
            head_start_s = min(_HEAD_START * self._limits.time_limit_s, seconds_left())
            with suppress(OutOfTimeError), time_limit(head_start_s):
                disturbed = robust.propose_under_error(sampler, plain, error, self._starts)
        if disturbed:
            claim = robust.without_error(sampler, disturbed)
            serves = claim and sampler.share_of(claim) >= plain.share
            self._robust = self._new_search(claim if serves else None, disturbed)
        return self._attempt(plain)

    def _attempt(self, proposal: Proposal) -> _Attempt:
        """If no claim bears the measured error, this one is given the largest that its V bears."""
        (claim, share, likely), sampler = proposal, self._sampler
        if not likely:
            refuted = sampler.counterexample(claim, sampler.draw(claim, 0)[0])
            return _Attempt(claim, share, claim, refuted)
        shape = self._problem.model_error or self._problem.system.region
        disturbed = claim if self._robust else with_largest_error(sampler, claim, shape)
        return _Attempt(replace(claim, bounds=disturbed.bounds), share, disturbed)

    @property
    def _starts(self) -> Region | None:
        """The trained region, widened to where the robot's trials start."""
        starts = self._problem.robot.start_region()
        return starts and robust.around(self._step.region, starts)

    def _serving_claim(self, attempt: _Attempt) -> Claim | None:
        """The claim with no error that was proved beside the robust one, if its set is as large."""
        claim = self._robust.claim if self._robust and self._robust.proved else None
        return claim if claim and self._sampler.share_of(claim) >= attempt.share else None

    def _pursue(self, search: ClaimSearch, run_tasks: RunTasks, deadline: float) -> None:
        """Ask less wherever the search is stuck, while there is a way to."""
        for _ in range(_MOST_WEAKENINGS):
            if len(suspects := search.found.suspects):
                less = robust.weakened(self._sampler, search.claim, search.disturbed, suspects)
                if less is None:
                    break
                search.claim, search.disturbed = less
            search.run(run_tasks, deadline, self._tell)
            if not len(search.found.suspects):
                break

    def _search_and_refit(
        self, attempt: _Attempt, run_tasks: RunTasks, deadline: float
    ) -> Certificate:
        for refits in range(_MOST_REFITS + 1):
            if attempt.refuted:
                return self._refutation(attempt.claim, attempt.refuted)
            search = self._search(attempt, run_tasks, deadline)
            suspects = search.found.suspects
            if not len(suspects) or refits == _MOST_REFITS or time.monotonic() > deadline:
                break
            # The set is never drawn in to leave out a state of the trained region.
            refuted = self._sampler.counterexample(attempt.claim, suspects)
            hard = refuted.state if refuted else suspects[0]
            lowest = attempt.share if self._step.region.contains(hard) else 0.0
            self._sampler = replace(self._sampler, hard=(*self._sampler.hard, hard))
            shares = [each for each in self._shares if lowest <= each <= attempt.share]
            attempt = self._attempt(propose(self._sampler, shares))
        if search.proved:
            return self._proof(attempt.claim, search.disturbed)
        return self._failure(attempt.claim, search.found)

    def _search(self, attempt: _Attempt, run_tasks: RunTasks, deadline: float) -> ClaimSearch:
        search = self._new_search(attempt.claim, attempt.disturbed)
        for cut in (1.0, *_ERROR_CUTS):
            search.disturbed = replace(search.disturbed, error=search.disturbed.error.scaled(cut))
            search.run(run_tasks, deadline, self._tell)
            suspects = search.found.suspects
            error_is_to_blame = search.disturbed.is_disturbed and len(suspects)
            if not error_is_to_blame or self._sampler.counterexample(attempt.claim, suspects):
                break
        return search

    def _check(self, stored: Certificate, run_tasks: RunTasks) -> Certificate:
        try:
            own, measured = self._blank.function, self._problem.model_error
            audit(stored, self._sampler, own, self._file_sha256, measured)
        except UntrueError as error:
            return self._certificate("refuted", f"the certificate does not hold: {error}", None)
        claim, *others = map(records.as_claim, filter(None, (stored.claim, stored.disturbed)))
        if others and others[0].extends(claim):
            searches = [self._new_search(claim, others[0])]
        else:
            searches = [self._new_search(None, each) for each in (claim, *others)]
        for search in searches:
            search.run(run_tasks, self._deadline, self._tell)
            if not search.proved:
                return self._failure(search.claim or search.disturbed, search.found)
        return replace(stored, model_sha256=self._step.sha256, boxes=self._boxes)

    def _new_search(self, claim: Claim | None, disturbed: Claim) -> ClaimSearch:
        self._searches.append(ClaimSearch(self._sampler, self._network, claim, disturbed))
        return self._searches[-1]

    @property
    def _boxes(self) -> int:
        return sum(each.found.bounded for each in self._searches)

    def _tell(self, search: ClaimSearch) -> None:
        done = share_done(search.disturbed, search.found.left)
        doing = f"proving stability: {done:.0%} of the set, {self._boxes:,} boxes"
        if self._doing == _PREPARING:
            note(doing)
        self._doing = doing

    def _proof(self, claim: Claim, disturbed: Claim | None) -> Certificate:
        share_of, tolerated = self._sampler.share_of, None
        if disturbed and disturbed.is_disturbed:
            tolerated = records.of_claim(disturbed, self._starts) | {"share": share_of(disturbed)}
        return self._certificate("proved", "", claim, share=share_of(claim), disturbed=tolerated)

    def _failure(self, claim: Claim, found: Found) -> Certificate:
        """Only a step with no error refutes a claim: under one, V' is only bounded."""
        exact = replace(claim, error=claim.error.scaled(0))
        if refuted := self._sampler.counterexample(exact, found.suspects):
            return self._refutation(exact, refuted)
        reason = self._out_of_time
        if len(found.suspects):
            near = np.round(found.suspects[0], 6).tolist()
            reason = f"the bounds do not show that the claim holds at the state {near}"
        done = self._sampler.share_of(claim) * min(share_done(claim, found.left), 0.999)
        return self._certificate("undecided", reason, claim, share=done)

    def _refutation(self, claim: Claim, refuted: Counterexample) -> Certificate:
        found = records.of_counterexample(claim, refuted)
        return self._certificate("refuted", refuted.cause, claim, counterexample=found)

    def _certificate(
        self, verdict: Verdict, reason: str, claim: Claim | None, **found: Any
    ) -> Certificate:
        system, measured = self._problem.system, self._problem.model_error
        coordinates = self._step.coordinates if claim else system.unactuated
        return Certificate(
            verdict,
            reason,
            system.name,
            [asdict(each) for each in coordinates],
            self._file_sha256,
            self._step.sha256 if claim else None,
            records.of_claim(claim, self._starts) if claim else None,
            measured_error=measured.as_json() if measured else None,
            boxes=self._boxes,
            **found,
        )
