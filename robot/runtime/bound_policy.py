"""A policy for a batch of one, on buffers that are bound once and not at every call."""

from __future__ import annotations

import numpy as np

from robot.errors import BadInputError
from robot.policy import OnnxPolicy

_PROBE = 0.1


class BoundPolicy:
    """Shares the policy's session. The array that it returns is overwritten by the next call."""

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
