"""Claims, regions and counterexamples as JSON values."""

from typing import Any

import numpy as np

from zdp_core import Region
from zdp_core.proof.claim import Claim
from zdp_core.proof.lyapunov import POWERS, Lyapunov
from zdp_core.proof.samples import Counterexample


def of_claim(claim: Claim, starts: Region | None = None) -> dict[str, Any]:
    """With its `ball`, and with `starts` as what the set `holds`, if it does."""
    function = claim.function
    return {
        "function": {
            "powers": list(POWERS),
            "matrices": function.matrices.tolist(),
            "commands": list(map(int, function.commands)),
            "goal": [{"exponents": list(k), "state": v.tolist()} for k, v in function.goal.items()],
        },
        "bounds": claim.bounds.as_json(),
        "level": claim.level,
        "rate": claim.rate,
        "floor": claim.floor,
        "error": claim.error.as_json(),
        "ball": claim.ball.as_json(),
        "holds": starts.as_json() if starts and claim.holds(starts) else None,
    }


def as_claim(record: dict[str, Any]) -> Claim:
    stored = record["function"]
    goal = {tuple(each["exponents"]): np.array(each["state"]) for each in stored["goal"]}
    function = Lyapunov(np.array(stored["matrices"]), tuple(stored["commands"]), goal)
    bounds, error = Region.from_json(record["bounds"]), Region.from_json(record["error"])
    return Claim(function, bounds, record["level"], record["rate"], record["floor"], error)


def of_counterexample(claim: Claim, found: Counterexample) -> dict[str, Any]:
    """A number that is not finite is None."""
    with np.errstate(all="ignore"):
        values = claim.function(np.stack([found.state, found.following]))
    parts = {"state": found.state, "next_state": found.following, "values": values}
    return {k: [float(x) if np.isfinite(x) else None for x in part] for k, part in parts.items()}
