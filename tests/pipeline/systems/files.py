"""Users' files: a small discrete system, and the tutorial's, each with a change."""

import textwrap
from pathlib import Path

from pipeline.config.schema import SystemConfig
from pipeline.systems import load_system

TUTORIAL = Path(__file__).parents[3] / "examples" / "ball_and_beam.py"

DRIFTER = """
import dataclasses, functools, math, threading
import jax
import jax.numpy as jnp
from zdp_core import Coordinate, Region, System

class Base(System):
    name = "drifter"
    actuated = (Coordinate("push", "m"),)
    unactuated = (Coordinate("place", "m"),)
    input_size = 1
    region = Region.box(1)
    output_region = Region.box(2)

    def step(self, x, u):
        return jnp.stack([u[0], 1.1 * x[1] + x[0]])

    def input_bounds(self, x):
        return -jnp.ones(1), jnp.ones(1)

    def cost(self, x, u):
        return x[1] ** 2 + u[0] ** 2
"""


def write(folder, body="pass", base=DRIFTER, name="mine.py"):
    """A file whose class `Mine` has this body, on top of the last class in `base`."""
    parent = base.rpartition("\nclass ")[2].partition("(")[0]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(f"{base}\nclass Mine({parent}):\n{textwrap.indent(body, '    ')}\n")
    return f"{folder / name}:Mine"


def load(source, run=None, **options):
    return load_system(SystemConfig(source=source, options=options), run)
