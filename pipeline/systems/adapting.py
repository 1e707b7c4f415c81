"""Taking a system as people write one: with whole numbers for bounds, or a simulator's `step`.

The solver differentiates `step` in forward mode, and its exact gradient in both modes at once. An
integrator or a physics engine often has only one. A system has few states and inputs, so the whole
Jacobian in that one mode is cheap, and gives both.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

from pipeline.config.user_code import is_users_file, naming_users_line
from pipeline.progress import note
from robot.errors import BadInputError
from zdp_core import System

Function = Callable[[jax.Array], jax.Array]

# These have a slope of 0 wherever they have one at all.
_STEPPED = {"sign", "floor", "ceil", "round"}
_JAX_FOLDER = str(Path(jax.__file__).parent) + os.sep


@dataclass(frozen=True, eq=False)
class _FloatBounds:
    bounds: Callable[[Any], Any]

    def __call__(self, x: jax.Array) -> tuple[jax.Array, ...]:
        return tuple(jnp.asarray(each, x.dtype) for each in self.bounds(x))


@dataclass(frozen=True, eq=False)
class _InBothModes:
    """A `step` that has only forward derivatives, or else only reverse ones."""

    step: Callable[[Any, Any], Any]
    has_forward: bool

    def __call__(self, x: jax.Array, u: jax.Array) -> jax.Array:
        if x.ndim > 1:
            return jax.vmap(self, -1, -1)(x, u)

        def flat(w: jax.Array) -> jax.Array:
            return self.step(w[: len(x)], w[len(x) :])

        jacobian = jax.jacfwd(flat) if self.has_forward else _by_differences(jax.jacrev(flat))
        step = jax.custom_jvp(flat)
        step.defjvp(lambda at, along: (step(*at), (jacobian(*at) * along[0]).sum(axis=-1)))
        return step(jnp.concatenate([x, u]))


def _by_differences(function: Function) -> Function:
    """The function, with central differences for its derivative. Only curvatures need that."""

    def differentiate(at: tuple[jax.Array], along: tuple[jax.Array]) -> tuple[Any, Any]:
        (w,), reach = at, jnp.finfo(at[0].dtype).eps ** (1 / 3)
        shifts = reach * jnp.eye(len(w), dtype=w.dtype)
        ahead, behind = jnp.split(jax.vmap(function)(jnp.vstack([w + shifts, w - shifts])), 2)
        return function(w), jnp.tensordot(along[0], (ahead - behind) / (2 * reach), 1)

    differenced = jax.custom_jvp(function)
    differenced.defjvp(differentiate)
    return differenced


def take_any_numbers_as_bounds(system: System) -> None:
    """Such as `jnp.array([-5])`. What else is wrong with them is for the checks to say."""
    try:
        bounds = jax.eval_shape(system.input_bounds, _blank(system.state_size))
        whole = [np.issubdtype(each.dtype, np.integer) for each in bounds]
    except Exception:
        return
    if any(whole):
        vars(system)["input_bounds"] = _FloatBounds(system.input_bounds)


def give_step_both_modes(system: System) -> None:
    """Raises BadInputError if it has neither. Warns of a `step` whose slopes hide an effect."""
    n = system.state_size
    w, step = _blank(n + system.input_size), system.step

    def flat(w: jax.Array) -> jax.Array:
        return step(w[:n], w[n:])

    def works(derivative: Function) -> bool:
        try:
            jax.eval_shape(derivative, w)
        except Exception:  # each library refuses in its own way
            return False
        return True

    forward, reverse = works(jax.jacfwd(flat)), works(jax.jacrev(flat))
    if not (forward or reverse):
        try:
            with naming_users_line("step cannot be differentiated"):
                jax.eval_shape(jax.jacfwd(flat), w)
        except BadInputError as error:
            remedy = "Write it in JAX alone, with no callback, or give it a jax.custom_jvp"
            raise BadInputError(f"{error}. {remedy}") from error
    if not (forward and reverse):
        vars(system)["step"] = _InBothModes(step, forward)
    elif stepped := sorted(_STEPPED & _operations_in(jax.make_jaxpr(flat)(w).jaxpr)):
        note(
            f"warning: {system.name}'s step uses {stepped[0]}, which jumps and has no slope. The "
            "solver cannot see its effect, and may leave samples unsolved. For friction, write "
            "jnp.tanh(speed / small_speed) in place of jnp.sign(speed)."
        )


def _operations_in(jaxpr: Any) -> set[str]:
    """The names of those that the user's own code calls, and not a library's."""
    found = set()
    for equation in jaxpr.eqns:
        trace = equation.source_info.traceback
        files = (frame.file_name for frame in (trace.frames if trace else ()))
        caller = next((file for file in files if not file.startswith(_JAX_FOLDER)), None)
        # A function of jax.numpy is traced once, so only the equation that calls it knows by whom.
        named = str(equation.params.get("name", equation.primitive.name))
        if caller and is_users_file(caller):
            found.add(named)
        for inner in jaxprs_in_params(equation.params):
            found |= set() if named in _STEPPED else _operations_in(inner)
    return found


def _blank(size: int) -> Any:
    return jax.ShapeDtypeStruct((size,), np.float32)
