"""The policy in a run, a bundle or an ONNX file, and the problem that it is judged on.

Reading a policy needs no JAX, so the functions that do need it import it themselves.
"""

import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pipeline.config import config_from_dict, load_config
from pipeline.config.loading import DEFAULT_PRESET
from pipeline.onnx_file import described_in, has_several_outputs, read_onnx, with_one_output
from pipeline.progress import note
from pipeline.runs.folder import RunFolder
from pipeline.runs.outputs import BUNDLE_FOLDER
from robot.bundle import MANIFEST_FILE, load_bundle
from robot.errors import BadInputError
from robot.policy import OnnxPolicy

if TYPE_CHECKING:
    from pipeline.robots.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """The policy eta = psi(z), evaluated from its ONNX file as the robot evaluates it.

    z holds the unactuated coordinates, and eta the values wanted for the actuated ones. Any
    function that takes a path also takes this object.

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


def kind_of(location: str) -> Literal["run", "bundle", "file"] | None:
    """What a user's path or URL is taken for, or None if nothing is there."""
    path = Path(os.path.expanduser(location))
    if "://" in location:
        return "run"
    if location and path.is_dir():
        return "bundle" if (path / MANIFEST_FILE).exists() else "run"
    return "file" if path.is_file() else None


def open_policy(
    location: str | Policy, baselines: Sequence[str] = (), *, unfinished: bool = False
) -> Policy:
    """The policy that every command takes `location` to mean. A run means its bundle.

    Args:
        baselines: Names that would also have been valid, for the error if nothing is there.
        unfinished: Take the newest checkpoint of a run that has no bundle, and do not refuse it.
    """
    if isinstance(location, Policy):
        return location
    path, kind = Path(os.path.expanduser(location)), kind_of(location)
    if kind == "file":
        return Policy(str(path.absolute()), read_onnx(path), {})
    if kind == "bundle":
        bundle = load_bundle(path)
        return Policy(str(path.absolute()), bundle.onnx, bundle.manifest)
    if kind is None:
        others = f", and no baseline ({', '.join(baselines)})" if baselines else ""
        raise BadInputError(f"{location!r} is no run, bundle or ONNX file{others}")

    with RunFolder.read_only(location) as run:
        if not unfinished and not _has_bundle(run):
            raise BadInputError(f"the run {location} has no bundle yet: let `zdp train` finish it")
        policy, newest = policy_of_run(run), max(run.checkpoint_steps(), default=0)
        if not _has_bundle(run):
            note(f"{location} has no bundle, so this is its newest checkpoint")
        elif newest > (step := policy.manifest.get("step", newest)):
            note(f"this is the bundle of step {step}, though {location} has reached step {newest}")
    return policy


def policy_of_run(run: RunFolder, problem: "Problem | None" = None) -> Policy:
    """Its bundle, or else its newest checkpoint as it would be exported."""
    if _has_bundle(run):
        bundle = load_bundle(run.path / BUNDLE_FOLDER)
        return Policy(run.location, bundle.onnx, bundle.manifest)
    return newest_policy(run, problem)


def needs_export(location: str, newest: bool) -> bool:
    """Whether it is a run whose policy is to come from its newest checkpoint."""
    if kind_of(location) != "run":
        return False
    with RunFolder.read_only(location) as run:
        return newest or not _has_bundle(run)


def newest_policy(run: RunFolder, problem: "Problem | None" = None) -> Policy:
    """Its newest checkpoint, as it would be exported. Nothing is written."""
    from pipeline.export import describe, export_policy
    from pipeline.runs.checkpoints import load_checkpoint

    problem = problem or problem_of_run(run)
    weights, step = load_checkpoint(run, problem.network)
    return Policy(run.location, export_policy(problem, weights), describe(problem, weights, step))


def _has_bundle(run: RunFolder) -> bool:
    return (run.path / BUNDLE_FOLDER / MANIFEST_FILE).exists()


def problem_of_run(run: RunFolder, incumbent: dict[str, Any] | None = None) -> "Problem":
    """What a run was trained on, by its own records. Writes nothing into the run."""
    from pipeline.robots.problem import build_problem

    config = config_from_dict(run.config, name=f"the config of {run.location}")
    with tempfile.TemporaryDirectory(prefix="zdp-run-") as copy:
        for record in run.path.glob("*.json"):
            shutil.copy(record, copy)
        return build_problem(config, Path(copy), incumbent)


def preset_for(policy: Policy) -> str:
    """For a file that brings no config. One that does not name the servo was made without it."""
    controller = described_in(policy.onnx, "controller")
    with_servo = isinstance(controller, dict) and controller.get("stance") == "servo"
    return DEFAULT_PRESET if with_servo else "lab"


def problem_of_policy(
    policy: Policy,
    source: str | None,
    overrides: Sequence[str],
    incumbent: dict[str, Any] | None = None,
) -> "Problem":
    """By the policy's own config, unless `source` replaces it.

    The model's error, as its run or its bundle measured it, is kept if the model is unchanged.
    """
    from pipeline.robots.problem import build_problem
    from zdp_core import Region

    own = policy.manifest.get("config")
    if source or not own:
        return build_problem(load_config(source or preset_for(policy), overrides), None, incumbent)
    config = config_from_dict(own, overrides, f"the config of {policy.location}")
    problem = build_problem(config, None, incumbent)
    if not all(each.strip().startswith("gates.") for each in overrides):
        return problem
    if kind_of(policy.location) == "run":
        with RunFolder.read_only(policy.location) as run:
            return replace(problem, model_error=problem.robot.model_error(run.path))
    measured = (policy.manifest.get("certificate") or {}).get("measured_error")
    return replace(problem, model_error=Region.from_json(measured)) if measured else problem
