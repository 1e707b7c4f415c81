"""An ONNX file's own operations and weights, as a graph that can be bounded.

The graph is for a batch of one row, which is how a robot runs the file. Every shape is then a
constant. What is computed from constants alone, and where entries move, onnxruntime itself says.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import NodeProto, TensorProto, helper, numpy_helper

from pipeline.gates.proof.onnx_operators import ELEMENTWISE, KNOWN, LARGEST, MOVES, ON_CONSTANTS
from robot.errors import RefusedError
from robot.policy import open_session
from zdp_core.proof.graph import Builder, Graph, Term, weighted

# The first that onnxruntime runs. Before it, operands were not broadcast as NumPy's are.
_OLDEST_OPSET = 7
_OWN_DOMAINS = ("", "ai.onnx")
_MOST_ENTRIES = 8192
_RANDOM = ("Random", "Bernoulli", "Multinomial")


class UnknownGraphError(RefusedError):
    """The file computes something that no bound is known for."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the policy cannot be certified: {cause}")


class _Tensor(NamedTuple):
    """A float32 tensor that depends on the input. The term has all its entries in a row."""

    term: Term
    shape: tuple[int, ...]


def network_of(file: bytes) -> Graph:
    """Raises UnknownGraphError unless every node, attribute and weight in use is understood."""
    model = _checked(file)
    graph = model.graph
    values: dict[str, Any] = {each.name: numpy_helper.to_array(each) for each in graph.initializer}
    free = [each for each in graph.input if each.name not in values]
    if len(free) != 1 or len(graph.output) != 1:
        raise UnknownGraphError("it does not have one input and one output")
    shape = _declared(free[0])
    if free[0].type.tensor_type.elem_type != TensorProto.FLOAT or len(shape) != 2 or not shape[1]:
        raise UnknownGraphError("its input is not float32 of shape [batch, n]")

    reader = _Reader(model, *shape)
    values[free[0].name] = reader.z
    declared = {each.name: _declared(each) for each in graph.value_info if shape[0] <= 1}
    for node in _in_use(graph):
        try:
            results = reader.evaluate(node, [values[name] if name else None for name in node.input])
            for name, result in zip(node.output, results, strict=True):
                # onnxruntime may take a declared size for the true one.
                sizes = zip(declared.get(name, ()), result.shape, strict=False)
                if any(said not in (0, size) for said, size in sizes):
                    raise ValueError(f"its result is declared as {declared[name]}, and is not")
                values[name] = result
        except Exception as error:  # onnxruntime's errors share no narrower base
            where = node.name or ", ".join(node.output)
            raise UnknownGraphError(
                f"its {node.op_type!r} node {where!r} is not understood: {error}"
            ) from error
    result = values[graph.output[0].name]
    if not isinstance(result, _Tensor):
        raise UnknownGraphError("its output does not depend on its input")
    if len(result.shape) != 2 or result.shape[0] != 1:
        raise UnknownGraphError(f"its output for one row has the shape {list(result.shape)}")
    return reader.builder.graph([result.term])


def _checked(file: bytes) -> onnx.ModelProto:
    """The model, if there is only one way to read it."""
    try:
        model = onnx.load_model_from_string(file)
    except DecodeError as error:
        raise UnknownGraphError("it is not an ONNX file") from error
    versions = {each.version for each in model.opset_import if each.domain in _OWN_DOMAINS}
    if len(versions) != 1 or min(versions) < _OLDEST_OPSET:
        raise UnknownGraphError(f"it needs one opset, from {_OLDEST_OPSET} on")
    if model.functions:
        names = ", ".join(repr(each.name) for each in model.functions)
        raise UnknownGraphError(f"it has functions of its own: {names}")
    attributes = (each.t for node in model.graph.node for each in node.attribute)
    for tensor in (*model.graph.initializer, *attributes):
        if tensor.data_location != TensorProto.DEFAULT:
            raise UnknownGraphError(f"the weights {tensor.name!r} are not inside the file")
    try:
        onnx.checker.check_model(model, full_check=True)
    except (onnx.checker.ValidationError, onnx.shape_inference.InferenceError, ValueError) as error:
        raise UnknownGraphError(
            f"ONNX's checker rejects it: {' '.join(str(error).split())}"
        ) from error
    if model.graph.sparse_initializer:
        raise UnknownGraphError("it has sparse weights")
    return model


def _declared(value: onnx.ValueInfoProto) -> list[int]:
    """With 0 for a size that is left open."""
    return [max(each.dim_value, 0) for each in value.type.tensor_type.shape.dim]


def _in_use(graph: onnx.GraphProto) -> list[NodeProto]:
    """The nodes that the output is made from. The checker has seen that they are in order."""
    needed, nodes = {graph.output[0].name}, []
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            needed.update(name for name in node.input if name)
            nodes.append(node)
    return nodes[::-1]


class _Reader:
    def __init__(self, model: onnx.ModelProto, rows: int, width: int) -> None:
        self._model, self._rows, self.builder = model, rows, Builder(np.float32)
        self.z = _Tensor(self.builder.add("input"), (1, width))

    def evaluate(self, node: NodeProto, operands: list[Any]) -> Sequence[Any]:
        """The node's outputs. Each operand is a `_Tensor`, an array, or None if it is left out."""
        first, results = len(self.builder.constants), self._evaluate(node, operands)
        added = (each for constants in self.builder.constants[first:] for each in constants)
        if any((abs(each) >= LARGEST).any() for each in added):
            raise ValueError(f"it multiplies by or adds a number beyond {LARGEST:.0e}")
        return results

    def _evaluate(self, node: NodeProto, operands: list[Any]) -> Sequence[Any]:
        name = node.op_type if node.domain in _OWN_DOMAINS else ""
        settings = {each.name: helper.get_attribute_value(each) for each in node.attribute}
        varies = any(isinstance(each, _Tensor) for each in operands)
        if name.startswith(_RANDOM):
            raise ValueError("it draws random numbers")
        if name not in KNOWN and (varies or name not in ON_CONSTANTS):
            raise ValueError(f"the operators that are known are {', '.join(KNOWN)}")
        if name in ("Gemm", "MatMul"):
            return [self._product(*operands, **settings)]
        if not varies:
            return self._run(node, operands)
        if name == "Identity" or (name == "Cast" and settings["to"] == TensorProto.FLOAT):
            return operands
        if name == "Cast":
            raise ValueError("it leaves float32")
        if name in ELEMENTWISE:
            shape = np.broadcast_shapes(*(each.shape for each in operands if each is not None))
            rows = [None if each is None else self._spread(each, shape) for each in operands]
            return [_Tensor(ELEMENTWISE[name](*rows, **settings), shape)]
        if self._rows > 1 and (name, settings.get("axis", 1)) != ("Flatten", 1):
            raise ValueError(f"it could mix the {self._rows} rows that the file takes at once")
        if name == "Shape":
            return self._run(node, [np.zeros(operands[0].shape, np.float32)])
        return self._moved(node, operands, MOVES[name] or len(operands))

    def _product(
        self,
        x: Any,
        matrix: Any,
        bias: Any = None,
        alpha: float = 1.0,
        beta: float = 1.0,
        transA: int = 0,
        transB: int = 0,
    ) -> _Tensor:
        if isinstance(matrix, _Tensor) or matrix.ndim != 2 or matrix.dtype != np.float32:
            raise ValueError("it is no product with a constant matrix of float32")
        matrix = matrix.T if transB else matrix
        if transA or x.shape != (*[1] * (len(x.shape) - 1), len(matrix)):
            raise ValueError("it transposes its input, or that is not one row")
        # Even for a constant, the order of summing is the runtime's choice.
        term = x.term if isinstance(x, _Tensor) else self._blurred(x.ravel())
        product = _Tensor(term @ matrix, (*x.shape[:-1], matrix.shape[1]))
        if bias is None:
            return product._replace(term=alpha * product.term)
        parts = [product.term, self._spread(bias, product.shape)]
        return product._replace(term=weighted(parts, [alpha, beta]))

    def _blurred(self, numbers: np.ndarray) -> Any:
        """Constants as a term, which has an allowance for rounding."""
        return self.z.term @ np.zeros((self.z.shape[1], len(numbers))) + numbers

    def _spread(self, value: Any, shape: tuple[int, ...]) -> Any:
        """Broadcast to this shape, and then in a row."""
        if isinstance(value, _Tensor):
            return self._picked([value], np.broadcast_to(_places(value.shape, 0), shape)).term
        return np.broadcast_to(value, shape).ravel().astype(float)

    def _moved(self, node: NodeProto, operands: list[Any], count: int) -> list[_Tensor]:
        """Let onnxruntime move the places of the entries."""
        firsts = np.cumsum([0, *(np.prod(each.shape, dtype=int) for each in operands[:count])])
        places = [_places(x.shape, at) for x, at in zip(operands, firsts[:-1], strict=False)]
        results = self._run(node, [*places, *operands[count:]])
        return [self._picked(operands[:count], each) for each in results]

    def _picked(self, sources: list[Any], places: np.ndarray) -> _Tensor:
        """The entries at these places, counted through all the sources."""
        sizes = [np.prod(each.shape, dtype=int) for each in sources]
        if len(sources) == 1 and np.array_equal(places.ravel(), np.arange(sizes[0])):
            return _Tensor(sources[0].term, places.shape)
        if not 0 < places.size <= _MOST_ENTRIES or sum(sizes) > _MOST_ENTRIES:
            raise ValueError(f"it moves no entries, or more than {_MOST_ENTRIES:,}")
        picks = np.split(np.arange(sum(sizes))[:, None] == places.ravel(), np.cumsum(sizes)[:-1])
        parts = [
            each.term @ pick if isinstance(each, _Tensor) else each.ravel() @ pick
            for each, pick in zip(sources, picks, strict=True)
        ]
        return _Tensor(weighted(parts, [1.0] * len(parts)), places.shape)

    def _run(self, node: NodeProto, operands: list[Any]) -> list[np.ndarray]:
        """The node alone, in onnxruntime."""
        alone = NodeProto()
        alone.CopyFrom(node)
        alone.input[:] = [name and f"in {i}" for i, name in enumerate(node.input)]
        alone.output[:] = [f"out {i}" for i in range(len(node.output))]
        pairs = zip(operands, alone.input, strict=True)
        given = [numpy_helper.from_array(each, name) for each, name in pairs if name]
        outputs = [onnx.ValueInfoProto(name=name) for name in alone.output]
        model = helper.make_model(
            helper.make_graph([alone], "alone", [], outputs, given),
            ir_version=max(self._model.ir_version, 4),
            opset_imports=self._model.opset_import,
        )
        return list(open_session(model.SerializeToString()).run(None, {}))


def _places(shape: tuple[int, ...], first: int) -> np.ndarray:
    return np.arange(first, first + np.prod(shape, dtype=int), dtype=np.float32).reshape(shape)
