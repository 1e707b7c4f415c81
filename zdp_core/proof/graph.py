"""A calculation as a list of the few operations that can be bounded.

Arithmetic on a `Term` adds nodes to its graph. Arithmetic on plain numbers is done at once.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from zdp_core.proof.affine import CURVES, largest

# No state of a machine is larger, and no value that is within the second can have overflowed.
_LARGEST_INPUT, _FAR_FROM_OVERFLOW = 1e10, 1e150


class UnboundedError(ValueError):
    """The function uses an operation that there is no bound for."""


class Node(NamedTuple):
    """An operation on earlier nodes.

    `number` is which input or output, the terms of a sum, or the `ties` of a choice's test.
    """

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
        self.constants: list[tuple[np.ndarray, ...]] = []
        self.has_dropped = False
        """Whether a term times 0 has become a plain 0, which lacks that term's sign."""
        self._sizes: list[float] = []
        self._defined: list[bool] = []
        self._known: dict[Any, Term] = {}

    def add(
        self,
        operation: str,
        operands: Sequence["Term"] = (),
        constants: Sequence[Any] = (),
        number: int = 0,
    ) -> "Term":
        node = Node(operation, tuple(each.index for each in operands), number)
        arrays: tuple[np.ndarray, ...] = tuple(_normal(each, self.dtype) for each in constants)
        key = node, *((each.shape, each.tobytes()) for each in arrays)
        if key not in self._known:
            self._known[key] = Term(self, len(self.nodes))
            self.nodes.append(node)
            self.constants.append(arrays)
            size = _size(operation, [self._sizes[i] for i in node.operands], arrays)
            self._sizes.append(size)
            defined = all(self._defined[i] for i in node.operands)
            self._defined.append(defined and size < _FAR_FROM_OVERFLOW)
        return self._known[key]

    def size(self, x: "Term") -> float:
        """The most that |x| can be, by its operations alone. It may be infinite, or NaN."""
        return self._sizes[x.index]

    def is_finite(self, x: "Term") -> bool:
        """Whether the operations show that x is a finite number, at any state."""
        return self._defined[x.index]

    def unscaled(self, x: "Term", weight: Any) -> tuple["Term", Any]:
        """`weight` times x, in float64 without x's own node if that only scales another."""
        node, constants = self.nodes[x.index], self.constants[x.index]
        scales = node.operation == "sum" and len(node.operands) == 1 and not constants[1].any()
        if scales and self.dtype is np.float64 and all(map(_moderate, (weight, constants[0]))):
            return Term(self, node.operands[0]), weight * constants[0][()]
        return x, weight

    def term(self, value: Any) -> "Term":
        """A number as a node of its own."""
        return value if isinstance(value, Term) else self.add("constant", (), [value])

    def needed(self, outputs: Sequence[Any]) -> set[int]:
        """The nodes that these results are made from."""
        needed = {each.index for each in outputs if isinstance(each, Term)}
        for index in reversed(range(len(self.nodes))):
            if index in needed:
                needed.update(self.nodes[index].operands)
        return needed

    def graph(self, outputs: Sequence[Any]) -> Graph:
        """Only the nodes that these results need."""
        results = [self.term(each) for each in outputs]
        place = {old: new for new, old in enumerate(sorted(self.needed(results)))}
        nodes = (self.nodes[old] for old in place)
        return Graph(
            tuple(n._replace(operands=tuple(place[i] for i in n.operands)) for n in nodes),
            tuple(self.constants[old] for old in place),
            tuple(place[each.index] for each in results),
        )


def _normal(values: Any, dtype: type) -> np.ndarray:
    """With the smallest normal number for a denormal one, which a processor might take for 0."""
    array: np.ndarray = np.asarray(values, dtype)
    tiny = np.finfo(dtype).tiny
    return np.where((array != 0) & (abs(array) < tiny), np.copysign(tiny, array), array)


def _moderate(weight: Any) -> bool:
    return bool(1 / largest(np.float64) < abs(weight) < largest(np.float64))


def _size(operation: str, sizes: list[float], constants: Sequence[np.ndarray]) -> float:
    numbers = [float(abs(each).max(initial=0)) for each in constants]
    match operation:
        case "input" | "policy":
            return _LARGEST_INPUT
        case "sum" | "constant":
            return sum(w * size for w, size in zip(numbers, [*sizes, 1.0], strict=True))
        case "product" | "square":
            return sizes[0] * sizes[-1]
        case "relu" | "abs":
            return sizes[0]
        case "choice":
            return float(np.maximum(sizes[1], sizes[2]))
        case "sin" | "cos" | "tanh" | "atan":
            return 2.0
    return math.inf


@dataclass(frozen=True)
class Term:
    """A value that depends on the graph's inputs.

    For a truth value, `ties` stands for what it is where a comparison in it finds two equal
    numbers: 0 for false. The bounds allow either, so this only keeps the hashes apart.
    """

    builder: Builder
    index: int
    ties: int = field(default=0, compare=False)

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
    pairs = [(x, w) for x, w in pairs if isinstance(x, Term) and not _is_idle(x, w, offset)]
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


def _is_idle(x: Term, weight: Any, offset: Any) -> bool:
    """Whether it leaves the sum as it is. 0 times NaN or infinity does not."""
    if x.builder.dtype is not np.float64 or not x.builder.is_finite(x):
        return False
    x.builder.has_dropped |= bool(weight == 0)
    return bool(weight == 0 or (math.isinf(offset) and _moderate(weight)))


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
    if not isinstance(y, Term) and not np.ndim(y) and math.isinf(y):
        return x if y < 0 else x + y
    return function("relu", x - y) + y


def minimum(x: Any, y: Any) -> Any:
    return -maximum(-x, -y)


def choose(test: Any, x: Any, y: Any) -> Any:
    """x where `test` is positive, and y where it is negative."""
    if not isinstance(test, Term):
        return x if test > 0 else y
    builder = test.builder
    return builder.add("choice", [test, builder.term(x), builder.term(y)], number=test.ties)
