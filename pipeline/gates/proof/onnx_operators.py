"""ONNX's arithmetic, on terms that each stand for all the entries of one tensor.

A rule takes the node's attributes as keywords, so an attribute that it does not know is an error.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from zdp_core.proof.affine import largest
from zdp_core.proof.arithmetic import power, sigmoid
from zdp_core.proof.graph import Term, function, maximum, minimum, weighted

LARGEST = largest(np.float32)
# ONNX's defaults, which are float32 numbers.
_SELU_ALPHA, _SELU_GAMMA, _LEAK = 1.67326319217681884765625, 1.05070102214813232421875, 0.01


def _at_least(x: Any, y: Any) -> Any:
    """A limit that no value with a bound can reach, such as an infinite one, is no limit."""
    x, y = (x, y) if isinstance(x, Term) else (y, x)
    is_idle = isinstance(x, Term) and not isinstance(y, Term) and np.all(y <= -LARGEST)
    return x if is_idle else maximum(x, y)


def _at_most(x: Any, y: Any) -> Any:
    x, y = (x, y) if isinstance(x, Term) else (y, x)
    is_idle = isinstance(x, Term) and not isinstance(y, Term) and np.all(y >= LARGEST)
    return x if is_idle else minimum(x, y)


def _clip(x: Any, min: Any = None, max: Any = None) -> Any:
    """The limits are attributes before opset 11, and inputs from then on."""
    x = x if min is None else _at_least(x, min)
    return x if max is None else _at_most(x, max)


def _leaky(x: Any, alpha: Any = _LEAK) -> Any:
    if isinstance(alpha, Term) or not isinstance(x, Term):
        raise ValueError("its slope is no constant")
    return weighted([function("relu", x), x], [1 - alpha, alpha])


def _elu(x: Term, alpha: float = 1.0) -> Any:
    if alpha == 1:
        return function("elu + 1", x) - 1
    parts = [function("elu + 1", x), function("relu", x), 1.0]
    return weighted(parts, [alpha, 1 - alpha, -alpha])


def _power(x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Term) or len(set(exponent.tolist())) != 1 or not exponent[0]:
        raise ValueError("its exponent is not one constant other than 0")
    return power(x, float(exponent[0]))


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "Div": operator.truediv,
    "Neg": operator.neg,
    "Max": lambda *values: reduce(_at_least, values),
    "Min": lambda *values: reduce(_at_most, values),
    "Clip": _clip,
    "Pow": _power,
    **{
        name: partial(function, name.lower())
        for name in ("Abs", "Exp", "Log", "Reciprocal", "Relu", "Sqrt", "Tanh")
    },
    "Elu": _elu,
    "Selu": lambda x, alpha=_SELU_ALPHA, gamma=_SELU_GAMMA: gamma * _elu(x, alpha),
    "LeakyRelu": _leaky,
    "PRelu": _leaky,
    "Sigmoid": sigmoid,
    "Softplus": lambda x: function("softplus + 1", x) - 1,
    "Swish": lambda x, alpha=1.0: x * sigmoid(alpha * x),
}

# By operator: how many of its first inputs hold entries, or None for all. The others are indices.
MOVES: dict[str, int | None] = {
    "Concat": None,
    **dict.fromkeys(("Expand", "Flatten", "Gather", "Reshape", "Slice", "Split"), 1),
    **dict.fromkeys(("Squeeze", "Transpose", "Unsqueeze"), 1),
}
# Exporters use these to work out shapes and weights.
ON_CONSTANTS = ("Cast", "Constant", "ConstantOfShape", "Equal", "Range", "Where")
KNOWN = sorted({*ELEMENTWISE, *MOVES, "Cast", "Gemm", "Identity", "MatMul", "Shape"})
