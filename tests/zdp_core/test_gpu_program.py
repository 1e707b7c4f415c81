"""What a GPU worker computes, checked with no GPU."""

import importlib.util
import os
import re
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from cluster.placement import Shape
from pipeline.config.loading import preset_names
from tests.pipeline.commands import ROOT, zdp
from tests.problems import problem
from zdp_core import pretrain
from zdp_core.xla import compiler_options

pytestmark = pytest.mark.long

MOST_KERNELS = {"cartpole": 1030, "paper": 950, "humanoid": 470, "rabbit": 300}
MOST_FOR_ARCHER = 330
HAS_COMPILER = any(importlib.util.find_spec(f"jax_cuda{major}_plugin") for major in (12, 13))


def test_shards_that_are_solved_at_once_get_the_sums_that_they_get_alone():
    case = problem("archer")
    task = replace(case.gradient_task, shard_size=32)
    weights = np.asarray(ravel_pytree(pretrain(case.system, case.network, 0, 50))[0])
    wide, alone = task.compile_wide(4), task.compile()
    together = wide(weights, 7, 32, 70)
    assert [each.status_counts.sum() for each in together] == [32, 32, 6]
    for i, sums in enumerate(together):
        expected = alone(weights, 7, 32 * (i + 1), sums.status_counts.sum())
        error = np.linalg.norm(sums.gradient - expected.gradient)
        assert error < 1e-3 * np.linalg.norm(expected.gradient)
        assert sums.loss == pytest.approx(expected.loss, rel=1e-3)
    assert wide(weights, 7, 64, 32)[0].gradient.tobytes() == together[1].gradient.tobytes()


def kernels(program, name):
    """Those of a computation, if each loop of unknown length and each branch runs once."""
    text = re.search(rf"^(ENTRY )?%{re.escape(name)} \(.*?^}}", program, re.DOTALL | re.MULTILINE)
    count = 0
    for line in text[0].splitlines():
        if body := re.search(r" while\(.*body=%([\w.-]+)", line):
            trips = re.search(r'"known_trip_count":{"n":"(\d+)"', line)
            count += int(trips[1] if trips else 1) * kernels(program, body[1])
        elif branches := re.search(r"branch_computations={(.*?)}", line):
            count += max(kernels(program, each.strip(" %")) for each in branches[1].split(","))
        else:
            count += bool(re.search(r" (fusion|copy|custom-call|sort)\(", line))
    return count


@pytest.mark.skipif(not HAS_COMPILER, reason="XLA's CUDA compiler is missing: install zdp[cuda]")
@pytest.mark.parametrize("preset", preset_names())
def test_4096_samples_compile_for_an_h100_to_one_graph_of_few_kernels(preset, tmp_path):
    environment = {**os.environ, **Shape(1, 1).environment(), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.zdp_core.compile_for_h100", preset, "4096", tmp_path]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    program = (tmp_path / "program.txt").read_text()
    count = kernels(program, re.search(r"^ENTRY %(\S+)", program, re.MULTILINE)[1])
    (launches,) = tmp_path.glob("*jit_sums.thunk_sequence_after_thunk_passes.txt")
    on_host = re.findall(r"^\d+: k(\w+)", launches.read_text(), re.MULTILINE)
    print(f"{preset}: {count} kernels with one iteration, launched as {on_host}")
    assert 50 < count <= MOST_KERNELS.get(preset, MOST_FOR_ARCHER)
    assert on_host == ["CommandBuffer"]


def test_work_on_the_cpu_keeps_its_options_on_a_machine_with_a_gpu(monkeypatch):
    usual = compiler_options()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert compiler_options() == {"xla_gpu_autotune_level": 0}
    with jax.default_device("cpu"):
        assert compiler_options() == usual


def test_a_command_stays_off_the_gpu_whatever_the_shell_has_set(monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    zdp(
        "simulate",
        "setpoint",
        "--law",
        "lqr",
        "--set",
        "hopper.model.calibrate=false",
        cwd=tmp_path,
    )
