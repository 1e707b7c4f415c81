"""The gates that run on the system's own model, from states that training never saw."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.gates.verdict import Gate
from pipeline.robots.problem import Problem
from robot.errors import BadInputError
from zdp_core import Solution, Status, System, Weights, solve
from zdp_core.sampling import Stream, draw
from zdp_core.scales import error_metric
from zdp_core.stability import (
    ClosedLoop,
    Law,
    as_jax,
    converged,
    on_manifold,
    run_closed_loop,
    spectral_radius,
)
from zdp_core.xla import compiled

_CHUNK = 256


def jax_agreement(problem: Problem, law: Law, weights: Weights) -> Gate:
    """The file against the network that it was made from, inside the region and outside."""
    z, limit = problem.probes(problem.config.gates.samples), problem.config.gates.max_jax_error
    error = np.abs(law(z) - problem.evaluate_in_jax(weights, z)).max()
    return Gate("jax_agreement", error, "<=", limit, _unit(problem), kind="file")


def _check_tracker(system: System, law: Law, x: np.ndarray) -> None:
    """`track` is known to work with a policy in JAX. A file is a function that JAX cannot open."""
    psi = as_jax(law, len(system.actuated))
    try:
        jax.eval_shape(lambda x: system.track(x, psi), x)
    except ValueError as error:
        raise BadInputError(
            f"{system.name}'s track cannot run on an ONNX file, which has no derivative. "
            "Use a difference of two values of psi in place of its slope."
        ) from error


def model_gates(problem: Problem, law: Law, incumbent: Law | None) -> list[Gate]:
    """Invariance, stability and bounds, and the cost against the channel's policy if it has one."""
    system, limits = problem.system, problem.config.gates
    z = held_out(problem)
    x0 = on_manifold(system, law, z)
    _check_tracker(system, law, x0[0])
    plans = plans_from(problem, x0)
    loop = run_closed_loop(system, law, x0, limits.steps)
    arrived = converged(system, loop, limits.convergence_tolerance)
    within = loop.covered & (loop.excess <= limits.bounds_tolerance).all(axis=0)
    at_origin = np.abs(law(np.zeros_like(z[:1]))).max()
    runs = f"of {len(z)} rollouts of {limits.steps} steps"
    gates = [
        Gate("zero_at_origin", at_origin, "<=", limits.max_jax_error, _unit(problem), kind="file"),
        _unsolved(plans, limits.max_unsolved_share),
        _invariance(problem, law, plans),
        Gate("spectral_radius", spectral_radius(system, law), "<", 1.0, detail="at the origin"),
        Gate("convergence", arrived.mean(), ">=", limits.min_convergence, detail=runs),
        Gate("within_bounds", within.mean(), ">=", limits.min_within_bounds, detail=runs),
        _value_decrease(problem, plans, loop),
    ]
    if (used := jax.vmap(jax.vmap(system.state_limits))(jnp.asarray(loop.states))).size:
        detail = f"largest fraction of a state limit used, in any {runs}"
        gates.append(Gate("within_limits", float(used.max()), "<=", 1.0, detail=detail))
    if incumbent is not None:
        gates.append(_cost_ratio(problem, loop, incumbent, z))
    return gates


def invariance_errors(problem: Problem, law: Law, plans: Solution) -> np.ndarray:
    """|eta - psi(z)| after the first optimal step of each plan, weighed as in training.

    NaN where there is no plan, or where z has left the region: there the file limits its input.
    """
    eta, z = map(np.asarray, jax.vmap(problem.system.split)(plans.states[:, 1]))
    counted = (plans.status == Status.SOLVED) & problem.system.region.contains(z)
    errors = eta - law(z)
    if problem.config.train.price_error:
        errors = errors @ error_metric(problem.system)
    errors = np.nan_to_num(np.linalg.norm(errors, axis=1), nan=np.inf, posinf=np.inf)
    return np.where(counted, errors, np.nan)


def _unit(problem: Problem) -> str:
    units = {coordinate.unit for coordinate in problem.system.actuated}
    return units.pop() if len(units) == 1 else ""


def _unsolved(plans: Solution, limit: float) -> Gate:
    codes, counts = np.unique(plans.status[plans.status != Status.SOLVED], return_counts=True)
    causes = [f"{n} {Status(code).name.lower()}" for code, n in zip(codes, counts, strict=True)]
    share = counts.sum() / len(plans.status)
    return Gate("unsolved_share", share, "<=", limit, detail=", ".join(causes))


def _invariance(problem: Problem, law: Law, plans: Solution) -> Gate:
    errors = invariance_errors(problem, law, plans)
    errors = errors[~np.isnan(errors)]
    rms = np.sqrt(np.mean(errors**2)) if errors.size else np.nan
    limit = problem.config.gates.max_invariance_error
    detail = f"rms over {errors.size} steps that stay in the trained region"
    return Gate("invariance_error", rms, "<=", limit, _unit(problem), detail)


def _value_decrease(problem: Problem, plans: Solution, loop: ClosedLoop) -> Gate:
    """A step to a state that has no plan counts as a rise."""
    after = plans_from(problem, loop.states[1])
    fell = (after.status == Status.SOLVED) & (after.cost < plans.cost)
    fell = fell[plans.status == Status.SOLVED]
    share = float(fell.mean()) if fell.size else np.nan
    limit = problem.config.gates.min_value_decrease
    return Gate("value_decrease", share, ">=", limit, detail=f"of {fell.size} solved states")


def _cost_ratio(problem: Problem, loop: ClosedLoop, incumbent: Law, z: np.ndarray) -> Gate:
    """Both laws run on this config's model. A run that leaves it keeps adding its last cost.

    That can dwarf all other runs, so starts that the incumbent loses are left out, unless all are.
    """
    system, limits = problem.system, problem.config.gates
    theirs = run_closed_loop(system, incumbent, on_manifold(system, incumbent, z), limits.steps)
    counted = theirs.covered | ~theirs.covered.any()
    ratio = loop.cost[counted].mean() / theirs.cost[counted].mean()
    detail = "closed-loop cost, as a ratio to that of the channel's policy"
    return Gate(
        "cost_regression", ratio, "<=", limits.max_cost_ratio, "", detail, kind="regression"
    )


def _draw_held_out(system: System, count: int, seed: int) -> jax.Array:
    return draw(system, seed, Stream.HELD_OUT, 0, jnp.arange(count))[0]


def held_out(problem: Problem) -> np.ndarray:
    """The gates' values of z."""
    gates = problem.config.seeded_gates
    return np.asarray(compiled(_draw_held_out, 0, 1)(problem.system, gates.samples, gates.seed))


def plans_from(problem: Problem, states: np.ndarray) -> Solution:
    """Solve in chunks of one size, so that any number of states needs one compilation."""
    options = dataclasses.replace(problem.solver, gradient="feedback")
    padded = np.zeros((-(-len(states) // _CHUNK) * _CHUNK, states.shape[1]), np.float32)
    padded[: len(states)] = states
    starts = padded.reshape(-1, _CHUNK, padded.shape[1])
    chunks = [solve(problem.system, jnp.asarray(x), options) for x in starts]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(states)], *chunks)


def compile_solver(problem: Problem) -> None:
    """Do ahead of time what makes the first `held_out` and `plans_from` slow."""
    held_out(problem)
    plans_from(problem, np.zeros((1, problem.system.state_size)))
