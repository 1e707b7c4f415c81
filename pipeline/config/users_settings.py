"""A user's code may change the process as it is imported. None of that is meant for zdp."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

_VARIABLES = ("JAX_", "XLA_", "CUDA_")


@contextmanager
def settings_kept() -> Iterator[None]:
    """Put back JAX's settings and variables, NumPy's handling of errors, the warning filters and
    the current folder.

    Single precision holds within the block too, so that no constant is made in float64.
    """
    settings, folder = dict(jax.config.values), os.getcwd()
    variables = {name: value for name, value in os.environ.items() if name.startswith(_VARIABLES)}
    x64 = jax.enable_x64.get_global()
    try:
        with jax.enable_x64(False), np.errstate(), warnings.catch_warnings():
            yield
    finally:
        for name, value in settings.items():
            if jax.config.values[name] != value:
                jax.config.update(name, value)
        jax.config.update("jax_enable_x64", x64)
        for name in {name for name in os.environ if name.startswith(_VARIABLES)} - variables.keys():
            del os.environ[name]
        os.environ.update(variables)
        os.chdir(folder)
