"""The gates on a run, a bundle or a bare file, with nothing written."""

import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from typing import Any

import cluster
from cluster.compile_cache import use_compile_cache
from pipeline.commands.promote import channel_bundle
from pipeline.commands.results import Evaluation
from pipeline.gates.advice import for_foreign_file, for_refusal
from pipeline.gates.run import run_gates
from pipeline.onnx_file import is_foreign
from pipeline.registry import Registry
from pipeline.robots.problem import Problem
from pipeline.runs.checkpoints import load_checkpoint
from pipeline.runs.folder import RunFolder
from pipeline.runs.policy import Policy, kind_of, open_policy, problem_of_policy, problem_of_run
from pipeline.training.workers import connected
from robot.bundle import Bundle
from robot.policy import OnnxPolicy
from zdp_core import Weights


def evaluate_policy(
    location: str | Policy,
    source: str | None,
    overrides: Sequence[str],
    registry: str | None,
    channel: str,
    address: str | None,
) -> Evaluation:
    """`source` replaces the policy's own config."""
    use_compile_cache()
    incumbent = _incumbent(Registry(registry), channel) if registry else None
    stored = open_policy(location, unfinished=True)
    rival = incumbent.manifest if incumbent else None
    if isinstance(location, Policy):  # its run may have moved on since it was read
        problem, weights = problem_of_policy(stored, source, overrides, rival), None
    else:
        problem, weights = _problem_and_weights(stored, source, overrides, rival)
    onnx = stored.onnx
    policy = OnnxPolicy(problem.policy_in(onnx))
    with ExitStack() as stack:
        # Gates that need no cluster do not start one.
        connect = cache(lambda: stack.enter_context(connected(address)))

        def run_tasks(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
            connect()
            return cluster.run_tasks(function, arguments)

        gates = run_gates(problem, policy, run_tasks, weights, incumbent)
        advice = (for_foreign_file if is_foreign(onnx) else for_refusal)(
            problem, policy, gates, run_tasks
        )
    return Evaluation(os.fspath(location), gates, hashlib.sha256(onnx).hexdigest(), advice)


def _incumbent(registry: Registry, channel: str) -> Bundle | None:
    registry.release(channel)  # a misspelt registry or channel must not pass for an empty one
    return channel_bundle(registry, channel)[1]


def _problem_and_weights(
    policy: Policy, source: str | None, overrides: Sequence[str], rival: dict[str, Any] | None
) -> tuple[Problem, Weights | None]:
    """A run is judged by its config.toml, as a promotion would, and against its checkpoint."""
    if kind_of(policy.location) != "run":
        return problem_of_policy(policy, source, overrides, rival), None
    with RunFolder.read_only(policy.location) as run:
        own, step = problem_of_run(run, rival), policy.manifest.get("step")
        if not source and not overrides:
            kept = step in run.checkpoint_steps()
            return own, load_checkpoint(run, own.network, step)[0] if kept else None
    # The comparison with JAX holds only for the network and regions that were trained.
    policy = replace(policy, manifest={"config": own.config.as_tables()})
    return problem_of_policy(policy, source, overrides, rival), None
