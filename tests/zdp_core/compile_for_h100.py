"""Compile a preset's step for an H100, which need not be there. Arguments: PRESET SAMPLES FOLDER"""

import sys
from pathlib import Path
from unittest import mock

import jax
from jax.experimental.topologies import get_topology_desc
from jax.flatten_util import ravel_pytree

from tests.problems import problem
from zdp_core import xla

# As `nvidia-smi` and CUDA's deviceQuery describe the SXM model.
DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 9}",
    "driver_version": '"12.9.0"',
}


def main(preset, samples, folder):
    facts = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    versions = "runtime_version {major: 12 minor: 9} dnn_version_info {major: 9}"
    target = f'platform_name: "CUDA" {versions} gpu_device_info {{{facts}}}'
    (device,) = get_topology_desc("", "cuda", target_config=target, topology="1x1x1").devices
    task = problem(preset).gradient_task
    weights = jax.eval_shape(lambda: ravel_pytree(task.network.init(0))[0])
    arguments = [
        jax.ShapeDtypeStruct(shape, kind, sharding=jax.sharding.SingleDeviceSharding(device))
        for shape, kind in ((weights.shape, "float32"), ((4,), "uint32"))
    ]
    jax.clear_caches()
    with mock.patch.object(xla, "on_cpu", lambda: False):
        lowered = jax.jit(task.launch(samples // task.shard_size, samples)).lower(*arguments)
        compiled = lowered.compile({**xla.compiler_options(), "xla_dump_to": folder})
    Path(folder, "program.txt").write_text(compiled.as_text())


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3])
