"""All that we use of Ray beyond its public interface.

Any release of Ray may change these names, so pyproject.toml allows one minor version. Before
allowing another, run tests/cluster with it.
"""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ray import _raylet
from ray._private import node, ray_constants, utils, worker
from ray.job_config import JobConfig

LOCAL_NODE_VARIABLES = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this means 127.0.0.1 only
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_enable_worker_prestart": "0",  # each worker needs a process with its own variables
    "RAY_prestart_worker_first_driver": "0",
    "RAY_worker_register_timeout_seconds": "300",  # a busy machine is no reason to give up
    "RAY_worker_niceness": "0",
    "RAY_idle_worker_killing_time_threshold_ms": "120000",  # a new one imports for seconds
}
# Weights and gradients this small travel inside the calls, which takes a third of the CPU that
# the object store does.
_INLINE_BYTES = 2 * 2**20


def adjust_driver(stack: ExitStack, show_warning: Callable[[list[str]], None]) -> None:
    """Until the stack unwinds, Ray's warnings go to `show_warning` and not to stdout."""
    # Ray reads these when it is imported, which may have happened already. Under `uv run` it
    # would upload the working folder and build the environment anew for each worker.
    _replace(stack, ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)
    _replace(stack, ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True)
    _replace(stack, worker, "print_to_stdstream", lambda data, **_: show_warning(data["lines"]))


def keep_driver_on_loopback(stack: ExitStack) -> None:
    _replace(stack, ray_constants, "ENABLE_RAY_CLUSTER", False)


def job_config(may_search: Callable[[str], bool]) -> JobConfig:
    """For `ray.init`. Of the folders that Ray adds to the workers' path, these alone are kept."""

    class Folders(list[str]):
        def extend(self, folders: Iterable[str]) -> None:
            super().extend(filter(may_search, folders))

    config = JobConfig()
    _replace(ExitStack(), config, "_py_driver_sys_path", Folders())
    return config


def forget_token() -> None:
    """Ray reads its token once in a process, unless it is told to look again."""
    vars(_raylet)["AuthenticationTokenLoader"].instance().reset_cache()


def keep_head_off_cloud_metadata(home: Path) -> None:
    """Without this file in its home, a head asks the cloud metadata addresses where it is."""
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")


def leave_out_monitoring(stack: ExitStack) -> None:
    """It serves nothing on a private node, and costs seconds of CPU."""
    for name in ("start_api_server", "start_monitor", "start_log_monitor"):
        _replace(stack, node.Node, name, lambda *_, **__: None)
    # The node's agent then runs as it does where Ray is installed without its dashboard.
    _replace(stack, utils, "get_dashboard_dependency_error", ImportError)


def local_node_options(folder: str) -> dict[str, Any]:
    """For `ray.init`."""
    return {"_temp_dir": folder, "_system_config": {"max_direct_call_object_size": _INLINE_BYTES}}


def cpu_quota() -> float:
    """The machine's CPUs, or its container's share of them."""
    return utils.get_num_cpus(override_docker_cpu_warning=True)


def _replace(stack: ExitStack, owner: object, name: str, value: object) -> None:
    # Reading first makes a name that Ray has dropped an error. Setting it would just do nothing.
    stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)
