"""From a policy's file and its model to a certificate, within a time limit and with guards."""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from pipeline.gates.proof import on_twin
from pipeline.gates.proof.audit import UntrueError, audit, step_region_of
from pipeline.gates.proof.certificate import Certificate, Verdict
from pipeline.gates.proof.claim_search import ClaimFinder, ClaimSearch, Finding, warm_up
from pipeline.gates.proof.onnx_graph import network_of
from pipeline.progress import note, telling
from pipeline.robots.problem import Problem
from pipeline.twin.search import RunTasks
from robot.policy import OnnxPolicy
from zdp_core import Region
from zdp_core.proof.claim import BEYOND_THE_MODEL, Claim, claim_as_json, claim_from_json, search_for
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.cross_check import cross_check
from zdp_core.proof.deadline import OutOfTimeError, check_time, seconds_left, time_limit, within
from zdp_core.proof.graph import UnboundedError
from zdp_core.proof.proposal import blank_claim
from zdp_core.proof.samples import Counterexample, Sampler, share_done
from zdp_core.proof.under_error import around, without_commands

_PREPARING = "preparing the proof"
# At the time limit a search has this long to end by itself, and so to keep what it has proved.
_GRACE_S = 2.0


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
        limits = self._limits.min_share, self._limits.time_limit_s
        self._error = problem.model_error and self._step.kept_balls(problem.model_error)
        self._finder = ClaimFinder(self._sampler, self._network, *limits, self._error, self._tell)
        self._doing, self._spent_s = _PREPARING, 0.0

    def warm_ups(self, in_turn: bool = False) -> list[Callable[[], None]]:
        """Tasks for two workers. In turn they take longer, but leave a core to other work."""
        with suppress(UnboundedError, OutOfTimeError), self._timed():
            blank = self._blank
            error = without_commands(self._step.starts, blank.function.commands)
            search = search_for(self._step, self._network, blank, replace(blank, error=error))
            return [partial(within, seconds_left(), warm_up, search, in_turn)] * 2
        return []

    def prepare(self) -> None:
        with suppress(UnboundedError, OutOfTimeError), self._timed():
            _ = self._step.sha256
            self._finder.prepare(self._starts)

    def certify(self, run_tasks: RunTasks) -> Certificate:
        return self._decided(self._certify, run_tasks)

    def check(self, stored: Certificate, run_tasks: RunTasks) -> Certificate:
        """Prove a stored certificate's claims as they stand, and check all else that it states."""
        return self._decided(partial(self._check, stored), run_tasks)

    def with_trials(self, found: Certificate, trials: Sequence[on_twin.TrialStates]) -> Certificate:
        """With how its claim fared in these trials: the claim under an error, if it has one."""
        record = found.disturbed or found.claim
        if not (found and record):
            return found
        fared = on_twin.measured(trials, claim_from_json(record), self._sampler)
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
            return self._certificate(
                "undecided", f"the model cannot be bounded: {error}", None, cause="unprovable"
            )
        except OutOfTimeError:
            return self._certificate("undecided", self._out_of_time, None, cause="time")
        if found and (mismatch := self._mismatch(found, run)):
            return self._certificate(
                "undecided", f"the bounds are wrong: {mismatch}", None, cause="unprovable"
            )
        return found

    def _mismatch(self, found: Certificate, run_tasks: RunTasks) -> str:
        claims = filter(None, (found.claim, found.disturbed))
        bounds = reduce(around, (Region.from_json(each["bounds"]) for each in claims))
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
        self._finder.prepare(self._starts)
        found = self._finder.find(run_tasks, self._deadline)
        if found.failed:
            return self._failure(found)
        claim, disturbed, share_of = found.claim, found.disturbed, self._sampler.share_of
        tolerated = None
        if disturbed and disturbed.is_disturbed:
            tolerated = self._as_json(disturbed) | {"share": share_of(disturbed)}
        return self._certificate("proved", "", claim, share=share_of(claim), disturbed=tolerated)

    @property
    def _starts(self) -> Region | None:
        """The trained region, widened to where the robot's trials start."""
        starts = self._problem.robot.start_region()
        return starts and around(self._step.region, self._step.kept_balls(starts))

    def _as_json(self, claim: Claim) -> dict[str, Any]:
        region = step_region_of(self._step)
        return claim_as_json(claim, self._starts) | ({"step_region": region} if region else {})

    def _check(self, stored: Certificate, run_tasks: RunTasks) -> Certificate:
        try:
            own, measured = self._blank.function, self._error
            audit(stored, self._sampler, own, self._file_sha256, measured)
        except UntrueError as error:
            return self._certificate("refuted", f"the certificate does not hold: {error}", None)
        claim, *others = map(claim_from_json, filter(None, (stored.claim, stored.disturbed)))
        together = others and others[0].extends(claim)
        for pair in [(claim, *others)] if together else [(None, each) for each in (claim, *others)]:
            search = self._finder.new_search(*pair)
            search.run(self._network, run_tasks, self._deadline, self._tell)
            if not search.proved:
                return self._failure(search.finding())
        return replace(stored, model_sha256=self._step.sha256, boxes=self._boxes)

    @property
    def _boxes(self) -> int:
        return sum(each.found.bounded for each in self._finder.searches)

    def _tell(self, search: ClaimSearch) -> None:
        done = share_done(search.disturbed, search.found.left)
        doing = f"proving stability: {done:.0%} of the set, {self._boxes:,} boxes"
        if self._doing == _PREPARING:
            note(doing)
        self._doing = doing

    def _failure(self, found: Finding) -> Certificate:
        claim, _, refuted, unfinished = found
        if refuted:
            example = _counterexample_as_json(claim, refuted)
            cause = "model" if refuted.cause in BEYOND_THE_MODEL else "policy"
            return self._certificate(
                "refuted", refuted.cause, claim, counterexample=example, cause=cause
            )
        assert unfinished
        reason, cause = self._out_of_time, "time"
        if len(unfinished.suspects):
            near = np.round(unfinished.suspects[0], 6).tolist()
            reason, cause = (
                f"the bounds do not show that the claim holds at the state {near}",
                "policy",
            )
        done = self._sampler.share_of(claim) * min(share_done(claim, unfinished.left), 0.999)
        return self._certificate("undecided", reason, claim, share=done, cause=cause)

    def _certificate(
        self, verdict: Verdict, reason: str, claim: Claim | None, **found: Any
    ) -> Certificate:
        system, measured = self._problem.system, self._error
        kept = [system.unactuated[i] for i in self._step.kept]
        coordinates = self._step.coordinates if claim else kept
        return Certificate(
            verdict,
            reason,
            system.name,
            [asdict(each) for each in coordinates],
            self._file_sha256,
            self._step.sha256 if claim else None,
            self._as_json(claim) if claim else None,
            measured_error=measured.as_json() if measured else None,
            boxes=self._boxes,
            **found,
        )


def _counterexample_as_json(claim: Claim, found: Counterexample) -> dict[str, Any]:
    """A number that is not finite is None."""
    with np.errstate(all="ignore"):
        values = claim.function(np.stack([found.state, found.following]))
    parts = {"state": found.state, "next_state": found.following, "values": values}
    return {k: [float(x) if np.isfinite(x) else None for x in part] for k, part in parts.items()}
