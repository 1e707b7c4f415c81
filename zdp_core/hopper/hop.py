"""One hop of a body on a massless spring leg: impact, stance and ballistic flight.

Vectors are in the world frame, z up, with components on the first axis and any batch axes after.
The leg's unit vector n points from the foot to the body. In stance, with leg length r and angular
momentum L about the foot (per unit mass, as is the body's inertia J):

    n' = L x n / (r^2 + J)      L' = -g r n x e_z      r'' = r |n'|^2 - g n_z - (k / m)(r - l)
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from zdp_core.mechanical import RungeKutta

GRAVITY_M_S2 = 9.81

# Floors that keep a hopeless state finite. `Hopper.covers` excludes the states that reach them.
SLOWEST_TOUCHDOWN_M_S = 0.2
SHORTEST_FLIGHT_S = 0.02


@dataclass(frozen=True)
class HopModel:
    """A rigid body on a massless spring leg, whose foot does not slip.

    Attributes:
        mass_kg, leg_length_m, stiffness_n_m: The body's mass, and the leg's rest length and spring.
        flight_time_s: The flight time of a hop in place. It sets the vertical speed at touchdown.
        inertia_kg_m2: The body's inertia in roll and pitch. The body turns with the leg in stance.
        energy_coupling: How much horizontal speed and lean take from the vertical speed at
            touchdown. With 1 the total energy is constant, and with 0 the vertical speed is.
    """

    mass_kg: float
    leg_length_m: float
    stiffness_n_m: float
    flight_time_s: float
    inertia_kg_m2: float
    energy_coupling: float


class Hop(NamedTuple):
    """From just before one touchdown to just before the next. Vectors are horizontal parts."""

    travel_m: Float[Array, "2 ..."]
    velocity_m_s: Float[Array, "2 ..."]
    liftoff_leg: Float[Array, "2 ..."]
    liftoff_leg_rate: Float[Array, "2 ..."]
    flight_time_s: Float[Array, "..."]


def touchdown_speed_squared(model: HopModel, leg_z: Array, velocity: Array) -> Array:
    """The square of the vertical speed at touchdown. Negative if the energy does not suffice."""
    in_place = (GRAVITY_M_S2 * model.flight_time_s / 2) ** 2
    lowered = 2 * GRAVITY_M_S2 * model.leg_length_m * (1 - leg_z)
    return in_place + model.energy_coupling * (lowered - velocity[0] ** 2 - velocity[1] ** 2)


def _cross(a: Any, b: Any) -> tuple[Array, Array, Array]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def _stance_rates(model: HopModel, state: Array) -> Array:
    r, r_rate, n, momentum = state[0], state[1], state[2:5], state[5:]
    inverse = 1 / (r * r + model.inertia_kg_m2 / model.mass_kg)
    turn = [inverse * part for part in _cross(momentum, n)]
    spring = model.stiffness_n_m / model.mass_kg * (model.leg_length_m - r)
    radial = r * sum(part * part for part in turn) - GRAVITY_M_S2 * n[2] + spring
    weight = GRAVITY_M_S2 * r
    return jnp.stack([r_rate, radial, *turn, -weight * n[1], weight * n[0], jnp.zeros_like(r)])


def _stance(model: HopModel, start: Array, steps: int) -> Array:
    """RK4 to the lift-off of an upright leg, then two Newton steps in time to the true one."""
    frequency = (model.stiffness_n_m / model.mass_kg) ** 0.5
    sag = jnp.arctan(GRAVITY_M_S2 * start[4] / (frequency * -start[1]))
    regular = (jnp.pi + 2 * sag) / frequency / steps

    # One Runge-Kutta stage per iteration: with a whole step in the loop's body, XLA's CPU
    # fusion recomputes the earlier stages inside the later ones, many times over.
    def stage(step: RungeKutta, plan: tuple[Array, ...]) -> tuple[RungeKutta, None]:
        ahead, weight, is_last, is_newton = plan
        compression, extending = model.leg_length_m - step.start[0], step.start[1]
        remaining = compression / jnp.maximum(extending, SLOWEST_TOUCHDOWN_M_S)
        dt = jnp.where(is_newton, jnp.clip(remaining, -4 * regular, 4 * regular), regular)
        change = dt * _stance_rates(model, step.probe)
        end = step.end + weight * change
        state = jnp.where(is_last, end, step.start)
        return RungeKutta(state, state + ahead * change, end), None

    index = jnp.arange(4 * (steps + 2))
    ahead = jnp.array([1 / 2, 1 / 2, 1, 0], start.dtype)[index % 4]
    weight = jnp.array([1 / 6, 1 / 3, 1 / 3, 1 / 6], start.dtype)[index % 4]
    plan = (ahead, weight, index % 4 == 3, index >= 4 * steps)
    return jax.lax.scan(stage, RungeKutta(start, start, start), plan)[0].start


def integrate_hop(
    model: HopModel, leg: Float[Array, "3 ..."], velocity: Float[Array, "2 ..."], steps: int = 8
) -> Hop:
    """The hop that begins with this leg vector and horizontal velocity, the body not turning."""
    falling = touchdown_speed_squared(model, leg[2], velocity)
    incoming = (*velocity, -jnp.sqrt(jnp.maximum(falling, SLOWEST_TOUCHDOWN_M_S**2)))

    # Impact: the foot sticks. Speed along the leg and angular momentum about the foot carry over.
    along = jnp.minimum(sum(leg[i] * incoming[i] for i in range(3)), -SLOWEST_TOUCHDOWN_M_S)
    momentum = [model.leg_length_m * part for part in _cross(leg, incoming)]
    start = jnp.stack([jnp.full_like(along, model.leg_length_m), along, *leg, *momentum])

    end = _stance(model, start, steps)
    rates = _stance_rates(model, end)
    outgoing = end[1] * end[2:5] + end[0] * rates[2:5]

    # Flight ends at the height where it began, so that z' does not depend on the next lean.
    flight = jnp.maximum(2 * outgoing[2] / GRAVITY_M_S2, SHORTEST_FLIGHT_S)
    travel = end[0] * end[2:4] - model.leg_length_m * leg[:2] + flight * outgoing[:2]
    return Hop(travel, outgoing[:2], end[2:4], rates[2:4], flight)
