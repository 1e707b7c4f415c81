"""A pole, balanced on a cart that a bounded force pushes along a rail.

q = (x, angle): the cart's place, and the pole's lean from upright toward +x.
eta is the cart's place and speed; z is the lean and the pole's angular momentum about the pivot.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from zdp_core.hopper.hop import GRAVITY_M_S2
from zdp_core.mechanical import MechanicalSystem
from zdp_core.region import Region
from zdp_core.system import Coordinate


@dataclass(frozen=True, eq=False)
class Cartpole(MechanicalSystem):
    """The pole is a point mass on a light rod. Nothing has friction, and the rail has no end.

    Attributes:
        max_angle_rad, max_speed_m_s: The trained region. Its momentum is that of an upright pole
            carried along at this speed.
        state_weights: The weights of x, angle and their rates in the cost. The force has 1.
    """

    cart_kg: float = 1.0
    pole_kg: float = 0.3
    length_m: float = 0.5
    max_force_n: float = 10.0
    time_step_s: float = 0.05
    substeps: int = 1
    max_angle_rad: float = 0.5
    max_speed_m_s: float = 2.0
    state_weights: tuple[float, ...] = (40.0, 40.0, 4.0, 4.0)

    name = "cartpole"
    input_matrix = ((1.0,), (0.0,))
    actuated = (Coordinate("x", "m", "rail, less the goal"), Coordinate("vx", "m/s", "rail"))
    unactuated = (
        Coordinate("angle", "rad", "from upright, toward +x"),
        Coordinate("momentum", "kg m^2/s", "the pole's, about the pivot"),
    )
    output_region = Region.box(6.0, 6.0)

    @property
    def region(self) -> Region:  # type: ignore[override]
        return Region.box(self.max_angle_rad, self.pole_kg * self.length_m * self.max_speed_m_s)

    def mass_matrix(self, q: Array) -> Array:
        coupling = self.pole_kg * self.length_m * jnp.cos(q[1])
        return jnp.array(
            [[self.cart_kg + self.pole_kg, coupling], [coupling, self.pole_kg * self.length_m**2]]
        )

    def bias_forces(self, q: Array, rate: Array) -> Array:
        offset = self.pole_kg * self.length_m * jnp.sin(q[1])
        return jnp.array([-offset * rate[1] ** 2, -offset * GRAVITY_M_S2])

    def input_bounds(self, x: Array) -> tuple[Array, Array]:
        limit = jnp.full(1, self.max_force_n, x.dtype)
        return -limit, limit

    def cost(self, x: Array, u: Array) -> Array:
        return jnp.sum(jnp.asarray(self.state_weights, x.dtype) * x**2) + u[0] ** 2
