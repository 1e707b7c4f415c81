"""What a bundle says of itself."""

import hashlib
import importlib.metadata
import platform
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pipeline.config.formats import FORMAT_VERSION as CONFIG_FORMAT_VERSION
from pipeline.problem import Problem
from pipeline.proof.records import of_region
from zdp_core import Region, System, Weights
from zdp_core.policy import limited

_LIBRARIES = ("zdp", "jax", "flax", "optax", "ray", "numpy", "onnx", "onnxruntime", "mujoco")
_PACKAGES = ("zdp", "zdp_core", "cluster", "robot", "pipeline")
_TEST_PAIRS = 32


def probes(region: Region, count: int) -> np.ndarray:
    """The origin, then points inside the region and up to twice as far out."""
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (count, region.size)) * np.linspace(0, 2, count)[:, None]
    return (points * region.half_widths).astype(np.float32)


def evaluate_in_jax(problem: Problem, weights: Weights, z: np.ndarray) -> np.ndarray:
    """What the exported file should give, computed without it."""
    with jax.default_matmul_precision("highest"):
        apply = jax.jit(problem.network.apply)
        return limited(problem.system, lambda z: np.asarray(apply(weights, z), float), z)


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
    inputs = probes(system.region, _TEST_PAIRS)
    return {
        **components(system),
        "region": of_region(system.region),
        "output_limits": of_region(system.output_region),
        "controller": controller.to_dict() if controller else None,
        "model": problem.robot.model_record(),
        "step": step,
        "gates": [],
        "config": {"format_version": CONFIG_FORMAT_VERSION, **config.model_dump(mode="json")},
        "versions": _versions(),
        "test_pairs": {
            "inputs": inputs.tolist(),
            "outputs": evaluate_in_jax(problem, weights, inputs).tolist(),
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
