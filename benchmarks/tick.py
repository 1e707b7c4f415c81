"""The runtime's tick, its period and its memory, flying the twin in real time over UDP.

    python benchmarks/tick.py --seconds 600 --python /path/to/the/robots/python

The policy is the `archer` preset's own exported graph, pretrained. A tick is all of `Runtime.tick`:
sockets, decoding, NatNet, filter, policy, torque, encoding and the log. Both ends run as in a
rehearsal, with no core or priority of their own. `--swaps` installs another bundle that many times
in flight, to show the stall of a load. On a busy machine real time trips the cut-off; `--lockstep`
still gives the CPU time and the memory there. Linux only.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from importlib import resources
from pathlib import Path
from typing import Any, Iterator  # noqa: UP035 (this file also runs on the robot's Python)

import numpy as np

REPO = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(REPO))

from robot.bundle import Bundle, load_bundle, verify_bundle, write_bundle  # noqa: E402
from robot.runtime.goals import Route  # noqa: E402
from robot.runtime.loop import Runtime, lockstep, real_time  # noqa: E402
from robot.runtime.settings import load_settings  # noqa: E402
from robot.store import BundleStore  # noqa: E402

WARM_UP_S = 3.0
LEG_S = 8.0
ENDINGS = ("disarmed", "fall", "cut_off", "halted", "beyond_arena")
CORNERS_M = ((0.5, 0.5), (-0.5, 0.5), (-0.5, -0.5), (0.5, -0.5))


def resident_mb(pid: int) -> float:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def percentiles(values_s: np.ndarray) -> dict[str, float]:
    found = np.percentile(1e6 * values_s, [50, 99, 99.9, 100]).round(1).tolist()
    return dict(zip(("median", "p99", "p99.9", "max"), found))  # noqa: B905


def measure(settings: str, seconds: float, in_lockstep: bool) -> dict[str, Any]:
    """Run the runtime's own loop, and time each tick from outside it."""
    legs = range(int(seconds / LEG_S) + 2)
    route = Route(tuple(LEG_S * leg for leg in legs), tuple(CORNERS_M[leg % 4] for leg in legs))
    events: list[dict[str, Any]] = []
    # Filled now, so that touching these pages does not count as growth.
    starts_s, costs_s, cpu_costs_s = samples = np.full((3, int(2000 * seconds)), np.nan)
    memory_mb: list[list[float]] = []
    loaded = load_settings(settings)
    runtime = Runtime(loaded, events.append, route, arm_when_ready=True)

    def timed() -> Iterator[float]:
        count = 0
        for now_s in lockstep(runtime.link) if in_lockstep else real_time(loaded.flight.busy_wait):
            cpu_s, start_s = time.thread_time(), time.perf_counter()
            yield now_s
            cost_s, cpu_s = time.perf_counter() - start_s, time.thread_time() - cpu_s
            if now_s < WARM_UP_S:
                continue
            if now_s - WARM_UP_S >= len(memory_mb) * seconds / 10:
                pids = os.getpid(), runtime.recorder.pid
                memory_mb.append([round(resident_mb(pid), 2) for pid in pids])
            if len(memory_mb) > 10 or runtime.supervisor.pilot is None:
                return
            starts_s[count] = start_s
            if runtime.link.silent_s == 0.0:  # with no new state, a tick has next to nothing to do
                costs_s[count], cpu_costs_s[count] = cost_s, cpu_s
            count += 1

    with closing(runtime):
        print("flying", flush=True)
        runtime.run(timed())
    periods_s = np.diff(starts_s[np.isfinite(starts_s)])
    if len(periods_s) < 1:
        sys.exit(f"the twin did not fly: {events[-1]['message']}")
    ends = [event["message"] for event in events if event["event"] in ENDINGS]
    return {
        "ended_early": "; ".join(ends),
        "python": platform.python_version(),
        "onnxruntime": sys.modules["onnxruntime"].__version__,
        "ticks": len(periods_s) + 1,
        "ticks_with_a_state": int(np.isfinite(costs_s).sum()),
        "tick_us": percentiles(costs_s[np.isfinite(costs_s)]),
        "tick_cpu_us": percentiles(cpu_costs_s[np.isfinite(cpu_costs_s)]),
        "period_error_us": None if in_lockstep else percentiles(np.abs(periods_s - 1e-3)),
        "periods_over_2_ms": int((periods_s > 2e-3).sum()),
        "longest_period_ms": round(1e3 * runtime.link.longest_period_s, 1),
        "swaps": sum(event["event"] == "bundle" for event in events) - 1,
        "loop_resident_mb": [round(loop - samples.nbytes / 1e6, 2) for loop, _ in memory_mb],
        "log_writer_resident_mb": [writer for _, writer in memory_mb],
        "log_mb_a_minute": round(runtime.recorder.path.stat().st_size / len(periods_s) * 0.06, 1),
    }


def pretrained_bundle(folder: Path) -> Bundle:
    from pipeline.config import load_config
    from pipeline.export import describe, to_onnx
    from pipeline.robots.problem import build_problem
    from zdp_core import pretrain

    problem = build_problem(load_config("archer", ["policy.hidden=[256, 256]"]))
    weights = pretrain(problem.system, problem.network, 0, 1000)
    # The runtime flies only what was gated. This store is temporary, and so is the pretence.
    gates = [{"name": "twin_not_run", "passed": True}]
    description = {**describe(problem, weights, 0), "gates": gates}
    return write_bundle(folder, to_onnx(problem.system, problem.network, weights), description)


def install(store: BundleStore, version: int, bundle: Bundle) -> None:
    place = store.place_of(version, bundle.manifest_sha256)
    store.dest.mkdir(exist_ok=True)
    with store.changing():
        store.install(verify_bundle(place.folder, bundle.manifest_json, bundle.onnx), None)


def fly(flags: argparse.Namespace, folder: Path) -> int:
    settings, store = folder / "rehearsal.toml", BundleStore(folder / "policies")
    text = resources.files("pipeline.robots.archer.standin").joinpath("rehearsal.toml").read_text()
    changed = f"swap_in_flight = true\nbusy_wait = {json.dumps(flags.busy_wait)}"
    settings.write_text(text.replace("swap_in_flight = false", changed))
    bundle = load_bundle(flags.bundle) if flags.bundle else pretrained_bundle(folder / "bundle")
    install(store, 1, bundle)
    rehearse = [sys.executable, "-m", "pipeline", "rehearse", str(settings)]
    own = [flags.python, __file__, "--seconds", str(flags.seconds), "--measure", str(settings)]
    if flags.lockstep:
        rehearse, own = [*rehearse, "--lockstep"], [*own, "--lockstep"]
    with subprocess.Popen(rehearse, cwd=REPO, stdout=sys.stderr, stderr=subprocess.PIPE) as twin:
        try:
            assert twin.stderr
            if b"ready" not in (line := twin.stderr.readline()):
                sys.exit(line.decode())
            with subprocess.Popen(own, stdout=subprocess.PIPE, text=True) as loop:
                assert loop.stdout
                loop.stdout.readline()
                time.sleep(WARM_UP_S)
                for swap in range(flags.swaps):
                    install(store, swap + 2, bundle)
                    time.sleep(flags.seconds / flags.swaps)
                print(loop.stdout.read(), end="")
            return loop.returncode
        finally:
            twin.terminate()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seconds", type=float, default=20.0, help="how long to measure")
    parser.add_argument("--python", default=sys.executable, help="the Python that runs the loop")
    parser.add_argument("--bundle", help="a gated bundle to fly, in place of the pretrained one")
    parser.add_argument("--swaps", type=int, default=0, help="bundles to install in flight")
    parser.add_argument("--busy-wait", action="store_true", help="set flight.busy_wait")
    parser.add_argument("--lockstep", action="store_true", help="count the twin's time")
    parser.add_argument("--measure", metavar="ROBOT.toml", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.measure:
        figures = measure(flags.measure, flags.seconds, flags.lockstep)
        for name, value in figures.items():
            print(f"{name}: {json.dumps(value)}")
        return 1 if figures["ended_early"] else 0
    with tempfile.TemporaryDirectory() as folder:
        return fly(flags, Path(folder))


if __name__ == "__main__":
    sys.exit(main())
