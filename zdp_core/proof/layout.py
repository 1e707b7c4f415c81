"""JAX's operations that only move entries about, on arrays of terms and numbers."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zdp_core.proof.graph import UnboundedError


def rearranged(equation: Any, arrays: list[np.ndarray]) -> Any:
    """Let JAX move the places of the entries, since it cannot move terms."""
    moved = REARRANGING[equation.primitive.name]
    entries: list[Any] = []
    for i, array in enumerate(arrays):
        if i in moved:
            arrays[i] = len(entries) + np.arange(array.size, dtype=float).reshape(array.shape)
            entries += list(array.astype(object).flat)
        elif array.dtype == object:
            raise UnboundedError("there is no bound for an index that depends on the state")
    places = np.asarray(equation.primitive.bind(*arrays, **equation.params))
    if np.isnan(places).any() or equation.params.get("fill_value") is not None:
        raise UnboundedError("there is no bound for an index beyond its array")
    return np.array(entries, object)[places.astype(int)]


def scattered(
    equation: Any, arrays: list[np.ndarray], combine: Callable[[Any, Any], Any] | None
) -> np.ndarray:
    """Let JAX show where each update lands, and there `combine` it with the entry, or set it."""
    x, indices, updates = arrays
    if indices.dtype == object:
        raise UnboundedError("there is no bound for an index that depends on the state")
    where = {name: equation.params[name] for name in ("dimension_numbers", "mode")}
    result, taken = x.astype(object).ravel(), set()
    for update, unit in zip(updates.astype(object).flat, np.eye(updates.size), strict=True):
        landed = jax.lax.scatter_add(
            np.zeros(x.shape), indices, unit.reshape(updates.shape), **where
        )
        for at in np.flatnonzero(landed):
            if at in taken and equation.primitive.name == "scatter":
                raise UnboundedError("there is no bound for setting one entry twice at once")
            taken.add(at)
            result[at] = combine(result[at], update) if combine else update
    return result.reshape(x.shape)


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any) -> np.ndarray:
    added = tuple(i for i in range(len(shape)) if i not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(
    x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any = None
) -> np.ndarray:
    place: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[place]


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "reshape": lambda x, new_sizes, dimensions=None: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "optimization_barrier": lambda *xs: xs,
    "stop_gradient": lambda x: x,
    "copy": lambda x: x,
}
# By operation: which of its arguments hold entries. The others are indices.
REARRANGING = {
    "rev": (0,),
    "tile": (0,),
    "pad": (0, 1),
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
}
SCATTERS = ("scatter", *(f"scatter-{name}" for name in ("add", "sub", "mul", "min", "max")))
