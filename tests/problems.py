"""The presets' problems, built once: JAX compiles a function anew for each system object."""

import functools

from pipeline.config import load_config
from pipeline.problem import build_problem


@functools.cache
def problem(preset, *overrides):
    """The archer preset comes with its stored hop model, so that no test waits for the twin."""
    return build_problem(load_config(preset, ["hopper.model.calibrate=false", *overrides]))
