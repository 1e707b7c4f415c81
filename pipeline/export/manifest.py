"""What a bundle says of itself."""

import hashlib
import importlib.metadata
import platform
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pipeline.config.formats import FORMAT_VERSION as CONFIG_FORMAT_VERSION
from pipeline.robots.problem import Problem
from zdp_core import System, Weights

_LIBRARIES = ("zdp", "jax", "flax", "optax", "ray", "numpy", "onnx", "onnxruntime", "mujoco")
_PACKAGES = ("zdp", "zdp_core", "cluster", "robot", "pipeline")
_TEST_PAIRS = 32


def components(system: System) -> dict[str, Any]:
    """The system's name, and the name, unit and frame of each input and output."""
    return {
        "system": system.name,
        "inputs": [asdict(coordinate) for coordinate in system.unactuated],
        "outputs": [asdict(coordinate) for coordinate in system.actuated],
    }


def describe(problem: Problem, weights: Weights, step: int) -> dict[str, Any]:
    """The manifest of a policy that has not been gated."""
    system, config, controller = problem.system, problem.config, problem.controller
    inputs = problem.probes(_TEST_PAIRS)
    return {
        **components(system),
        "region": system.region.as_json(),
        "output_limits": system.output_region.as_json(),
        "controller": controller.to_dict() if controller else None,
        "model": problem.robot.model_record(),
        "step": step,
        "gates": [],
        "config": {"format_version": CONFIG_FORMAT_VERSION, **config.as_tables()},
        "versions": _versions(),
        "test_pairs": {
            "inputs": inputs.tolist(),
            "outputs": problem.evaluate_in_jax(weights, inputs).tolist(),
            "tolerance": config.gates.max_jax_error,
        },
    }


def _versions() -> dict[str, str]:
    """The hash names the code even where no git history came with it, as in a Ray job."""
    source, root = hashlib.sha256(), Path(__file__).parents[2]
    for package in _PACKAGES:
        for file in sorted((root / package).rglob("*.py")):
            source.update(file.read_bytes())
    versions = {"python": platform.python_version(), "source_sha256": source.hexdigest()}
    for name in _LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions
