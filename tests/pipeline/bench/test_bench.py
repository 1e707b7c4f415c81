import importlib.util
import json
import os
import subprocess
import sys
from collections import defaultdict

import jax
import numpy as np
import pytest

from pipeline.bench import peers, timing
from pipeline.bench.figures import as_text
from pipeline.bench.ipopt import knot_functions
from pipeline.bench.timing import median_seconds, on_one_core
from pipeline.cli.bench import bench
from robot.errors import BadInputError, ZdpError
from tests.zdp_core.solver_cases import case_of, in_float64, states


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
    for name, package in ("mpc.pytorch", "mpc"), ("crocoddyl", "crocoddyl"):
        if importlib.util.find_spec(package):
            assert result["peers"][name]["solves_per_s"] > 0
        else:
            assert result["peers"][name]["skipped"].startswith("not installed")

    cold = {"promoted": False, "total_s": 9, "stages_s": {"train": 4}, "cores": 2}
    more = {"scaling": {"batch": step}, "cold_start": cold | {"peak_memory_mb": 1}}
    text = as_text(result | more)
    for words in ("step / network only", "ipopt", "1.0 times the time", "a refusal", "4.0 s"):
        assert words in text


def test_the_peers_step_through_the_very_table_that_we_do():
    case = case_of("default")
    x, u = states(case.system, 1)[0], np.array([0.05, -0.2])
    functions = knot_functions(case.config.hopper, case.system.table.scalars.terms)

    def ours(w):
        return case.system.step(w[:6], w[6:]), case.system.cost(w[:6], w[6:])

    w = np.concatenate([x, u])
    values, slopes = in_float64(lambda w: (ours(w), jax.jacfwd(ours)(w)))(w)
    theirs = *functions["step"](x, u), *functions["derivatives"](x, u)[:2]
    for one, other in zip((*values, *slopes), theirs, strict=True):
        np.testing.assert_allclose(other.full().squeeze(), one, rtol=1e-9, atol=1e-12)


def test_a_peer_that_is_not_installed_is_skipped():
    peers.require(sys.executable, "json")
    with pytest.raises(peers.SkippedError, match="pip install no_such_solver, or"):
        peers.require(sys.executable, "json", "no_such_solver")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("raise ImportError('libtorch.so is missing')", "exit code 1: ImportError: libtorch"),
        ("import its_own_dependency", "No module named 'its_own_dependency'"),
        ("raise SystemExit(3)", "exit code 3"),
        ("import os; os.kill(os.getpid(), 9)", "exit code -9"),
        ("print('a banner'); raise SystemExit", "printed no answer"),
    ],
)
def test_a_peer_that_is_installed_and_crashes_is_not_skipped(
    tmp_path, monkeypatch, source, message
):
    for package in "torch", "mpc":
        (tmp_path / f"{package}.py").write_text(source)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    peers.require(sys.executable, "torch", "mpc")
    with pytest.raises(peers.PeerError, match=message):
        peers.run_script(sys.executable, "mpc_peer.py", {}, "")


def test_a_crashed_peer_fails_the_command_after_the_figures_are_printed(monkeypatch, capsys):
    found = {"ipopt": {"skipped": "not installed"}, "crocoddyl": {"failed": "exit code -11"}}
    result = {"jax": "0", "step": defaultdict(lambda: 1), "peers": found}
    monkeypatch.setattr(timing, "on_one_core", lambda *_: result)
    with pytest.raises(ZdpError, match=r"^crocoddyl failed"):
        bench(cold_start=False)
    said = capsys.readouterr().out
    assert "skipped (not installed)" in said and "FAILED (exit code -11)" in said
    del found["crocoddyl"]
    bench(cold_start=False)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"seconds": float("nan")}, "--seconds"),
        ({"peer_python": "no-such-python"}, "no-such-python"),
        ({"overrides": ["solver.horizn=3"]}, "horizon"),
        ({"scaling": True, "overrides": ["solver.horizon=500"]}, "horizon"),
    ],
)
def test_bad_input_is_refused_before_anything_is_measured(monkeypatch, arguments, cause):
    monkeypatch.setattr(timing, "on_one_core", lambda *_: pytest.fail("it was measured"))
    with pytest.raises(BadInputError, match=cause):
        bench(**arguments)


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
    code, output, seconds, peak_mb = timing.watch([sys.executable, "-c", parent], os.environ)
    assert (code, output) == (0, "done\n")
    assert seconds >= 4
    assert 200 <= peak_mb < 300


def test_a_cold_start_has_its_own_empty_cache_and_keys(monkeypatch):
    seen = {}

    def refused_run(command, environment):
        seen.update(environment, command=command)
        return 3, json.dumps({"version": None, "timings_s": {"train": 2.0}}), 5.0, 100.0

    monkeypatch.setattr(timing, "watch", refused_run)
    result = timing.measure_cold_start("paper", ["train.steps=1"])
    assert (result["promoted"], result["stages_s"]) == (False, {"train": 2.0})
    assert seen["command"][-3:] == ["--set=train.steps=1", "--", "paper"]
    for name in ("ZDP_CACHE_DIR", "ZDP_KEY_DIR"):
        assert seen[name] != os.environ[name]
        assert not os.path.exists(os.path.dirname(seen[name]))


def test_a_failed_training_is_no_figure():
    with pytest.raises(ZdpError, match="exit code 2"):
        timing.measure_cold_start("no-such-preset", [])
