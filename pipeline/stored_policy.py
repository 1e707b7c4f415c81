"""The policy of a run, a bundle or an ONNX file, as a function of one z or of many."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pipeline.onnx_file import has_several_outputs, read_onnx, with_one_output
from pipeline.run_outputs import BUNDLE_FOLDER
from pipeline.training.run_folder import RunFolder
from robot.bundle import MANIFEST_FILE, load_bundle
from robot.errors import BadInputError
from robot.policy import OnnxPolicy


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """psi, run from its ONNX file as the robot runs it. It can stand wherever a path can.

    Attributes:
        location: The run, bundle or file that it was read from.
        onnx: The bytes of the ONNX file. Training the run further does not change them.
        manifest: The bundle's manifest, which has the name, unit and frame of all `inputs` and
            `outputs`, and the trained `region`. It is empty for a bare file.
    """

    location: str
    onnx: bytes
    manifest: dict[str, Any]

    def __post_init__(self) -> None:
        # What is no policy is refused now. Which of several outputs counts may take a system.
        if not has_several_outputs(self.onnx):
            _ = self._function

    @cached_property
    def _function(self) -> OnnxPolicy:
        return OnnxPolicy(with_one_output(self.onnx))

    def __call__(self, z: ArrayLike) -> NDArray[np.float32]:
        """Evaluate eta = psi(z).

        Args:
            z: The unactuated coordinates, as [inputs] or [..., inputs], of any float type.

        Returns:
            The actuated coordinates, as float32 [outputs] or [..., outputs].
        """
        inputs, outputs = self._function.input_size, self._function.output_size
        try:
            batch = np.asarray(z).astype(np.float32, casting="same_kind")
        except (TypeError, ValueError) as error:
            raise BadInputError(f"z must be an array of real numbers: {error}") from error
        if batch.shape[-1:] != (inputs,):
            raise BadInputError(
                f"z has the shape {batch.shape}, but its last axis must hold the policy's "
                f"inputs: {self._names('inputs', inputs)}"
            )
        return self._function(batch.reshape(-1, inputs)).reshape(*batch.shape[:-1], outputs)

    def __fspath__(self) -> str:
        return self.location

    def __repr__(self) -> str:
        if has_several_outputs(self.onnx):
            return f"<Policy of {self.location}>"
        inputs = self._names("inputs", self._function.input_size)
        outputs = self._names("outputs", self._function.output_size)
        return f"<Policy of {self.location}: ({inputs}) -> ({outputs})>"

    def _names(self, side: str, count: int) -> str:
        return ", ".join(each["name"] for each in self.manifest.get(side, ())) or f"{count} numbers"


def open_policy(location: str, baselines: Sequence[str] = ()) -> Policy:
    """A run gives the policy in its bundle. `baselines` are named if nothing is there."""
    path = Path(os.path.expanduser(location))
    if location and (path / MANIFEST_FILE).exists():
        bundle = load_bundle(path)
        return Policy(str(path.absolute()), bundle.onnx, bundle.manifest)
    if "://" in location or (location and path.is_dir()):
        with RunFolder.read_only(location) as run:
            if not (run.path / BUNDLE_FOLDER / MANIFEST_FILE).exists():
                raise BadInputError(
                    f"the run {location} has no bundle yet: let `zdp train` finish it"
                )
            bundle = load_bundle(run.path / BUNDLE_FOLDER)
        return Policy(run.location, bundle.onnx, bundle.manifest)
    if path.is_file():
        return Policy(str(path.absolute()), read_onnx(path), {})
    others = f", and no baseline ({', '.join(baselines)})" if baselines else ""
    raise BadInputError(f"{location!r} is no run, bundle or ONNX file{others}")
