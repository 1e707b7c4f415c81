"""Claims, regions and counterexamples as JSON values."""

from typing import Any

import numpy as np

from zdp_core import Region
from zdp_core.proof.claim import Claim
from zdp_core.proof.lyapunov import POWERS, Lyapunov
from zdp_core.proof.samples import Counterexample


def of_region(region: Region) -> list[dict[str, float]]:
    return [{"size": size, "radius": float(radius)} for size, radius in region.balls]


def as_region(record: list[dict[str, Any]]) -> Region:
    return Region(tuple((ball["size"], ball["radius"]) for ball in record))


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
        "bounds": of_region(claim.bounds),
        "level": claim.level,
        "rate": claim.rate,
        "floor": claim.floor,
        "error": of_region(claim.error),
        "ball": of_region(claim.ball),
        "holds": of_region(starts) if starts and claim.holds(starts) else None,
    }


def as_claim(record: dict[str, Any]) -> Claim:
    stored = record["function"]
    goal = {tuple(each["exponents"]): np.array(each["state"]) for each in stored["goal"]}
    function = Lyapunov(np.array(stored["matrices"]), tuple(stored["commands"]), goal)
    bounds, error = as_region(record["bounds"]), as_region(record["error"])
    return Claim(function, bounds, record["level"], record["rate"], record["floor"], error)


def of_counterexample(claim: Claim, found: Counterexample) -> dict[str, Any]:
    """A number that is not finite is None."""
    with np.errstate(all="ignore"):
        values = claim.function(np.stack([found.state, found.following]))
    parts = {"state": found.state, "next_state": found.following, "values": values}
    return {k: [float(x) if np.isfinite(x) else None for x in part] for k, part in parts.items()}
