"""From a policy's file and its model to a certificate: propose, search, confirm, and try again."""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pipeline.problem import Problem
from pipeline.proof import records, rounds
from pipeline.proof.certificate import Certificate, Verdict
from pipeline.proof.onnx_graph import network_of
from pipeline.training.progress import note, telling
from pipeline.twin.comparison import RunTasks
from robot.policy import OnnxPolicy
from zdp_core.proof.boxes import Boxes
from zdp_core.proof.claim import Claim, search_for
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.cross_check import cross_check
from zdp_core.proof.deadline import OutOfTimeError, check_time, seconds_left, time_limit, within
from zdp_core.proof.graph import UnboundedError
from zdp_core.proof.proposal import SHARES, blank_claim, propose, under_error
from zdp_core.proof.samples import Counterexample, Sampler, share_done
from zdp_core.proof.search import Found

_MOST_REFITS, _SINGLE_STATES = 3, 1024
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
        self._boxes, self._doing, self._spent_s = 0, _PREPARING, 0.0

    def warm_ups(self, in_turn: bool = False) -> list[Callable[[], None]]:
        """Tasks for two workers. In turn they take longer, but leave a core to other work."""
        with suppress(UnboundedError, OutOfTimeError), self._timed():
            blank = blank_claim(self._step)
            search = search_for(self._step, self._network, blank, blank)
            return [partial(within, seconds_left(), rounds.warm_up, search, in_turn)] * 2
        return []

    def prepare(self) -> None:
        with suppress(UnboundedError, OutOfTimeError), self._timed():
            _ = self._step.sha256
            self._first = self._attempt(self._shares)

    def certify(self, run_tasks: RunTasks) -> Certificate:
        return self._decided(self._certify, run_tasks)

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
        assert found.claim is not None
        bounds = records.as_region(found.claim["bounds"])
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

    def _certify(self, run_tasks: RunTasks) -> Certificate:
        deadline = time.monotonic() + seconds_left() - _GRACE_S
        attempt = self._first or self._attempt(self._shares)
        if attempt.refuted:
            return self._refutation(attempt.claim, attempt.refuted)
        for refits in range(_MOST_REFITS + 1):
            claim = attempt.claim
            found, disturbed = self._search(attempt, run_tasks, deadline)
            refuted = self._sampler.counterexample(claim, found.suspects)
            if not len(found.suspects) or refits == _MOST_REFITS or time.monotonic() > deadline:
                break
            # The set is never drawn in to leave out a state of the trained region.
            hard = refuted.state if refuted else found.suspects[0]
            lowest = attempt.share if self._step.region.contains(hard) else 0.0
            self._sampler = replace(self._sampler, hard=(*self._sampler.hard, hard))
            attempt = self._attempt([s for s in self._shares if lowest <= s <= attempt.share])
            if attempt.refuted:
                return self._refutation(attempt.claim, attempt.refuted)
        if refuted:
            return self._refutation(claim, refuted)
        return self._conclusion(claim, found, disturbed)

    def _attempt(self, shares: Sequence[float]) -> _Attempt:
        sampler, system = self._sampler, self._problem.system
        claim, share, likely = propose(sampler, shares)
        if not likely:
            refuted = sampler.counterexample(claim, sampler.draw(claim, 0)[0])
            return _Attempt(claim, share, claim, refuted)
        disturbed = under_error(sampler, claim, self._problem.model_error or system.region)
        return _Attempt(replace(claim, bounds=disturbed.bounds), share, disturbed)

    def _search(
        self, attempt: _Attempt, run_tasks: RunTasks, deadline: float
    ) -> tuple[Found, Claim]:
        """What the search found, and the claim under the error that it ended with.

        What is proved under an error holds under any smaller one, so no box is bounded twice.
        """
        claim, disturbed = attempt.claim, attempt.disturbed

        def tell(found: Found) -> None:
            done, boxes = share_done(claim, found.left), self._boxes + found.bounded
            doing = f"proving stability: {done:.0%} of the set, {boxes:,} boxes"
            if self._doing == _PREPARING:
                note(doing)
            self._doing = doing

        # Single states go first. If rounding alone hides the margin, they show it at once.
        states = self._sampler.draw(claim, 0)[0][:_SINGLE_STATES]
        states = states[claim.contains(states)]
        left = Boxes(states, states, np.zeros(len(states), bool))
        for cut in (1.0, *_ERROR_CUTS):
            disturbed = replace(disturbed, error=disturbed.error.scaled(cut))
            search = search_for(self._step, self._network, claim, disturbed)
            left = Boxes.join(left, search.first_boxes()) if cut == 1 else left
            found = rounds.search_all(search, left, run_tasks, deadline, tell)
            left, self._boxes = found.left, self._boxes + found.bounded
            error_is_to_blame = disturbed.is_disturbed and len(found.suspects)
            if not error_is_to_blame or self._sampler.counterexample(claim, found.suspects):
                break
        return found, disturbed

    def _conclusion(self, claim: Claim, found: Found, disturbed: Claim) -> Certificate:
        share, region = self._sampler.share_of(claim), self._problem.system.region
        if found.proved:
            tolerated = records.of_claim(disturbed, region) if disturbed.is_disturbed else None
            return self._certificate("proved", "", claim, share=share, disturbed=tolerated)
        reason = self._out_of_time
        if len(found.suspects):
            near = np.round(found.suspects[0], 6).tolist()
            reason = f"the bounds are not close enough to tell at the state {near}"
        done = share * min(share_done(claim, found.left), 0.999)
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
            records.of_claim(claim, system.region) if claim else None,
            measured_error=records.of_region(measured) if measured else None,
            boxes=self._boxes,
            **found,
        )
