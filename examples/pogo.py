"""A hopper from a MuJoCo model of your own. The policy chooses the leg's angle at touchdown."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

import zdp

GRAVITY_M_S2, LEG_M, THRUST_N, MOST_RAD = 9.81, 0.575, 75.0, 0.4


class Hop(zdp.System):
    """From one touchdown to the next. x is (eta, z), and the input is the next leg angle."""

    name = "pogo"
    actuated = (zdp.Coordinate("leg_angle", "rad", "from the vertical, foot forward"),)
    unactuated = (zdp.Coordinate("error", "m", "from the goal"), zdp.Coordinate("speed", "m/s"))
    input_size = 1
    region, output_region = zdp.Region.box(1.0, 1.0), zdp.Region.box(MOST_RAD)

    def __init__(self, step_map: Callable[[Array], Array]) -> None:
        self.step_map = step_map  # from x to the next z, fitted to the twin

    def step(self, x: Array, u: Array) -> Array:
        return jnp.concatenate([u, self.step_map(x)])

    def input_bounds(self, x: Array) -> tuple[Array, Array]:
        return jnp.array([-MOST_RAD]), jnp.array([MOST_RAD])

    def cost(self, x: Array, u: Array) -> Array:
        return x[1] ** 2 + 0.5 * x[2] ** 2 + 20 * u[0] ** 2


class Hopping(zdp.Controller):
    """Swings the leg in flight. In stance it levels the torso, and thrusts as the leg extends."""

    def __init__(self, count: int) -> None:
        self.in_stance, self.landed_at_m = np.zeros(count, bool), np.full(count, LEG_M)

    def sense(self, state: zdp.TwinState) -> np.ndarray:
        """A step ends at each touchdown."""
        touching = state.sensor("toe")[:, 0] > 0
        landed = touching & ~self.in_stance & (state.qvel[:, 1] < 0)
        self.in_stance = landed | (self.in_stance & (touching | (state.qvel[:, 1] < 0)))
        self.landed_at_m = np.where(landed, state.qpos[:, 1], self.landed_at_m)
        return landed

    def policy_input(self, state: zdp.TwinState) -> np.ndarray:
        """z at the coming touchdown, from a ballistic flight down to the height of the last."""
        (x, up, *_), (speed, rise, *_) = state.qpos.T, state.qvel.T
        above_m = np.maximum(up - self.landed_at_m, 0)
        flight_s = (rise + np.sqrt(rise**2 + 2 * GRAVITY_M_S2 * above_m)) / GRAVITY_M_S2
        return np.column_stack([x + speed * flight_s - state.command, speed])

    def control(self, state: zdp.TwinState, eta: np.ndarray) -> np.ndarray:
        (_, _, pitch, hip, _), (_, _, pitch_rate, hip_rate, leg_rate) = state.qpos.T, state.qvel.T
        swing_nm = 60 * (eta[:, 0] - pitch - hip) - 4 * (pitch_rate + hip_rate)
        hip_nm = np.where(self.in_stance, 40 * pitch + 8 * pitch_rate, swing_nm)
        return np.column_stack([hip_nm, THRUST_N * (self.in_stance & (leg_rate < 0))])

    def reached(self, state: zdp.TwinState, eta: np.ndarray) -> np.ndarray:
        return state.qpos[:, 2:3] + state.qpos[:, 3:4]  # the leg's angle as it lands


@dataclass(frozen=True)
class Raibert:
    """The hand-designed baseline. It explores for the fit, and the policy is compared with it."""

    speed_gain: float = 0.22
    error_gain: float = 0.05
    most_error_m: float = 1.0

    def __call__(self, z: np.ndarray) -> np.ndarray:
        error_m = z[:, :1].clip(-self.most_error_m, self.most_error_m)
        return self.speed_gain * z[:, 1:] + self.error_gain * error_m


class PogoTwin(zdp.MujocoTwin):
    model_file = Path(__file__).with_name("pogo.xml")
    controller, system_class, step_s = Hopping, Hop, 0.5
    hand_designed: ClassVar = {"raibert": Raibert()}
    noise = dict.fromkeys(("forward", "pitch", "hip"), (0.001, 0.01))  # of position and velocity


class Pogo(zdp.FittedRobot):
    def twin(self) -> PogoTwin:
        return PogoTwin()
