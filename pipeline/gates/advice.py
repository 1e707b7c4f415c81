"""The likely cause of a refusal, or of samples that iLQR cannot solve."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from pipeline.gates.model import held_out, plans_from
from pipeline.gates.proof.certificate import Certificate
from pipeline.gates.proof.gate import certificate_in
from pipeline.gates.twin import survives
from pipeline.gates.verdict import Advice, Gate, failed
from pipeline.onnx_file import RANDOM_FILE, draws_random_numbers
from pipeline.robots.problem import Problem
from pipeline.systems.derived import ROUNDING_SHARE
from pipeline.twin.interface import Law
from pipeline.twin.search import RunTasks
from robot.policy import OnnxPolicy
from zdp_core import Status, System, scales
from zdp_core.stability import converged, on_manifold, run_closed_loop

_OF_THE_FIT = {"invariance_error", "spectral_radius", "convergence", "value_decrease"}
_ENOUGH_FOR_MOST, _MANY_STEPS = 2000, 3000
_DEEP = 4
_A_LITTLE_BEYOND, _SOME, _LONGER = 1.02, 0.02, 4
_NO_PROOF = "The file is not proved stable: `zdp certify` shows the state at which that fails."


def for_unsolved(problem: Problem, status: Status) -> Advice:
    """What to change when most of the unsolved samples end with this status."""
    solver = problem.config.solver
    if status == Status.ITERATION_LIMIT:
        more = {"solver.max_iterations": min(max(3 * solver.max_iterations, 30), 1000)}
        return Advice("iLQR runs out of iterations.", more)
    if status == Status.STALLED:
        return Advice(
            "iLQR stops short of its tolerance. Check that the step map and the cost are smooth.",
            {"solver.tolerance": min(round(10 * solver.tolerance, 12), 1.0)},
        )
    if status == Status.NON_FINITE:
        return Advice("The step map or the cost gives NaN or infinity: check it over the region.")
    return _too_wide(problem)


def _too_wide(problem: Problem) -> Advice:
    cause = "The region holds states that the input bounds cannot recover: make it smaller."
    changes = problem.robot.smaller_region()
    if not changes and getattr(problem.system.covers, "__func__", None) is not System.covers:
        cause += (
            " If `covers` states a limit that the policy should keep, use `state_limits` for it."
        )
    return Advice(cause, changes)


def _for_the_fit(problem: Problem) -> Advice:
    """A slow robot's controller has many sharp bends, and needs depth more than it needs time."""
    if (train := problem.config.train).start_sha256:
        cycle = min(4 * train.cycle_steps, 250_000)
        longer = {"train.cycle_steps": cycle, "train.steps": max(train.steps, 4 * cycle)}
        return Advice("The retraining stopped before the network had converged.", longer)
    done, hidden = problem.config.train.steps, problem.config.policy.hidden
    steps = min(max(2 * done, _MANY_STEPS), 1_000_000)
    changes: dict[str, Any] = {"train.steps": steps, "train.decay_steps": steps}
    if done >= _ENOUGH_FOR_MOST and len(hidden) < _DEEP:
        changes["policy.hidden"] = [min(max(hidden), 128)] * _DEEP
    return Advice("The network has not yet learned the optimal controller.", changes)


def _not_the_networks_fault(problem: Problem, law: Law, failing: set[str]) -> Advice | None:
    """A cause that no amount of training would remove, if the model shows one."""
    system, limits = problem.system, problem.config.gates
    x0 = on_manifold(system, law, held_out(problem))
    plans = plans_from(problem, x0)
    # The optimal controller's eta after a step says where it would have the manifold.
    wanted = np.asarray(jax.vmap(system.split)(plans.states[plans.status == Status.SOLVED, 1])[0])
    beyond = abs(wanted) > _A_LITTLE_BEYOND * system.output_region.half_widths
    if len(beyond) and beyond.any(axis=1).mean() > _SOME:
        name = system.actuated[int(beyond.sum(axis=0).argmax())].name
        return Advice(
            f"The optimal controller needs more {name} than the system's output_region allows, "
            "and the exported file is cut off there. Widen that region, or train on a smaller one.",
            problem.robot.smaller_region(),
        )
    if failing & _OF_THE_FIT != {"convergence"}:
        return None
    usual = scales.run_length(system, limits.convergence_tolerance)
    steps = min(max(_LONGER * limits.steps, usual), 10_000)
    loop = run_closed_loop(system, law, x0, steps)
    if converged(system, loop, limits.convergence_tolerance).mean() >= limits.min_convergence:
        cause = f"The policy does converge, but takes more than the gate's {limits.steps} steps."
        return Advice(cause, {"gates.steps": steps}, asks_less=True)
    return None


def _for_the_file(problem: Problem, error: float) -> Advice:
    """A looser limit is offered only for an error that float32's rounding can explain."""
    if error <= min(ROUNDING_SHARE * problem.system.output_region.half_widths.max(), 0.5):
        cause = "The outputs are so large that float32 rounds them by more than the limit."
        return Advice(cause, {"gates.max_jax_error": float(f"{2 * error:.2g}")}, asks_less=True)
    return Advice("The file is off by more than rounding can explain. Do not use it.")


def _for_the_proof(problem: Problem, found: Certificate | None) -> Advice:
    if found is not None and found.cause == "time":
        limit_s = problem.config.gates.certificate.time_limit_s
        longer = {"gates.certificate.time_limit_s": min(max(4 * limit_s, 60.0), 1e6)}
        return Advice("The proof ran out of time.", longer, same_run=True)
    if found is None or found.cause == "unprovable":
        cause = "No proof can be given for this file on this model."
        return Advice(cause, {"gates.certificate.enabled": False}, asks_less=True)
    return _too_wide(problem) if found.cause == "model" else _for_the_fit(problem)


def for_refusal(problem: Problem, law: Law, gates: Sequence[Gate], run: RunTasks) -> list[Advice]:
    """The first cause is the likeliest. A policy that fails on its own model gets no other."""
    failing = set(failed(gates))
    if "unsolved_share" in failing:
        status = plans_from(problem, on_manifold(problem.system, law, held_out(problem))).status
        commonest = int(np.bincount(status[status != Status.SOLVED]).argmax())
        return [for_unsolved(problem, Status(commonest))]
    if "within_limits" in failing and "convergence" not in failing:
        cause = "From some states of the region, the policy cannot keep the state's limits."
        return [Advice(f"{cause} Make the region smaller.", problem.robot.smaller_region())]
    if failing & _OF_THE_FIT:
        return [_not_the_networks_fault(problem, law, failing) or _for_the_fit(problem)]
    if "within_bounds" in failing:
        return [_too_wide(problem)]

    kinds = {gate.kind for gate in gates if not gate.passed}
    advice = [_for_the_proof(problem, certificate_in(gates))] if "proof" in kinds else []
    if errors := [gate.value for gate in gates if gate.kind == "file" and not gate.passed]:
        advice.append(_for_the_file(problem, float(np.max(errors))))
    if "twin" in kinds:
        twin = problem.robot.twin()
        assert twin is not None
        config = problem.config.seeded_gates
        advice += twin.advice(gates, lambda trials: survives(twin, config, law, trials, run))
    if "regression" in kinds:
        remedy = "If the robot or the cost was meant to change, promote into another --channel."
        advice.append(Advice(f"The channel's bundle does better on this config. {remedy}"))
    return advice


def for_foreign_file(
    problem: Problem, law: OnnxPolicy, gates: Sequence[Gate], run: RunTasks
) -> list[Advice]:
    """For a file that zdp did not train, which no setting of zdp's training can change."""
    if draws_random_numbers(law):
        return [Advice(RANDOM_FILE)]
    failing, advice = set(failed(gates)), []
    if failing & {"spectral_radius", "convergence", "within_bounds", "within_limits"}:
        takes, gives = (
            ", ".join(f"{each.name} in {each.unit}" if each.unit else each.name for each in side)
            for side in (problem.system.unactuated, problem.system.actuated)
        )
        cause = (
            f"The file does not stabilise {problem.system.name}'s model over its whole region. "
            f"Check that it takes ({takes}) and gives ({gives}), with any scaling inside the "
            "file, and that --config describes the robot and the region that it was made for."
        )
        advice.append(Advice(cause))
    elif failing & _OF_THE_FIT:
        cause = (
            "The file stabilises the model, but is not optimal for this config's cost. "
            "That is usual for a policy that zdp did not train: `zdp certify` and `zdp simulate` "
            "judge it without that cost."
        )
        advice.append(Advice(cause))
    if "zero_at_origin" in failing:
        cause = "Its output is not 0 at the goal, so the robot rests beside it."
        advice.append(Advice(f"{cause} Export psi(z) - psi(0)."))
    if advice:
        return advice
    return [
        each
        if each.asks_less or each.same_run
        else Advice(_NO_PROOF if each == _for_the_fit(problem) else each.cause)
        for each in for_refusal(problem, law, gates, run)
    ]
