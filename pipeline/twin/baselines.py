"""The laws that a policy is compared with, by name. LQR and iLQR import JAX when first made."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pipeline.config import Config
from pipeline.twin.laws import RaibertLaw, RoundLaw, parse_law
from pipeline.twin.per_hop import OncePerHop
from robot.controller import Law

if TYPE_CHECKING:
    from pipeline.problem import Problem

# What `zdp twin search` finds on the default twin. A family's baseline is the quickest of its laws
# that survive within two points of its safest.
_CLIPPED = RaibertLaw(0.15, 0.296, 0.39, 0.311)
REST_OF_CLIPPED_FRONT = (
    RaibertLaw(0.1, 0.3, 0.5),
    RaibertLaw(0.147, 0.28, 0.47, 0.343),
    RaibertLaw(0.147, 0.27, 0.47, 0.342),
    RaibertLaw(0.153, 0.273, 0.5, 0.354),
)
_ROUND = RoundLaw(0.138, 0.253, 0.62, 0.62, 0.738)
_HAND_MADE: dict[str, Law] = {"raibert": RaibertLaw(), "clipped": _CLIPPED, "round": _ROUND}
BASELINES = ("raibert", "lqr", "clipped", "round", "ilqr")


@dataclass(frozen=True)
class Contender:
    """A named law. It pickles, since a compiled solver is made only where it is flown."""

    name: str
    make: Callable[[], Law | OncePerHop]

    @staticmethod
    def of(name: str, law: Law) -> "Contender":
        return Contender(name, functools.partial(_as_it_is, law))


def _as_it_is(law: Law) -> Law:
    return law


@functools.cache
def _problem(config_json: str) -> "Problem":
    from pipeline.problem import build_problem

    return build_problem(Config.model_validate_json(config_json))


@functools.cache
def _ilqr(config_json: str) -> OncePerHop:
    from pipeline.twin.ilqr_law import IlqrLaw

    problem = _problem(config_json)
    max_lean_rad = problem.config.hopper.bounds.max_lean_rad
    return OncePerHop(IlqrLaw(problem.system, problem.solver, max_lean_rad))


def lqr_law(config: Config) -> RaibertLaw:
    """LQR of the config's hop model and cost, as the lean on its invariant subspace."""
    position, _, velocity, _ = _problem(config.model_dump_json()).system.lqr.slope[0].tolist()
    return RaibertLaw(round(-position, 4), round(-velocity, 4))


def baseline(name: str, config: Config) -> Contender | None:
    """One of `BASELINES`, or a family with gains such as clipped:0.1,0.3,0.5. Otherwise None."""
    if name == "ilqr":
        calibrated = _problem(config.model_dump_json()).config
        return Contender(name, functools.partial(_ilqr, calibrated.model_dump_json()))
    law = lqr_law(config) if name == "lqr" else _HAND_MADE.get(name) or parse_law(name)
    return None if law is None else Contender.of(name, law)
