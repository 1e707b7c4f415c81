"""The step-to-step model that a humanoid's policy is trained on. `Pendulum` has the equations.

Every coordinate is a distance from the commanded gait, so the gait is 0 at any command and moment.

    z    the capture point (x, y), the led swinging foot (x, y), the time since touchdown,
         and the forward and sideways commands
    eta  the capture point's offset from the foot as it lands (x, y), and the time of the step
    x    the foothold (x, y), the time of the step, and z
    u    the foothold, from that of stepping in place, and the time to spare beyond the earliest
         landing there. The leg's reach and the swing's limit are then bounds on u.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pipeline.robots.humanoid.control.pendulum import Pendulum
from zdp_core import Coordinate, Region, System

# The hardest push that is trained for, as a change of the capture point, in longest steps.
_HARDEST_PUSH = 1.0
# The farthest that the swinging foot strays from its path, likewise.
_SCATTER = 0.1
# In this fraction of the pushes only time passes. A policy that is unsure of a step's last moments
# puts off the touchdown again and again.
_NO_PUSH = 0.3
# No push comes in this last fraction of a step.
_FIXED = 0.08
# A push is half as hard where the capture point's error is already this many longest steps.
_CALM = 0.15
# At an error of about this many longest steps, the first guess is a quick step.
_HURRY = 0.18
# A step from the edge of `step_region` uses this fraction of the room that the gaits leave.
_ROOM_USED = 0.6
_FROM_GAIT = "from the gait's. x is along the heading, and y toward the swinging leg"


@dataclass(frozen=True, eq=False)
class Walker(System):
    """A pendulum that steps, at commands up to these speeds.

    Attributes:
        capture_weight, time_weight: The cost of the capture point's error and, in m^2/s^2, of the
            step time's. The foothold's has a weight of 1.
        name: Says which body the policy is for.
    """

    pendulum: Pendulum
    forward_m_s: float
    sideways_m_s: float
    capture_weight: float
    time_weight: float
    name: str = "humanoid"

    actuated = (
        Coordinate("offset_x", "m", f"the capture point less the landing foot, {_FROM_GAIT}"),
        Coordinate("offset_y", "m"),
        Coordinate("step_time", "s", "from touchdown to touchdown, less the gait's"),
    )
    unactuated = (
        Coordinate("capture_x", "m", f"the capture point, {_FROM_GAIT}"),
        Coordinate("capture_y", "m"),
        Coordinate("foot_x", "m", "the swinging foot, led by a third of the time left, likewise"),
        Coordinate("foot_y", "m"),
        Coordinate("clock", "s", "since touchdown"),
        Coordinate("forward", "m/s", "the command"),
        Coordinate("sideways", "m/s", "the command, toward the swinging leg"),
    )
    input_size = 3
    convex_cost = True
    vectorized = True
    # When the push comes, its size and direction, and the scatter of the foot.
    push_region = Region(((1, 1.0), (2, 1.0), (2, 1.0)))
    pushed_fraction = 0.9

    def __post_init__(self) -> None:
        far, step_s = self.pendulum.longest_m, self.pendulum.step_s
        commands = self.forward_m_s, self.sideways_m_s
        regions = {
            "region": Region.box(
                1.5 * far, 1.2 * far, 1.5 * far, 0.8 * far, 1.5 * step_s, *commands
            ),
            "step_region": Region.box(*self._mendable_m(), 0.2 * far, 0.1 * far, 0, *commands),
            "output_region": Region.box(far, 0.8 * far, 0.7 * step_s),
            "error_region": Region.box(0.05 * far, 0.025 * far, 0.05 * step_s),
        }
        vars(self).update(regions)

    def next_unactuated(self, x: Array) -> Array:
        """z as the next step begins, in the mirrored frame of the foot that has landed."""
        miss, step = self.split(x)[0][:2], x[:2]
        return jnp.stack([miss[0], -miss[1], -step[0], step[1], 0 * x[7], x[8], -x[9]])

    def planned(self, z: Array, u: Array) -> Array:
        """The state in which the foot, at z, is on its way to where u sends it."""
        p, gait = self.pendulum, self.pendulum.gait(z[5:])
        foothold = jnp.stack([u[0], u[1] + p.width_m])
        until_s = self._earliest_s(z, foothold) + self._spare_s + u[2]
        return jnp.concatenate([foothold - gait.step, (until_s - p.step_s)[None], z])

    def input_for(self, eta: Array, z: Array) -> Array:
        """The u for which `planned` has this eta."""
        p = self.pendulum
        foothold = self.to_state(eta, z)[:2] + p.gait(z[5:]).step
        spare_s = p.step_s + eta[2] - self._earliest_s(z, foothold)
        return jnp.stack([foothold[0], foothold[1] - p.width_m, spare_s - self._spare_s])

    def step(self, x: Array, u: Array) -> Array:
        return self.planned(self.next_unactuated(x), u)

    def track(self, x: Array, psi: Callable[[Array], Array]) -> Array:
        z = self.next_unactuated(x)
        return self.input_for(psi(z), z)

    def interrupted(self, x: Array, push: Array) -> Array:
        """The step goes as planned until the push, which most often comes early or late in it."""
        p, gait, clock = self.pendulum, self.pendulum.gait(x[8:]), x[7]
        left_s = p.step_s + x[2] - clock
        after_s = jnp.sin(jnp.pi / 2 * push[0]) ** 2 * jnp.maximum(left_s - _FIXED * p.step_s, 0)
        foothold = gait.step + x[:2]
        way = (foothold - p.gait_foot(gait, clock) - x[5:7]) * (1 - after_s / left_s) ** 2
        size = jnp.maximum(push[1:3] @ push[1:3] - _NO_PUSH, 0) / (1 - _NO_PUSH)
        kick, scatter = size * push[1:3], push[3:] * (push[3:] @ push[3:]) ** 4
        calm = 1 / (1 + x[3:5] @ x[3:5] / (_CALM * p.longest_m) ** 2)
        capture = p.later_error(x[3:5], after_s) + calm * _HARDEST_PUSH * p.longest_m * kick
        foot = (
            foothold - way - p.gait_foot(gait, clock + after_s) + _SCATTER * p.longest_m * scatter
        )
        return jnp.concatenate([capture, foot, (clock + after_s)[None], x[8:]])

    def first_guess(self, x: Array) -> Array:
        """A step to the capture point, which is the quicker the farther that is from the gait's."""
        p, z, (lower, upper) = self.pendulum, self.next_unactuated(x), self.input_bounds(x)
        hurry = jnp.tanh((z[0] ** 2 + z[1] ** 2) / (_HURRY * p.longest_m) ** 2)
        longer_s = hurry * (p.quickest_s - p.step_s) / 2
        u = self.input_for(jnp.stack([0 * hurry, 0 * hurry, longer_s]), z)
        return jnp.clip(u, lower, upper)

    def input_bounds(self, x: Array) -> tuple[Array, Array]:
        p, one = self.pendulum, jnp.ones_like(x[0])
        lower = -p.longest_m, p.narrowest_m - p.width_m, -self._spare_s
        upper = p.longest_m, p.widest_m - p.width_m, p.step_s - self._spare_s
        return jnp.stack([each * one for each in lower]), jnp.stack([each * one for each in upper])

    def cost(self, x: Array, u: Array) -> Array:
        capture = x[3] ** 2 + x[4] ** 2
        return x[0] ** 2 + x[1] ** 2 + self.time_weight * x[2] ** 2 + self.capture_weight * capture

    def to_state(self, eta: Array, z: Array) -> Array:
        return jnp.concatenate([self._landing_error(z, eta[2]) - eta[:2], eta[2:], z])

    def split(self, x: Array) -> tuple[Array, Array]:
        return jnp.concatenate([self._landing_error(x[3:], x[2]) - x[:2], x[2:3]]), x[3:]

    def _mendable_m(self) -> list[float]:
        """The capture point's errors that one step mends at any command, well within its limits."""
        p, commands = self.pendulum, (self.forward_m_s, self.sideways_m_s)
        if limit := p.beyond(*commands):
            raise ValueError(
                f"walking at {self.forward_m_s:g} m/s forward and {self.sideways_m_s:g} m/s "
                f"sideways is beyond the {limit}"
            )
        rooms, errors = p.rooms_m(*commands), np.linspace(0, p.longest_m, 1001)
        least = np.reshape(list(rooms.values()), (2, 2)).min(axis=1)
        later = p.later_error(np.stack([errors, errors]), np.array(p.step_s))
        return [float(np.interp(_ROOM_USED * least[i], later[i], errors)) for i in range(2)]

    def _landing_error(self, z: Array, longer_s: Array) -> Array:
        """The capture point as a step ends that is this much longer, from the gait's at its end."""
        p, gait = self.pendulum, self.pendulum.gait(z[5:])
        return p.landing_capture(gait, z[:2], z[4], p.step_s + longer_s) - gait.step - gait.offset

    def _earliest_s(self, z: Array, foothold: Array) -> Array:
        p = self.pendulum
        return p.earliest_s(foothold - p.gait_foot(p.gait(z[5:]), z[4]) - z[2:4], z[4])

    @cached_property
    def _spare_s(self) -> float:
        """The time to spare when stepping in place."""
        return float(self.pendulum.step_s - self.pendulum.earliest_s(np.zeros(2), np.zeros(())))
