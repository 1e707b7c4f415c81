"""The hopper's running cost. Every term depends on lengths alone, so no direction is favoured."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float


@dataclass(frozen=True)
class HopCost:
    """Weights on squared position, velocity and lean.

    Attributes:
        far_per_m: Beyond 1 / far_per_m from the goal the position term grows linearly, so that
            the best cruising speed stops growing with distance. 0 keeps it quadratic.
        speeding: Weight on the fourth power of speed.
    """

    position: float
    velocity: float
    lean: float
    far_per_m: float
    speeding: float

    def __call__(
        self, z: Float[Array, "4 ..."], lean: Float[Array, "2 ..."]
    ) -> Float[Array, "..."]:
        """The cost of touching down at z and choosing this lean for the next touchdown."""
        distance2, speed2 = z[0] ** 2 + z[1] ** 2, z[2] ** 2 + z[3] ** 2
        # The pseudo-Huber function, written so that it loses no digits near the goal.
        position = 2 * distance2 / (1 + jnp.sqrt(1 + self.far_per_m**2 * distance2))
        return (
            self.position * position
            + (self.velocity + self.speeding * speed2) * speed2
            + self.lean * (lean[0] ** 2 + lean[1] ** 2)
        )
