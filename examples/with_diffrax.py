"""A pendulum on a cart, whose step is an adaptive integration by diffrax.

    pip install diffrax
    zdp train examples/with_diffrax.toml --registry registry-diffrax

x = (lean, its rate, place, speed), and u is the cart's acceleration.
"""

import diffrax
import jax.numpy as jnp
from jax import Array

import zdp

LENGTH_M, STEP_S = 0.5, 0.05


def flow(_: float, x: Array, u: Array) -> Array:
    lean, rate, _, speed = x
    return jnp.stack([rate, (9.81 * jnp.sin(lean) - u[0] * jnp.cos(lean)) / LENGTH_M, speed, u[0]])


class CartPendulum(zdp.System):
    name = "cart_pendulum"
    actuated = (zdp.Coordinate("lean", "rad"), zdp.Coordinate("lean_rate", "rad/s"))
    unactuated = (zdp.Coordinate("place", "m"), zdp.Coordinate("speed", "m/s"))
    input_size = 1
    region, output_region = zdp.Region.box(0.5, 0.4), zdp.Region.box(0.5, 2.0)

    def step(self, x: Array, u: Array) -> Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(flow),
            diffrax.Tsit5(),
            t0=0.0,
            t1=STEP_S,
            dt0=STEP_S,
            y0=x,
            args=u,
            stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6),
            # The default adjoint works too, but compiles and runs far more slowly.
            adjoint=diffrax.ForwardMode(),
            # The solver tries wild inputs, and must get NaN for them, not an exception.
            max_steps=16,
            throw=False,
        )
        return solution.ys[-1]

    def input_bounds(self, x: Array) -> tuple[Array, Array]:
        return jnp.array([-10.0]), jnp.array([10.0])

    def cost(self, x: Array, u: Array) -> Array:
        return x**2 @ jnp.array([10.0, 0.5, 2.0, 1.0]) + 0.05 * u[0] ** 2
