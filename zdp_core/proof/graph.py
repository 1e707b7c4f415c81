"""A calculation as a list of the few operations that can be bounded.

Arithmetic on a `Term` adds nodes to its graph. Arithmetic on plain numbers is done at once.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from zdp_core.proof.affine import CURVES


class UnboundedError(ValueError):
    """The function uses an operation that there is no bound for."""


class Node(NamedTuple):
    """An operation on earlier nodes. `number` is which input or output, or the terms of a sum."""

    operation: str
    operands: tuple[int, ...] = ()
    number: int = 0


class Graph(NamedTuple):
    """The nodes in order, the constants that each one uses, and which nodes are the results."""

    nodes: tuple[Node, ...]
    constants: tuple[tuple[np.ndarray, ...], ...]
    outputs: tuple[int, ...]

    @property
    def sha256(self) -> str:
        """The same for two graphs only if they compute the same."""
        numbers = b"".join(each.tobytes() for constants in self.constants for each in constants)
        return hashlib.sha256(repr((self.nodes, self.outputs)).encode() + numbers).hexdigest()


class Builder:
    """Collects nodes. An operation that is asked for twice is one node."""

    def __init__(self, dtype: type) -> None:
        self.dtype = dtype
        self.nodes: list[Node] = []
        self._constants: list[tuple[np.ndarray, ...]] = []
        self._known: dict[Any, Term] = {}

    def add(
        self,
        operation: str,
        operands: Sequence["Term"] = (),
        constants: Sequence[Any] = (),
        number: int = 0,
    ) -> "Term":
        node = Node(operation, tuple(each.index for each in operands), number)
        arrays: tuple[np.ndarray, ...] = tuple(np.asarray(each, self.dtype) for each in constants)
        key = node, *((each.shape, each.tobytes()) for each in arrays)
        if key not in self._known:
            self._known[key] = Term(self, len(self.nodes))
            self.nodes.append(node)
            self._constants.append(arrays)
        return self._known[key]

    def unscaled(self, x: "Term", weight: Any) -> tuple["Term", Any]:
        """`weight` times x, in float64 without x's own node if that only scales another."""
        node, constants = self.nodes[x.index], self._constants[x.index]
        scales = node.operation == "sum" and len(node.operands) == 1 and not constants[1].any()
        if scales and self.dtype is np.float64:
            return Term(self, node.operands[0]), weight * constants[0][()]
        return x, weight

    def term(self, value: Any) -> "Term":
        """A number as a node of its own."""
        return value if isinstance(value, Term) else self.add("constant", (), [value])

    def graph(self, outputs: Sequence[Any]) -> Graph:
        """Only the nodes that these results need."""
        results = [self.term(each).index for each in outputs]
        needed = set(results)
        for index in reversed(range(len(self.nodes))):
            if index in needed:
                needed.update(self.nodes[index].operands)
        place = {old: new for new, old in enumerate(sorted(needed))}
        nodes = (self.nodes[old] for old in place)
        return Graph(
            tuple(n._replace(operands=tuple(place[i] for i in n.operands)) for n in nodes),
            tuple(self._constants[old] for old in place),
            tuple(place[old] for old in results),
        )


@dataclass(frozen=True)
class Term:
    """A value that depends on the graph's inputs."""

    builder: Builder
    index: int

    __array_ufunc__ = None  # so that an array on the left of an operator defers to these methods

    def __add__(self, other: Any) -> Any:
        return weighted([self, other], [1.0, 1.0])

    def __sub__(self, other: Any) -> Any:
        return weighted([self, other], [1.0, -1.0])

    def __rsub__(self, other: Any) -> Any:
        return weighted([self, other], [-1.0, 1.0])

    def __neg__(self) -> Any:
        return self * -1.0

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Term):
            return weighted([self], [other])
        if other == self:
            return self.builder.add("square", [self])
        return self.builder.add("product", sorted([self, other], key=lambda each: each.index))

    def __truediv__(self, other: Any) -> Any:
        return self * function("reciprocal", other)

    def __rtruediv__(self, other: Any) -> Any:
        return function("reciprocal", self) * other

    def __matmul__(self, matrix: np.ndarray) -> "Term":
        return self.builder.add("matmul", [self], [matrix], len(matrix))

    __radd__, __rmul__ = __add__, __mul__


def weighted(values: Sequence[Any], weights: Sequence[Any]) -> Any:
    """The sum of terms and numbers, each times its weight."""
    pairs = list(zip(values, weights, strict=True))
    offset = sum((weight * x for x, weight in pairs if not isinstance(x, Term)), 0.0)
    # A network's numbers are arrays, and all of its nodes stay: 0 times NaN is NaN there.
    pairs = [(x, w) for x, w in pairs if isinstance(x, Term) and (np.ndim(w) or w != 0)]
    if not pairs:
        return offset
    terms, factors = zip(*(x.builder.unscaled(x, w) for x, w in pairs), strict=True)
    if len(terms) == 1 and not np.ndim(factors[0] + offset) and (factors[0], offset) == (1, 0):
        return terms[0]
    # A runtime may start a product's sum from what is added to it afterwards.
    builder = terms[0].builder
    sources = (builder.nodes[each.index] for each in terms)
    length = sum(node.number for node in sources if node.operation == "matmul")
    return builder.add("sum", terms, [*factors, offset], length)


def function(name: str, x: Any) -> Any:
    """One of `affine.CURVES`, or "sin" or "cos"."""
    if isinstance(x, Term):
        return x.builder.add(name, [x])
    x = np.asarray(x, float)[()]
    return CURVES[name].value(np, x) if name in CURVES else getattr(np, name)(x)


def maximum(x: Any, y: Any) -> Any:
    """With a number as one of the two, the result is seen to be no less than that number."""
    if not isinstance(x, Term):
        return maximum(y, x) if isinstance(y, Term) else np.maximum(x, y)
    return function("relu", x - y) + y


def minimum(x: Any, y: Any) -> Any:
    return -maximum(-x, -y)


def choose(test: Any, x: Any, y: Any) -> Any:
    """x where `test` is positive, and y where it is negative."""
    if not isinstance(test, Term):
        return x if test > 0 else y
    return test.builder.add("choice", [test, test.builder.term(x), test.builder.term(y)])
