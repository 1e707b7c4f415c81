"""An ONNX policy as a plain function, run the way the robot runs it."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from robot.errors import BadInputError
from robot.text import read_bytes

_FATAL_ONLY = 4  # onnxruntime's log level; its errors reach us as exceptions
_PROBE = 0.1
_PROBE_ROWS = 3
_WEIGHTS_FOLDER_OPTION = "session.model_external_initializers_file_folder_path"


def open_session(model: bytes | str) -> Any:
    """An onnxruntime session on one thread. A string is a path."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # read once, on import
    import onnxruntime

    options = onnxruntime.SessionOptions()
    # A thread pool costs more than it saves on a network this small, and adds jitter.
    options.intra_op_num_threads = 1
    options.inter_op_num_threads = 1
    options.log_severity_level = _FATAL_ONLY
    if isinstance(model, bytes):
        # Or weights that the bytes lack would be taken from the current folder, unverified.
        options.add_session_config_entry(_WEIGHTS_FOLDER_OPTION, os.devnull)
    try:
        return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # onnxruntime's errors share no narrower base
        raise BadInputError(
            f"onnxruntime {onnxruntime.__version__} cannot load the policy: {error}"
        ) from error


def _open_file(path: Path) -> tuple[bytes | Path, Any]:
    """A session, and what opens another: the bytes, or the path if weights lie beside the file."""
    model = read_bytes(path)
    try:
        return model, open_session(model)
    except BadInputError:
        return path.resolve(), open_session(str(path.resolve()))


def _width(tensor: Any) -> int:
    shape = tensor.shape
    if tensor.type != "tensor(float)" or len(shape) != 2 or not isinstance(shape[1], int):
        raise BadInputError(
            f"the policy's {tensor.name!r} is {tensor.type} of shape {shape}, "
            "but must be float32 of shape [batch, n]"
        )
    return shape[1]


class OnnxPolicy:
    """float32[batch, input_size] -> float32[batch, output_size], on the calling thread.

    A file that was exported for one size of batch is given its rows that many at a time.
    """

    def __init__(self, model: bytes | Path) -> None:
        self._model, self._session = (
            (model, open_session(model)) if isinstance(model, bytes) else _open_file(Path(model))
        )
        inputs, outputs = self._session.get_inputs(), self._session.get_outputs()
        if len(inputs) != 1 or len(outputs) != 1:
            raise BadInputError(
                f"a policy has one input and one output, not {len(inputs)} and {len(outputs)}"
            )
        self.input_size, self.output_size = _width(inputs[0]), _width(outputs[0])
        self._input_name, self._output_names = inputs[0].name, [outputs[0].name]
        self._rows = self._fixed_rows(inputs[0].shape[0])

    def __call__(self, inputs: ArrayLike) -> NDArray[np.float32]:
        batch = np.ascontiguousarray(inputs, dtype=np.float32)
        rows = self._rows
        if rows is None or batch.ndim != 2 or len(batch) == rows:
            return self._run(batch)
        padded = np.pad(batch, ((0, -len(batch) % rows), (0, 0)))
        outputs = np.empty((len(padded), self.output_size), np.float32)
        for at in range(0, len(padded), rows):
            outputs[at : at + rows] = self._run(padded[at : at + rows])
        return outputs[: len(batch)]

    @property
    def model(self) -> bytes | Path:
        """The file's bytes, or its path if its weights lie beside it."""
        return self._model

    def _fixed_rows(self, declared: Any) -> int | None:
        """A graph may declare any size of batch, and still be built for one row inside."""
        if isinstance(declared, int) and declared > 0:
            return declared
        with suppress(BadInputError):
            probe = np.full((_PROBE_ROWS, self.input_size), _PROBE, np.float32)
            if self._run(probe).shape[:1] == (_PROBE_ROWS,):
                return None
        return 1

    def _run(self, batch: NDArray[np.float32]) -> NDArray[np.float32]:
        try:
            return self._session.run(self._output_names, {self._input_name: batch})[0]
        except Exception as error:
            raise BadInputError(
                f"the policy cannot run on an input of shape {batch.shape}: {error}"
            ) from error

    def __reduce__(self) -> tuple[type[OnnxPolicy], tuple[bytes | Path]]:
        return type(self), (self._model,)


class BoundPolicy:
    """A policy for a batch of one, on buffers that are bound once and not at every call.

    The array that it returns is overwritten by the next call.
    """

    def __init__(self, policy: OnnxPolicy) -> None:
        from onnxruntime import OrtValue  # after OnnxPolicy has turned its telemetry off

        self._session = session = policy._session
        self._input = np.zeros((1, policy.input_size), np.float32)
        self._output = np.zeros((1, policy.output_size), np.float32)
        self._values = [OrtValue.ortvalue_from_numpy(each) for each in (self._input, self._output)]
        self._binding = session.io_binding()
        self._binding.bind_ortvalue_input(session.get_inputs()[0].name, self._values[0])
        self._binding.bind_ortvalue_output(session.get_outputs()[0].name, self._values[1])
        # This first call also allocates, which no tick should have to.
        probe = np.full_like(self._input, _PROBE)
        if not np.allclose(self(probe), policy(probe), equal_nan=True):
            raise BadInputError("onnxruntime does not share the policy's buffers")

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        self._input[...] = inputs
        try:
            self._session.run_with_iobinding(self._binding)
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise BadInputError(f"the policy cannot run: {error}") from error
        return self._output
