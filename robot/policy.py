"""An ONNX policy as a plain function, run the way the robot runs it."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from robot.errors import BadInputError

_FATAL_ONLY = 4  # onnxruntime's log level; its errors reach us as exceptions


def _open_session(model: bytes) -> Any:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # read once, on import
    import onnxruntime

    options = onnxruntime.SessionOptions()
    # A thread pool costs more than it saves on a network this small, and adds jitter.
    options.intra_op_num_threads = 1
    options.inter_op_num_threads = 1
    options.log_severity_level = _FATAL_ONLY
    try:
        return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # onnxruntime's errors share no narrower base
        raise BadInputError(
            f"onnxruntime {onnxruntime.__version__} cannot load the policy: {error}"
        ) from error


def _width(tensor: Any) -> int:
    shape = tensor.shape
    if tensor.type != "tensor(float)" or len(shape) != 2 or not isinstance(shape[1], int):
        raise BadInputError(
            f"the policy's {tensor.name!r} is {tensor.type} of shape {shape}, "
            "but must be float32 of shape [batch, n]"
        )
    return shape[1]


class OnnxPolicy:
    """float32[batch, input_size] -> float32[batch, output_size], on the calling thread."""

    def __init__(self, model: bytes | Path) -> None:
        if not isinstance(model, bytes):
            try:
                model = Path(model).read_bytes()
            except OSError as error:
                raise BadInputError(f"cannot read {model!s}: {error.strerror}") from error
        self._model = model
        self._session = _open_session(model)
        inputs, outputs = self._session.get_inputs(), self._session.get_outputs()
        if len(inputs) != 1 or len(outputs) != 1:
            raise BadInputError(
                f"a policy has one input and one output, not {len(inputs)} and {len(outputs)}"
            )
        self.input_size, self.output_size = _width(inputs[0]), _width(outputs[0])
        self._input_name, self._output_names = inputs[0].name, [outputs[0].name]

    def __call__(self, inputs: ArrayLike) -> NDArray[np.float32]:
        batch = np.ascontiguousarray(inputs, dtype=np.float32)
        try:
            return self._session.run(self._output_names, {self._input_name: batch})[0]
        except Exception as error:
            raise BadInputError(
                f"the policy cannot run on an input of shape {batch.shape}: {error}"
            ) from error

    def __reduce__(self) -> tuple[type[OnnxPolicy], tuple[bytes]]:
        return type(self), (self._model,)
