"""All that a stored certificate states beside its claims. The search then proves those again."""

from dataclasses import asdict
from typing import Any

import numpy as np

from pipeline.gates.proof.certificate import ENDINGS, MALFORMED, Balls, Certificate, region_name
from pipeline.twin.scenario import Survival
from zdp_core import Region
from zdp_core.proof.claim import Claim, claim_from_json
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.lyapunov import POWERS, Lyapunov
from zdp_core.proof.samples import SHARE_SAMPLES, Sampler
from zdp_core.proof.under_error import without_commands

# Another processor may round a ball's radius otherwise. `Lyapunov.reach` adds more than this.
_ROUNDING = 1e-7
# A goal is solved for in float32. This is a fraction of the region.
_GOAL_TOLERANCE = 1e-4
_WORST_CONDITION = 1e9


class UntrueError(Exception):
    """What a certificate states, and should not."""


def audit(
    stored: Certificate, sampler: Sampler, own: Lyapunov, file_sha256: str, measured: Region | None
) -> None:
    """Raise UntrueError unless all follows from the claims, the file and the sampler's model.

    `own` is any function with the model's goal. `measured` is the error that the calibration
    recorded, where that record is at hand.
    """
    step = sampler.step
    _require(stored.verdict == "proved", f"its verdict is {stored.verdict}")
    _require(not (stored.reason or stored.counterexample), "it gives a reason against its verdict")
    _require(stored.policy_sha256 == file_sha256, "it is about another file")
    # The model's hash may change with JAX's version. The claims are proved on the model as it is.
    _require(stored.system == step.system.name, "it is about another model")
    coordinates = [asdict(each) for each in step.coordinates]
    _require(stored.coordinates == coordinates, "its coordinates are not the model's")
    recorded = not measured or stored.measured_error == measured.as_json()
    _require(recorded, "its measured error is not the calibration's")
    try:
        with np.errstate(all="ignore"):
            _audit_claim(stored.claim, stored.share, sampler, own)
            if stored.disturbed is not None:
                _audit_claim(stored.disturbed, stored.disturbed.get("share", 0), sampler, own)
        if stored.on_twin is not None:
            _audit_counts(stored.on_twin)
        stored.facts()
    except MALFORMED as error:
        raise UntrueError(f"it is malformed ({error!r})") from error


def step_region_of(step: ClosedStep) -> Balls | None:
    """What a claim stores as `step_region`: the region that its share is of, if not the trained."""
    return step.starts.as_json() if step.system.step_region else None


def _require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise UntrueError(otherwise)


def _audit_claim(record: Any, share: float, sampler: Sampler, own: Lyapunov) -> None:
    claim, step = claim_from_json(record), sampler.step
    ball = Region.from_json(record["ball"])
    _require(0 < claim.rate < 1, f"its rate of {claim.rate} is not between 0 and 1")
    _require(0 < claim.floor <= claim.level < np.inf, "its floor is not between 0 and its level")
    _require(
        _sizes(claim.bounds) == _sizes(step.region)
        and _sizes(claim.error) == _sizes(ball) == _sizes(step.starts)
        and claim.bounds.half_widths.all(),
        "its regions do not have the model's balls",
    )
    _require(record.get("step_region") == step_region_of(step), "its region is not the model's")
    _require(record["function"]["powers"] == list(POWERS), f"its powers are not {list(POWERS)}")
    _audit_function(claim, sampler, own)
    _require(
        claim.error == without_commands(claim.error, own.commands), "it gives a command an error"
    )
    _require(
        (ball.half_widths >= (1 - _ROUNDING) * claim.ball.half_widths).all(),
        "its ball is smaller than its floor allows",
    )
    # A level may be the V of one of the samples, which rounding can then put on either side.
    held = sampler.share_of(claim)
    _require(
        0 <= share <= 1 and share <= held + (share < 1) / SHARE_SAMPLES,
        f"its set holds {100 * held:.4g} % of {region_name(record)}, and not {100 * share:.4g} %",
    )
    if record.get("holds") is not None:
        region = Region.from_json(record["holds"])
        whole = _sizes(region) == _sizes(claim.bounds) and claim.holds(region)
        _require(whole, "its set does not hold the region that it names")


def _audit_function(claim: Claim, sampler: Sampler, own: Lyapunov) -> None:
    """V has to be 0 at the model's goals, and nowhere else."""
    function, widths = claim.function, sampler.step.region.half_widths
    _require(
        function.commands == own.commands
        and function.matrices.shape == own.matrices.shape
        and np.isfinite(function.matrices).all()
        and not function.matrices[..., list(own.commands)].any(),
        "its Lyapunov function does not fit the model",
    )
    scaled = np.delete(function.matrices * widths, own.commands, axis=-1)
    _require(np.linalg.cond(scaled).max() < _WORST_CONDITION, "its V is 0 away from the goal")
    _require(function.goal.keys() == own.goal.keys(), "its goal is not the model's")
    states = claim.bounds.half_widths * np.random.default_rng(0).uniform(-1, 1, (1024, len(widths)))
    apart = abs(function.from_goal(states) - own.from_goal(states))
    _require((apart <= _GOAL_TOLERANCE * widths).all(), "its goal is not the model's")


def _audit_counts(on_twin: dict[str, Any]) -> None:
    """The trials are not run again, but their figures have to agree with each other."""
    counts, trials = [on_twin[name] for name in ENDINGS], on_twin["trials"]
    steps = on_twin["steps_as_claimed"], on_twin["steps_within_error"]
    _require(
        min(*counts, *steps) >= 0
        and sum(counts) == trials
        and max(steps) <= on_twin["steps"]
        and np.allclose(on_twin["interval_95"], Survival(on_twin["reached_ball"], trials).interval),
        "its figures of the twin's trials do not agree with each other",
    )


def _sizes(region: Region) -> list[int]:
    return [size for size, _ in region.balls]
