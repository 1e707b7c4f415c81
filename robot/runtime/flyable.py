"""What a pulled bundle must be before it may fly this robot."""

from __future__ import annotations

from dataclasses import dataclass, replace

from robot.bundle import Bundle
from robot.controller import ControllerSettings, Law
from robot.delivery.catalog import DEFAULT_SYSTEM
from robot.errors import BadInputError, RefusedError
from robot.policy import BoundPolicy
from robot.runtime.packets import wire_limit_nm
from robot.runtime.settings import RobotSettings
from robot.store import Installed


@dataclass(frozen=True)
class Flyable:
    """`controller` is the bundle's, with the lower of its torque limit and the robot's."""

    installed: Installed
    version: int
    law: Law
    sha256: str
    controller: ControllerSettings
    gated_limit_nm: float


def load_flyable(installed: Installed, settings: RobotSettings) -> Flyable:
    """Raises ZdpError unless the bundle is whole, is for the hopper, and passed its gates."""
    bundle = installed.load()
    try:
        _check(bundle, settings.flight.require_twin_gates)
        gated = ControllerSettings.from_dict(bundle.manifest.get("controller", {}))
        law = BoundPolicy(bundle.policy)
    except BadInputError as error:
        raise RefusedError(f"version {installed.version} may not fly: {error}") from error
    limit_nm = wire_limit_nm(min(gated.torque_limit_nm, settings.board.torque_limit_nm))
    controller = replace(gated, torque_limit_nm=limit_nm)
    return Flyable(
        installed, installed.version, law, bundle.sha256, controller, gated.torque_limit_nm
    )


def _check(bundle: Bundle, require_twin_gates: bool) -> None:
    system, gates = bundle.manifest["system"], bundle.manifest.get("gates")
    if system != DEFAULT_SYSTEM:
        raise BadInputError(f"it is for the system {system!r}, not {DEFAULT_SYSTEM!r}")
    if not (gates and isinstance(gates, list) and all(isinstance(gate, dict) for gate in gates)):
        raise BadInputError("it was never gated")
    if failed := [str(gate.get("name")) for gate in gates if gate.get("passed") is not True]:
        raise BadInputError(f"it failed its gates: {', '.join(failed)}")
    if require_twin_gates and not any(str(gate.get("name")).startswith("twin_") for gate in gates):
        raise BadInputError(
            "it was gated on its hop model alone, and never flew the twin. "
            "To fly it all the same, set flight.require_twin_gates = false."
        )
    sizes = bundle.policy.input_size, bundle.policy.output_size
    if sizes != (4, 2):
        raise BadInputError("its policy maps {} numbers to {}, not 4 to 2".format(*sizes))
