"""The checks that a bundle must pass before it may fly. The pull and the runtime both use them."""

from __future__ import annotations

from typing import NamedTuple

from robot import archer
from robot.bundle import Bundle
from robot.controller_settings import ControllerSettings
from robot.delivery.catalog import DEFAULT_SYSTEM
from robot.errors import BadInputError

_SIZES = (4, 2)  # (x - goal, y - goal, vx, vy) -> lean (a, b)


class Requirements(NamedTuple):
    """What the robot's settings ask of a bundle. The defaults are those of the settings."""

    torque_limit_nm: float = archer.TORQUE_LIMIT_NM
    allow_less_torque: bool = False
    require_twin_gates: bool = True


def check_readable(bundle: Bundle) -> None:
    """Raises BadInputError if no settings at all would let this code fly the bundle."""
    sizes = bundle.policy.input_size, bundle.policy.output_size
    if sizes != _SIZES:
        raise BadInputError(
            f"it is for another system: it has {sizes} inputs and outputs, and a hopper's policy "
            f"has {_SIZES}"
        )
    if bundle.manifest.get("controller") is not None:
        ControllerSettings.from_dict(bundle.manifest["controller"])


def why_unfit(bundle: Bundle, requirements: Requirements) -> str:
    """Why the bundle may not fly, or "" if it may."""
    system, gates = bundle.manifest["system"], bundle.manifest.get("gates")
    if system != DEFAULT_SYSTEM:
        return f"it is for the system {system!r}, not {DEFAULT_SYSTEM!r}"
    try:
        check_readable(bundle)
    except BadInputError as error:
        return str(error)
    if bundle.manifest.get("controller") is None:
        return "it has no controller settings"
    if not (gates and isinstance(gates, list) and all(isinstance(gate, dict) for gate in gates)):
        return "it was never gated"
    if failed := [str(gate.get("name")) for gate in gates if gate.get("passed") is not True]:
        return f"it failed its gates: {', '.join(failed)}"
    on_twin = any(str(gate.get("name")).startswith("twin_") for gate in gates)
    if requirements.require_twin_gates and not on_twin:
        return (
            "it was gated on its hop model alone, and never flew the twin. "
            "To fly it all the same, set flight.require_twin_gates = false."
        )
    gated = ControllerSettings.from_dict(bundle.manifest["controller"])
    if gated.torque_limit_nm > requirements.torque_limit_nm and not requirements.allow_less_torque:
        return (
            f"it was gated at {gated.torque_limit_nm:g} N m, and may fall with the "
            f"{requirements.torque_limit_nm:g} of board.torque_limit_nm. "
            "To fly it all the same, set flight.allow_less_torque = true."
        )
    return ""
