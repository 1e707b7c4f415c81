"""The feedback gradient's error, and which gradient trains sooner.

    python benchmarks/gradient_choice.py [PRESET] [STEPS]

Both train in this process from the same weights on the same samples, one shard a step.
"""

import dataclasses
import sys

import numpy as np

from pipeline.bench.timing import cpu_seconds
from pipeline.config import load_config
from pipeline.robots.problem import build_problem
from pipeline.training.optimiser import first_state, make_update, named
from zdp_core import Status, pretrain

_HELD_OUT_STEP = 2**31


def main(preset: str = "archer", steps: str = "300") -> None:
    config = load_config(preset, ["hopper.model.calibrate=false", f"train.decay_steps={steps}"])
    problem, size = build_problem(config), config.train.shard_size
    weights = pretrain(problem.system, problem.network, 0, config.train.pretrain_steps)
    update, shards = make_update(config.train), {}
    for name in ("feedback", "exact"):
        solver = dataclasses.replace(problem.solver, gradient=name)
        task = dataclasses.replace(problem.gradient_task, solver=solver)
        seconds, shards[name] = cpu_seconds(task.compile)
        print(f"{name}: compiled in {seconds:.1f} s", flush=True)

    states = dict.fromkeys(shards, first_state(weights))
    spent = dict.fromkeys(shards, 0.0)
    for step in range(int(steps) + 1):
        if step % max(int(steps) // 4, 1) == 0:
            at = states["feedback"].weights
            rough, exact = (f(at, _HELD_OUT_STEP, 0, size).gradient for f in shards.values())
            error = np.linalg.norm(rough - exact) / np.linalg.norm(exact)
            print(f"step {step}: the feedback gradient is off by {error:.1%}")
            for name, state in states.items():
                held = shards["feedback"](state.weights, _HELD_OUT_STEP, 0, size)
                loss = held.loss / held.status_counts[Status.SOLVED]
                print(f"  {name}: held-out loss {loss:.3g} after {spent[name]:.1f} s", flush=True)
        for name, shard in shards.items():
            seconds, sums = cpu_seconds(lambda: shard(states[name].weights, step, 0, size))  # noqa: B023
            spent[name] += seconds
            states[name], _ = update(states[name], sums.gradient, sums.status_counts[Status.SOLVED])

    z = np.random.default_rng(0).uniform(-1, 1, (1000, problem.system.region.size))
    z = problem.system.region.limit(z * problem.system.region.half_widths).astype(np.float32)
    first, second = (problem.network.apply(named(s.weights, weights), z) for s in states.values())
    print(f"the two policies differ by {np.sqrt(np.mean((first - second) ** 2)):.1e} rms")


if __name__ == "__main__":
    main(*sys.argv[1:])
