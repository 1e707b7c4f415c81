"""Whether a system has the attributes and shapes that `System` asks for. Nothing is computed."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.config.user_code import naming_users_line
from pipeline.systems.adapting import take_any_numbers_as_bounds
from robot.errors import BadInputError
from zdp_core import Coordinate, MechanicalSystem, Region, System
from zdp_core.ilqr.riccati import MAX_INPUTS
from zdp_core.mechanical import left_null_space

Shape = tuple[int, ...]
_BATCH = 7


def check_interface(system: System) -> None:
    """All that does not depend on LQR."""
    with naming_users_line("reading its attributes fails"):
        _check_attributes(system)
    take_any_numbers_as_bounds(system)
    if isinstance(system, MechanicalSystem):
        q = ((system.state_size - system.command_count) // 2,)
        _check_shape("mass_matrix", lambda a: jnp.asarray(system.mass_matrix(a)), [q], q + q)
        _check_shape("bias_forces", lambda *a: jnp.asarray(system.bias_forces(*a)), [q, q], q)

    eta, z = (len(system.actuated),), (len(system.unactuated),)
    _check_shape("to_state", system.to_state, [eta, z], (system.state_size,))
    _check_shape("split", system.split, [(system.state_size,)], [eta, z])
    for batch in _batches(system):
        x, u = (system.state_size, *batch), (system.input_size, *batch)
        note = ", on a batch since `vectorized` is set," if batch else ""
        _check_shape(f"step{note}", system.step, [x, u], x)
        _check_shape(f"input_bounds{note}", system.input_bounds, [x], [u, u])
        _check_shape(f"cost{note}", system.cost, [x, u], batch)
        _check_shape(f"covers{note}", system.covers, [x], batch, np.bool_)
        _check_limits(system, x, note)
        if system.push_region is not None:
            _check_shape(f"planned{note}", system.planned, [z + batch, u], x)
            _check_shape(f"input_for{note}", system.input_for, [eta + batch, z + batch], u)
    if system.push_region is not None:
        takes: list[Shape] = [(system.state_size,), (system.push_region.size,)]
        _check_shape("interrupted", system.interrupted, takes, z)


def check_laws(system: System) -> None:
    """The methods whose defaults come from LQR."""
    eta, z = (len(system.actuated),), (len(system.unactuated),)
    x, u = (system.state_size,), (system.input_size,)
    for batch in _batches(system):
        _check_shape("first_guess", system.first_guess, [x + batch], u + batch)
    _check_shape("initial_policy", system.initial_policy, [z], eta)
    _check_shape("track", lambda x: system.track(x, system.initial_policy), [x], u)


def _check_limits(system: System, x: Shape, note: str) -> None:
    with naming_users_line(f"state_limits{note} fails"):
        used = jax.eval_shape(lambda x: system.state_limits(x), jax.ShapeDtypeStruct(x, np.float32))
    count = getattr(used, "shape", ())[:1] or (1,)
    _check_shape(f"state_limits{note}", system.state_limits, [x], count + x[1:])


def _batches(system: System) -> list[Shape]:
    return [(), (_BATCH,)] if system.vectorized else [()]


def _check_attributes(system: System) -> None:
    mechanical = isinstance(system, MechanicalSystem)
    needed = ["name", "actuated", "unactuated", "region", "output_region"]
    needed += ["input_matrix", "time_step_s"] if mechanical else ["input_size"]
    if missing := [n for n in needed if not hasattr(type(system), n) and not hasattr(system, n)]:
        raise BadInputError(f"it does not set {', '.join(missing)}")
    if not isinstance(system.name, str) or not system.name.strip() or not system.name.isprintable():
        raise BadInputError(f"name must be a line of text, not {system.name!r}")
    if system.name == "hopper":
        raise BadInputError('the name "hopper" is taken: ARCHER would install its bundles')
    try:
        hash(system)
    except TypeError as error:
        raise BadInputError(
            f"JAX needs to hash it ({error}). Use @dataclass(frozen=True, eq=False)"
        ) from error

    for name in ("actuated", "unactuated"):
        given = getattr(system, name)
        if not isinstance(given, tuple | list) or {type(c) for c in given} != {Coordinate}:
            raise BadInputError(f"{name} must be a tuple of one Coordinate or more, not {given!r}")
    if isinstance(system, MechanicalSystem):
        _check_mechanism(system)
    _check_region(system, "region", "unactuated")
    _check_region(system, "output_region", "actuated")
    if system.error_region is not None:
        _check_region(system, "error_region", "actuated")
    _check_pushes(system)
    if not isinstance(system.input_size, int) or not 1 <= system.input_size <= MAX_INPUTS:
        raise BadInputError(
            f"it has {system.input_size!r} inputs, and the solver takes 1 to {MAX_INPUTS}"
        )


def _check_pushes(system: System) -> None:
    if (starts := system.step_region) is not None:
        _check_region(system, "step_region", "unactuated")
        alike = np.array_equal(starts.same_ball, system.region.same_ball)
        widths = starts.half_widths
        if not (alike and widths.any() and (widths <= system.region.half_widths).all()):
            raise BadInputError(f"step_region must lie in region and have its balls, not {starts}")
    if not isinstance(system.push_region, Region | None):
        raise BadInputError(f"push_region must be a Region or None, not {system.push_region!r}")
    fraction = system.pushed_fraction
    if not isinstance(fraction, int | float) or not 0 <= fraction <= 1:
        raise BadInputError(f"pushed_fraction must be from 0 to 1, not {fraction!r}")


def _check_mechanism(system: MechanicalSystem) -> None:
    try:
        free, joints = left_null_space(np.asarray(system.input_matrix, float)).shape
    except ValueError as error:
        raise BadInputError(f"input_matrix cannot be used: {error}") from error
    if not isinstance(commands := system.command_count, int) or commands < 0:
        raise BadInputError(f"command_count must be a whole number from 0, not {commands!r}")
    for name, count in (("actuated", 2 * (joints - free)), ("unactuated", 2 * free + commands)):
        if len(getattr(system, name)) != count:
            raise BadInputError(
                f"{name} names {len(getattr(system, name))} coordinates, but an input_matrix with "
                f"{joints} rows and {joints - free} columns makes {count}: positions, then rates"
                f"{', then command_count commands' if name == 'unactuated' else ''}"
            )
    if not isinstance(system.time_step_s, numbers.Real) or not 0 < system.time_step_s < math.inf:
        raise BadInputError(f"time_step_s must be above 0, not {system.time_step_s!r}")
    if not isinstance(system.substeps, int) or system.substeps < 1:
        raise BadInputError(f"substeps must be a whole number from 1, not {system.substeps!r}")


def _check_region(system: System, name: str, of: str) -> None:
    region, size = getattr(system, name), len(getattr(system, of))
    if not isinstance(region, Region):
        raise BadInputError(f"{name} must be a Region, such as Region.box(1, 2), not {region!r}")
    if region.size != size:
        raise BadInputError(f"{name} has {region.size} coordinates, but {of} names {size}")
    if name not in ("error_region", "step_region") and not region.half_widths.all():
        raise BadInputError(f"{name} has a width of 0: {region.half_widths.tolist()}")


def _check_shape(
    name: str,
    method: Callable[..., Any],
    takes: list[Shape],
    gives: Shape | list[Shape],
    dtype: type = np.float32,
) -> None:
    """A list in `gives` stands for a tuple of arrays."""
    with naming_users_line(f"{name} fails"):
        arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in takes]
        result = jax.eval_shape(lambda *a: method(*a), *arguments)
    if isinstance(result, tuple | list):
        shapes: Any = [getattr(part, "shape", None) for part in result]
    else:
        shapes = getattr(result, "shape", None)
    if shapes != gives:
        raise BadInputError(f"{name} must return {_in_words(gives)}, not {_in_words(shapes)}")
    for part in jax.tree.leaves(result):
        if part.dtype != dtype:
            raise BadInputError(f"{name} must return {np.dtype(dtype)}, not {part.dtype}")


def _in_words(shapes: Any) -> str:
    if isinstance(shapes, list):
        return f"a sequence of shapes {' and '.join(map(str, shapes))}"
    return {None: "nothing", (): "a scalar"}.get(shapes, f"an array of shape {shapes}")
