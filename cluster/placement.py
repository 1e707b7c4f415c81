"""What each worker asks of Ray, and the devices and threads that it then sees."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Set
from dataclasses import dataclass
from typing import Any

import ray
from ray.runtime_env import RuntimeEnvConfig

WORKER_MEMORY_BYTES = 2**30
"""What to allow for one worker, while it compiles the solver, when filling a node."""

# Workers that share a GPU each hold a CUDA context outside XLA's own allocations.
_USABLE_GPU_MEMORY = 0.9
# XLA then makes one function of a loop, in place of a call for each of iLQR's hundreds of small
# operations. That takes a fifth off the hopper's step and a third off RABBIT's, but doubles that of
# a hopper that integrates each hop. It cannot be given as an option of one compilation.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
# The solver's loops then run inside one CUDA graph, and the host need not read their conditions.
# The two passes would turn slices into copies whose offsets only the host can work out.
_ONE_GRAPH = (
    "--xla_gpu_enable_command_buffer=+WHILE,+CONDITIONAL --xla_gpu_graph_min_graph_size=1 "
    "--xla_disable_hlo_passes=dynamic-slice-annotator,fusion-dynamic-memcpy-rewriter"
)
_INSTALLERS = ("uv", "pip", "conda")


@dataclass(frozen=True)
class Shape:
    """The CPUs and GPUs that one worker reserves."""

    cpus: float
    gpus: float = 0.0

    def __str__(self) -> str:
        return f"{self.cpus:g} CPU" + (f" and {self.gpus:g} GPU" if self.gpus else "")

    def nodes(self) -> set[str]:
        """The ids of the live nodes that are large enough, whether or not they are busy."""
        return {
            node["NodeID"]
            for node in ray.nodes()
            if node["Alive"]
            and node["Resources"].get("CPU", 0) >= self.cpus
            and node["Resources"].get("GPU", 0) >= self.gpus
        }

    def ray_options(self, avoid: Set[str] = frozenset()) -> dict[str, Any]:
        """The nodes in `avoid` are ruled out, unless the cluster has no other for this shape."""
        # A runtime environment of its own gets the worker a new process, so that these variables
        # are in place before JAX reads them.
        environment = {"env_vars": self.environment(), **_install_settings()}
        options = {"num_cpus": self.cpus, "num_gpus": self.gpus, "runtime_env": environment}
        if avoid and self.nodes() - avoid:
            options["label_selector"] = {"ray.io/node-id": f"!in({','.join(sorted(avoid))})"}
        return options

    def environment(self) -> dict[str, str]:
        """The variables that a worker's libraries read."""
        threads = str(max(math.ceil(self.cpus), 1))
        flags = _ONE_GRAPH if self.gpus else _WHOLE_LOOPS
        common = {
            "PJRT_NPROC": threads,  # XLA ignores OMP_NUM_THREADS
            "OMP_NUM_THREADS": threads,
            "OPENBLAS_NUM_THREADS": threads,
            "JAX_CPU_ENABLE_ASYNC_DISPATCH": "0",
            "JAX_DEFAULT_MATMUL_PRECISION": "highest",  # a GPU's default keeps 10 bits
            # XLA takes the last of two values, so the user's own flags win.
            "XLA_FLAGS": f"{flags} {os.environ.get('XLA_FLAGS', '')}".strip(),
        }
        if not self.gpus:
            # Asking Ray for no GPU does not hide the node's GPUs.
            return common | {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}
        return common | {
            "JAX_PLATFORMS": "cuda,cpu",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            "XLA_PYTHON_CLIENT_MEM_FRACTION": "",  # the older name: jaxlib refuses to have both
            "XLA_CLIENT_MEM_FRACTION": f"{_USABLE_GPU_MEMORY * self.gpus:.3f}",
        }


@dataclass(frozen=True)
class WorkerRequest:
    """How many workers to ask Ray for, and how long to wait for them.

    Attributes:
        workers: The number of workers, those with a GPU included. With 0 there are only the GPU
            workers, or if none are asked for, as many as the cluster has room for as it grows.
        cpus_per_worker: The CPUs that each worker reserves, and its number of threads.
        gpu_workers: How many of the workers compute on a GPU.
        gpus_per_worker: The fraction of a GPU that each of those reserves.
        start_timeout_s: How long the pool may be without any ready worker before it gives up.
        hang_timeout_s: A worker is replaced when it has been silent for this long, plus ten times
            what its shards should take.
        team_size: The most workers that one process talks to. A larger pool has relays.
    """

    workers: int = 0
    cpus_per_worker: float = 1.0
    gpu_workers: int = 0
    gpus_per_worker: float = 1.0
    start_timeout_s: float = 600.0
    hang_timeout_s: float = 15.0
    team_size: int = 16

    @property
    def fills_cluster(self) -> bool:
        """Whether the number of workers follows the cluster's size."""
        return self.workers == 0 and self.gpu_workers == 0

    def shapes(self) -> list[Shape]:
        """The workers wanted now. GPU workers come first, so that no other takes their CPUs."""
        count = _room_for(self.cpus_per_worker) if self.fills_cluster else self.workers
        with_gpu = [Shape(self.cpus_per_worker, self.gpus_per_worker)] * self.gpu_workers
        return with_gpu + [Shape(self.cpus_per_worker)] * (count - self.gpu_workers)


def _room_for(cpus: float) -> int:
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    room = sum(
        min(int(node.get("CPU", 0) / cpus), max(1, int(node["memory"] / WORKER_MEMORY_BYTES)))
        for node in nodes
        if "memory" in node
    )
    # Asking for one worker makes an autoscaler add the first node.
    return max(1, room)


def install_allowance_s(shapes: Iterable[Shape]) -> float:
    """How much longer to wait because a node may be installing the job's packages for these."""
    timeout_s = _install_timeout_s()
    return timeout_s if timeout_s and any(shape.nodes() for shape in set(shapes)) else 0.0


def describe_wait(shapes: list[Shape]) -> str:
    """Which workers are waiting for what, beside what the cluster has."""
    total, free = ray.cluster_resources(), ray.available_resources()
    waiting = "; ".join(
        f"1 worker is waiting for {shape}"
        if count == 1
        else f"{count} workers are waiting for {shape} each"
        for shape, count in Counter(shapes).items()
    )
    has = " and ".join(
        f"{total.get(name, 0):g} {name} ({free.get(name, 0):g} free)" for name in ("CPU", "GPU")
    )
    installing = ", and a node may still be installing the job's packages"
    return f"{waiting}; the cluster has {has}{installing if install_allowance_s(shapes) else ''}"


def _install_settings() -> dict[str, Any]:
    """For a worker's runtime environment, which inherits the job's packages but not its timeout."""
    config = ray.get_runtime_context().runtime_env.get("config")
    return {"config": dict(config)} if config else {}


def _install_timeout_s() -> float:
    """Zero if the job has no packages. Otherwise Ray itself ends an install after this long."""
    environment = ray.get_runtime_context().runtime_env
    if not any(environment.get(installer) for installer in _INSTALLERS):
        return 0.0
    seconds = RuntimeEnvConfig(**environment.get("config", {}))["setup_timeout_seconds"]
    return math.inf if seconds == -1 else seconds
