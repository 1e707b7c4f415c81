"""The optimal control problem that training imitates, solved on line. Imports JAX."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from zdp_core import Coordinate, SolverOptions, System, solve

# Every call is padded to this many samples, so that the solver is compiled once.
_BATCH = 4


class _FromFlight(System):
    """A system whose plans may begin in the air, marked by a last coordinate of 1.

    That first step leaves z alone, and its input is the lean of the coming touchdown. So the plan
    starts from the flight that was measured, and not from a model of the stance before it.
    """

    def __init__(self, hopper: System, max_lean_rad: float) -> None:
        self._hopper, self._max_lean_rad = hopper, max_lean_rad
        self.actuated, self.input_size = hopper.actuated, hopper.input_size
        self.unactuated = (*hopper.unactuated, Coordinate("in_flight", ""))
        self.vectorized = hopper.vectorized

    def step(self, x: Array, u: Array) -> Array:
        landed = self._hopper.to_state(u, self._hopper.split(x[:-1])[1])
        after = jnp.where(x[-1] > 0.5, landed, self._hopper.step(self._on_ground(x), u))
        return jnp.concatenate([after, jnp.zeros_like(x[-1:])])

    def input_bounds(self, x: Array) -> tuple[Array, Array]:
        low, high = self._hopper.input_bounds(self._on_ground(x))
        in_flight, most = x[-1] > 0.5, self._max_lean_rad
        return jnp.where(in_flight, -most, low), jnp.where(in_flight, most, high)

    def cost(self, x: Array, u: Array) -> Array:
        return self._hopper.cost(x[:-1], u)

    def first_guess(self, x: Array) -> Array:
        at_touchdown = self._hopper.initial_policy(self._hopper.split(x[:-1])[1])
        return jnp.where(x[-1] > 0.5, at_touchdown, self._hopper.first_guess(self._on_ground(x)))

    def covers(self, x: Array) -> Array:
        return self._hopper.covers(self._on_ground(x))

    def _on_ground(self, x: Array) -> Array:
        """The hopper's state. In flight, the origin: an unused branch must still be finite."""
        return jnp.where(x[-1] > 0.5, 0.0, x[:-1])


class IlqrLaw:
    """From a predicted touchdown's z to the lean that is optimal there.

    Where no plan is found, this is the best that iLQR had: at worst its first guess.
    """

    def __init__(self, hopper: System, options: SolverOptions, max_lean_rad: float = 0.5) -> None:
        self._system = _FromFlight(hopper, max_lean_rad)
        self._options = options

    def __call__(self, z: np.ndarray) -> np.ndarray:
        starts = np.zeros((-(-len(z) // _BATCH) * _BATCH, self._system.state_size), np.float32)
        starts[: len(z), 2:-1], starts[:, -1] = z, 1.0
        leans = [
            solve(self._system, jnp.asarray(batch), self._options).first_input
            for batch in starts.reshape(-1, _BATCH, starts.shape[1])
        ]
        return np.concatenate(leans)[: len(z)]
