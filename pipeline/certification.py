"""A proof of stability for a run, a bundle or a bare file, with nothing written."""

import operator
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import cluster
from pipeline import training
from pipeline.stored_policy import Policy, open_policy
from robot.bundle import MANIFEST_FILE

if TYPE_CHECKING:
    from pipeline.problem import Problem
    from pipeline.proof.certificate import Certificate


def certify_policy(
    location: str | Policy, source: str | None, overrides: Sequence[str], address: str | None
) -> "Certificate":
    """A run gives the file in its bundle. `source` replaces the policy's own config."""
    policy = location if isinstance(location, Policy) else open_policy(location)
    with training.connected(address):
        # JAX is imported only now, while Ray starts.
        from cluster.compile_cache import use_compile_cache
        from pipeline.proof.prover import Prover

        use_compile_cache()
        prover = Prover(_problem_of(policy, source, overrides), policy.onnx)
        warm_ups = prover.warm_ups()  # not beside `prepare`: two threads in JAX can deadlock
        with ThreadPoolExecutor(1, thread_name_prefix="proof") as thread:
            prepared = thread.submit(prover.prepare)
            cluster.run_tasks(operator.call, warm_ups)
            prepared.result()
        return prover.certify(cluster.run_tasks)


def _problem_of(policy: Policy, source: str | None, overrides: Sequence[str]) -> "Problem":
    from pipeline.stored_problem import problem_of_policy

    path = Path(os.fspath(policy))
    if "://" in policy.location or (path.is_dir() and not (path / MANIFEST_FILE).exists()):
        with training.RunFolder.read_only(policy.location) as run:
            return problem_of_policy(policy, source, overrides, run_path=run.path)
    return problem_of_policy(policy, source, overrides)
