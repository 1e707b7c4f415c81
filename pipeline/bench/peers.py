"""Other solvers on the same problem and states, with how far their answers are from ours."""

import dataclasses
import importlib.util
import json
import subprocess
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from pipeline.problem import Problem
from zdp_core import Solution, Status, Weights, solve
from zdp_core.hopper import Hopper
from zdp_core.sampling import Stream, draw

_STATES = 256
_LEAST_IPOPT_STATES = 8
_AGREEMENT_RAD = 1e-3
_NOT_INSTALLED = 3


class _Run(NamedTuple):
    """First inputs for the leading states, NaN where the peer failed."""

    cpu_s: float
    first_inputs: np.ndarray
    note: str


def measure_peers(
    problem: Problem, weights: Weights, our_solves_per_s: float, seconds: float, python: str
) -> dict[str, dict[str, Any]]:
    """For each peer its figures, or the reason why it was skipped."""
    system = problem.system
    if not isinstance(system, Hopper):
        skipped = {"skipped": "the peers' problem is written for the hopper only"}
        return {"ipopt": skipped, "mpc.pytorch": skipped}

    @jax.jit
    def states() -> jax.Array:
        z, error = draw(system, 0, Stream.HELD_OUT, 0, jax.numpy.arange(_STATES))
        return jax.vmap(system.to_state)(problem.network.apply(weights, z) + error, z)

    x0 = np.asarray(states())
    ours = jax.device_get(solve(system, states(), problem.solver))
    # A hopeless state would cost a peer all its iterations, which is no fair measure.
    kept = ours.status == Status.SOLVED
    if not kept.any():
        skipped = {"skipped": "our solver solved none of the sampled states"}
        return {"ipopt": skipped, "mpc.pytorch": skipped}
    x0, ours = x0[kept], Solution(*(part[kept] for part in ours))

    def figures(run: _Run | str) -> dict[str, Any]:
        if isinstance(run, str):
            return {"skipped": run}
        count = len(run.first_inputs)
        distance = np.abs(run.first_inputs - ours.first_input[:count]).max(axis=1)
        return {
            "states": count,
            "solves_per_s": count / run.cpu_s,
            "times_slower": our_solves_per_s * run.cpu_s / count,
            "agreeing_share": float(np.mean(distance <= _AGREEMENT_RAD)),
            "note": run.note,
        }

    return {
        "ipopt": figures(_ipopt(problem, x0, seconds)),
        "mpc.pytorch": figures(_mpc_pytorch(problem, system, x0, python)),
    }


def _ipopt(problem: Problem, x0: np.ndarray, seconds: float) -> _Run | str:
    if importlib.util.find_spec("casadi") is None:
        return "not installed: pip install casadi"
    from pipeline.bench.ipopt import IpoptSolver

    solver = IpoptSolver(problem.robot.config.hopper, problem.solver.horizon, tolerance=1e-4)
    inputs: list[np.ndarray] = []
    start = time.process_time()
    for state in x0.astype(float):
        if len(inputs) >= _LEAST_IPOPT_STATES and time.process_time() - start > seconds:
            break
        optimum = solver(state)
        inputs.append(optimum.inputs[0] if optimum.solved else np.full(2, np.nan))
    hopper = problem.robot.config.hopper
    fitted = hopper.map.terms and hopper.table.degree
    note = f"{'same hop map' if fitted else 'integrates each hop'}; no gradient"
    return _Run(time.process_time() - start, np.array(inputs), note)


def _mpc_pytorch(problem: Problem, hopper: Hopper, x0: np.ndarray, python: str) -> _Run | str:
    if hopper.table is None:
        return "it is given the hop table, and hopper.table.degree is 0"
    terms = hopper.table.scalars.terms
    request = {
        "hopper": problem.robot.config.hopper.model_dump(),
        "solver": problem.config.solver.model_dump(),
        "powers": list(terms),
        "coefficients": np.stack(list(terms.values())).tolist(),
        "value": hopper.lqr.value.tolist(),
        "guess": dataclasses.asdict(hopper.raibert),
        "x0": x0.tolist(),
    }
    script = str(Path(__file__).with_name("mpc_peer.py"))
    try:
        done = subprocess.run(
            [python, script], input=json.dumps(request), capture_output=True, text=True
        )
    except OSError as error:
        return f"{python} does not run: {error.strerror}"
    if done.returncode == _NOT_INSTALLED:
        return "not installed: pip install torch mpc, and see --peer-python"
    if done.returncode or not done.stdout.strip():
        return "it failed: " + (done.stderr.strip().splitlines() or ["no message"])[-1]
    answer = json.loads(done.stdout.splitlines()[-1])
    note = "same table, with gradient; fixed bounds of max_lean_rad, as it takes no others"
    return _Run(answer["cpu_s"], np.array(answer["first_inputs"]), note)
