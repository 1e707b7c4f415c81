"""Samples a second through the whole learner, with one worker and with more, on this machine.

python benchmarks/worker_scaling.py [--preset paper] [--batch-size 16384] [--workers 1 2]
"""

import argparse
import os
import statistics
import tempfile
from itertools import pairwise

from pipeline.config import load_config
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import read_metrics
from pipeline.training.learner import train
from pipeline.training.workers import start_workers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", default="paper")
    parser.add_argument("--batch-size", type=int, default=16384)
    parser.add_argument("--steps", type=int, default=12)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    from pipeline.robots.problem import build_problem
    from zdp_core import pretrain

    sizes = [f"train.batch_size={options.batch_size}", f"train.steps={options.steps}"]
    config = load_config(options.preset, sizes)
    problem = build_problem(config)
    first = pretrain(
        problem.system, problem.network, config.train.seed, config.train.pretrain_steps
    )
    rates = []
    for workers in options.workers:
        request = config.cluster.model_copy(update={"workers": workers})
        with (
            tempfile.TemporaryDirectory() as folder,
            RunFolder.for_training(folder, config.model_dump(mode="json")) as run,
            start_workers("local", request, config.train) as pool,
        ):
            pool.load(problem.gradient_task)
            pool.wait_for_workers(workers)
            train(run, config.train, problem.network, pool, lambda: first)
            rows = read_metrics(run.path)
        step_s = statistics.median(b.elapsed_s - a.elapsed_s for a, b in pairwise(rows))
        rates.append(options.batch_size / step_s)
        print(
            f"{workers} workers: {1e3 * step_s:.1f} ms a step, {rates[-1]:,.0f} samples/s, "
            f"{rates[-1] / rates[0]:.2f} times the first",
            flush=True,
        )


if __name__ == "__main__":
    main()
