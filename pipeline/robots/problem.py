"""From a config to the objects that the mathematics works on."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pipeline.config import BaseConfig
from pipeline.onnx_file import with_one_output, with_open_batch
from pipeline.robots import Robot, robot_of
from pipeline.systems.derived import with_derived
from robot.errors import BadInputError
from robot.policy import OnnxPolicy
from zdp_core import GradientTask, PolicyNetwork, Region, SolverOptions, System, Weights
from zdp_core.policy import limited


@dataclass(frozen=True)
class Problem:
    """A config, with any calibration written into it, and what it describes.

    `model_error` is the rms error of z in one step, as the run's calibration measured it.
    """

    config: BaseConfig
    system: System
    network: PolicyNetwork
    solver: SolverOptions
    model_error: Region | None = None

    @cached_property
    def robot(self) -> Robot:
        return robot_of(self.config)

    @property
    def controller(self) -> Any:
        """The settings that the robot's policy is gated with, or None."""
        return self.robot.controller

    def policy_in(self, file: bytes) -> bytes:
        """The file with only the output that this system takes, as `OnnxPolicy` runs it."""
        return with_open_batch(with_one_output(file, len(self.system.actuated)))

    def check_fits(self, policy: OnnxPolicy, what: str = "the policy") -> None:
        """Raise BadInputError for a policy with other numbers of inputs or outputs."""
        wanted = len(self.system.unactuated), len(self.system.actuated)
        if (policy.input_size, policy.output_size) != wanted:
            raise BadInputError(
                f"{what} maps {policy.input_size} inputs to {policy.output_size} outputs, "
                f"but a policy for {self.system.name} maps {wanted[0]} to {wanted[1]}"
            )

    def probes(self, count: int) -> np.ndarray:
        """Values of z: the origin, then points inside the region and up to twice as far out."""
        region, rng = self.system.region, np.random.default_rng(0)
        points = rng.uniform(-1, 1, (count, region.size)) * np.linspace(0, 2, count)[:, None]
        return (points * region.half_widths).astype(np.float32)

    def evaluate_in_jax(self, weights: Weights, z: np.ndarray) -> np.ndarray:
        """What the exported file should give, computed without it."""
        with jax.default_matmul_precision("highest"):
            apply = jax.jit(self.network.apply)
            return limited(self.system, lambda z: np.asarray(apply(weights, z), float), z)

    @property
    def gradient_task(self) -> GradientTask:
        """What the workers compute."""
        train = self.config.train
        return GradientTask(
            self.system, self.network, self.solver, train.seed, train.shard_size, train.price_error
        )


def build_problem(
    config: BaseConfig, run_path: Path | None = None, incumbent: Mapping[str, Any] | None = None
) -> Problem:
    """Calibrate if the config asks for it, and build. A run keeps its first calibration.

    Limits that are derived ask no less than those in `incumbent`, the manifest of a channel.
    """
    robot = robot_of(config).calibrated(run_path)
    system = robot.checked_system(run_path)
    _ = system.lqr  # kept with the system, so that every worker has the same one
    same_system = incumbent and incumbent.get("system") == system.name
    theirs = (incumbent.get("config") or {}).get("gates", {}) if incumbent and same_system else {}
    config = with_derived(robot.config, system, theirs)
    network = PolicyNetwork.for_system(system, **config.policy.model_dump())
    solver = SolverOptions(**config.solver.model_dump())
    error = robot.model_error(run_path) if run_path else None
    if error and [size for size, _ in error.balls] != [size for size, _ in system.region.balls]:
        raise BadInputError(f"model_error is {error}, but must have the balls of {system.region}")
    problem = Problem(config, system, network, solver, error)
    vars(problem)["robot"] = robot  # so that a user's file is not read a second time
    return problem
