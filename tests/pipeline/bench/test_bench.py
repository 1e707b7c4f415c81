import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from pipeline.bench import cold_start
from pipeline.bench.ipopt_hop import knot_functions
from pipeline.bench.one_core import median_seconds, on_one_core
from pipeline.bench.text import as_text
from robot.errors import ZdpError
from tests.problems import problem
from tests.zdp_core.solver_cases import in_float64, states


def zdp_bench(*arguments):
    command = [sys.executable, "-m", "pipeline", "bench", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=1800)


@pytest.mark.long
def test_one_run_gives_the_step_the_floor_and_the_peers():
    small = ["hopper.model.calibrate=false", "train.batch_size=48", "train.shard_size=32"]
    small += ["policy.hidden=[32]", "train.pretrain_steps=200"]
    flags = ["--json", "--no-cold-start", "--seconds", "0"]
    done = zdp_bench(*flags, *(f"--set={change}" for change in small))
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    step, ipopt = result["step"], result["peers"]["ipopt"]
    assert step["solves_per_s"] == pytest.approx(48 / step["step_s"])
    assert step["times_the_floor"] == pytest.approx(step["step_s"] / step["floor_s"])
    assert step["unsolved_share"] < 0.2
    assert step["compile_s"] > 0 and step["peak_memory_mb"] > 50
    assert ipopt["agreeing_share"] >= 0.75
    assert ipopt["times_slower"] == pytest.approx(step["solves_per_s"] / ipopt["solves_per_s"])
    assert ipopt["note"].startswith("same table")
    for name in "mpc.pytorch", "crocoddyl":
        assert {"skipped", "solves_per_s"} & set(result["peers"][name])

    cold = {"promoted": False, "total_s": 9, "stages_s": {"train": 4}, "cores": 2}
    more = {"scaling": {"batch": step}, "cold_start": cold | {"peak_memory_mb": 1}}
    text = as_text(result | more)
    for words in ("step over floor", "ipopt", "1.0 times the time", "a refusal", "4.0 s"):
        assert words in text


def test_the_peers_step_through_the_very_table_that_we_do():
    case = problem("archer")
    x, u = states(case.system, 1)[0], np.array([0.05, -0.2])
    functions = knot_functions(case.config.hopper, case.system.table.scalars.terms)

    def ours(w):
        return case.system.step(w[:6], w[6:]), case.system.cost(w[:6], w[6:])

    w = np.concatenate([x, u])
    values, slopes = in_float64(lambda w: (ours(w), jax.jacfwd(ours)(w)))(w)
    theirs = *functions["step"](x, u), *functions["derivatives"](x, u)[:2]
    for one, other in zip((*values, *slopes), theirs, strict=True):
        np.testing.assert_allclose(other.full().squeeze(), one, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--seconds", "nan"], "--seconds"),
        (["--peer-python", "no-such-python"], "no-such-python"),
        (["--set", "solver.horizn=3"], "horizon"),
        (["--scaling", "--set", "solver.horizon=500"], "horizon"),
    ],
)
def test_bad_input_is_refused_before_anything_is_measured(arguments, cause):
    done = zdp_bench(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr and "Measuring" not in done.stderr


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="pins on Linux only")
def test_the_measuring_process_has_one_core():
    assert len(on_one_core(os.sched_getaffinity, 0)) == 1


def test_a_measuring_process_that_dies_is_an_error():
    with pytest.raises(ZdpError, match="died"):
        on_one_core(os._exit, 1)


def test_works_are_timed_in_turn():
    calls = []
    median_seconds([lambda: calls.append("step"), lambda: calls.append("floor")], 0)
    assert calls == ["step", "floor"] * 4


@pytest.mark.long
def test_peak_memory_includes_descendants():
    holder = "import time; held = b'x' * 200_000_000; time.sleep(4); print('done')"
    parent = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {holder!r}])"
    code, output, seconds, peak_mb = cold_start.watch([sys.executable, "-c", parent], os.environ)
    assert (code, output) == (0, "done\n")
    assert seconds >= 4
    assert 200 <= peak_mb < 300


def test_a_cold_start_has_its_own_empty_cache_and_keys(monkeypatch):
    seen = {}

    def refused_run(command, environment):
        seen.update(environment, command=command)
        return 3, json.dumps({"version": None, "timings_s": {"train": 2.0}}), 5.0, 100.0

    monkeypatch.setattr(cold_start, "watch", refused_run)
    result = cold_start.measure_cold_start("paper", ["train.steps=1"])
    assert (result["promoted"], result["stages_s"]) == (False, {"train": 2.0})
    assert seen["command"][-3:] == ["--set=train.steps=1", "--", "paper"]
    for name in ("ZDP_CACHE_DIR", "ZDP_KEY_DIR"):
        assert seen[name] != os.environ[name]
        assert not os.path.exists(os.path.dirname(seen[name]))


def test_a_failed_training_is_no_figure():
    with pytest.raises(ZdpError, match="exit code 2"):
        cold_start.measure_cold_start("no-such-preset", [])
