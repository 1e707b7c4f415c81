"""Other solvers on the same problem and states, with how far their answers are from ours."""

import dataclasses
import importlib.util
import json
import subprocess
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from pipeline.robots.problem import Problem
from zdp_core import Solution, Status, Weights, solve
from zdp_core.hopper import Hopper
from zdp_core.sampling import Stream, draw
from zdp_core.stability import close_loop

_STATES = 256
_LEAST_IPOPT_STATES = 8
_AGREEMENT_RAD = 1e-3
_NOT_INSTALLED = 3
_PEERS = "ipopt", "mpc.pytorch", "crocoddyl"
_NO_CASADI = "not installed: pip install casadi"
_NO_TABLE = "it is given the hop table, and hopper.table.degree is 0"
_FIXED_BOUNDS = "fixed bounds of max_lean_rad, as it takes no others"


class _Run(NamedTuple):
    """First inputs for the leading states, NaN where the peer failed."""

    cpu_s: float
    first_inputs: np.ndarray
    note: str
    model_s: float | None = None
    """The part of the time that the peer spent in a model that is written in Python."""


def measure_peers(
    problem: Problem, weights: Weights, our_solves_per_s: float, seconds: float, python: str
) -> dict[str, dict[str, Any]]:
    """For each peer its figures, or the reason why it was skipped."""
    system = problem.system
    if not isinstance(system, Hopper):
        return _all_skipped("the peers' problem is written for the hopper only")

    @jax.jit
    def states() -> jax.Array:
        z, error = draw(system, 0, Stream.HELD_OUT, 0, jax.numpy.arange(_STATES))
        return jax.vmap(system.to_state)(problem.network.apply(weights, z) + error, z)

    x0 = np.asarray(states())
    ours = jax.device_get(solve(system, states(), problem.solver))
    # A hopeless state would cost a peer all its iterations, which is no fair measure.
    kept = ours.status == Status.SOLVED
    if not kept.any():
        return _all_skipped("our solver solved none of the sampled states")
    x0, ours = x0[kept], Solution(*(part[kept] for part in ours))

    def figures(run: _Run | str) -> dict[str, Any]:
        if isinstance(run, str):
            return {"skipped": run}
        count = len(run.first_inputs)
        distance = np.abs(run.first_inputs - ours.first_input[:count]).max(axis=1)
        found = {
            "states": count,
            "solves_per_s": count / run.cpu_s,
            "times_slower": our_solves_per_s * run.cpu_s / count,
            "agreeing_share": float(np.mean(distance <= _AGREEMENT_RAD)),
            "note": run.note,
        }
        if run.model_s is not None:
            found["times_slower_but_for_model"] = (
                our_solves_per_s * (run.cpu_s - run.model_s) / count
            )
        return found

    runs = (
        _ipopt(problem, system, x0, seconds),
        _mpc_pytorch(problem, system, x0, python),
        _crocoddyl(problem, system, x0, python),
    )
    return dict(zip(_PEERS, map(figures, runs), strict=True))


def _all_skipped(reason: str) -> dict[str, dict[str, Any]]:
    return {name: {"skipped": reason} for name in _PEERS}


def _ipopt(problem: Problem, hopper: Hopper, x0: np.ndarray, seconds: float) -> _Run | str:
    if importlib.util.find_spec("casadi") is None:
        return _NO_CASADI
    from pipeline.bench.ipopt import IpoptSolver

    table = hopper.table.scalars.terms if hopper.table else None
    solver = IpoptSolver(problem.robot.config.hopper, problem.solver.horizon, 1e-4, table)
    inputs: list[np.ndarray] = []
    start = time.process_time()
    for state in x0.astype(float):
        if len(inputs) >= _LEAST_IPOPT_STATES and time.process_time() - start > seconds:
            break
        optimum = solver(state)
        inputs.append(optimum.inputs[0] if optimum.solved else np.full(2, np.nan))
    note = f"{'same table' if table else 'both integrate each hop'}; no gradient"
    return _Run(time.process_time() - start, np.array(inputs), note)


def _mpc_pytorch(problem: Problem, hopper: Hopper, x0: np.ndarray, python: str) -> _Run | str:
    if hopper.table is None:
        return _NO_TABLE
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
    note = f"same table, with gradient; {_FIXED_BOUNDS}"
    return _run_script(python, "mpc_peer.py", request, "torch mpc", note)


def _crocoddyl(problem: Problem, hopper: Hopper, x0: np.ndarray, python: str) -> _Run | str:
    if hopper.table is None:
        return _NO_TABLE
    if importlib.util.find_spec("casadi") is None:
        return _NO_CASADI
    from pipeline.bench.ipopt_hop import knot_functions

    config, solver = problem.robot.config.hopper, problem.solver
    functions = knot_functions(config, hopper.table.scalars.terms)
    guess = partial(close_loop, hopper, hopper.first_guess, steps=solver.horizon)
    request = {
        "functions": {name: each.serialize() for name, each in functions.items()},
        "max_lean_rad": config.bounds.max_lean_rad,
        "max_iterations": solver.max_iterations,
        "least_decrease": solver.tolerance / 10,
        "value": hopper.lqr.value.tolist(),
        "guesses": np.swapaxes(jax.jit(guess)(x0).inputs, 0, 1).tolist(),
        "x0": x0.tolist(),
    }
    note = f"same table and first guess, with gains; {_FIXED_BOUNDS}"
    return _run_script(python, "crocoddyl_peer.py", request, "crocoddyl casadi", note)


def _run_script(
    python: str, name: str, request: dict[str, Any], packages: str, note: str
) -> _Run | str:
    script = str(Path(__file__).with_name(name))
    try:
        done = subprocess.run(
            [python, script], input=json.dumps(request), capture_output=True, text=True
        )
    except OSError as error:
        return f"{python} does not run: {error.strerror}"
    if done.returncode == _NOT_INSTALLED:
        return f"not installed: pip install {packages}, and see --peer-python"
    if done.returncode or not done.stdout.strip():
        return "it failed: " + (done.stderr.strip().splitlines() or ["no message"])[-1]
    answer = json.loads(done.stdout.splitlines()[-1])
    return _Run(answer["cpu_s"], np.array(answer["first_inputs"]), note, answer.get("model_s"))
