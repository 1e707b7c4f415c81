"""The benchmark's figures as text."""

from typing import Any


def _rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    step = result["step"]
    sizes = f"batch {step['batch_size']}, horizon {step['horizon']}, {step['gradient']} gradient"
    rows = [
        (f"One core, CPU time, JAX {result['jax']}", ""),
        ("  training step", f"{step['step_s'] * 1e3:.1f} ms ({sizes})"),
        ("  floor", f"{step['floor_s'] * 1e3:.1f} ms"),
        ("  step over floor", f"{step['times_the_floor']:.1f}"),
        ("  solves with gradient", f"{step['solves_per_s']:,.0f} a second"),
        ("  unsolved", f"{step['unsolved_share']:.2%}"),
        ("  trace and compile", f"{step['compile_s']:.1f} s"),
        ("  peak memory", f"{step['peak_memory_mb']:.0f} MB"),
    ]
    for name, peer in result.get("peers", {}).items():
        if "skipped" in peer:
            rows.append((f"  {name}", f"skipped ({peer['skipped']})"))
            continue
        speed = f"{peer['solves_per_s']:,.1f} a second, {peer['times_slower']:,.0f} times slower"
        agreement = f"{peer['agreeing_share']:.0%} of {peer['states']} first inputs agree with ours"
        rows += [(f"  {name}", f"{speed}; {agreement}"), ("", f"({peer['note']})")]
        if bare := peer.get("times_slower_but_for_model"):
            rows.append(("", f"{bare:.1f} times slower if its model, in Python, took no time"))
    for name, scaled in result.get("scaling", {}).items():
        time, memory = (scaled[key] / step[key] for key in ("step_s", "peak_memory_mb"))
        rows.append(
            (f"  10 times the {name}", f"{time:.1f} times the time, {memory:.2f} the memory")
        )
    if cold := result.get("cold_start"):
        verdict = "a promoted bundle" if cold["promoted"] else "a refusal by the gates"
        rows.append((f"Cold start to {verdict}, wall time, {cold['cores']} cores", ""))
        rows += [(f"  {stage}", f"{seconds:.1f} s") for stage, seconds in cold["stages_s"].items()]
        rows.append(("  in all", f"{cold['total_s']:.1f} s"))
        rows.append(("  peak memory", f"{cold['peak_memory_mb']:.0f} MB in all processes"))
    return rows


def as_text(result: dict[str, Any]) -> str:
    """Two columns, under a heading for each kind of time."""
    rows = _rows(result)
    width = max(len(name) for name, value in rows if value)
    return "\n".join(f"{name:<{width}}  {value}".rstrip() for name, value in rows)
