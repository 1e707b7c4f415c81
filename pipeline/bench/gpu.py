"""Checking a GPU: one training step on a GPU worker, beside the same step on a CPU worker."""

import statistics
import time
from typing import Any, NamedTuple

import numpy as np
from jax.flatten_util import ravel_pytree

import cluster
from cluster.shards import Sums
from pipeline.config import BaseConfig
from pipeline.pages.tables import text_table
from pipeline.progress import note
from pipeline.robots.problem import Problem, build_problem
from pipeline.training.workers import connected
from robot.errors import BadInputError
from zdp_core import Status, pretrain

MAX_GRADIENT_ERROR = 0.01
"""iLQR stops at a tolerance, so the two may end an iteration apart, and differ beyond rounding."""

_STEPS = 20


class Steps(NamedTuple):
    """What one worker computed for the first steps of a run, and its median time for a step."""

    sums: list[Sums]
    step_s: float


def check_gpu(config: BaseConfig, address: str | None) -> dict[str, Any]:
    """Compare the gradients at the pretrained weights. Two GPU workers must agree in every bit."""
    train, workers = config.train, config.cluster
    on_cpu = cluster.WorkerRequest(1, workers.cpus_per_worker)
    on_gpu = cluster.WorkerRequest(1, workers.cpus_per_worker, 1, workers.gpus_per_worker)
    with connected(address) as connection:
        connection.wait()
        if not on_gpu.shapes()[0].nodes():
            raise BadInputError(f"no node of this Ray cluster has {on_gpu.shapes()[0]}")
        problem = build_problem(config)
        weights = pretrain(problem.system, problem.network, train.seed, train.pretrain_steps)
        flat = np.asarray(ravel_pytree(weights)[0])
        gpu, again, cpu = (
            _first_steps(connection, request, problem, flat) for request in (on_gpu, on_gpu, on_cpu)
        )
    return compare(gpu, again, cpu, train.batch_size)


def _first_steps(
    connection: cluster.Connection,
    request: cluster.WorkerRequest,
    problem: Problem,
    flat: np.ndarray,
) -> Steps:
    train, sums, times_s = problem.config.train, [], []
    batch = cluster.Batch(train.batch_size, train.shard_size)
    with cluster.GradientPool(connection, batch, request, note) as pool:
        pool.load(problem.gradient_task)
        pool.wait_for_workers()
        for step in range(1, _STEPS + 1):
            started = time.perf_counter()
            sums.append(pool.sum_batch(flat, step))
            times_s.append(time.perf_counter() - started)
    return Steps(sums, statistics.median(times_s))


def compare(gpu: Steps, again: Steps, cpu: Steps, batch_size: int) -> dict[str, Any]:
    """The figures, and under `passed` whether the GPU can be trusted with this config."""
    errors = [
        np.linalg.norm(ours.gradient - theirs.gradient) / np.linalg.norm(theirs.gradient)
        for ours, theirs in zip(gpu.sums, cpu.sums, strict=True)
    ]
    repeats = all(
        first.gradient.tobytes() == second.gradient.tobytes()
        for first, second in zip(gpu.sums, again.sums, strict=True)
    )
    errors = np.nan_to_num(errors, nan=np.inf).clip(max=1e30).tolist()  # JSON has no infinity
    worst = max(errors)
    solved = [int(sum(s.status_counts[Status.SOLVED] for s in run.sums)) for run in (gpu, cpu)]
    return {
        "passed": repeats and worst <= MAX_GRADIENT_ERROR,
        "steps": len(errors),
        "batch_size": batch_size,
        "median_gradient_error": float(np.median(errors)),
        "worst_gradient_error": worst,
        "repeats": repeats,
        "solved_on_gpu": solved[0],
        "solved_on_cpu": solved[1],
        "gpu_step_s": gpu.step_s,
        "cpu_step_s": cpu.step_s,
    }


def as_text(result: dict[str, Any]) -> str:
    def speed(step_s: float) -> str:
        return f"{1e3 * step_s:.1f} ms, {result['batch_size'] / step_s:,.0f} samples/s"

    errors = f"{result['median_gradient_error']:.1e}, at worst {result['worst_gradient_error']:.1e}"
    solved = f"{result['solved_on_gpu']:,} on the GPU, {result['solved_on_cpu']:,} on the CPU"
    rows = [
        ("gradient's relative error", f"{errors} (limit {MAX_GRADIENT_ERROR:g})"),
        ("a second GPU worker", "gives the same bits" if result["repeats"] else "gives other bits"),
        ("samples solved", solved),
        ("a step on one GPU worker", speed(result["gpu_step_s"])),
        ("a step on one CPU worker", speed(result["cpu_step_s"])),
    ]
    return f"{result['steps']} steps of {result['batch_size']:,} samples\n{text_table(rows)}"
