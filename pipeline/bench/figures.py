"""The benchmark's figures: measuring them, and their text."""

from textwrap import indent
from typing import Any

from pipeline.pages.tables import text_table
from pipeline.robots.archer.config import ArcherConfig


def measure(config: ArcherConfig, seconds: float, peer_python: str | None) -> dict[str, Any]:
    """The training step, and unless `peer_python` is None, other solvers on states that it samples.

    This runs in the measuring process, which imports JAX only once it has been pinned to its core.
    """
    import jax

    from pipeline.bench.peers import measure_peers
    from pipeline.bench.step import measure_step
    from pipeline.robots.problem import build_problem
    from zdp_core import pretrain

    problem = build_problem(config)
    train = config.train
    weights = pretrain(problem.system, problem.network, train.seed, train.pretrain_steps)
    result: dict[str, Any] = {
        "jax": jax.__version__,
        "step": measure_step(problem, weights, seconds),
    }
    if peer_python is not None:
        ours = result["step"]["solves_per_s"]
        result["peers"] = measure_peers(problem, weights, ours, seconds, peer_python)
    return result


def failed_peers(result: dict[str, Any]) -> list[str]:
    """The other solvers that are installed, and yet gave no answer."""
    return [name for name, peer in result.get("peers", {}).items() if "failed" in peer]


def as_text(result: dict[str, Any]) -> str:
    """Two columns, under a heading for each kind of time."""
    tables = {f"One core, CPU time, JAX {result['jax']}": _solver_rows(result)}
    if cold := result.get("cold_start"):
        verdict = "a promoted bundle" if cold["promoted"] else "a refusal by the gates"
        tables[f"Cold start to {verdict}, wall time, {cold['cores']} cores"] = [
            *((stage, f"{seconds:.1f} s") for stage, seconds in cold["stages_s"].items()),
            ("total", f"{cold['total_s']:.1f} s"),
            ("peak memory", f"{cold['peak_memory_mb']:.0f} MB in all processes"),
        ]
    return "\n".join(f"{title}\n{indent(text_table(rows), '  ')}" for title, rows in tables.items())


def _solver_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    step = result["step"]
    sizes = f"batch {step['batch_size']}, horizon {step['horizon']}, {step['gradient']} gradient"
    rows = [
        ("training step", f"{step['step_s'] * 1e3:.1f} ms ({sizes})"),
        ("network only", f"{step['floor_s'] * 1e3:.1f} ms"),
        ("step / network only", f"{step['times_the_floor']:.1f}"),
        ("solves with gradient", f"{step['solves_per_s']:,.0f} a second"),
        ("unsolved", f"{step['unsolved_share']:.2%}"),
        ("trace and compile", f"{step['compile_s']:.1f} s"),
        ("peak memory", f"{step['peak_memory_mb']:.0f} MB"),
    ]
    for name, peer in result.get("peers", {}).items():
        if "skipped" in peer:
            rows.append((name, f"skipped ({peer['skipped']})"))
        elif "failed" in peer:
            rows.append((name, f"FAILED ({peer['failed']})"))
        else:
            speed = (
                f"{peer['solves_per_s']:,.1f} a second, {peer['times_slower']:,.0f} times slower"
            )
            agreeing = f"{peer['agreeing_share']:.0%} of {peer['states']} first inputs"
            rows += [(name, f"{speed}; {agreeing} agree with ours"), ("", f"({peer['note']})")]
        if bare := peer.get("times_slower_but_for_model"):
            rows.append(("", f"{bare:.1f} times slower if its model, in Python, took no time"))
    for name, scaled in result.get("scaling", {}).items():
        time, memory = (scaled[key] / step[key] for key in ("step_s", "peak_memory_mb"))
        rows.append((f"10 times the {name}", f"{time:.1f} times the time, {memory:.2f} the memory"))
    return rows
