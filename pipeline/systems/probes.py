"""What a system computes at the origin and at fixed points of its regions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.config.user_code import naming_users_line
from zdp_core import MechanicalSystem, System

_COUNT = 32


class Probes(NamedTuple):
    """In float64, with a row for each point. Row 0 is the origin, under no input."""

    eta: np.ndarray
    z: np.ndarray
    values: dict[str, np.ndarray]
    """By the name of the method. For `input_for`, by how much it misses the step's input."""
    derivatives: dict[str, np.ndarray]
    """By x, then u. For the cost, its gradient."""
    cost_hessian: np.ndarray
    following: np.ndarray
    """(eta, z) after the step."""


def probe(system: System) -> Probes:
    """The points come from a formula, so that stored runs match after NumPy's generator changes."""
    a, n = len(system.actuated), system.state_size
    spread = np.sin(np.arange(_COUNT * (n + system.input_size)) ** 2).reshape(_COUNT, -1)
    spread *= np.linspace(0, 1, _COUNT)[:, None]
    eta = system.output_region.limit(spread[:, :a] * system.output_region.half_widths)
    z = system.region.limit(spread[:, a:n] * system.region.half_widths)

    methods: dict[str, Callable[[Any], Any]] = {
        "split": lambda w: jnp.concatenate(system.split(w[:n])),
        "input_bounds": lambda w: jnp.stack(system.input_bounds(w[:n])),
        "step": lambda w: system.step(w[:n], w[n:]),
        "cost": lambda w: system.cost(w[:n], w[n:]),
    }

    def at(eta: jax.Array, z: jax.Array, effort: jax.Array) -> Any:
        x = system.to_state(eta, z)
        lower, upper = system.input_bounds(x)
        w = jnp.concatenate([x, jnp.nan_to_num(effort * jnp.where(effort > 0, upper, -lower))])
        values = {"to_state": x, "covers": system.covers(x)}
        if isinstance(system, MechanicalSystem):
            q, rate = jnp.split(x[: n - system.command_count], 2)
            values["mass_matrix"] = jnp.asarray(system.mass_matrix(q))
            values["bias_forces"] = jnp.asarray(system.bias_forces(q, rate))
        if len(used := system.state_limits(x)):
            values["state_limits"] = used
        derivatives = {"to_state": jnp.hstack(jax.jacrev(system.to_state, (0, 1))(eta, z))}
        for name, method in methods.items():
            with naming_users_line(f"{name} cannot be differentiated"):
                values[name], derivatives[name] = method(w), jax.jacrev(method)(w)
        following = methods["split"](values["step"])
        if pushes := system.push_region:
            values["planned"] = system.planned(system.split(system.step(x, 0 * w[n:]))[1], w[n:])
            values["input_for"] = system.input_for(following[:a], following[a:]) - w[n:]
            push: Any = jnp.resize(effort, (pushes.size,)) * pushes.half_widths
            values["interrupted"] = system.interrupted(x, jnp.asarray(pushes.limit(push)))
        return values, derivatives, jax.hessian(methods["cost"])(w), following

    with naming_users_line("evaluating it in float64 fails"), jax.enable_x64(True):
        return Probes(eta, z, *jax.device_get(jax.jit(jax.vmap(at))(eta, z, spread[:, n:])))
