"""The 3D hopper, sampled just before each touchdown, with its input bounds and first guess.

eta = (a, b) is the lean, with the leg's unit vector (sin a, cos a sin b, cos a cos b).
z = (x, y, vx, vy) is the body's position relative to the goal, and its velocity, in the world.
The input is the lean of the next touchdown, which the attitude controller is taken to reach.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zdp_core.hopper.cost import HopCost
from zdp_core.hopper.hop import (
    SHORTEST_FLIGHT_S,
    SLOWEST_TOUCHDOWN_M_S,
    Hop,
    HopModel,
    integrate_hop,
    touchdown_speed_squared,
)
from zdp_core.hopper.polynomial_map import HopTable
from zdp_core.region import Region
from zdp_core.system import Coordinate, System
from zdp_core.xla import sin_and_cos

_LEAN_FRAME = "world; the attitude is Rx(-b) Ry(a) Rz(yaw)"


@dataclass(frozen=True)
class PdTorqueBound:
    """The paper's input bound: the PD torque at lift-off stays within its limit, on each axis.

        |kp (u - angle) - kd rate| <= limit

    u is the lean for the next touchdown. angle and rate are the lean and its rate at lift-off.
    """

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


@dataclass(frozen=True)
class RaibertController:
    """lean = -(position_gain error + velocity_gain velocity), with error and lean limited."""

    position_gain: float
    velocity_gain: float
    max_error_m: float
    max_lean_rad: float
    is_round: bool
    """Whether the error's length is limited, smoothly, rather than each of its axes."""

    def __call__(self, z: Float[Array, "4 ..."]) -> Float[Array, "2 ..."]:
        """The lean (a, b) for z = (x, y, vx, vy)."""
        if self.is_round:
            error = z[:2] / jnp.sqrt(1 + (z[0] ** 2 + z[1] ** 2) / self.max_error_m**2)
        else:
            error = jnp.clip(z[:2], -self.max_error_m, self.max_error_m)
        lean = -(self.position_gain * error + self.velocity_gain * z[2:])
        return jnp.clip(lean, -self.max_lean_rad, self.max_lean_rad)


def leg_vector(lean: Float[Array, "2 ..."]) -> Float[Array, "3 ..."]:
    """The unit vector from foot to body."""
    sin, cos = sin_and_cos(lean)
    return jnp.stack([sin[0], cos[0] * sin[1], cos[0] * cos[1]])


def _lean_and_rate(leg: Array, leg_rate: Array) -> tuple[Array, Array]:
    """The inverse of `leg_vector`, and its rate. The clips act only on a leg that lies flat."""
    cos_a = jnp.sqrt(jnp.maximum(1 - leg[0] ** 2, 1e-4))
    sines = jnp.stack([leg[0], leg[1] / cos_a])
    sine_rates = jnp.stack(
        [leg_rate[0], (leg_rate[1] + leg[1] * leg[0] * leg_rate[0] / cos_a**2) / cos_a]
    )
    sines = jnp.clip(sines, -0.9999, 0.9999)
    cosines = jnp.sqrt(1 - sines**2)
    # XLA vectorises the arctangent, and not the arcsine.
    return jnp.arctan(sines / cosines), sine_rates / cosines


@dataclass(frozen=True, eq=False)
class Hopper(System):
    """The 3D hopper as a `System`, with one step for each hop.

    The state is x = (a, b, x, y, vx, vy) just before a touchdown: the lean in rad, the position
    relative to the goal in m, and the velocity in m/s. The input is the next touchdown's lean.

    Attributes:
        model, bound, weights: The spring-leg model, the input bounds and the running cost.
        table: A polynomial, fitted to `model` or to the twin, that replaces the integration.
        guess_max_error_m, guess_max_lean_rad, guess_is_round: The limits of the Raibert controller
            that pretrains the network and starts iLQR. Its gains are LQR's.
    """

    model: HopModel
    bound: PdTorqueBound | ReachBound
    weights: HopCost
    region: Region
    output_region: Region
    guess_max_error_m: float
    guess_max_lean_rad: float
    guess_is_round: bool
    error_region: Region | None = None
    table: HopTable | None = None
    sampled_region: Region | None = None

    name = "hopper"
    actuated = (Coordinate("a", "rad", _LEAN_FRAME), Coordinate("b", "rad", _LEAN_FRAME))
    unactuated = (
        Coordinate("x", "m", "world, less the goal"),
        Coordinate("y", "m", "world, less the goal"),
        Coordinate("vx", "m/s", "world"),
        Coordinate("vy", "m/s", "world"),
    )
    input_size = 2
    convex_cost = True
    vectorized = True

    def hop(self, x: Float[Array, "6 ..."]) -> Hop:
        """The stance and flight that follow the touchdown x."""
        leg = leg_vector(x[:2])
        if self.table is not None:
            return self.table(leg[:2], x[4:])
        return integrate_hop(self.model, leg, x[4:])

    def prepared_for(self, x: Array) -> "Hopper":
        """The step, the bounds and the first guess all need the hop, and XLA would repeat it."""
        prepared, hop = copy.copy(self), self.hop(x)
        vars(prepared)["hop"] = lambda at: hop if at is x else self.hop(at)
        return prepared

    def next_unactuated(self, x: Float[Array, "6 ..."]) -> Float[Array, "4 ..."]:
        """Omega: z at the next touchdown, which no input changes."""
        hop = self.hop(x)
        return jnp.concatenate([x[2:4] + hop.travel_m, hop.velocity_m_s])

    def step(self, x: Array, u: Array) -> Array:
        return jnp.concatenate([u, self.next_unactuated(x)])

    def input_bounds(self, x: Array) -> tuple[Array, Array]:
        hop = self.hop(x)
        return self.bound(*_lean_and_rate(hop.liftoff_leg, hop.liftoff_leg_rate), hop.flight_time_s)

    def cost(self, x: Array, u: Array) -> Array:
        return self.weights(self.model, x, u)

    def first_guess(self, x: Array) -> Array:
        return self.raibert(self.next_unactuated(x))

    def initial_policy(self, z: Array) -> Array:
        return self.raibert(z)

    def covers(self, x: Array) -> Bool[Array, "..."]:
        leg = leg_vector(x[:2])
        if self.table is not None:
            return self.table.domain.contains(leg[:2], x[4:]) & (leg[2] > 0)
        falling = touchdown_speed_squared(self.model, leg[2], x[4:])
        inward = leg[2] * jnp.sqrt(jnp.abs(falling)) - leg[0] * x[4] - leg[1] * x[5]
        return (
            (falling > SLOWEST_TOUCHDOWN_M_S**2)
            & (inward > SLOWEST_TOUCHDOWN_M_S)
            & (self.hop(x).flight_time_s > SHORTEST_FLIGHT_S)
        )

    @cached_property
    def raibert(self) -> RaibertController:
        """The Raibert controller that agrees with LQR near the goal."""
        position_gain, _, velocity_gain, _ = (-self.lqr.slope[0]).tolist()
        error_m = self.guess_max_error_m
        if self.weights.leaning:
            # A harder pull than the free lean would run a slow robot beyond recovery.
            error_m = min(error_m, self.weights.free_lean_rad / position_gain)
        limits = error_m, self.guess_max_lean_rad, self.guess_is_round
        return RaibertController(position_gain, velocity_gain, *limits)
