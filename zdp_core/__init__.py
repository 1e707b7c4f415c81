"""The mathematics of Zero Dynamics Policies, as pure JAX functions."""

from zdp_core.gradient import GradientTask, ShardSum
from zdp_core.ilqr.solution import Solution, SolverOptions, Status
from zdp_core.ilqr.solve import solve
from zdp_core.loss import invariance_loss
from zdp_core.mechanical import MechanicalSystem
from zdp_core.policy import PolicyNetwork, Weights, pretrain
from zdp_core.region import Region
from zdp_core.system import Coordinate, System

__all__ = [
    "Coordinate",
    "GradientTask",
    "MechanicalSystem",
    "PolicyNetwork",
    "Region",
    "ShardSum",
    "Solution",
    "SolverOptions",
    "Status",
    "System",
    "Weights",
    "invariance_loss",
    "pretrain",
    "solve",
]
