"""Plain Ray tasks, for work that needs no state on the workers."""

import time
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, TypeVar

import ray
from ray.exceptions import RayError

from cluster.connection import current_connection, is_connected
from cluster.errors import ClusterError, cause_of
from cluster.placement import Shape, describe_wait, install_allowance_s
from cluster.worker import collect_garbage_rarely, use_default_numerics

Argument = TypeVar("Argument")
Result = TypeVar("Result")

_RETRIES = 3


def _call(function: Callable[[Argument], Result], argument: Argument) -> Result:
    collect_garbage_rarely()
    use_default_numerics()
    return function(argument)


def run_tasks(
    function: Callable[[Argument], Result],
    arguments: Sequence[Argument],
    timeout_s: float = 600.0,
    at_once: int | None = None,
    on_done: Callable[[int], None] = lambda _: None,
    cpus: float = 1.0,
) -> list[Result]:
    """Compute `function(argument)` for each argument on the cluster, and return them in order.

    Call it inside `connect`. A task whose process or node dies is run again.

    Args:
        function, arguments: Both must be picklable.
        timeout_s: ClusterError is raised when no task has finished for this long. After half of it,
            the running tasks are restarted once. The first result may take longer, by the time
            that a node is allowed for installing the job's packages.
        at_once: The most tasks that run together. By default there is no limit.
        on_done: Called after each task, with the number that have finished.
        cpus: The CPUs that each task reserves.
    """
    current_connection().wait()
    shape = Shape(cpus)
    task: Any = ray.remote(max_retries=_RETRIES, **shape.ray_options())(_call)
    shared = ray.put(function)
    results: dict[int, Result] = {}
    queued = iter(range(len(arguments)))

    def start(indices: Iterable[int]) -> dict[ray.ObjectRef, int]:
        return {task.remote(shared, arguments[index]): index for index in indices}

    running = start(islice(queued, at_once))
    last_result_at, restarted = time.monotonic() + install_allowance_s([shape]), False
    try:
        while running:
            ready, _ = ray.wait(list(running), timeout=min(1.0, timeout_s / 4))
            silent_s = time.monotonic() - last_result_at
            if ready:
                index = running.pop(ready[0])
                results[index] = result_of(ready[0], f"task {index + 1} of {len(arguments)}")
                running |= start(islice(queued, 1))
                on_done(len(results))
                last_result_at, restarted = time.monotonic(), False
            elif silent_s > timeout_s:
                waiting = describe_wait([shape] * len(running))
                raise ClusterError(
                    f"no task finished within {timeout_s:g} s. Either one hangs, or {waiting}."
                )
            elif silent_s > timeout_s / 2 and not restarted:
                cancel(running)
                running = start(running.values())
                restarted = True
    finally:
        cancel(running)
    return [results[i] for i in range(len(arguments))]


def run_before_training(
    function: Callable[[Argument], Result], arguments: Sequence[Argument]
) -> list[Result]:
    """As `run_tasks`, for a few tasks that must finish before the gradient workers can begin.

    They reserve no CPU, since those workers already hold all of them. Outside `connect`, they run
    in this process.
    """
    return run_tasks(function, arguments, cpus=0) if is_connected() else [*map(function, arguments)]


def result_of(answer: ray.ObjectRef, name: str) -> Any:
    try:
        return ray.get(answer)
    except RayError as error:
        raise ClusterError(f"{name} failed: {cause_of(error)}") from error


def cancel(running: dict[ray.ObjectRef, int]) -> None:
    for answer in running:
        ray.cancel(answer, force=True)
