"""Other solvers on the same problem and states, with how far their answers are from ours."""

import dataclasses
import json
import subprocess
import sys
import time
from collections.abc import Callable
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
_PEERS = "ipopt", "mpc.pytorch", "crocoddyl"
_FIXED_BOUNDS = "fixed bounds of max_lean_rad, as it takes no others"
# Nothing is imported, so a package that is there but broken does not count as missing.
_LIST_MISSING = (
    "import importlib.util, json, sys; del sys.path[0]; "
    "print(json.dumps([name for name in sys.argv[1:] if not importlib.util.find_spec(name)]))"
)


class SkippedError(Exception):
    """A peer is not installed, or does not apply to this problem."""


class PeerError(Exception):
    """A peer was run, and gave no answer."""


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
    """For each peer its figures, or else why it was `skipped`, or how it `failed`."""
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

    def figures(peer: Callable[[], _Run]) -> dict[str, Any]:
        try:
            run = peer()
        except SkippedError as reason:
            return {"skipped": str(reason)}
        except PeerError as error:
            return {"failed": str(error)}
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
            own_s = run.cpu_s - run.model_s
            found["times_slower_but_for_model"] = our_solves_per_s * own_s / count
        return found

    runs = (
        partial(_ipopt, problem, system, x0, seconds),
        partial(_mpc_pytorch, problem, system, x0, python),
        partial(_crocoddyl, problem, system, x0, python),
    )
    return dict(zip(_PEERS, map(figures, runs), strict=True))


def _all_skipped(reason: str) -> dict[str, dict[str, Any]]:
    return {name: {"skipped": reason} for name in _PEERS}


def _ipopt(problem: Problem, hopper: Hopper, x0: np.ndarray, seconds: float) -> _Run:
    require(sys.executable, "casadi")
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


def _mpc_pytorch(problem: Problem, hopper: Hopper, x0: np.ndarray, python: str) -> _Run:
    terms = _table_of(hopper)
    require(python, "torch", "mpc")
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
    return run_script(python, "mpc_peer.py", request, note)


def _crocoddyl(problem: Problem, hopper: Hopper, x0: np.ndarray, python: str) -> _Run:
    terms = _table_of(hopper)
    require(python, "crocoddyl", "casadi")
    require(sys.executable, "casadi")
    from pipeline.bench.ipopt import knot_functions

    config, solver = problem.robot.config.hopper, problem.solver
    functions = knot_functions(config, terms)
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
    return run_script(python, "crocoddyl_peer.py", request, note)


def _table_of(hopper: Hopper) -> dict[tuple[int, ...], np.ndarray]:
    if hopper.table is None:
        raise SkippedError("it is given the hop table, and hopper.table.degree is 0")
    return hopper.table.scalars.terms


def require(python: str, *packages: str) -> None:
    """Raise SkippedError unless this Python has these packages."""
    if missing := _answer_of([python, "-c", _LIST_MISSING, *packages]):
        raise SkippedError(f"not installed: pip install {' '.join(missing)}, or see --peer-python")


def run_script(python: str, name: str, request: dict[str, Any], note: str) -> _Run:
    """Run a peer's script, of this folder, on the request."""
    answer = _answer_of([python, str(Path(__file__).with_name(name))], json.dumps(request))
    return _Run(answer["cpu_s"], np.array(answer["first_inputs"]), note, answer.get("model_s"))


def _answer_of(command: list[str], request: str = "") -> Any:
    """The JSON on the last line that the command prints. Any other ending is a PeerError."""
    try:
        done = subprocess.run(command, input=request, capture_output=True, text=True, check=True)
        return json.loads(done.stdout.splitlines()[-1])
    except OSError as error:
        raise PeerError(f"{command[0]} does not run: {error.strerror}") from error
    except subprocess.CalledProcessError as error:
        last = (error.stderr.strip().splitlines() or ["no message"])[-1]
        raise PeerError(f"exit code {error.returncode}: {last}") from error
    except (IndexError, ValueError) as error:
        raise PeerError("it printed no answer") from error
