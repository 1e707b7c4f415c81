"""The paper's stability argument as sampled evidence, with the worst samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from pipeline.pages import drawing, page
from pipeline.pages.page import Html
from pipeline.report.loss import output_unit
from pipeline.report.run_results import NamedRun
from zdp_core import Coordinate
from zdp_core.stability import DECAYED, SampledStability

_WORST = 3
_SIGMA = "\N{GREEK SMALL LETTER SIGMA}"
_LARGEST_DRAWN = 2.0
_INTRODUCTION = (
    "This is sampled evidence, not proof: it says nothing of the states between the samples. "
    "With e = η - ψ(z), the paper argues that the tracker contracts e (Lemma 1), that z decays "
    f"on the manifold, and that V = {_SIGMA} V_e(e) + V_z(z) therefore decreases (Theorem 1). "
    "Each claim holds at a sample whose factor is below 1. "
    "A sample that leaves the model counts against it."
)


class Claim(NamedTuple):
    """The factor by which something shrinks in a step, at some rows of the evidence."""

    key: str
    name: str
    factors: np.ndarray
    rows: np.ndarray


def claims_of(evidence: SampledStability) -> list[Claim]:
    every = np.arange(len(evidence.z))
    tested = np.flatnonzero(evidence.tested & ~np.isnan(evidence.composite))
    return [
        Claim("contraction", "Lemma 1: error to the manifold", evidence.contraction, every),
        Claim("decay_rate", "Zero dynamics: decay of z", evidence.decay_rate, every),
        Claim("composite", "Theorem 1: composite V", evidence.composite[tested], tested),
    ]


def median_and_worst(factors: np.ndarray) -> tuple[float, float]:
    """The median is not interpolated, since a factor may be infinite. NaN if there are none."""
    ordered = np.sort(factors) if len(factors) else [np.nan]
    return float(ordered[len(ordered) // 2]), float(ordered[-1])


def stability_section(runs: Sequence[NamedRun]) -> list[Html]:
    parts = []
    for run in runs:
        if run.results.on_model:
            parts += [page.subheading(run.name)] if len(runs) > 1 else []
            parts += _of_one_run(run, run.results.on_model.evidence)
    return [page.paragraph(_INTRODUCTION), *parts] if parts else []


def _of_one_run(run: NamedRun, evidence: SampledStability) -> list[Html]:
    claims, system = claims_of(evidence), run.results.problem.system
    rows = [_summary(claim.name, claim.factors) for claim in claims]
    figure, (lemma, decay, theorem) = drawing.panels(1, 3, 2.9)
    _histogram(lemma, claims[0], "factor of the error in one step", run.colour)
    _decay(decay, evidence, run.colour)
    _histogram(theorem, claims[2], "factor of V in one step", run.colour)
    unplanned = int((evidence.tested & np.isnan(evidence.composite)).sum())
    caption = (
        "On the model. V_z is the optimal cost from the manifold, and V_e is quadratic. "
        f"{_SIGMA} = {evidence.sigma:.3g} was chosen on one half of the samples, and V is tested "
        f"on the other. Factors above {_LARGEST_DRAWN:g} are drawn at {_LARGEST_DRAWN:g}."
    )
    if unplanned:
        caption += f" V is unknown at {unplanned} more samples, which have no plan."
    worst = [
        [
            claim.name,
            _factor(claim.factors[at]),
            _point(system.unactuated, evidence.z[claim.rows[at]]),
            "0"
            if claim.key == "decay_rate"
            else _point(system.actuated, evidence.error[claim.rows[at]]),
        ]
        for claim in claims
        for at in np.argsort(-claim.factors, kind="stable")[:_WORST]
    ]
    return [
        page.table(["Contraction per step, on the model", "Below 1", "Median", "Worst"], rows),
        drawing.embed(figure, "Stability evidence", caption),
        page.table(["Worst samples", "Factor", "z", "e"], worst),
        *_on_twin(run),
    ]


def _on_twin(run: NamedRun) -> list[Html]:
    policy, twin = run.results.policy, run.results.on_twin
    if not (policy and twin and twin.steps and len(twin.steps[0])):
        return []
    z, eta = twin.steps
    errors = np.linalg.norm(eta - policy.law(z), axis=1)
    (median, worst), unit = median_and_worst(errors), output_unit(run.results.problem.system)
    return [
        page.paragraph(
            "On the twin, the controller has to bring the whole body to the manifold. At the "
            f"{len(errors)} touchdowns of the trials below, |e| has a median of "
            f"{page.number(median, unit, 2)}, and is {page.number(worst, unit, 2)} at worst."
        )
    ]


def _summary(name: str, factors: np.ndarray) -> list[page.Content]:
    holds = page.marked(page.share((factors < 1).tolist()), "good" if all(factors < 1) else "bad")
    return [name, holds, *map(_factor, median_and_worst(factors))]


def _factor(value: float) -> str:
    return "lost" if np.isinf(value) else "none" if np.isnan(value) else f"{value:.3f}"


def _point(coordinates: Sequence[Coordinate], values: np.ndarray) -> str:
    pairs = zip(coordinates, values, strict=True)
    return ", ".join(f"{each.name} {page.number(value, each.unit, 2)}" for each, value in pairs)


def _histogram(panel: Axes, claim: Claim, quantity: str, colour: str) -> None:
    drawn = np.minimum(claim.factors, _LARGEST_DRAWN)
    counts, edges = np.histogram(drawn, 48, (0.0, max(1.2, drawn.max(initial=0.0))))
    # A logarithmic count keeps a single bad sample in sight.
    panel.stairs(np.maximum(counts, 0.5), edges, baseline=0.5, fill=True, color=colour)
    panel.axvline(1.0, color=drawing.ORANGE, linestyle="--")
    panel.set(title=claim.name, xlabel=quantity, ylabel="samples", ylim=(0.5, 2 * len(drawn) + 2))
    drawing.log_y(panel)


def _decay(panel: Axes, evidence: SampledStability, colour: str) -> None:
    floor = DECAYED / 10
    low, middle, high = np.clip(np.quantile(evidence.decay, (0, 0.5, 1), axis=1), floor / 2, 1e3)
    steps = np.arange(len(middle))
    panel.fill_between(steps, low, high, color=colour, alpha=0.2, linewidth=0, label="all samples")
    panel.plot(steps, middle, color=colour, label="median")
    panel.set(title="Zero dynamics: decay of z", xlabel="step", ylabel="|z| relative to its start")
    panel.set(xlim=(0, min(steps[-1], (high > floor).sum() + 1)), ylim=(floor, 2 * high.max()))
    panel.legend(loc="upper right")
    drawing.log_y(panel)
