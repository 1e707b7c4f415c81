"""The forward pass: run a law through the dynamics, within the input bounds."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zdp_core.ilqr.knots import admissible, batched, terminal_cost
from zdp_core.state_limits import charged_cost
from zdp_core.system import System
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


def roll_out(system: System, x0: Array, law: Callable[[Array, Any], Array], knots: Any) -> Plan:
    """Apply `law(x, knot)` for each entry along the first axis of `knots`."""

    def advance(carry: tuple[Array, ...], knot: Any) -> tuple[Any, tuple[Array, Array]]:
        x, cost, covered, feasible = carry
        lower, upper = batched(system, system.input_bounds)(x)
        u = once(lambda u, *bounds: jnp.clip(u, *admissible(*bounds)), law(x, knot), lower, upper)
        return (
            batched(system, system.step)(x, u),
            cost + batched(system, partial(charged_cost, system))(x, u),
            covered & batched(system, system.covers)(x),
            feasible & jnp.all(lower <= upper, axis=0),
        ), (x, u)

    yes = jnp.ones(x0.shape[-1], bool)
    start = (x0, jnp.zeros_like(x0[0]), yes, yes)
    (last, cost, covered, feasible), (states, inputs) = jax.lax.scan(advance, start, knots)
    return Plan(states, inputs, last, cost + terminal_cost(system, last)[0], covered, feasible)
