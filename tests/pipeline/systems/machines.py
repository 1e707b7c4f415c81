"""Textbook machines, as a user would write them."""

import jax.numpy as jnp
import numpy as np

import zdp

GRAVITY = 9.81


def named(text):
    return tuple(zdp.Coordinate(name, "") for name in text.split())


class Flowing(zdp.System):
    """One step of Runge and Kutta's classical rule, under a diagonal cost."""

    def step(self, x, u):
        slopes = [self.flow(x, u)]
        for ahead in (0.5, 0.5, 1.0):
            slopes.append(self.flow(x + ahead * self.step_s * slopes[-1], u))
        return x + self.step_s * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6

    def input_bounds(self, x):
        return tuple(jnp.full(self.input_size, each, x.dtype) for each in self.bounds)

    def cost(self, x, u):
        return jnp.sum(jnp.array(self.weights) * x**2) + self.effort * jnp.sum(u**2)


class ReactionWheel(Flowing):
    """With these weights, LQR's two slowest modes are a complex pair."""

    name, input_size, step_s, bounds = "reaction_wheel", 1, 0.02, (-0.2, 0.2)
    actuated, unactuated = named("lean lean_rate"), named("wheel_rate")
    region, output_region = zdp.Region.box(100.0), zdp.Region.box(0.4, 2.0)
    weights, effort = (10.0, 1.0, 1e-3), 10.0

    def flow(self, x, u):
        tipping = (0.486 * jnp.sin(x[0]) - u[0]) / 0.0066
        return jnp.stack([x[1], tipping, u[0] / 0.00057 - tipping])


class WheelWithItsAngle(zdp.MechanicalSystem):
    name, time_step_s, input_matrix = "reaction_wheel", 0.02, ((0.0,), (1.0,))
    actuated, unactuated = named("wheel wheel_rate"), named("lean momentum")
    region, output_region = zdp.Region.box(0.05, 0.003), zdp.Region.box(200.0, 400.0)

    def mass_matrix(self, q):
        return 0.00057 + jnp.diag(jnp.array([0.0066, 0.0]))

    def bias_forces(self, q, rate):
        return jnp.stack([-0.486 * jnp.sin(q[0]), 0.0])

    def input_bounds(self, x):
        return jnp.array([-0.2]), jnp.array([0.2])

    def cost(self, x, u):
        return 10 * x[0] ** 2 + x[2] ** 2 + 1e-3 * x[3] ** 2 + 10 * u[0] ** 2


class Multirotor(Flowing):
    """Rotors along a beam in a vertical plane. u is each one's thrust beyond that of a hover."""

    name, step_s, mass_kg, inertia_kg_m2 = "multirotor", 0.05, 0.486, 0.00383
    actuated, unactuated = named("height roll climb roll_rate"), named("place speed")
    region, output_region = zdp.Region.box(0.3, 0.3), zdp.Region.box(0.5, 0.8, 1.0, 4.0)
    weights, effort = (10.0, 10.0, 1.0, 0.04, 10.0, 1.0), 0.1

    def __init__(self, rotors=2):
        self.input_size, self.arms_m = rotors, np.linspace(0.25, -0.25, rotors)
        hover_n = self.mass_kg * GRAVITY / rotors
        self.bounds = -hover_n, 2 * hover_n

    def flow(self, x, u):
        lift, turn = GRAVITY + jnp.sum(u) / self.mass_kg, jnp.sum(self.arms_m * u)
        up, across = lift * jnp.cos(x[1]) - GRAVITY, -lift * jnp.sin(x[1])
        return jnp.stack([x[2], x[3], up, turn / self.inertia_kg_m2, x[5], across])


class SixRotors(Multirotor):
    def __init__(self):
        super().__init__(6)
