"""What the solver, the loss and the learner need to know of a robot."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zdp_core.lqr import Lqr, solve_lqr
from zdp_core.region import Region


@dataclass(frozen=True)
class Coordinate:
    """One input or output of a policy, as a bundle's manifest names it."""

    name: str
    unit: str
    frame: str = ""


class System(abc.ABC):
    """A discrete-time underactuated system x' = F(x, u), at rest at x = 0, u = 0.

    Methods are pure JAX functions of one sample. A subclass sets the attributes below and writes
    `step`, `input_bounds` and `cost`; the rest has defaults.

    An entry of z that `step` hands on unchanged is a command, such as a walking speed. For each of
    its values, the cost must be 0 at one state that the system can stay in: the goal, or the gait.

    Attributes:
        name: Goes into the bundle. A robot refuses a bundle made for another system.
        actuated: The coordinates eta, which the policy puts out.
        unactuated: The coordinates z, which the policy takes in.
        input_size: The length of u, from 1 to 4.
        region: Where z is sampled. The exported policy limits its input to it.
        output_region: What the exported policy limits eta to.
        error_region: Training starts at eta = psi(z) + e, with e drawn from here.
            None, as in the paper, starts on the manifold.
        sampled_region: Where z is sampled instead, if that is wider. Training only corrects psi
            where a step ends, and some states of `region` are reached only from beyond it.
        convex_cost: True spares the solver its check for states where the cost is not convex.
        vectorized: True if every method also takes arrays with a trailing batch axis,
            which is faster than the `vmap` that is applied otherwise.
    """

    name: str
    actuated: tuple[Coordinate, ...]
    unactuated: tuple[Coordinate, ...]
    input_size: int
    region: Region
    output_region: Region
    error_region: Region | None = None
    sampled_region: Region | None = None
    convex_cost: bool = False
    vectorized: bool = False

    @abc.abstractmethod
    def step(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " n"]:
        """The map F from one impact, or one sampling instant, to the next."""

    @abc.abstractmethod
    def input_bounds(self, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The lowest and the highest admissible input at x."""

    @abc.abstractmethod
    def cost(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, ""]:
        """The running cost c: twice differentiable, with its minimum of 0 at the origin."""

    def to_state(self, eta: Float[Array, " a"], z: Float[Array, " b"]) -> Float[Array, " n"]:
        """The inverse of the change of coordinates Phi. By default x is (eta, z)."""
        return jnp.concatenate([eta, z])

    def split(self, x: Float[Array, " n"]) -> tuple[Float[Array, " a"], Float[Array, " b"]]:
        """The change of coordinates Phi(x) = (eta, z)."""
        return x[: len(self.actuated)], x[len(self.actuated) :]

    def first_guess(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """A stabilising law for iLQR's first rollout. By default, LQR."""
        return self.lqr.feedback(x)

    def initial_policy(self, z: Float[Array, " b"]) -> Float[Array, " a"]:
        """The law that the network is pretrained on. By default, LQR's invariant subspace."""
        return jnp.asarray(self.lqr.slope, z.dtype) @ z

    def track(self, x: Float[Array, " n"], psi: Callable[[Array], Array]) -> Float[Array, " m"]:
        """The input, before bounds, by which the robot drives eta toward psi(z).

        By default it makes the error eta - psi(z) shrink as it does under LQR, to first order in
        the input. Where the input sets eta outright and leaves z alone, as for the hopper, that
        is u = psi(z') exactly.
        """
        return self._refine_input(x, psi, jnp.zeros(self.input_size, x.dtype))

    def _refine_input(self, x: Array, psi: Callable[[Array], Array], u: Array) -> Array:
        """One Newton step from u, with the Jacobian of the origin, on e' = `lqr.error_decay` e."""

        def error(x: Array) -> Array:
            eta, z = self.split(x)
            return eta - psi(z)

        miss = error(self.step(x, u))
        if abs(self.lqr.error_decay).max() > 1e-9:
            miss -= jnp.asarray(self.lqr.error_decay, x.dtype) @ error(x)
        return u - jnp.asarray(self.lqr.tracking_gain, x.dtype) @ miss

    def covers(self, x: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether `step` and `input_bounds` can be trusted at x. No solution leaves this set."""
        return jnp.all(jnp.isfinite(x), axis=0)

    def state_limits(self, x: Float[Array, " n"]) -> Float[Array, " limits"]:
        """The share of each limit on the state that x uses. By default there are no limits.

        A rail that ends 2 m either way is `jnp.abs(x[:1]) / 2`. Training keeps away from a share
        of 1, and the gate `within_limits` refuses a policy that exceeds it.
        """
        return x[:0]

    @property
    def state_size(self) -> int:
        """The length of x."""
        return len(self.actuated) + len(self.unactuated)

    @cached_property
    def lqr(self) -> Lqr:
        """The linearisation at the origin, and its optimal controller."""
        return solve_lqr(self.step, self.cost, self.split, self.state_size, self.input_size)
