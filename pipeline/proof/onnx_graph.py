"""An ONNX file's own operations and weights, as a graph that can be bounded."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import TensorProto, helper, numpy_helper

from robot.errors import RefusedError
from zdp_core.proof.graph import Builder, Graph, Term, function, maximum, minimum

# From this opset on, every operator below means what it does today.
_OLDEST_OPSET = 11


class UnknownGraphError(RefusedError):
    """The file computes something that no bound is known for."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the policy cannot be certified: {cause}")


def _gemm(x: Any, matrix: Any, bias: Any = 0.0, transB: int = 0, **usual: float) -> Any:
    if any(value != (name != "transA") for name, value in usual.items()):
        raise ValueError("it scales or transposes its input")
    return _matmul(x, matrix.T if transB and not isinstance(matrix, Term) else matrix) + bias


def _matmul(x: Any, matrix: Any) -> Term:
    if not isinstance(x, Term) or isinstance(matrix, Term) or matrix.ndim != 2:
        raise ValueError("it is no product with a constant matrix")
    return x @ matrix


def _clip(x: Any, low: Any = None, high: Any = None) -> Any:
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "Div": operator.truediv,
    "Neg": operator.neg,
    "Max": lambda *values: reduce(maximum, values),
    "Min": lambda *values: reduce(minimum, values),
    "Clip": _clip,
    "Gemm": _gemm,
    "MatMul": _matmul,
    **{name: partial(function, name.lower()) for name in ("Abs", "Relu", "Sqrt", "Tanh")},
}


def network_of(file: bytes) -> Graph:
    """Raises UnknownGraphError unless every node, attribute and weight is understood."""
    try:
        model = onnx.load_model_from_string(file)
    except DecodeError as error:
        raise UnknownGraphError("it is not an ONNX file") from error
    versions = [each.version for each in model.opset_import if each.domain in ("", "ai.onnx")]
    if model.functions or min(versions, default=0) < _OLDEST_OPSET:
        raise UnknownGraphError(f"it has functions of its own, or an opset below {_OLDEST_OPSET}")
    values: dict[str, Any] = {each.name: _constant(each) for each in model.graph.initializer}
    free = [each for each in model.graph.input if each.name not in values]
    if len(free) != 1 or len(model.graph.output) != 1:
        raise UnknownGraphError("it does not have one input and one output")

    builder = Builder(np.float32)
    values[free[0].name] = builder.add("input")
    widths = {values[free[0].name]: free[0].type.tensor_type.shape.dim[-1].dim_value}
    for node in model.graph.node:
        try:
            if len(node.output) != 1 or node.output[0] in values:
                raise ValueError("it does not give one new value")
            operands = [values[name] if name else None for name in node.input]
            values[node.output[0]] = _evaluate(node, operands, widths)
        except (KeyError, TypeError, ValueError) as error:
            where = node.name or ", ".join(node.output)
            raise UnknownGraphError(
                f"its {node.op_type!r} node {where!r} is not understood: {error}"
            ) from error
    result = values.get(model.graph.output[0].name)
    if not isinstance(result, Term):
        raise UnknownGraphError("its output does not depend on its input")
    return builder.graph([result])


def _constant(tensor: TensorProto) -> np.ndarray:
    if tensor.data_type != TensorProto.FLOAT or tensor.data_location != TensorProto.DEFAULT:
        raise UnknownGraphError(f"{tensor.name!r} is not a float32 tensor inside the file")
    return numpy_helper.to_array(tensor)


def _evaluate(node: onnx.NodeProto, operands: list[Any], widths: dict[Term, int]) -> Any:
    """`widths` has the length of each term's rows. No operator may mix rows, or change them."""
    name = node.op_type if node.domain in ("", "ai.onnx") else ""
    settings = {each.name: helper.get_attribute_value(each) for each in node.attribute}
    if name == "Constant":
        return _constant(settings["value"])
    if name == "Identity":
        return operands[0]
    if name not in _OPERATORS:
        raise ValueError(f"the operators that are known are {', '.join(sorted(_OPERATORS))}")
    if not any(isinstance(each, Term) for each in operands):
        raise ValueError("it computes with constants alone")
    result = _OPERATORS[name](*operands, **settings)
    if name in ("Gemm", "MatMul"):
        width, operands = operands[1].shape[not settings.get("transB")], operands[2:]
    else:
        width = next(widths[each] for each in operands if isinstance(each, Term))
    for each in operands:
        shape = (widths[each],) if isinstance(each, Term) else np.shape(each)
        fits = [(width,)] if isinstance(each, Term) else [(), (1,), (1, 1), (width,), (1, width)]
        if shape not in fits:
            raise ValueError(f"it joins rows of {width} numbers with the shape {shape}")
    if not isinstance(result, Term):
        raise ValueError("it multiplies by 0")
    widths[result] = width
    return result
