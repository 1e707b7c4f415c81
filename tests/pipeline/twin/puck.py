"""The least of twins: a free body in three dimensions, whose steps end by the clock."""

from dataclasses import dataclass
from typing import ClassVar

import mujoco
import numpy as np

import zdp

MASS_KG, STEP_S, TICK_S = 2.0, 0.1, 0.004
XML = f"""<mujoco>
  <option gravity="0 0 0"/>
  <worldbody>
    <geom type="plane" size="0 0 1" friction="0.7"/>
    <body name="puck" pos="0 0 1">
      <freejoint/>
      <geom type="box" size="0.2 0.1 0.05" mass="{MASS_KG}" rgba="0 1 0 1"/>
      <site name="middle"/>
    </body>
  </worldbody>
  <actuator><motor site="middle" gear="1 0 0 0 0 0"/></actuator>
  <sensor><framelinvel name="velocity" objtype="site" objname="middle"/></sensor>
</mujoco>"""


class Slide(zdp.System):
    name = "puck"
    actuated = (zdp.Coordinate("force", "N"),)
    unactuated = (zdp.Coordinate("error", "m"), zdp.Coordinate("speed", "m/s"))
    input_size = 1
    region, output_region = zdp.Region.box(1, 1), zdp.Region.box(50)

    def __init__(self, step_map):
        self.step_map = step_map

    def step(self, x, u):
        import jax.numpy as jnp

        return jnp.concatenate([u, self.step_map(x)])

    def input_bounds(self, x):
        return 0 * x[:1] - 50, 0 * x[:1] + 50

    def cost(self, x, u):
        return x[1] ** 2 + x[2] ** 2 + u[0] ** 2


class Thruster(zdp.Controller):
    """Holds one force through each step, so the step map is exactly linear."""

    def __init__(self, count):
        self.tick, self.force, self.asked = -1, np.zeros((count, 1)), np.zeros((count, 1))

    def sense(self, state):
        self.tick += 1
        if ended := self.tick and self.tick % round(STEP_S / TICK_S) == 0:
            self.force = self.asked
        return np.full(len(self.force), bool(ended))

    def policy_input(self, state):
        left_s = STEP_S - self.tick % round(STEP_S / TICK_S) * TICK_S
        x, speed, gain = state.qpos[:, 0], state.qvel[:, 0], self.force[:, 0] / MASS_KG * left_s
        return np.column_stack([x + (speed + gain / 2) * left_s - state.command, speed + gain])

    def control(self, state, eta):
        self.asked = eta
        return self.force


@dataclass(frozen=True)
class Spring:
    stiffness: float = 40.0
    damping: float = 16.0

    def __call__(self, z):
        return -self.stiffness * z[:, :1] - self.damping * z[:, 1:]


class PuckTwin(zdp.MujocoTwin):
    controller, system_class, step_s, settling_s = Thruster, Slide, STEP_S, 1.5
    hand_designed: ClassVar = {"spring": Spring()}

    def __init__(self, xml=XML, **attributes):
        vars(self).update(attributes, xml=xml)

    def spec(self):
        return mujoco.MjSpec.from_string(self.xml)


def idle(z):
    return 0 * z[:, :1]
