"""A pole on a cart, whose step is MuJoCo's own, through MJX.

    pip install mujoco-mjx
    zdp train examples/with_mjx.toml --registry registry-mjx

x = (lean, its rate, place, speed), and u is the force on the cart. A model with a joint limit works
too, but trains far more slowly, since each step then runs MJX's constraint solver.
"""

import jax.numpy as jnp
import mujoco
from jax import Array
from mujoco import mjx

import zdp

MODEL = """
<mujoco>
  <option timestep="0.05"/>
  <default><geom contype="0" conaffinity="0"/></default>
  <worldbody>
    <body name="cart">
      <joint name="rail" type="slide" axis="1 0 0"/>
      <geom size="0.1" mass="1.2"/>
      <body name="pole">
        <joint axis="0 1 0"/>
        <geom pos="0 0 0.6" size="0.05" mass="0.2"/>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="rail"/></actuator>
</mujoco>
"""


class PoleOnCart(zdp.System):
    name = "pole_on_cart"
    actuated = (zdp.Coordinate("lean", "rad"), zdp.Coordinate("lean_rate", "rad/s"))
    unactuated = (zdp.Coordinate("place", "m"), zdp.Coordinate("speed", "m/s"))
    input_size = 1
    region, output_region = zdp.Region.box(0.5, 0.4), zdp.Region.box(0.5, 2.0)

    def __init__(self) -> None:
        self.model = mjx.put_model(mujoco.MjModel.from_xml_string(MODEL))

    def step(self, x: Array, u: Array) -> Array:
        lean, rate, place, speed = x
        start = {"qpos": jnp.stack([place, lean]), "qvel": jnp.stack([speed, rate]), "ctrl": u}
        end = mjx.step(self.model, mjx.make_data(self.model).replace(**start))
        return jnp.stack([end.qpos[1], end.qvel[1], end.qpos[0], end.qvel[0]])

    def input_bounds(self, x: Array) -> tuple[Array, Array]:
        return jnp.array([-12.0]), jnp.array([12.0])

    def cost(self, x: Array, u: Array) -> Array:
        return x**2 @ jnp.array([10.0, 0.5, 2.0, 1.0]) + 0.03 * u[0] ** 2
