"""How a proved claim fares in the twin's trials. These are measurements, and prove nothing."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pipeline.gates.proof.certificate import ENDINGS
from pipeline.twin.scenario import Survival
from robot.errors import BadInputError
from zdp_core import Region
from zdp_core.proof.claim import Claim
from zdp_core.proof.samples import Sampler


class TrialStates(NamedTuple):
    """A trial's `Twin.undisturbed_states`, and whether it ended upright."""

    states: np.ndarray
    upright: bool


def measured(
    trials: Sequence[TrialStates], claim: Claim, sampler: Sampler
) -> dict[str, Any] | None:
    """A certificate's `on_twin`. None if no trial made a step that the claim is about.

    The first state of each trial is left out. A drop or a push leaves the robot no time to reach
    the policy's eta, and the claim is about steps that begin there.
    """
    ball, size = claim.ball, sampler.step.system.region.size
    # Where the proof's state has a tracking error too, z alone does not place a trial in the set.
    if not trials or claim.bounds.size != ball.size:
        return None
    if shapes := [np.shape(s) for s, _ in trials if np.shape(s)[1:] != (size,)]:
        raise BadInputError(f"undisturbed_states must be [steps, {size}], not {shapes[0]}")
    trials = [TrialStates(sampler.step.narrowed(np.asarray(s, float)[1:]), up) for s, up in trials]
    before = np.vstack([each.states[:-1] for each in trials])
    after = np.vstack([each.states[1:] for each in trials])
    counted = claim.contains(before) & np.isfinite(after).all(axis=1)
    if not counted.any():
        return None
    before, after = before[counted], after[counted]
    errors = after - sampler.without_error(before).following
    rms = [
        (size, float(np.sqrt(np.mean(np.sum(errors[:, at] ** 2, axis=1)))))
        for (size, _), (at, _) in zip(ball.balls, ball.parts, strict=True)
    ]
    allowed = np.maximum(claim.rate * claim.function(before), claim.floor)
    endings = Counter(_ending(each, claim, ball) for each in trials)
    return {
        "trials": len(trials),
        **{name: endings[name] for name in ENDINGS},
        "interval_95": list(Survival(endings["reached_ball"], len(trials)).interval),
        "steps": len(before),
        "steps_as_claimed": int((claim.function(after) <= allowed).sum()),
        "steps_within_error": int(claim.error.contains(errors).sum()),
        "error": Region(tuple(rms)).as_json(),
    }


def _ending(trial: TrialStates, claim: Claim, ball: Region) -> str:
    """One of `ENDINGS`."""
    inside = claim.contains(trial.states)
    if not trial.upright:
        return "fell"
    if not inside[:1].any():
        return "began_outside"
    if not inside.all():
        return "left_set"
    from_goal = np.array(claim.function.from_goal(trial.states[-1]))
    from_goal[list(claim.function.commands)] = 0
    return "reached_ball" if ball.contains(from_goal) else "on_the_way"
