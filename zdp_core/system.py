"""What the solver, the loss and the learner need to know of a robot."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zdp_core.lqr import Lqr, solve_lqr
from zdp_core.region import Region

FREE_SHARE = 0.8
# A step at a limit costs this fraction of the costliest plan from the region, by LQR.
_PENALTY = 0.1


@dataclass(frozen=True)
class Coordinate:
    """One input or output of a policy, as a bundle's manifest records it.

    Attributes:
        name: A short name, such as "vx".
        unit: Its unit, such as "m/s".
        frame: The frame that it is measured in, and its sign, in words.
    """

    name: str
    unit: str
    frame: str = ""


class System(abc.ABC):
    """A discrete-time underactuated system, with an equilibrium at x = 0, u = 0.

        x' = F(x, u),    lower(x) <= u <= upper(x),    (eta, z) = Phi(x)

    x is the state, with n entries, u is the input, with m, and x' is the state one step later.
    Phi splits x into the actuated coordinates eta, which the input drives directly, and the
    unactuated coordinates z. A policy is a function eta = psi(z). It is trained so that optimal
    control keeps the system on that manifold, and `track` drives the system onto it.

    A subclass sets the attributes below, and writes `step`, `input_bounds` and `cost`. The other
    methods have defaults. Each is a pure JAX function of one sample, in the `Coordinate`s' units.

    An entry of z that `step` leaves unchanged is a command, such as a walking speed. For each of
    its values, the cost must be 0 at one state that the system can stay in: the goal, or the gait.
    An entry that `step` negates is a command too, and its goal is a pair of states.

    If the policy is also asked in mid-step, set `push_region` and write `interrupted`. The input
    must then be the plan of the step that begins: F(x, u) = `planned`(z', u), where u has no effect
    on z'.

    Attributes:
        name: Goes into the bundle. A robot refuses a bundle made for another system.
        actuated: The entries of eta, which are the policy's outputs.
        unactuated: The entries of z, which are the policy's inputs.
        input_size: m, from 1 to 16.
        region: The values of z that the policy is trained for. The exported policy limits its
            input to this region.
        output_region: The exported policy limits eta to this region.
        error_region: Training starts at eta = psi(z) + e, with a tracking error e drawn from this
            region. With None it starts on the manifold, as in the paper.
        sampled_region: A wider region to draw z from in training. The loss corrects psi where a
            step ends, and some states of `region` are reached only from outside it.
        step_region: Where z lies as a step begins, if `region` also holds states in mid-step.
            Training starts there, and the gates and the proof are about it. A radius of 0 marks an
            entry that `step` always sets to 0, such as the time since touchdown.
        push_region: What `interrupted` is given is drawn from this region. With None, training
            corrects psi only where a step ends, as in the paper.
        pushed_fraction: The fraction of training's samples that are pushed, with a `push_region`.
        convex_cost: True promises that `cost` is convex, so that the solver need not check it.
        vectorized: True promises that every method also takes arrays with a trailing batch axis.
            That is faster than the `vmap` which is applied otherwise.
    """

    name: str
    actuated: tuple[Coordinate, ...]
    unactuated: tuple[Coordinate, ...]
    input_size: int
    region: Region
    output_region: Region
    error_region: Region | None = None
    sampled_region: Region | None = None
    step_region: Region | None = None
    push_region: Region | None = None
    pushed_fraction: float = 0.75
    convex_cost: bool = False
    vectorized: bool = False

    @abc.abstractmethod
    def step(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " n"]:
        """F(x, u): the state at the next impact, or at the next sampling instant."""

    @abc.abstractmethod
    def input_bounds(self, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """(lower, upper): the least and the greatest admissible input at x, each of shape [m]."""

    @abc.abstractmethod
    def cost(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, ""]:
        """The running cost c(x, u): a scalar, twice differentiable, with its minimum of 0 at 0."""

    def to_state(self, eta: Float[Array, " a"], z: Float[Array, " b"]) -> Float[Array, " n"]:
        """The inverse of the change of coordinates Phi. By default x is (eta, z)."""
        return jnp.concatenate([eta, z])

    def split(self, x: Float[Array, " n"]) -> tuple[Float[Array, " a"], Float[Array, " b"]]:
        """The change of coordinates Phi(x) = (eta, z)."""
        return x[: len(self.actuated)], x[len(self.actuated) :]

    def first_guess(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """The input at x of a stabilising controller, for iLQR's first rollout. By default LQR."""
        return self.lqr.feedback(x)

    def initial_policy(self, z: Float[Array, " b"]) -> Float[Array, " a"]:
        """The policy that the network is pretrained to imitate.

        By default it is eta = S z, the subspace of LQR's slowest modes, which LQR keeps invariant.
        """
        return jnp.asarray(self.lqr.slope, z.dtype) @ z

    def track(self, x: Float[Array, " n"], psi: Callable[[Array], Array]) -> Float[Array, " m"]:
        """The tracking controller: the input, before clipping, that drives eta toward psi(z).

        With the tracking error e = eta - psi(z), the default takes one Newton step in u toward
        e' = E e, where E is the matrix by which LQR shrinks e. If the input sets eta directly and
        has no effect on z, as for the hopper, the result is exactly u = psi(z').

        Args:
            x: The state, of shape [n].
            psi: The policy, from one z to one eta. It may have no derivative.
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

    def planned(self, z: Float[Array, " b"], u: Float[Array, " m"]) -> Float[Array, " n"]:
        """The state at z, once u is the plan for the rest of the step. By default eta is u."""
        return self.to_state(u, z)

    def input_for(self, eta: Float[Array, " a"], z: Float[Array, " b"]) -> Float[Array, " m"]:
        """The u for which `planned` has this eta."""
        return eta

    def interrupted(self, x: Float[Array, " n"], push: Float[Array, " p"]) -> Float[Array, " b"]:
        """z just after a push cuts short the step that x has planned. By default z + push.

        `push` is a point of `push_region`. It may also say when the push comes.
        """
        return self.split(x)[1] + push

    def covers(self, x: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether the model is valid at x. The solver returns no plan that leaves this set."""
        return jnp.all(jnp.isfinite(x), axis=0)

    def state_limits(self, x: Float[Array, " n"]) -> Float[Array, " limits"]:
        """How much of each state limit x uses, as a fraction: 1 is at the limit.

        By default there are no limits. A rail that ends 2 m either way is `jnp.abs(x[:1]) / 2`.
        Training penalises fractions above 0.8, and the gate `within_limits` refuses any above 1.
        """
        return x[:0]

    def prepared_for(self, x: Float[Array, "n ..."]) -> "System":
        """The same system, for several calls at this x. A `vectorized` one may share their work."""
        return self

    @property
    def state_size(self) -> int:
        """n, the number of entries of x."""
        return len(self.actuated) + len(self.unactuated)

    @cached_property
    def lqr(self) -> Lqr:
        """The linearisation at the origin, and its optimal controller."""
        return solve_lqr(self.step, self.cost, self.split, self.state_size, self.input_size)


def step_starts(system: System) -> Region:
    """Where z lies as a step begins."""
    return system.step_region or system.region


def excess(system: System, x: Float[Array, "n ..."]) -> Float[Array, "limits ..."]:
    """How near x is to each state limit: 0 up to the fraction `FREE_SHARE`, and 1 at the limit."""
    return jnp.maximum(system.state_limits(x) - FREE_SHARE, 0) / (1 - FREE_SHARE)


def charged_cost(system: System, x: Array, u: Array) -> Float[Array, "..."]:
    """What the solver minimises: the system's cost, and the cube of each excess."""
    if not len(beyond := excess(system, x)):
        return system.cost(x, u)
    weight = _PENALTY * system.lqr.largest_value(system.region)
    return system.cost(x, u) + weight * jnp.sum(beyond**3, axis=0)
