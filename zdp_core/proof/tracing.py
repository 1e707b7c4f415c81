"""From a JAX function to a graph of scalars, so that a system needs no second statement.

The graph is the function in real numbers. An array that holds a term is an array of objects, in
which a truth value is a margin. Every other array has its own type, and JAX computes with it.
An operation is translated only if its name, its types and all of its parameters are known.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Primitive, jaxprs_in_params
from jax.interpreters import ad

from zdp_core.proof import arithmetic, layout
from zdp_core.proof.arithmetic import Rule, each_of, margin
from zdp_core.proof.deadline import OutOfTimeError, check_time
from zdp_core.proof.graph import Builder, Term, UnboundedError, choose

_MOST_NODES = 20_000
_LARGEST_INTEGER = 2**31 - 1
_RULES = {
    "bool": arithmetic.TRUTHS,
    **dict.fromkeys(("int32", "int64"), arithmetic.INTEGERS),
    **dict.fromkeys(("float32", "float64"), arithmetic.ELEMENTWISE),
}
# Parameters that say where a result is kept, or its type, which is checked from the result itself.
_IDLE_PARAMETERS = {
    *("sharding", "out_sharding"),
    *("new_dtype", "out_dtype", "preferred_element_type", "weak_type"),
}
_CALLS = {
    **dict.fromkeys(("jit", "checkpoint", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
}


def _no_slope(*_: Any, **__: Any) -> Any:
    raise UnboundedError("there is no bound for the policy's derivative")


_POLICY = Primitive("zdp_policy")
_POLICY.def_abstract_eval(lambda z, size: jax.core.ShapedArray((size,), z.dtype))
ad.primitive_jvps[_POLICY] = _no_slope


def policy_call(size: int) -> Callable[[Any], Any]:
    """Stands for psi, with `size` outputs, in a function that is traced."""
    return functools.partial(_POLICY.bind, size=size)


def trace(calculation: Callable[..., Any], *arguments: np.ndarray) -> Any:
    """The calculation's results, as arrays of terms and numbers, for arguments of the same kind.

    Raises UnboundedError for whatever is not understood.
    """
    shapes = [jax.ShapeDtypeStruct(np.shape(each), np.float64) for each in arguments]
    terms = (x for each in arguments for x in np.ravel(each) if isinstance(x, Term))
    builder = next((x.builder for x in terms), None) or Builder(np.float64)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        with _naming("JAX cannot trace it"):
            traced, results = jax.make_jaxpr(calculation, return_shape=True)(*shapes)
        found = _Translation(builder).call(traced, arguments)
    return jax.tree.unflatten(jax.tree.structure(results), found)


def inputs(builder: Builder, first: int, count: int) -> np.ndarray:
    """An argument for `trace`, made of the graph's inputs."""
    return np.array([builder.add("input", number=first + i) for i in range(count)], object)


@contextmanager
def _naming(what: str) -> Iterator[None]:
    try:
        yield
    except (UnboundedError, OutOfTimeError):
        raise
    except Exception as error:  # a user's code, and JAX on it, can raise anything
        first_line = str(error).partition("\n")[0]
        raise UnboundedError(f"{what}: {first_line or type(error).__name__}") from error


@dataclass(frozen=True)
class _Translation:
    builder: Builder

    def call(self, traced: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        names = [*jaxpr.constvars, *jaxpr.invars]
        given = zip(names, [*constants, *arguments], strict=True)
        with _naming("a constant is not understood"):
            values = {name: self._settled(value, name.aval.dtype) for name, value in given}

        def read(variable: Any) -> np.ndarray:
            dtype = variable.aval.dtype
            if isinstance(variable, Literal):
                return self._settled(variable.val, dtype)
            return values[variable]

        for equation in jaxpr.eqns:
            check_time()
            with _naming(f"JAX's operation {equation.primitive.name!r} is not understood"):
                results = self._evaluate(equation, [read(each) for each in equation.invars])
                results = results if equation.primitive.multiple_results else [results]
                for variable, result in zip(equation.outvars, results, strict=True):
                    if np.shape(result) != variable.aval.shape:
                        raise ValueError(f"it gives the shape {variable.aval.shape}")
                    values[variable] = self._settled(result, variable.aval.dtype)
            if len(self.builder.nodes) > _MOST_NODES:
                raise UnboundedError(f"one step takes more than {_MOST_NODES:,} operations")
        return [read(each) for each in jaxpr.outvars]

    def _settled(self, value: Any, dtype: Any) -> np.ndarray:
        """An array that holds no term has its own type again. In any other, numbers are floats."""
        array = np.asarray(value)
        if array.dtype != object:
            # XLA keeps such a number where it folds constants, and takes it for 0 elsewhere.
            if dtype == np.float64 and (abs(array[array != 0]) < np.finfo(dtype).tiny).any():
                raise UnboundedError("there is no bound for a denormal constant")
            return array.astype(dtype, copy=False)
        terms = [each for each in array.flat if isinstance(each, Term)]
        if terms and dtype.name not in _RULES:
            raise UnboundedError(f"there is no bound for numbers of type {dtype.name}")
        if terms and dtype.kind == "i":
            sizes = [self.builder.size(x) if isinstance(x, Term) else abs(x) for x in array.flat]
            if not np.max(sizes) <= _LARGEST_INTEGER:
                raise UnboundedError("there is no bound for an integer that may overflow")
        return _as_objects(array, dtype) if terms else _typed(array, dtype)

    def _evaluate(self, equation: Any, arrays: list[np.ndarray]) -> Any:
        name, known = equation.primitive.name, all(each.dtype != object for each in arrays)
        settings = {
            key: value
            for key, value in equation.params.items()
            if value is not None and key not in _IDLE_PARAMETERS
        }
        if name == "jit" and not known and _is_solve(equation):
            return [arithmetic.solve(*(_as_objects(each, np.dtype(float)) for each in arrays))]
        if name in _CALLS:
            return self.call(settings[_CALLS[name]], arrays)
        if name in layout.MOVES:
            return layout.MOVES[name](*arrays, **settings)
        if name == "cond":
            return self._cond(equation, *arrays)
        if name == "scan":
            return self._scan(*arrays, **settings)
        if equation.primitive is _POLICY:
            operands = [self.builder.term(each) for each in arrays[0]]
            outputs = range(settings["size"])
            return np.array([self.builder.add("policy", operands, number=i) for i in outputs])
        if known and not _calls_python(equation):
            return _by_jax(self.builder, equation, arrays)
        if name in layout.REARRANGING:
            return layout.rearranged(equation, arrays)
        if name in layout.SCATTERS:
            update = settings.get("update_jaxpr")
            return layout.scattered(
                equation, arrays, update and (lambda *both: self._update(update, *both))
            )
        return _computed(self.builder, equation, arrays, settings)

    def _update(self, jaxpr: Any, entry: Any, update: Any) -> Any:
        return self.call(jaxpr, [np.array(entry, object), np.array(update, object)])[0].item()

    def _cond(self, equation: Any, index: np.ndarray, *arguments: np.ndarray) -> list[np.ndarray]:
        branches = equation.params["branches"]
        if index.dtype != object:
            return self.call(branches[np.clip(index, 0, len(branches) - 1)], arguments)
        by_result = zip(*(self.call(branch, arguments) for branch in branches), strict=True)
        return [
            each_of(arithmetic.switch, index, *(_as_objects(x, v.aval.dtype) for x in cases))
            for v, cases in zip(equation.outvars, by_result, strict=True)
        ]

    def _scan(
        self, *arrays: np.ndarray, jaxpr: Any, length: int, reverse: bool, **counts: Any
    ) -> list[Any]:
        fixed, carried = counts["num_consts"], counts["num_carry"]
        carry, steps = list(arrays[fixed : fixed + carried]), []
        for i in reversed(range(length)) if reverse else range(length):
            sliced = [x[i, ...] for x in arrays[fixed + carried :]]
            results = self.call(jaxpr, [*arrays[:fixed], *carry, *sliced])
            carry = results[:carried]
            steps.append(results[carried:])
        stacks = zip(*(steps[::-1] if reverse else steps), strict=True)
        return carry + [np.stack(each) for each in stacks]


def _as_objects(array: np.ndarray, dtype: Any) -> np.ndarray:
    if dtype == np.bool_:
        return each_of(margin, array)
    return each_of(lambda x: x if isinstance(x, Term) else float(x), array)


def _by_jax(builder: Builder, equation: Any, arrays: list[np.ndarray]) -> Any:
    """An operation on numbers alone. It must not hinge on the sign of a term that is gone."""
    bind = functools.partial(equation.primitive.bind, **equation.params)
    results = bind(*arrays)
    if builder.has_dropped and any(x.dtype.kind == "f" and not x.all() for x in arrays):
        others = bind(*(np.where(x == 0, -x, x) if x.dtype.kind == "f" else x for x in arrays))
        pairs = zip(jax.tree.leaves(results), jax.tree.leaves(others), strict=True)
        if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
            raise ValueError("it depends on the sign of a zero")
    return results


def _calls_python(equation: Any) -> bool:
    """Such an operation may answer otherwise the next time."""
    inner = jaxprs_in_params(equation.params)
    calls = any(_calls_python(each) for jaxpr in inner for each in jaxpr.eqns)
    return calls or equation.primitive.name in ("pure_callback", "io_callback")


def _is_solve(equation: Any) -> bool:
    """Whether this is `jnp.linalg.solve`, by its operations: any function can have the name."""
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    if equation.params["name"] != "solve" or len(shapes) != 2:
        return False
    matrix, right = shapes
    if matrix.shape != right.shape[:1] * 2 or right.ndim not in (1, 2) or not matrix.size:
        return False
    (own,) = jax.make_jaxpr(jnp.linalg.solve)(*shapes).eqns
    return str(own.params["jaxpr"]) == str(equation.params["jaxpr"])


def _computed(
    builder: Builder, equation: Any, arrays: list[np.ndarray], settings: dict[str, Any]
) -> np.ndarray:
    """Arithmetic, by the rules for the operands' type."""
    name, types = equation.primitive.name, [each.aval.dtype for each in equation.invars]
    repeated = arithmetic.REDUCTIONS.get(name) or arithmetic.RUNNING.get(name)
    special = name in ("convert_element_type", "select_n", "dot_general", "integer_pow")
    if not special and not any((repeated or name) in rules for rules in _RULES.values()):
        raise UnboundedError(f"there is no bound for JAX's operation {name!r}")
    kind, result = types[0].kind, equation.outvars[0].aval.dtype
    if kind == "f" and result.kind in "iu":
        raise UnboundedError(f"there is no bound for turning a number into {result.name}")
    rules = _RULES.get(types[0].name, {})
    unknown = UnboundedError(f"there is no bound for JAX's operation {name!r} on {types[0].name}")
    objects = [_as_objects(*pair) for pair in zip(arrays, types, strict=True)]

    if name == "dot_general":
        # A precision that is not a pair names an algorithm, which may round to fewer bits.
        exact = isinstance(settings.pop("precision", ()), tuple)
        if not exact or not {kind} == {types[1].kind, result.kind} <= {"f", "i"}:
            raise unknown
        return arithmetic.dot(*objects, **settings)
    if name == "convert_element_type":
        rule: Rule | None = _conversion(kind, result.kind)
    elif name == "select_n":
        rule = arithmetic.either if kind == "b" else arithmetic.switch
    elif name == "integer_pow":
        rule = functools.partial(arithmetic.power, exponent=settings.pop("y"))
    else:
        rule = rules.get(repeated or name)
    if rule is None or not rules:
        raise unknown
    if repeated:
        along: Rule = arithmetic.reduced if name in arithmetic.REDUCTIONS else arithmetic.running
        return along(rule, *objects, **settings)
    if settings:
        raise ValueError(f"it sets {', '.join(settings)}")
    return _entry_by_entry(builder, rule, equation, arrays, objects)


def _conversion(old: str, new: str) -> Rule:
    if old == "b" != new:
        return lambda test: choose(test, 1.0, 0.0)
    if new == "b" != old:
        unequal = (arithmetic.INTEGERS if old == "i" else arithmetic.ELEMENTWISE)["ne"]
        return lambda x: unequal(x, 0.0)
    return lambda x: x


def _entry_by_entry(
    builder: Builder, rule: Rule, equation: Any, arrays: list[np.ndarray], objects: list[np.ndarray]
) -> np.ndarray:
    """Where all the operands are numbers, JAX gives the entry."""
    is_term = [each_of(lambda x: isinstance(x, Term), each).astype(bool) for each in arrays]
    open_entries = functools.reduce(np.logical_or, is_term)
    result = np.empty(open_entries.shape, object)
    if not open_entries.all():
        numbers = (
            np.where(terms, 1.0, array) if array.dtype == object else array
            for terms, array in zip(is_term, arrays, strict=True)
        )
        typed = [_typed(x, v.aval.dtype) for x, v in zip(numbers, equation.invars, strict=True)]
        result[...] = np.asarray(_by_jax(builder, equation, typed)).astype(object)
    objects = list(np.broadcast_arrays(*objects))
    for at in map(tuple, np.argwhere(open_entries)):
        result[at] = rule(*(each[at] for each in objects))
    return result


def _typed(numbers: np.ndarray, dtype: Any) -> np.ndarray:
    return numbers.astype(float) > 0 if dtype == np.bool_ else numbers.astype(dtype)
