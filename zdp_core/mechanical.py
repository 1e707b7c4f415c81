"""The paper's decomposition of a mechanical system into actuated and unactuated coordinates.

    D(q) q'' + H(q, q') = B u,    eta = (B^T q, B^T q'),    z = (N q, N D(q) q'),    N B = 0

The last entries of z are momenta on which no input acts, so u does not enter z's derivative.
"""

import abc
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from zdp_core.ilqr.small_matrices import solve_rows, total
from zdp_core.system import System

# For each stage of classical Runge-Kutta: its weight, and how far ahead the next stage looks.
_STAGES = ((1 / 6, 1 / 2), (1 / 3, 1 / 2), (1 / 3, 1.0), (1 / 6, 0.0))


class RungeKutta(NamedTuple):
    """One step under way: its first state, where the next stage evaluates, and its sum so far."""

    start: Array
    probe: Array
    end: Array


def left_null_space(b: Float[np.ndarray, "n m"]) -> Float[np.ndarray, "n-m n"]:
    """N with N B = 0, in reduced row echelon form.

    That form is unique, unlike an SVD's, so z means the same on every machine. Where each input
    drives one joint, N picks out the other joints in their order.
    """
    if b.ndim != 2:
        raise ValueError(
            "B needs a row for each joint and a column for each input, such as [[1], [0]], "
            f"but has shape {b.shape}"
        )
    driven: list[int] = []
    for i in reversed(range(len(b))):
        if np.linalg.matrix_rank(b[[i, *driven]]) > len(driven):
            driven.insert(0, i)
    if not len(driven) == b.shape[1] < len(b):
        raise ValueError(
            "B needs independent columns, and fewer of them than rows, "
            f"but has shape {b.shape} and rank {len(driven)}"
        )
    free = [i for i in range(len(b)) if i not in driven]
    null = np.eye(len(b))[free]
    null[:, driven] -= b[free] @ np.linalg.inv(b[driven])
    return null


def _times(matrix: ArrayLike, vector: Array) -> Array:
    """Under `vmap`, `@` and `linalg.solve` would call a library once for each tiny matrix."""
    return total((jnp.asarray(matrix, vector.dtype) * vector).T)


def _halves(vector: Array, size: int) -> tuple[Array, Array, Array]:
    """Positions, their rates, and the commands that follow."""
    return vector[:size], vector[size : 2 * size], vector[2 * size :]


def _solve(positive_definite: Array, right: Array) -> Array:
    return jnp.stack(solve_rows([list(row) for row in positive_definite], list(right))[0])


class MechanicalSystem(System):
    """A `System` given by its equations of motion, with the input held for each time step.

        D(q) q'' + H(q, q') = B u

    q holds the joint positions, D is the mass matrix, H the bias forces, and B says which joints
    the inputs u drive. The state is x = (q, q'). With N such that N B = 0, the coordinates are

        eta = (B^T q, B^T q')        the driven joints and their rates
        z = (N q, N D(q) q')         the passive joints and their momenta, on which no input acts

    A subclass writes `mass_matrix`, `bias_forces`, `input_bounds` and `cost`. In `actuated` and
    `unactuated` it names the positions first, then the rates or momenta.

    Attributes:
        input_matrix: B, constant, with a row for each entry of q and a column for each input.
        time_step_s: How long an input is held, in seconds.
        substeps: The number of fourth-order Runge-Kutta steps in that time.
        command_count: The number of commands. They are the last entries of x and of z, and only
            `cost`, `input_bounds` and `state_limits` see them.
    """

    input_matrix: ArrayLike | tuple[tuple[float, ...], ...]
    time_step_s: float
    substeps: int = 1
    command_count: int = 0

    @abc.abstractmethod
    def mass_matrix(self, q: Float[Array, " n"]) -> Float[Array, "n n"]:
        """D(q): symmetric and positive definite."""

    @abc.abstractmethod
    def bias_forces(self, q: Float[Array, " n"], rate: Float[Array, " n"]) -> Float[Array, " n"]:
        """H(q, q'): Coriolis, centrifugal, gravity, spring and friction terms. 0 at the origin."""

    @cached_property
    def input_size(self) -> int:  # type: ignore[override]
        """The number of columns of B."""
        return self._b.shape[1]

    def derivative(self, x: Float[Array, " 2n"], u: Float[Array, " m"]) -> Float[Array, " 2n"]:
        """The continuous dynamics x' = (q', q''), with q'' = D^-1 (B u - H)."""
        q, rate, commands = _halves(x, len(self._b))
        force = _times(self._b, u) - jnp.asarray(self.bias_forces(q, rate), x.dtype)
        return jnp.concatenate([rate, _solve(self._mass(q), force), jnp.zeros_like(commands)])

    def step(self, x: Array, u: Array) -> Array:
        h = self.time_step_s / self.substeps

        # One stage an iteration: XLA's CPU compiler would fuse four into far more work.
        def stage(step: RungeKutta, numbers: Array) -> tuple[RungeKutta, None]:
            weight, ahead = numbers
            change = h * self.derivative(step.probe, u)
            end = step.end + weight * change
            is_last = ahead == 0
            start = jnp.where(is_last, end, step.start)
            return RungeKutta(start, start + ahead * change, end), None

        stages = jnp.array(_STAGES * self.substeps, x.dtype)
        return jax.lax.scan(stage, RungeKutta(x, x, x), stages)[0].end

    def split(self, x: Array) -> tuple[Array, Array]:
        q, rate, commands = _halves(x, len(self._b))
        momentum = _times(self._mass(q), rate)
        return (
            jnp.concatenate([_times(self._b.T, q), _times(self._b.T, rate)]),
            jnp.concatenate([_times(self._null, q), _times(self._null, momentum), commands]),
        )

    def to_state(self, eta: Array, z: Array) -> Array:
        driven, driven_rate = jnp.split(eta, 2)
        free, momentum, commands = _halves(z, len(self._null))
        null, along_inputs = self._null, np.linalg.pinv(self._b.T)
        q = _times(along_inputs, driven) + _times(np.linalg.pinv(null), free)
        # q' = rate + N^T w has the right B^T q' for any w, and N D N^T is positive definite.
        rate = _times(along_inputs, driven_rate)
        null_mass = jax.vmap(lambda column: _times(null, column), 1, 1)(self._mass(q))
        inertia = jax.vmap(lambda row: _times(null, row))(null_mass)
        w = _solve(inertia, momentum - _times(null_mass, rate))
        return jnp.concatenate([q, rate + _times(null.T, w), commands])

    def track(self, x: Array, psi: Callable[[Array], Array]) -> Array:
        """As `System.track`, with the manifold extended along LQR's slope beyond the region.

        Momentum can carry z beyond the region, where an exported policy is constant. The machine
        could not follow that, so the manifold is extended linearly there.
        """
        radii, slope = jnp.asarray(self.region.half_widths, x.dtype), self.lqr.slope.copy()
        slope[:, self.lqr.commands] = 0

        def manifold(z: Array) -> Array:
            norms = jnp.sqrt(jnp.maximum(_times(self.region.same_ball, z**2), radii**2))
            inside = z * (radii / norms)
            return psi(inside) + _times(slope, z - inside)

        # The input's effect changes with the pose, which a second Newton step takes up.
        first = jnp.clip(super().track(x, manifold), *self.input_bounds(x))
        return self._refine_input(x, manifold, first)

    def _mass(self, q: Array) -> Array:
        return jnp.asarray(self.mass_matrix(q), q.dtype)

    @cached_property
    def _b(self) -> Float[np.ndarray, "n m"]:
        return np.asarray(self.input_matrix, float)

    @cached_property
    def _null(self) -> Float[np.ndarray, "n-m n"]:
        return left_null_space(self._b)
