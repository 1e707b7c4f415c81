"""The hopper's running cost. Every term depends on lengths alone, so no direction is favoured."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from zdp_core.hopper.hop import GRAVITY_M_S2, HopModel


@dataclass(frozen=True)
class HopCost:
    """The hopper's running cost, for position p, velocity v and the next lean u (in rad).

        c = position h(p) + velocity |v|^2 + speeding |v|^4 + lean |u|^2
            + turning max(w - free_turn_rad_s, 0)^3 + leaning max(|u| - free_lean_rad, 0)^3

    h(p) is |p|^2 near the goal, and w is the body's angular rate in stance. With `far_per_m`,
    `speeding`, `turning` and `leaning` at 0, this is the paper's quadratic cost.

    Attributes:
        far_per_m: Beyond the distance 1 / far_per_m, h grows linearly, so that the best cruising
            speed stops growing with distance.
        turning: A soft limit on w. The wheels must absorb that rate in flight, and can shed only so
            much momentum in each stance.
        carry: The fraction of their momentum that the wheels still hold a hop later. It points
            along the velocity, and counts toward w.
        leaning: A soft limit on the lean. A saturated attitude controller overshoots a large lean,
            and the next hop then needs a larger one.
    """

    position: float
    velocity: float
    lean: float
    far_per_m: float
    speeding: float
    turning: float
    free_turn_rad_s: float
    carry: float = 0.0
    leaning: float = 0.0
    free_lean_rad: float = 1.0

    def __call__(
        self, model: HopModel, x: Float[Array, "6 ..."], lean: Float[Array, "2 ..."]
    ) -> Float[Array, "..."]:
        """The cost of touching down at x and choosing this lean for the next touchdown."""
        distance2, speed2 = x[2] ** 2 + x[3] ** 2, x[4] ** 2 + x[5] ** 2
        # The pseudo-Huber function, written so that it loses no digits near the goal.
        position = 2 * distance2 / (1 + jnp.sqrt(1 + self.far_per_m**2 * distance2))
        cost = (
            self.position * position
            + (self.velocity + self.speeding * speed2) * speed2
            + self.lean * (lean[0] ** 2 + lean[1] ** 2)
        )
        if self.turning:
            cost += self.turning * self._excess_turn(model, x) ** 3
        if self.leaning:
            cost += self.leaning * _excess(lean[0] ** 2 + lean[1] ** 2, self.free_lean_rad) ** 3
        return cost

    def _excess_turn(self, model: HopModel, x: Array) -> Array:
        """From the angular momentum at impact, to first order, which keeps the cost convex."""
        falling = GRAVITY_M_S2 * model.flight_time_s / 2
        length = model.leg_length_m
        per_speed = length / (length**2 + model.inertia_kg_m2 / model.mass_kg)
        along_x, along_y = ((1 + self.carry) * x[4 + i] + falling * x[i] for i in range(2))
        return _excess(per_speed**2 * (along_x**2 + along_y**2), self.free_turn_rad_s)


def _excess(square: Array, free: float) -> Array:
    """How far the root is above `free`. The root is never taken at 0, where it has no slope."""
    return jnp.sqrt(jnp.maximum(square, free**2)) - free
