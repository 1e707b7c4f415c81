"""The page of one run, or of several side by side."""

import math
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

from pipeline.pages import drawing, page
from pipeline.report import many_runs, verdict
from pipeline.report.headline import at_a_glance
from pipeline.report.loss import loss_section
from pipeline.report.maps import attraction_section, invariance_section, slices_section
from pipeline.report.origin import changes_section
from pipeline.report.proof import proof_section
from pipeline.report.run_results import NamedRun, RunResults, named
from pipeline.report.stability import claims_of, median_and_worst, stability_section
from pipeline.twin.interface import Shown


def _twin_section(runs: Sequence[NamedRun]) -> list[page.Html]:
    shown = [Shown(name, colour, run.on_twin) for name, colour, run in runs if run.on_twin]
    twin = next((run.twin for _, _, run in runs if run.on_twin), None)
    return twin.report_section(shown) if twin else []


_SECTIONS = {
    "At a glance": at_a_glance,
    "What differs": verdict.differences_section,
    "What changed": changes_section,
    "Gates": verdict.gates_section,
    "On the twin": _twin_section,
    "Proof of stability": proof_section,
    "Loss": loss_section,
    "The policy beside LQR": slices_section,
    "Invariance error": invariance_section,
    "Regions of attraction": attraction_section,
    "Stability evidence": stability_section,
    "What was trained": verdict.origin_section,
}
MOST_MEASURED = 2
_OF_MANY = {
    "At a glance": many_runs.overview_section,
    "Gates": many_runs.gates_section,
    "Loss": loss_section,
    "What was trained": many_runs.locations_section,
}


def run_page(all_results: Sequence[RunResults], in_brief: bool = False) -> bytes:
    """Of one run, of two of one system, or in brief of any number."""
    runs, many = named(all_results), in_brief or len(all_results) > MOST_MEASURED
    with drawing.styled():
        sections = [(name, make(runs)) for name, make in (_OF_MANY if many else _SECTIONS).items()]
    if many:
        return page.document(f"{len(runs)} runs", [], sections)
    names = " and ".join(PurePosixPath(results.location).name for results in all_results)
    title = f"{'Run' if len(runs) == 1 else 'Runs'} {names}"
    return page.document(title, verdict.verdicts(runs), sections)


def run_figures(results: RunResults) -> dict[str, Any]:
    """The page's main numbers, for JSON. None stands for what is missing or not finite."""
    figures: dict[str, Any] = {
        "run": results.location,
        "verdict": verdict.verdict_of(results)[0].lower(),
        "step": results.policy.step if results.policy else None,
        "notes": list(results.notes),
        "gates": results.record["gates"] if results.record else [],
        "stability": None,
        "attraction": None,
        "twin": None,
    }
    if on_model := results.on_model:
        figures["stability"] = {}
        for claim in claims_of(on_model.evidence):
            median, worst = (
                v if math.isfinite(v) else None for v in median_and_worst(claim.factors)
            )
            counts = {"samples": len(claim.factors), "below_one": int((claim.factors < 1).sum())}
            figures["stability"][claim.key] = counts | {"median": median, "worst": worst}
        figures["attraction"] = [
            {"start": start, "policy": float(policy.mean()), "lqr": float(lqr.mean())}
            for start, policy, lqr in on_model.attraction
        ]
    if results.on_twin:
        flights = results.on_twin.outcomes.items()
        figures["twin"] = {name: {"upright": bool(f.upright), **f.figures()} for name, f in flights}
    return figures
