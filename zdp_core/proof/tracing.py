"""From a JAX function to a graph of scalars, so that a system needs no second statement.

The graph is the function in real numbers.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Primitive

from zdp_core.proof import arithmetic, layout
from zdp_core.proof.deadline import OutOfTimeError, check_time
from zdp_core.proof.graph import Builder, Term, UnboundedError, choose

_MOST_NODES = 20_000


_POLICY = Primitive("zdp_policy")
_POLICY.def_abstract_eval(lambda z, size: jax.core.ShapedArray((size,), z.dtype))


def policy_call(size: int) -> Callable[[Any], Any]:
    """Stands for psi, with `size` outputs, in a function that is traced."""
    return functools.partial(_POLICY.bind, size=size)


def trace(calculation: Callable[..., Any], *arguments: np.ndarray) -> Any:
    """The calculation's results, as arrays of terms and numbers, for arguments of the same kind."""
    shapes = [jax.ShapeDtypeStruct(np.shape(each), np.float64) for each in arguments]
    try:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            traced, results = jax.make_jaxpr(calculation, return_shape=True)(*shapes)
            return jax.tree.unflatten(jax.tree.structure(results), _call(traced, arguments))
    except (UnboundedError, OutOfTimeError):
        raise
    except Exception as error:
        raise UnboundedError(f"it cannot be traced: {error}") from error


def inputs(builder: Builder, first: int, count: int) -> np.ndarray:
    """An argument for `trace`, made of the graph's inputs."""
    return np.array([builder.add("input", number=first + i) for i in range(count)], object)


def _call(traced: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> np.ndarray:
        return np.asarray(variable.val if isinstance(variable, Literal) else values[variable])

    for equation in jaxpr.eqns:
        check_time()
        results = _evaluate(equation, [read(each) for each in equation.invars])
        results = results if equation.primitive.multiple_results else [results]
        for variable, result in zip(equation.outvars, results, strict=True):
            values[variable] = _settled(result, variable.aval.dtype)
    return [read(each) for each in jaxpr.outvars]


def _settled(result: Any, dtype: Any) -> np.ndarray:
    """An array that holds no term has its own type again."""
    array = np.asarray(result)
    if array.dtype != object:
        return array
    if terms := [each for each in array.flat if isinstance(each, Term)]:
        if len(terms[0].builder.nodes) > _MOST_NODES:
            raise UnboundedError(f"one step takes more than {_MOST_NODES:,} operations")
        return array
    return array.astype(float) > 0 if dtype == np.bool_ else array.astype(dtype)


def _evaluate(equation: Any, arrays: list[np.ndarray]) -> Any:
    name, settings = equation.primitive.name, equation.params
    if name in _CALLS:
        return _call(settings[_CALLS[name]], arrays)
    if name in layout.MOVES:
        return layout.MOVES[name](*arrays, **settings)
    if name in _CONTROL:
        return _CONTROL[name](*arrays, **settings)
    if all(each.dtype != object for each in arrays):
        typed = (np.asarray(a, v.aval.dtype) for a, v in zip(arrays, equation.invars, strict=True))
        return equation.primitive.bind(*typed, **settings)
    if name in layout.REARRANGING:
        return layout.rearranged(equation, arrays)
    if name == "convert_element_type":
        return arithmetic.converted(arrays[0], equation.invars[0].aval.dtype, settings["new_dtype"])
    if name in arithmetic.REDUCTIONS:
        return arithmetic.reduced(arithmetic.REDUCTIONS[name], arrays[0], settings["axes"])
    if name == "dot_general":
        return arithmetic.dot(*arrays, *settings["dimension_numbers"])
    if name == "integer_pow":
        return arithmetic.each_of(lambda x: arithmetic.power(x, settings["y"]), *arrays)
    if name in arithmetic.ELEMENTWISE and (
        name != "select_n" or equation.invars[0].aval.dtype == np.bool_
    ):
        return arithmetic.each_of(arithmetic.ELEMENTWISE[name], *arrays)
    raise UnboundedError(f"there is no bound for JAX's operation {name!r}")


def _cond(index: np.ndarray, *arguments: np.ndarray, branches: Any, **_: Any) -> list[np.ndarray]:
    if index.dtype != object:
        return _call(branches[int(index)], arguments)
    if len(branches) != 2:
        raise UnboundedError("there is no bound for a switch between more than two branches")
    test = np.array(index.item() - 0.5, object)
    otherwise, then = (_call(branch, arguments) for branch in branches)
    return [arithmetic.each_of(choose, test, *pair) for pair in zip(then, otherwise, strict=True)]


def _scan(*arrays: np.ndarray, jaxpr: Any, length: int, reverse: bool, **counts: Any) -> list[Any]:
    fixed, carried = counts["num_consts"], counts["num_carry"]
    carry, steps = list(arrays[fixed : fixed + carried]), []
    for i in reversed(range(length)) if reverse else range(length):
        results = _call(
            jaxpr, [*arrays[:fixed], *carry, *(x[i, ...] for x in arrays[fixed + carried :])]
        )
        carry = results[:carried]
        steps.append(results[carried:])
    return carry + [np.stack(each[::-1] if reverse else each) for each in zip(*steps, strict=True)]


def _policy(z: np.ndarray, size: int) -> np.ndarray:
    builder = next(each.builder for each in z if isinstance(each, Term))
    operands = [builder.term(each) for each in z]
    return np.array([builder.add("policy", operands, number=i) for i in range(size)], object)


_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_CONTROL: dict[str, Callable[..., Any]] = {"cond": _cond, "scan": _scan, _POLICY.name: _policy}
