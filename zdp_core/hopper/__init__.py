"""The 3D hopper."""

from zdp_core.hopper.cost import HopCost
from zdp_core.hopper.hop import HopModel
from zdp_core.hopper.polynomial_map import fit_table
from zdp_core.hopper.system import Hopper, PdTorqueBound, ReachBound

__all__ = ["HopCost", "HopModel", "Hopper", "PdTorqueBound", "ReachBound", "fit_table"]
