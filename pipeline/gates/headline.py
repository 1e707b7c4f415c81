"""The few gates that a lab chooses a policy by, and how a table shows them."""

from collections.abc import Mapping, Sequence
from typing import Any

from pipeline.gates.verdict import names_of_kind
from pipeline.pages import page

Record = Mapping[str, Any]

_FIGURES = 3
# In the order of preference. A robot's own gates come after those on the twin that are named here.
_TITLES = {
    "twin_survival": "Starts survived",
    "twin_pushes": "Pushes survived",
    "twin_settling": "Settling time",
    "twin_speed_error": "Error in speed",
    "convergence": "Rollouts that converge",
    "certificate": "Region proved stable",
    "invariance_error": "Invariance error",
}
_FRACTIONS = ("twin_survival", "twin_pushes", "convergence", "certificate")


def headline_gates(gates: Sequence[Record]) -> list[str]:
    """The names of the three that say most: those on the twin, if there is one."""
    on_twin = names_of_kind(gates, "twin") - {"twin_endurance"}
    names = [gate["name"] for gate in gates]
    ranked = [*(name for name in _TITLES if name in names), *names]
    return sorted(dict.fromkeys(ranked), key=lambda name: name not in on_twin)[:_FIGURES]


def title_of(name: str) -> str:
    return _TITLES.get(name, name)


def figure_text(gate: Record | None) -> str:
    if gate is None:
        return "-"
    if gate["name"] in _FRACTIONS and gate["value"] is not None:
        return f"{100 * gate['value']:.1f} %"
    return page.number(gate["value"], gate["unit"])
