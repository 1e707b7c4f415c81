"""What the measuring process runs. It imports JAX only after it has been pinned to its core."""

from typing import Any

from pipeline.robots.archer.config import ArcherConfig


def measure(config: ArcherConfig, seconds: float, peer_python: str | None) -> dict[str, Any]:
    """The training step, and unless `peer_python` is None, the peers on states that it samples."""
    import jax

    from pipeline.bench.peers import measure_peers
    from pipeline.bench.step import measure_step
    from pipeline.robots.problem import build_problem
    from zdp_core import pretrain

    problem = build_problem(config)
    train = config.train
    weights = pretrain(problem.system, problem.network, train.seed, train.pretrain_steps)
    result: dict[str, Any] = {
        "jax": jax.__version__,
        "step": measure_step(problem, weights, seconds),
    }
    if peer_python is not None:
        ours = result["step"]["solves_per_s"]
        result["peers"] = measure_peers(problem, weights, ours, seconds, peer_python)
    return result
