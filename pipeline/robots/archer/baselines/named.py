"""The laws that a policy is compared with, by name. LQR and iLQR import JAX when first made."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.archer.twin.laws import RaibertLaw, RoundLaw, ShapedLaw, name_of, parse_law
from pipeline.robots.archer.twin.per_hop import OncePerHop
from pipeline.robots.archer.wheel_limits import ready_to_train
from robot.controller import Law

if TYPE_CHECKING:
    from zdp_core.hopper import Hopper

# The best laws that searches have found for the default twin. `zdp twin search` starts from them.
HAND_MADE: dict[str, Law] = {
    "raibert": RaibertLaw(),
    "clipped": RaibertLaw(0.15, 0.296, 0.39, 0.311),
    "round": RoundLaw(0.181, 0.254, 0.412, 0.496, 1.055),
    "shaped": ShapedLaw(0.197, 0.251, 0.389, 0.517, 0.782, 0.24, 0.305),
}
# A quicker law and a safer one.
REST_OF_FRONT = (
    name_of(RoundLaw(0.138, 0.253, 0.62, 0.62, 0.738)),
    name_of(ShapedLaw(0.224, 0.265, 0.345, 0.505, 0.726, 0.233, 0.288)),
)
BASELINES = ("raibert", "lqr", "clipped", "round", "shaped", "ilqr")


@functools.cache
def _system(config_json: str) -> "Hopper":
    from pipeline.robots.archer.hop_system import hop_system

    return hop_system(ArcherConfig.model_validate_json(config_json).hopper)


@functools.cache
def _ilqr(config_json: str) -> OncePerHop:
    from pipeline.robots.archer.baselines.ilqr import IlqrLaw
    from pipeline.systems.derived import with_derived
    from zdp_core import SolverOptions

    config = ArcherConfig.model_validate_json(config_json)
    options = SolverOptions(**with_derived(config, _system(config_json), {}).solver.model_dump())
    return OncePerHop(IlqrLaw(_system(config_json), options, config.hopper.bounds.max_lean_rad))


def lqr_law(config: ArcherConfig) -> RaibertLaw:
    """LQR of the config's hop model and cost. For the hopper that is a Raibert law."""
    law = _system(ready_to_train(config).model_dump_json()).raibert
    return RaibertLaw(round(law.position_gain, 4), round(law.velocity_gain, 4))


def baseline(name: str, config: ArcherConfig) -> Callable[[], Law | OncePerHop] | None:
    """Makes one of `BASELINES`, or a family with gains such as clipped:0.1,0.3,0.5."""
    if name == "ilqr":
        return functools.partial(_ilqr, ready_to_train(config).model_dump_json())
    law = lqr_law(config) if name == "lqr" else HAND_MADE.get(name) or parse_law(name)
    return None if law is None else lambda: law
