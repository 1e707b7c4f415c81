"""A pulled bundle, loaded and ready to fly this robot."""

from __future__ import annotations

from dataclasses import dataclass, replace

from robot.controller import ControllerSettings, Law
from robot.errors import BadInputError, RefusedError
from robot.fit_to_fly import why_unfit
from robot.lead import lead_s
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
    lead_s: float = 0.0


def load_flyable(installed: Installed, settings: RobotSettings) -> Flyable:
    """Raises ZdpError unless the bundle is whole and fit to fly."""
    bundle = installed.load()
    try:
        if cause := why_unfit(bundle, settings.demands):
            raise BadInputError(cause)
        gated = ControllerSettings.from_dict(bundle.manifest["controller"])
        law = BoundPolicy(bundle.policy)
    except BadInputError as error:
        raise RefusedError(f"version {installed.version} may not fly: {error}") from error
    limit_nm = wire_limit_nm(min(gated.torque_limit_nm, settings.board.torque_limit_nm))
    controller = replace(gated, torque_limit_nm=limit_nm)
    lead = lead_s(bundle.policy, gated.cruise_lean_s_m)
    return Flyable(
        installed, installed.version, law, bundle.sha256, controller, gated.torque_limit_nm, lead
    )
