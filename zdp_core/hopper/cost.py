"""The hopper's running cost. Every term depends on lengths alone, so no direction is favoured."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from zdp_core.hopper.hop import GRAVITY_M_S2, HopModel


@dataclass(frozen=True)
class HopCost:
    """Weights on squared position, velocity and lean, and four terms that keep a real robot up.

    With `far_per_m`, `speeding`, `turning` and `leaning` at 0, the cost is the paper's quadratic.

    Attributes:
        far_per_m: Beyond 1 / far_per_m from the goal the position term grows linearly, so that
            the best cruising speed stops growing with distance.
        speeding: Weight on the fourth power of speed.
        turning: Weight on the cube of the body's rate in stance, in excess of `free_turn_rad_s`.
            The wheels must take up that rate in flight, and can shed only so much momentum in
            each stance. This is a soft, round limit on it.
        carry: The share of their momentum that the wheels still hold a hop later. That momentum
            points along the velocity, and counts toward the rate.
        leaning: Weight on the cube of the lean, in excess of `free_lean_rad`. A saturated tracker
            overshoots a large lean, and the next hop then needs a larger one.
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
