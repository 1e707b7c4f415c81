"""Small systems with commands, awkward modes and a cost that is not convex."""

import functools
import math
from dataclasses import dataclass

import jax.numpy as jnp

from zdp_core import Coordinate, MechanicalSystem, Region, System


@dataclass(frozen=True, eq=False)
class TwoLinks(MechanicalSystem):
    """An acrobot of two point masses, of 1 kg each, on links of 1 m and 1.2 m."""

    weights: tuple[float, ...] = (8.0, 8.0, 1.0, 1.0)

    name = "two_links"
    time_step_s = 0.025
    input_matrix = ((0.0,), (1.0,))
    actuated = (Coordinate("elbow", "rad"), Coordinate("elbow_rate", "rad/s"))
    unactuated = (Coordinate("shoulder", "rad"), Coordinate("momentum", "kg m^2/s"))
    region = Region.box(0.1, 0.5)
    output_region = Region.box(2.0, 6.0)

    def mass_matrix(self, q):
        coupling = 1.2 * jnp.cos(q[1])
        return jnp.array([[3.44 + 2 * coupling, 1.44 + coupling], [1.44 + coupling, 1.44]])

    def bias_forces(self, q, rate):
        spin, upper = 1.2 * jnp.sin(q[1]), -9.81 * 1.2 * jnp.sin(q[0] + q[1])
        lower = upper - 2 * 9.81 * jnp.sin(q[0])
        return jnp.array(
            [lower - spin * rate[1] * (2 * rate[0] + rate[1]), upper + spin * rate[0] ** 2]
        )

    def input_bounds(self, x):
        return jnp.full(1, -20.0, x.dtype), jnp.full(1, 20.0, x.dtype)

    def cost(self, x, u):
        return jnp.sum(jnp.asarray(self.weights, x.dtype) * x**2) + u[0] ** 2


@dataclass(frozen=True, eq=False)
class Walker(System):
    """A linear inverted pendulum whose speed is commanded. A step takes 0.3 s.

    Its foot lands `bend` times its distance squared farther ahead than asked.
    """

    bend: float = 0.0
    saturating: bool = False

    name = "walker"
    actuated = (Coordinate("foot", "m"),)
    unactuated = (Coordinate("velocity", "m/s"), Coordinate("command", "m/s"))
    input_size = 1
    region = Region.box(0.5, 0.8)
    output_region = Region.box(0.5)

    def step(self, x, u):
        foot = x[0] + self.bend * x[0] ** 2
        return jnp.stack([u[0], math.cosh(1.05) * x[1] - 3.5 * math.sinh(1.05) * foot, x[2]])

    def input_bounds(self, x):
        return jnp.full(1, -0.5, x.dtype), jnp.full(1, 0.5, x.dtype)

    def cost(self, x, u):
        square = (u[0] - 0.15 * x[2]) ** 2 + 0.5 * (x[0] - 0.15 * x[2]) ** 2
        return jnp.log1p(200 * square) / 200 if self.saturating else square


@dataclass(frozen=True, eq=False)
class Sidestepper(Walker):
    """The command changes its sign in each step, so the walker sways."""

    def step(self, x, u):
        return super().step(x, u) * jnp.array([1, 1, -1], x.dtype)

    def cost(self, x, u):
        return (u[0] + 0.15 * x[2]) ** 2 + 0.5 * (x[0] - 0.15 * x[2]) ** 2


@dataclass(frozen=True, eq=False)
class Catcher(System):
    """A capture point that doubles in each step of 1 s, and is pushed at any time in it."""

    name = "catcher"
    actuated = (Coordinate("foot", "m"),)
    unactuated = (Coordinate("clock", "s"), Coordinate("capture", "m"), Coordinate("side", "m"))
    input_size = 1
    region = Region.box(1.0, 1.0, 0.1)
    step_region = Region.box(0.0, 0.2, 0.1)
    output_region = Region.box(2.0)
    push_region = Region.box(1.0, 0.4)
    convex_cost = True

    def step(self, x, u):
        return jnp.stack([u[0], 0 * x[1], x[2] * jnp.exp(math.log(2) * (1 - x[1])) - x[0], -x[3]])

    def interrupted(self, x, push):
        after_s = abs(push[0]) * (1 - x[1])
        return jnp.stack([x[1] + after_s, x[2] * 2**after_s + push[1], x[3]])

    def input_bounds(self, x):
        return jnp.full(1, -2.0, x.dtype), jnp.full(1, 2.0, x.dtype)

    def cost(self, x, u):
        return x[0] ** 2 + 5 * x[2] ** 2


# The cost to go from a capture point c is P c^2, with P = 5 + 4 P / (1 + P).
CATCHER_GAIN = 1 - 1 / (5 + math.sqrt(21))
"""The best foot, for each metre at which the capture point ends the step."""


@functools.cache
def made(kind, **options):
    """JAX compiles a function anew for each system object."""
    return kind(**options)
