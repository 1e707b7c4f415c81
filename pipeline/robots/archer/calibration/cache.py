"""Calibrations of the twin, kept on this machine by everything that they depend on."""

import contextlib
import hashlib
from collections.abc import Callable
from importlib import metadata, resources
from pathlib import Path

import mujoco
import numpy as np

from cluster.compile_cache import cache_folder
from pipeline.robots.archer.calibration.record import Calibration, read_calibration
from pipeline.robots.archer.config import ArcherConfig
from robot.atomic import write_file
from robot.errors import BadInputError

# The code that flies and fits, as a package and a pattern of its files.
_CODE = (
    ("pipeline.robots.archer", "calibration/*.py"),
    ("pipeline.robots.archer", "twin/*.py"),
    ("robot", "*.py"),
    ("zdp_core", "hopper/hop.py"),
    ("zdp_core", "step_map.py"),
    ("pipeline.twin", "step_fit.py"),
)
_LIBRARIES = ("jax", "mujoco", "numpy", "scipy")


def cached(
    config: ArcherConfig, model: mujoco.MjModel, compute: Callable[[], Calibration]
) -> Calibration:
    """A cache that is damaged or cannot be written only costs time."""
    path = cache_folder() / "calibrations" / f"{_fingerprint(config, model)}.json"
    with contextlib.suppress(BadInputError):
        return read_calibration(path)
    calibration = compute()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_file(path, calibration.as_bytes())
    return calibration


def _fingerprint(config: ArcherConfig, model: mujoco.MjModel) -> str:
    # The compiled model stands for the twin's figures, or for an MJCF with all that it includes.
    compiled = np.zeros(mujoco.mj_sizeModel(model), np.uint8)
    mujoco.mj_saveModel(model, None, compiled)
    parts = [
        compiled.tobytes(),
        config.twin.model_dump_json(exclude={"mjcf", "noise", "spread", "learn_trim"}).encode(),
        config.controller.model_dump_json(exclude={"cruise_lean_s_m"}).encode(),
        str(config.hopper.fits_map and config.hopper.map.trials).encode(),
        *(metadata.version(library).encode() for library in _LIBRARIES),
    ]
    for package, pattern in _CODE:
        folder = Path(str(resources.files(package)))
        parts += [file.read_bytes() for file in sorted(folder.glob(pattern))]
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()
