"""The default problem, others whose bounds are often active, and states. Each compiles once."""

import dataclasses
import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.problems import problem
from zdp_core import solve
from zdp_core.xla import compiler_options

BATCH = 256
MANIFEST = Path(__file__).parents[1] / "pipeline/stored/format_8/bundle/manifest.json"
RULES = {
    # A third of the preset's acceleration cannot stop the preset's speeds.
    "reach": (
        "archer",
        "hopper.bounds.acceleration_rad_s2=6.5",
        "hopper.bounds.max_lean_rad=0.16",
        "hopper.region.velocity_m_s=0.65",
    ),
    "pd_torque": (
        "paper",
        "hopper.bounds.pd_kd=0.1",
        "hopper.bounds.pd_limit=2",
        "solver.horizon=10",
    ),
}


def tight(rule):
    """With format 2's cost, which does nothing to keep a plan off the bounds."""
    return problem(*RULES[rule], version=2)


def case_of(name):
    """The "default" is what `zdp train` trains on. A stored fit stands in for the twin's."""
    if name != "default":
        return tight(name) if name in RULES else problem(name)
    fitted = json.loads(MANIFEST.read_text())["config"]["hopper"]
    keys = [
        (table, key) for table in ("model", "map") for key in fitted[table] if key != "calibrate"
    ]
    return problem("archer", *(f"hopper.{t}.{key}={json.dumps(fitted[t][key])}" for t, key in keys))


def each_case(*names, long=()):
    marked = [pytest.param(name, marks=pytest.mark.long) for name in long]
    return pytest.mark.parametrize("name", [*names, *marked])


def inside(region, count, rng):
    points = rng.uniform(-1, 1, (8 * count, region.size)) * region.half_widths
    return points[region.contains(points)][:count]


def states(system, count=BATCH, seed=0):
    """As training begins: near the Raibert law, over the whole region."""
    rng = np.random.default_rng(seed)
    z = inside(system.region, count, rng)
    error = inside(system.error_region, count, rng) if system.error_region else 0
    seen = z.copy()
    if getattr(system.bound, "acceleration_rad_s2", np.inf) < 10:
        # Such weak wheels seldom recover from that law's full pull toward the goal.
        seen[:, :2] *= 0.4 * rng.random((count, 1))
        error *= 0.7
    return np.hstack([np.asarray(system.initial_policy(seen.T)).T + error, z])


def plans(case, x0):
    """In float32 with the config's options, as in training."""
    padded = np.zeros((BATCH, 6), np.float32)
    padded[: len(x0)] = x0
    return jax.tree.map(lambda a: np.asarray(a)[: len(x0)], solve(case.system, padded, case.solver))


def precise(case, gradient="exact"):
    return dataclasses.replace(case.solver, gradient=gradient, tolerance=1e-12, max_iterations=200)


def in_float64(function):
    compiled = jax.jit(function, compiler_options=compiler_options())

    def call(*arguments):
        with jax.enable_x64(True):
            return jax.device_get(compiled(*arguments))

    return call


@functools.cache
def differentiated(name):
    """(x0, direction) -> the solution, and its exact derivative along that direction."""
    case = case_of(name)
    return in_float64(
        lambda x0, dx: jax.jvp(lambda x: solve(case.system, x, precise(case)), (x0,), (dx,))
    )


@functools.cache
def _bounds(system):
    return in_float64(system.input_bounds)


def room(system, solution):
    """How far each input is above its lower bound and below its upper: [side, batch, knot, m]."""
    x = np.asarray(solution.states[:, :-1], float)
    lower, upper = (b.T.reshape(solution.inputs.shape) for b in _bounds(system)(x.reshape(-1, 6).T))
    return np.stack([solution.inputs - lower, upper - solution.inputs])
