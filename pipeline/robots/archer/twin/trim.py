"""The lean at which the twin hops in place."""

from functools import lru_cache

import numpy as np

from pipeline.robots.archer.config.twin import ControllerConfig, TwinConfig
from pipeline.robots.archer.twin.flight import fly
from pipeline.robots.archer.twin.laws import RaibertLaw
from pipeline.robots.archer.twin.model import geometry_of
from pipeline.robots.archer.twin.plant import Plant
from pipeline.robots.archer.twin.trace import hops_of
from pipeline.robots.archer.twin.trial import Trial
from robot.controller import ControllerSettings
from robot.errors import BadInputError

_HOLD_STILL = RaibertLaw(0.08, 0.27, error_clip_m=0.5)
_DURATION_S = 10.0
_LAST_HOPS = 4


def _balanced_lean(twin: TwinConfig) -> tuple[float, float]:
    """The lean that puts the centre of mass above the foot, with the leg fully out."""
    plant = Plant(twin, Trial())
    foot = plant.data.xpos[plant.model.torso] + plant.model.geometry.foot_m
    x, y, z = plant.data.subtree_com[plant.model.torso] - foot
    return float(-np.arctan2(x, z)), float(-np.arctan2(y, z))


def measure_trim(twin: TwinConfig, controller: ControllerConfig) -> tuple[float, float]:
    """Let a Raibert law come to rest, and read the lean that it then asks for."""
    # A user's file may have changed since the last call. The generated model cannot have.
    return (_measure.__wrapped__ if twin.mjcf else _measure)(twin.with_fixed_trim(), controller)


@lru_cache
def _measure(twin: TwinConfig, controller: ControllerConfig) -> tuple[float, float]:
    settings = controller.settings(_balanced_lean(twin), twin.torque_limit_nm, geometry_of(twin))
    (outcome,) = fly(twin, settings, _HOLD_STILL, [Trial(_DURATION_S)])
    hops = hops_of(outcome.trace)
    if not outcome.upright or len(hops) < 2 * _LAST_HOPS:
        ending = "then stood" if outcome.upright else f"fell at {outcome.trace.time_s[-1]:.1f} s"
        raise BadInputError(
            f"the twin cannot hop in place, so it has no trim: it made {len(hops)} hops and "
            f"{ending}. Check the parameters in [twin] and the gains in [controller]."
        )
    a, b = hops.desired_lean_rad[-_LAST_HOPS:].mean(axis=0).round(5).tolist()
    return a, b


def trimmed_settings(twin: TwinConfig, controller: ControllerConfig) -> ControllerSettings:
    """The controller's settings with this twin's trim, torque limit and dimensions."""
    trim_rad = measure_trim(twin, controller)
    return controller.settings(trim_rad, twin.torque_limit_nm, geometry_of(twin))
