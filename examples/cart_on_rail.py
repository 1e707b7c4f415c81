"""The cartpole with a command and a limit: it goes where it is told, on a rail that ends.

x = (place, angle, speed, angular rate, goal), and the goal is also the last entry of z.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

import zdp
from zdp_core.cartpole import Cartpole


@dataclass(frozen=True, eq=False)
class CartOnRail(Cartpole):
    rail_m: float = 2.0

    name = "cart_on_rail"
    command_count = 1
    unactuated = (*Cartpole.unactuated, zdp.Coordinate("goal", "m", "rail"))
    region = zdp.Region.box(0.35, 0.2, 0.5)  # goals up to 0.5 m from the middle

    def cost(self, x: Array, u: Array) -> Array:
        from_goal = x[:4].at[0].add(-x[4])
        return super().cost(from_goal, u)

    def state_limits(self, x: Array) -> Array:
        return jnp.abs(x[:1]) / self.rail_m
