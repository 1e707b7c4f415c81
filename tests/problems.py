"""The presets' problems, built once: JAX compiles a function anew for each system object."""

import functools

from pipeline.config import load_config
from pipeline.config.formats import FORMAT_VERSION
from pipeline.robots.problem import build_problem


@functools.cache
def problem(preset, *overrides, version=FORMAT_VERSION):
    """The archer preset comes with its stored hop model, so that no test waits for the twin."""
    changes = [*(["hopper.model.calibrate=false"] if preset == "archer" else []), *overrides]
    return build_problem(load_config(preset, changes, version))
