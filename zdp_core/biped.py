"""A planar biped at a commanded speed, sampled just before each touchdown.

eta is the foothold: where the swinging foot lands, ahead of the centre of mass. z is the centre of
mass ahead of the stance foot, the angular momentum about that foot over mass and height, the length
of the step before, and the command. The input is the next foothold. All are 0 when it steps in
place.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float

from zdp_core.region import Region
from zdp_core.step_map import StepMap
from zdp_core.system import Coordinate, System

INPUTS = dict.fromkeys(("foothold", "ahead", "velocity", "last_step"), 1)
# The first three are z after the step. The last is the step's mean speed.
OUTPUTS = dict.fromkeys(("ahead", "velocity", "last_step", "speed"), 1)
_GAIT_DEGREE = 5
_FREE_REACH, _STRETCHING, _CHANGING = 0.9, 300.0, 1e4


def predict(step_map: StepMap, x: Any) -> list[Any]:
    """`OUTPUTS` from the first four entries of x."""
    after = step_map({name: x[i][None] for i, name in enumerate(INPUTS)})
    return [after[name][0] for name in OUTPUTS]


def gait_of(step_map: StepMap, speed_m_s: float) -> Float[np.ndarray, " 4"]:
    """The `INPUTS` that a step repeats at this mean speed. Raises ValueError if there are none."""
    found = scipy.optimize.root(
        lambda x: np.subtract(predict(step_map, x), [*x[1:], speed_m_s]), np.zeros(4), method="lm"
    )
    if not np.abs(found.fun).max() < 1e-8:
        raise ValueError(f"the step map has no gait at {speed_m_s:g} m/s")
    return found.x


@dataclass(frozen=True, eq=False)
class Biped(System):
    """The fitted step map, with its bounds and its cost.

    Attributes:
        trim: The map's inputs when it steps in place.
        reach_m: The farthest that either foot may be from the centre of mass.
        swing_m: The farthest that a foot can swing in one step.
        caution: Weight on the foothold's distance from the gait's. The velocity's has 1.
        free_change_m: A soft limit on the foothold's distance from the one that would keep the
            speed. 0: none.
    """

    step_map: StepMap
    trim: tuple[float, ...]
    reach_m: float
    step_length_m: float
    swing_m: float
    caution: float
    region: Region
    output_region: Region
    error_region: Region
    free_change_m: float = 0.0

    name = "biped"
    actuated = (Coordinate("foothold", "m", "ahead of the centre of mass"),)
    unactuated = (
        Coordinate("ahead", "m", "the centre of mass, from the stance foot"),
        Coordinate("velocity", "m/s", "angular momentum about that foot, over mass and height"),
        Coordinate("last_step", "m", "the stance foot, from the one before"),
        Coordinate("command", "m/s"),
    )
    input_size = 1
    # It is convex in all that a plan can change. The command is not among that.
    convex_cost = True
    vectorized = True

    def next_unactuated(self, x: Float[Array, "5 ..."]) -> Float[Array, "4 ..."]:
        """z at the next touchdown, which no input changes."""
        after = predict(self.step_map, [x[i] + self.trim[i] for i in range(4)])
        return jnp.stack([*(after[i] - self._in_place[i] for i in range(3)), x[4]])

    def step(self, x: Array, u: Array) -> Array:
        return jnp.concatenate([u, self.next_unactuated(x)])

    def input_bounds(self, x: Array) -> tuple[Array, Array]:
        ahead, _, last_step, _ = self.next_unactuated(x)
        # The step is ahead + u long, and the foot swings over the last step as well.
        spans = (
            (self.reach_m, 0 * ahead),
            (self.step_length_m, ahead),
            (self.swing_m, ahead + last_step),
        )
        lower = jnp.max(jnp.stack([-most - used for most, used in spans]), axis=0)
        return lower[None], jnp.min(jnp.stack([most - used for most, used in spans]), axis=0)[None]

    def cost(self, x: Array, u: Array) -> Array:
        foothold, velocity = (
            x[4] * jnp.polyval(jnp.asarray(p, x.dtype), x[4]) for p in self._gaits
        )
        # A stance leg that trails beyond its reach would lose its grip.
        stretched = jnp.maximum(jnp.abs(x[1]) / self.reach_m - _FREE_REACH, 0)
        cost = (
            (x[2] - velocity) ** 2
            + self.caution * (u[0] - foothold) ** 2
            + _STRETCHING * stretched**3
        )
        if self.free_change_m:
            # Hard braking just after a push takes the longest step, which the twin overshoots.
            keeping = float(self._gaits[0, -1] / self._gaits[1, -1]) * x[2]
            cost += _CHANGING * jnp.maximum(jnp.abs(x[0] - keeping) - self.free_change_m, 0) ** 3
        return cost

    @cached_property
    def _in_place(self) -> list[float]:
        return [float(value) for value in predict(self.step_map, np.array(self.trim))]

    @cached_property
    def _gaits(self) -> np.ndarray:
        """A gait's foothold and velocity over its mean speed, as two polynomials in that speed."""
        speeds = np.append(np.linspace(-1, 1, 12), [-0.02, 0.02]) * self.region.half_widths[3]
        gaits = np.array([gait_of(self.step_map, speed) - self.trim for speed in speeds])
        # The slope at rest has to be exact, or a slow gait would not be free of cost.
        weights = np.append(np.abs(speeds[:-2]), [100, 100])
        return np.polyfit(speeds, gaits[:, [0, 2]] / speeds[:, None], _GAIT_DEGREE - 1, w=weights).T
