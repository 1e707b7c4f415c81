"""Which touchdown leans one flight can reach, from the lean and its rate at lift-off."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array


@dataclass(frozen=True)
class PdTorqueBound:
    """The authors' rule: |kp (u - angle) - kd rate| <= limit on each axis."""

    kp: float
    kd: float
    limit: float

    def __call__(self, angle: Array, rate: Array, flight_time_s: Array) -> tuple[Array, Array]:
        """The lowest and the highest lean, in radians."""
        centre = angle + self.kd / self.kp * rate
        return centre - self.limit / self.kp, centre + self.limit / self.kp


@dataclass(frozen=True)
class ReachBound:
    """The leans at which wheels of limited torque can bring the body to rest, on each axis.

    Full acceleration A one way and then the other, for a time T in all, ends at
    angle + rate T / 2 +- (A T^2 / 4 - rate^2 / (4 A)). The interval is empty if the rate cannot
    be stopped in time. The wheels' top speed is left out.
    """

    acceleration_rad_s2: float
    max_lean_rad: float

    def __call__(self, angle: Array, rate: Array, flight_time_s: Array) -> tuple[Array, Array]:
        """The lowest and the highest lean, in radians."""
        centre = angle + rate * flight_time_s / 2
        acceleration = self.acceleration_rad_s2
        reach = acceleration * flight_time_s**2 / 4 - rate**2 / (4 * acceleration)
        return (
            jnp.maximum(centre - reach, -self.max_lean_rad),
            jnp.minimum(centre + reach, self.max_lean_rad),
        )
