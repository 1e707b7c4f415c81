"""Pushes in mid-step: the states that they lead to, and the optimal way to end the step from there.

Algorithm 1 corrects psi where a step ends. A robot that asks its policy throughout a step also
needs psi right after a push. There the first input of the optimal plan does not begin the next
step, but replaces the plan of the present one. The loss is the same, |eta_1* - psi(z_1)|^2.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zdp_core.ilqr.expansion import admissible
from zdp_core.ilqr.solution import SolverOptions
from zdp_core.ilqr.solve import optimal_step
from zdp_core.lqr import Lqr
from zdp_core.sampling import Stream, step_key
from zdp_core.system import System, charged_cost

# A pushed sample goes through 1 to this many events. Each is a push, or else the end of a step.
_MOST_EVENTS = 5
_PUSH_CHANCE = 0.65


def draw_pushed(
    system: System,
    psi: Callable[[Float[Array, "batch z"]], Float[Array, "batch eta"]],
    z: Float[Array, "batch z"],
    seed: Array | int,
    step: Array | int,
    indices: Int[Array, " batch"],
) -> tuple[Float[Array, "batch z"], Bool[Array, " batch"]]:
    """Where the policy is after some pushes and steps from each z, and which samples were moved.

    So training meets a push, the rest of that step, and the later steps of the recovery. An event
    is undone if it leads beyond the limits of the exported file.
    """
    pushes, key = system.push_region, step_key(seed, Stream.PUSHES, step)
    assert pushes is not None

    def uniform(index: Array) -> Array:
        shape = (_MOST_EVENTS + 1, 2, pushes.size + 1)
        return jax.random.uniform(jax.random.fold_in(key, index), shape, jnp.float32, 1e-7)

    def plan(eta: Array, z: Array) -> Array:
        bounds = admissible(*system.input_bounds(system.to_state(eta, z)))
        return system.planned(z, jnp.clip(system.input_for(eta, z), *bounds))

    def event(x: Array, numbers: Array) -> Array:
        struck = system.interrupted(x, pushes.from_unit_cube(numbers[:, 1:]).astype(x.dtype))
        ended = system.split(system.step(x, jnp.zeros(system.input_size, x.dtype)))[1]
        return jnp.where(numbers[0, 0] < _PUSH_CHANCE, struck, ended)

    def advance(x: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        count, numbers = turn
        # The first turn only plans the step that begins at z.
        met = jnp.where(count == 0, z, jax.vmap(event)(x, numbers))
        new = jax.vmap(plan)(psi(met), met)
        inside = system.region.contains(met) & jax.vmap(system.covers)(new)
        inside &= system.output_region.contains(jax.vmap(system.split)(new)[0])
        return jnp.where(((count == 0) | (inside & (count <= events)))[:, None], new, x), None

    numbers = jax.vmap(uniform, out_axes=1)(indices)
    pushed = numbers[0, :, 0, 0] < system.pushed_fraction
    events = pushed * jnp.ceil(_MOST_EVENTS * numbers[0, :, 1, 0])
    blank = jnp.zeros((len(z), system.state_size), z.dtype)
    x, _ = jax.lax.scan(advance, blank, (jnp.arange(_MOST_EVENTS + 1), numbers))
    return jnp.where(pushed[:, None], jax.vmap(system.split)(x)[1], z), pushed


def replanned_step(
    system: System,
    x0: Float[Array, "batch n"],
    pushed: Bool[Array, " batch"],
    solver: SolverOptions,
) -> tuple[Float[Array, "batch n"], Int[Array, " batch"]]:
    """`optimal_step`, but where `pushed` the first input plans the present step anew.

    Such a sample keeps its plan at the iteration limit, since that is no worse than x0's own.
    """
    flagged = jnp.hstack([x0, pushed[:, None].astype(x0.dtype)])
    x1, status = optimal_step(Replanning(system), flagged, solver, unfinished=pushed)
    return x1[:, :-1], status


def softened(square: Array, knee: float) -> Array:
    """A squared error that grows only linearly once the error is beyond `knee` (pseudo-Huber).

    After a hard push, two plans may be nearly as good, or none may save the robot. Squared, the
    errors at those states would drown the ones near the gait.
    """
    return 2 * square / (1 + jnp.sqrt(1 + square / knee**2))


@dataclass(frozen=True)
class Replanning(System):
    """A system for the solver, with one more entry of x. Where that is 1, z stays for one input.

    So one compiled solver serves pushed samples and the others.
    """

    system: System

    def __post_init__(self) -> None:
        shared = ("input_size", "convex_cost", "vectorized")
        vars(self).update({name: getattr(self.system, name) for name in shared})

    @property
    def state_size(self) -> int:
        return self.system.state_size + 1

    @cached_property
    def lqr(self) -> Lqr:
        """The parts that the solver reads, with zeros for the flag."""
        lqr, pad = self.system.lqr, partial(np.pad, pad_width=(0, 1))
        return replace(lqr, a=pad(lqr.a), value=pad(lqr.value), gain=pad(lqr.gain)[:-1])

    def step(self, x: Array, u: Array) -> Array:
        system, own = self.system, x[:-1]
        z = jnp.where(x[-1] > 0, system.split(own)[1], system.split(system.step(own, u))[1])
        return jnp.concatenate([system.planned(z, u), jnp.zeros_like(x[-1:])])

    def first_guess(self, x: Array) -> Array:
        """A step is planned anew from the plan that it has."""
        system, own = self.system, x[:-1]
        return jnp.where(x[-1] > 0, system.input_for(*system.split(own)), system.first_guess(own))

    def input_bounds(self, x: Array) -> tuple[Array, Array]:
        return self.system.input_bounds(x[:-1])

    def cost(self, x: Array, u: Array) -> Array:
        return charged_cost(self.system, x[:-1], u)

    def covers(self, x: Array) -> Array:
        return self.system.covers(x[:-1])
