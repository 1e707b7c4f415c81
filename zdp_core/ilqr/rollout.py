"""The forward pass: run a controller through the dynamics, within the input bounds."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zdp_core.ilqr.expansion import admissible, batched, prepared, terminal_cost
from zdp_core.system import System, charged_cost
from zdp_core.xla import once


class Plan(NamedTuple):
    """Trajectories, with the batch on the last axis."""

    states: Float[Array, "horizon n batch"]
    inputs: Float[Array, "horizon m batch"]
    final_state: Float[Array, "n batch"]
    cost: Float[Array, " batch"]
    covered: Bool[Array, " batch"]
    """The model can be trusted at every knot."""
    feasible: Bool[Array, " batch"]
    """No knot has an empty input interval."""


class _Forward(NamedTuple):
    """The state of the forward pass: x at a knot, and `Plan`'s totals over the knots before it."""

    x: Float[Array, "n batch"]
    cost: Float[Array, " batch"]
    covered: Bool[Array, " batch"]
    feasible: Bool[Array, " batch"]


def roll_out(
    system: System, x0: Array, control: Callable[[System, Array, Any], Array], knots: Any
) -> Plan:
    """Apply `control(system, x, knot)` for each entry along the first axis of `knots`."""

    def advance(so_far: _Forward, knot: Any) -> tuple[_Forward, Any]:
        x = so_far.x
        here = prepared(system, x)
        lower, upper = batched(here, here.input_bounds)(x)
        wanted = control(here, x, knot)
        u = once(lambda u, *ends: jnp.clip(u, *admissible(*ends)), wanted, lower, upper)
        return _Forward(
            batched(here, here.step)(x, u),
            so_far.cost + batched(system, partial(charged_cost, system))(x, u),
            so_far.covered & batched(here, here.covers)(x),
            so_far.feasible & jnp.all(lower <= upper, axis=0),
        ), (x, u)

    yes = jnp.ones(x0.shape[-1], bool)
    end, (states, inputs) = jax.lax.scan(
        advance, _Forward(x0, jnp.zeros_like(x0[0]), yes, yes), knots
    )
    cost = end.cost + terminal_cost(system, end.x)[0]
    return Plan(states, inputs, end.x, cost, end.covered, end.feasible)
