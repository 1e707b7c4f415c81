"""How far the feedback gradient is from the exact one, and which of the two trains better.

    python benchmarks/gradient_choice.py [PRESET] [KEY=VALUE ...]

Each trains a policy in this process, as `zdp train` would. The error is that of one batch's
gradient, |feedback - exact| / |exact|, at the weights that the feedback gradient has trained.
"""

import dataclasses
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from cluster import Batch
from pipeline.bench.timing import cpu_seconds
from pipeline.config import load_config
from pipeline.robots.problem import Problem, build_problem
from pipeline.training.optimiser import first_state, make_update, named
from zdp_core import ShardSum, Status, pretrain

# No run trains on the samples of these steps.
_HELD_OUT_STEPS = range(2**31, 2**31 + 20)


def batch_function(problem: Problem, gradient: str) -> Callable[[np.ndarray, int], ShardSum]:
    """(weights, step) -> the sums over that step's batch."""
    solver = dataclasses.replace(problem.solver, gradient=gradient)
    shard = dataclasses.replace(problem.gradient_task, solver=solver).compile()
    batch = Batch(problem.config.train.batch_size, problem.config.train.shard_size)

    def sums(weights: np.ndarray, step: int) -> ShardSum:
        parts = [shard(weights, step, s.start, len(s)) for s in map(batch.samples_of, batch.shards)]
        return ShardSum(*map(sum, zip(*parts, strict=True)))

    return sums


def main(preset: str = "archer", *overrides: str) -> None:
    problem = build_problem(load_config(preset, overrides))
    train = problem.config.train
    weights = pretrain(problem.system, problem.network, train.seed, train.pretrain_steps)
    batches = {name: batch_function(problem, name) for name in ("feedback", "exact")}
    update, states = make_update(train), dict.fromkeys(batches, first_state(weights))
    spent = dict.fromkeys(batches, 0.0)

    def report(step: int) -> None:
        errors, angles = [], []
        for k in _HELD_OUT_STEPS:
            ours, exact = (f(states["feedback"].weights, k).gradient for f in batches.values())
            errors.append(np.linalg.norm(ours - exact) / np.linalg.norm(exact))
            angles.append(np.arccos(ours @ exact / np.linalg.norm(ours) / np.linalg.norm(exact)))
        print(
            f"step {step}: over {len(errors)} batches the error is {np.median(errors):.1%} at the "
            f"median and {max(errors):.1%} at most. The median angle is "
            f"{np.degrees(np.median(angles)):.1f} degrees"
        )
        for name, state in states.items():
            held = [batches["feedback"](state.weights, k) for k in _HELD_OUT_STEPS]
            loss = sum(s.loss for s in held) / sum(s.status_counts[Status.SOLVED] for s in held)
            print(f"  {name}: held-out loss {loss:.3g} after {spent[name]:.1f} s", flush=True)

    for step in range(train.steps):
        if step % max(train.steps // 4, 1) == 0:
            report(step)
        for name, batch in batches.items():
            seconds, sums = cpu_seconds(partial(batch, states[name].weights, step))
            spent[name] += seconds
            states[name], _ = update(states[name], sums.gradient, sums.status_counts[Status.SOLVED])
    report(train.steps)

    region = problem.system.region
    z = np.random.default_rng(0).uniform(-1, 1, (1000, region.size)) * region.half_widths
    z = region.limit(z).astype(np.float32)
    first, second = (problem.network.apply(named(s.weights, weights), z) for s in states.values())
    print(f"the two policies differ by {np.sqrt(np.mean((first - second) ** 2)):.1e} rms")


if __name__ == "__main__":
    main(*sys.argv[1:])
