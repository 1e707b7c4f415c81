"""Whole jobs side by side: Ray tasks that start workers and tasks of their own."""

import os
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, TypeVar

import ray

from cluster.connection import current_connection
from cluster.tasks import cancel, result_of
from cluster.worker import collect_garbage_rarely, use_default_numerics

Argument = TypeVar("Argument")
Result = TypeVar("Result")

# What a job needs to reach the caller's buckets and caches.
_PASSED_ON = ("AWS_", "FSSPEC_", "ZDP_")


def _call(
    function: Callable[[Argument], Result], argument: Argument, cwd: str, variables: dict[str, str]
) -> Result:
    os.chdir(cwd)
    os.environ.update(variables)
    collect_garbage_rarely()
    use_default_numerics()
    return function(argument)


def run_drivers(
    function: Callable[[Argument], Result],
    arguments: Sequence[Argument],
    at_once: int,
    on_done: Callable[[Result], None],
) -> list[Result]:
    """As `run_tasks`, with no time limit, and each in a new process on this node.

    So they see this process's files, and they end when it does. They reserve no CPU, since they
    spend their time waiting for work that needs one.
    """
    current_connection().wait()
    task: Any = ray.remote(
        num_cpus=0,
        max_calls=1,
        max_retries=1,
        label_selector={"ray.io/node-id": ray.get_runtime_context().get_node_id()},
        runtime_env={"env_vars": {"JAX_PLATFORMS": "cpu", "OPENBLAS_THREAD_TIMEOUT": "4"}},
    )(_call)
    variables = {name: value for name, value in os.environ.items() if name.startswith(_PASSED_ON)}
    queued = iter(range(len(arguments)))

    def start(count: int) -> dict[ray.ObjectRef, int]:
        return {
            task.remote(function, arguments[index], os.getcwd(), variables): index
            for index in islice(queued, count)
        }

    running, results = start(at_once), dict[int, Result]()
    try:
        while running:
            for answer in ray.wait(list(running), timeout=1.0)[0]:
                index = running.pop(answer)
                results[index] = result_of(answer, f"job {index + 1} of {len(arguments)}")
                running |= start(1)
                on_done(results[index])
    finally:
        cancel(running)
    return [results[index] for index in range(len(arguments))]
